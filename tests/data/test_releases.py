import pandas as pd
import pytest

from jaxepi import InputError, read_cases

CHANGES = """\
{},week_ending,area,status,n
2024-01-17,2024-01-06,a,provisional,35
2024-01-17,2024-01-13,a,provisional,20
2024-01-17,2024-01-13,b,provisional,2
2024-01-31,2024-01-13,a,final,61
2024-01-31,2024-01-20,a,provisional,70
2024-01-24,2024-01-13,a,provisional,55
2024-01-24,2024-01-20,a,provisional,40
"""


@pytest.mark.parametrize("name", ["as_of", "Issue", "release_date", "vintage", "Datenstand"])
def test_the_latest_release_is_read_unless_a_date_is_given(read, notes, name):
    text = CHANGES.format(name)
    cases = read(text, region="area")
    assert cases["n"].tolist() == [35, 61, 70, 2] and "as of 2024-01-31" in notes(cases)
    assert read(text, region="area", as_of="2024-01-30")["n"].tolist() == [35, 55, 40, 2]
    assert read(text, region="area", as_of=pd.Timestamp("2024-01-17"))["n"].tolist() == [35, 20, 2]


def test_any_second_column_of_dates_can_be_the_release(read):
    options = {"region": "area", "date_column": "week_ending"}
    with pytest.raises(InputError, match="--as-of latest"):
        read(CHANGES.format("reported"), **options)
    assert read(CHANGES.format("reported"), as_of="latest", **options)["n"].tolist() == [35, 61, 70, 2]


def test_the_parts_of_a_release_are_added(read):
    rows = [
        f"2024-02-0{issue},2024-01-0{day},a,{sex},{issue}\n"
        for issue in (1, 2)
        for day in (1, 2)
        for sex in "FM"
    ]
    assert read("as_of,date,area,sex,n\n" + "".join(rows), region="area")["n"].tolist() == [4, 4]


def test_as_of_alone_is_the_date(read):
    cases = read("as_of,total\n2024-01-01,3\n2024-01-02,5\n")
    assert cases["total"].tolist() == [3, 5] and cases.attrs["notes"] == []
    with pytest.raises(InputError, match="has none"):
        read("date,total\n2024-01-01,3\n", as_of="2024-01-01")


@pytest.mark.parametrize(
    ("step", "values", "cautioned"),
    [
        (7, [200, 260, 310, 350, 90], True),
        (1, [100, 110, 120, 130, 140, 150, 160, 12], True),
        (7, [200, 260, 310, 350, 300], False),
        (7, [6400, 3200, 1600, 800, 400], False),
        (7, [9, 8, 9, 7, 1], False),
        (1, [100, 20, 120, 130, 140, 150, 160, 110, 22], False),
    ],
)
def test_a_last_report_that_looks_incomplete_is_cautioned(notes, step, values, cautioned):
    cases = read_cases(pd.DataFrame({"day": range(0, step * len(values), step), "n": values}))
    assert ("incomplete" in notes(cases)) == cautioned and cases["n"].tolist() == values


def test_the_hubs_changes_give_the_table_of_any_day(shared_data):
    path = shared_data / "flusight_hub" / "flu-2023-24" / "vintages.csv.gz"
    raw = pd.read_csv(path, dtype={"location": str}).query("as_of <= '2024-01-10'").sort_values("as_of")
    expected = raw.drop_duplicates(["location", "date"], keep="last").sort_values(["location", "date"])
    cases = read_cases(path, region="location", as_of="2024-01-10")
    assert cases["value"].fillna(-1).tolist() == expected["value"].fillna(-1).tolist()


def test_provinces_that_were_updated_at_different_times_are_all_kept(read):
    rows = [
        f"2024-01-0{day},a,{part},2024-02-0{day + late},{n}\n"
        for day in (1, 2)
        for part, late, n in (("x", 0, 5), ("y", 3, 7))
    ]
    assert read("date,area,province,last_update,n\n" + "".join(rows), region="area")["n"].tolist() == [12, 12]


def test_patients_who_were_released_are_a_series(read):
    cases = read("date,confirmed,released\n2021-03-01,90000,44000\n2021-03-02,91000,45000\n")
    assert cases["released"].tolist() == [44000, 45000]
