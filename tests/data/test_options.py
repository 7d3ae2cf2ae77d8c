"""`where` comes before the dates are judged, and no option is ignored in silence."""

import io

import pandas as pd
import pytest

from jaxepi import InputError, read_cases

DAYS = "date,n\n2021-03-01,5\n2021-03-02,6\n2021-03-03,4\n"
SATURDAYS = "date,n\n2021-03-06,5\n2021-03-13,6\n2021-03-20,4\n"
WEEKS = "week,n\n2021-W09,5\n2021-W10,6\n"
PICKED = "2021-03-01,a,5\n2021-03-02,a,6\n2021-03-03,a,4\n"


@pytest.mark.parametrize(
    "others",
    [
        "2021-02-30,b,1\n",
        "whole season,b,1\n" * 9,
        ",b,1\n" * 9,
        "2021-01,b,1\n2021-02,b,2\n2021-03,b,3\n2021-04,b,4\n",
        "03/04/2021,b,1\n04/04/2021,b,1\n",
        "".join(f"1990-01-{day},b,1\n" for day in range(10, 30)),
    ],
)
def test_the_dates_of_other_rows_do_not_matter(read, notes, others):
    cases = read("date,group,n\n" + PICKED[:15] + others + PICKED[15:], where={"group": "a"})
    assert cases.to_dict("list") == {"date": list(pd.date_range("2021-03-01", periods=3)), "n": [5, 6, 4]}
    assert "line" not in notes(cases)


def test_other_rows_settle_what_the_picked_ones_leave_open(read):
    text = "date,group,n\n03/04/2021,a,5\n04/04/2021,a,6\n13/04/2021,b,1\n"
    assert read(text, where={"group": "a"})["date"].tolist() == list(pd.date_range("2021-04-03", periods=2))


def test_year_is_that_of_the_files_earliest_date_unless_its_rows_are_picked(read):
    text = "date,group,n\n30 Dec,a,5\n31 Dec,a,6\n1 Jan,b,7\n2 Jan,b,8\n"
    assert read(text, where={"group": "b"}, year=2021)["date"][0] == pd.Timestamp("2022-01-01")
    text = text.replace(",a,", ",2021,").replace(",b,", ",2022,")
    assert read(text, where={"group": 2022}, year=2022)["date"][0] == pd.Timestamp("2022-01-01")


def test_the_dates_of_other_regions_do_not_matter(read):
    text = "date,group,n\n2021-02-30,b,1\n" + PICKED + "2021-03-04,A.,9\n"
    assert read(text, region="group", only="a")["n"].tolist() == [5, 6, 4, 9]
    with pytest.raises(InputError, match="2021-02-30"):
        read(text + "2021-03-04,b,1\n", region="group", only="b")


def test_a_period_finer_than_the_dates_is_believed(read, notes):
    cases = read("month,n\n2021-03,5\n2021-04,6\n", period="day")
    assert cases["date"].tolist() == list(pd.date_range("2021-03-31", periods=2, freq="ME"))
    assert cases.attrs["period"] == "day" and "only the last day" in notes(cases)


def test_the_decimal_mark_applies_to_times(read):
    assert read("t;n\n1.000;5\n1.500;6\n", decimal=",", date_format="days")["date"].tolist() == [1000, 1500]


@pytest.mark.parametrize(
    ("form", "end"), [("%Y-%W", "2020-02-09"), ("%Y-%U", "2020-02-08"), ("%G-%V", "2020-02-02")]
)
def test_a_format_of_year_and_week(read, form, end):
    cases = read("wk,n\n2020-05,5\n2020-06,6\n", date_format=form)
    assert cases["date"].tolist() == list(pd.date_range(end, periods=2, freq="7D"))
    assert cases.attrs["period"] == "week"


def test_week_0_does_not_replace_the_rest_of_its_week(read):
    text = "wk,n\n2020-50,9\n2020-51,1\n2020-52,5\n2021-00,2\n2021-01,8\n2021-02,3\n"
    with pytest.raises(InputError, match="at New Year"):
        read(text, date_format="%Y-%W")
    assert read(text, date_format="%Y-%W", repeated="sum")["n"].tolist() == [9, 1, 7, 8, 3]


def test_a_fault_in_a_picked_row_or_in_the_condition_still_stops(read):
    text = "date,group,n\n2021-02-30,b,1\n2021-02-28,b,1\n" + PICKED
    with pytest.raises(InputError, match="Line 2 has '2021-02-30'"):
        read(text, where={"group": "b"})
    with pytest.raises(InputError, match="Unknown value 'c'"):
        read(text, where={"group": "c"})


def test_a_file_of_which_no_row_is_picked_need_not_have_dates():
    files = [io.StringIO("date,group,n\n" + rows) for rows in ("2021-02-30,b,1\n", PICKED)]
    assert read_cases(files, where={"group": "a"})["n"].tolist() == [5, 6, 4]


@pytest.mark.parametrize(
    ("text", "given", "option"),
    [
        (DAYS, {}, {"week_system": "iso"}),
        (SATURDAYS, {}, {"week_system": "iso"}),
        ("week,n\n1,5\n2,6\n", {}, {"week_system": "mmwr"}),
        ("day,n\n1,5\n2,6\n", {}, {"week_system": "mmwr"}),
        ("t,n\n7,5\n14,6\n", {}, {"week_system": "iso"}),
        ("t,n\n60,5\n61,6\n", {}, {"week_system": "iso"}),
        ("t,n\n0.5,5\n1,6\n", {}, {"period": "week"}),
        (DAYS, {}, {"decimal": ","}),
        (DAYS, {}, {"missing": "-999"}),
        (DAYS, {}, {"releases": True}),
        (DAYS, {}, {"year": 1921}),
        (DAYS, {}, {"year": 2020}),
        ("t,n\n0.5,5\n1,6\n", {}, {"year": 2020}),
        (DAYS, {}, {"date_format": "dmy"}),
        (WEEKS, {}, {"date_format": "mdy"}),
        (DAYS, {}, {"dated_by": "first"}),
        (WEEKS, {}, {"dated_by": "first"}),
        (DAYS, {"count": True}, {"negative": "zero"}),
        (DAYS, {"count": True}, {"repeated": "last"}),
        ("date,a,b\n2021-03-01,5,1\n", {"columns": "a"}, {"difference": "b"}),
        ('[{"date": "2021-03-01", "n": 1}]', {}, {"separator": ";"}),
        (pd.DataFrame({"day": [1, 2], "n": 5}), {}, {"sheet": 2}),
        (pd.DataFrame({"day": [1, 2], "n": 5}), {}, {"encoding": "cp1251"}),
    ],
)
def test_an_option_that_changes_nothing_gets_a_note(read, text, given, option):
    reader = read if isinstance(text, str) else read_cases
    cases = reader(text, **given, **option)
    pd.testing.assert_frame_equal(cases, reader(text, **given))
    [(name, value)] = option.items()
    assert [
        note for note in cases.attrs["notes"] if note.startswith(f"{name}={value!r}") and "no effect" in note
    ]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (WEEKS, {"week_system": "mmwr"}),
        (SATURDAYS, {"week_system": "mmwr", "dated_by": "last"}),
        (DAYS, {"count": True, "sum_into": "week", "week_system": "mmwr"}),
        ("date,n\n3/4,5\n4/4,6\n", {"date_format": "dmy", "year": 2021}),
        ("date;n\n2021-03-01;1,5\n", {"decimal": ","}),
        (DAYS + "2021-03-04,<5\n2021-03-05,-999.0\n", {"missing": ["-999", "<5"]}),
        (
            "date,as_of,n\n2021-03-01,2021-03-02,5\n2021-03-01,2021-03-09,6\n",
            {"releases": True, "as_of": "latest"},
        ),
        ("year,n\n18,5\n19,6\n", {"year": 1918}),
    ],
)
def test_an_option_that_is_used_gets_none(read, notes, text, options):
    assert "no effect" not in notes(read(text, **options))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,n\n1,5\n2,6\n", {"week_system": "iso"}, "would be read as days"),
        ("area,1,2,3,4\na,5,9,2,7\n", {"week_system": "iso", "year": 2021}, "would be read as days"),
        ("wk,n\n2020-05,5\n2020-06,6\n", {"week_system": "iso", "date_format": "%Y-%W"}, "as ISO does"),
        ("date,n\n13/10/18,5\n14/10/18,6\n", {"year": 1918, "date_format": "dmy"}, "another century"),
    ],
)
def test_an_option_that_shows_a_misreading_stops(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize("label", ["", "{run},", "flask {run},"])
def test_replicates_are_advised_to_be_regions_with_shared_parameters(read, label):
    rows = [f"{time},{label.format(run=run)}{time + run / 4}\n" for run in (1, 2, 3) for time in range(6)]
    with pytest.raises(InputError, match=r"--region.*shared= \(--shared\)"):
        read(f"time,{'replicate,' * bool(label)}density\n" + "".join(rows))
