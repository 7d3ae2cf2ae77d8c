import numpy as np
import pandas as pd
import pytest

from jaxepi import InputError, read_cases

RANDOM = np.random.default_rng(3)
ONSETS = pd.Timestamp("2022-06-01") + pd.to_timedelta(np.sort(RANDOM.integers(0, 30, 40)), "D")
PEOPLE = pd.DataFrame(
    {
        "case": range(1, 41),
        "case_id": [f"Q{7919 * n}" for n in range(40)],
        "name": [f"Zeb Quill{chr(97 + n // 26)}{chr(97 + n % 26)}" for n in range(40)],
        "dob": (pd.Timestamp("1950-01-13") + pd.to_timedelta(range(0, 12000, 300), "D")).strftime("%Y-%m-%d"),
        "onset": ONSETS.strftime("%Y-%m-%d"),
        "age": RANDOM.integers(1, 90, 40),
        "sex": RANDOM.choice(["F", "M"], 40),
        "temperature": RANDOM.normal(38, 1, 40).round(1),
        "died": RANDOM.integers(0, 2, 40),
        "town": RANDOM.choice(["Orn", "Wex"], 40),
    }
)
CALENDAR = pd.date_range(ONSETS[0], ONSETS[-1])


def by_day(rows):
    return pd.to_datetime(rows["onset"]).value_counts().reindex(CALENDAR, fill_value=0).tolist()


@pytest.mark.parametrize(
    "columns",
    [
        "onset",
        "onset town",
        "onset sex died",
        "case onset age",
        "onset age temperature",
        "name onset sex",
        "case_id onset temperature",
        " ".join(PEOPLE),
    ],
)
def test_a_line_list_stops_and_is_counted_when_asked(read, columns):
    text = PEOPLE[columns.split()].to_csv(index=False)
    with pytest.raises(InputError, match="--count"):
        read(text)
    cases = read(text, count=True)
    assert list(cases.columns) == ["date", "cases"] and cases.attrs["period"] == "day"
    assert cases["date"].tolist() == list(CALENDAR) and cases["cases"].tolist() == by_day(PEOPLE)


def test_asking_a_line_list_for_its_cases_names_the_option():
    with pytest.raises(InputError, match="--count"):
        read_cases(PEOPLE, columns="cases")


def test_every_region_and_group_has_every_date():
    cases = read_cases(PEOPLE, count=True, region="town", columns="cases")
    assert cases["cases"].tolist() == [n for _, rows in PEOPLE.groupby("town") for n in by_day(rows)]
    women = by_day(PEOPLE[PEOPLE["sex"] == "F"])
    assert read_cases(PEOPLE, count=True, series_column="sex")["F"].tolist() == women
    assert read_cases(PEOPLE, count=True, where={"sex": "F"})["cases"].tolist() == women


def test_no_case_is_lost_to_weeks():
    cases = read_cases(PEOPLE, count=True, sum_into="week")
    assert cases["cases"].tolist() == pd.Series(1, ONSETS).resample("W-SUN").sum().tolist()


def test_nothing_personal_is_shown(read, notes):
    people = PEOPLE[["name", "onset", "sex"]].copy()
    people.loc[[4, 20, 39], "onset"] = ["", "pending", "see Zeb's file"]
    text = people.to_csv(index=False)
    cases = read(text, count=True)
    assert cases["cases"].sum() == 37 and "3 lines with no date, from line 6" in notes(cases)
    shown = [notes(cases)]
    for options in (
        {},
        {"count": True, "region": "name"},
        {"count": True, "where": {"name": "Zab"}},
        {"repeated": "last"},
    ):
        with pytest.raises(InputError) as stop:
            read(text, **options)
        shown.append(str(stop.value))
    assert "Zeb" not in " ".join(shown)


def test_a_mistyped_onset_is_named(read):
    for typo in ("2022-06-31", "2021-06-15"):
        with pytest.raises(InputError, match=r"[Ll]ine 22"):
            read(
                PEOPLE.assign(onset=PEOPLE["onset"].mask(PEOPLE.index == 20, typo)).to_csv(index=False),
                count=True,
            )


def test_counts_by_age_and_sex_are_no_line_list():
    rows = [(day, age, sex, day + age) for day in range(9) for age in range(50) for sex in "FM"]
    table = pd.DataFrame(rows, columns=["day", "age", "sex", "hosp"]).rename_axis("id").reset_index()
    assert read_cases(table, where={"age": "3", "sex": "F"})["hosp"].tolist() == list(range(3, 12))
    assert read_cases(table, repeated="sum")["hosp"][0] == 2 * sum(range(50))


def test_the_stop_asks_for_the_date_too_if_there_are_several():
    people = PEOPLE.assign(reported=ONSETS + pd.Timedelta(days=2))
    with pytest.raises(InputError, match=r"--count.*--date-column onset"):
        read_cases(people)
    assert read_cases(people, count=True, date_column="onset")["cases"].tolist() == by_day(PEOPLE)
