"""Which rows are added up, which become series or regions, and which columns are no series."""

import numpy as np
import pandas as pd
import pytest

from jaxepi import InputError, read_cases

DATES = pd.date_range("2021-03-20", periods=20)


def long(column, sizes, **more):
    rows = [
        (day, "Wex", label, size + n * size // 9)
        for n, day in enumerate(DATES)
        for label, size in sizes.items()
    ]
    return pd.DataFrame(rows, columns=["date", "area", column, "hosp"]).assign(**more)


@pytest.mark.parametrize(
    ("column", "sizes"),
    [
        ("age", {"0-14": 10, "15-59": 40, "60+": 20, "unknown": 1}),
        ("Altersgruppe", {"A00-A04": 10, "A05-A14": 40, "A80+": 20}),
        ("age_group", {"0-5 months": 1, "6-23 months": 4, "2-4 years": 20, "5 years and over": 9}),
        ("age band", {"<5": 10, "5 to 10": 40, "10 to 20": 20}),
        ("sex", {"F": 10, "M": 12}),
        ("province", {"Wex": 900, "Isle": 12, "Skerry": 7}),
        ("province", {"": 900, "Isle": 12}),
        ("Landkreis", {"Nord": 10, "Süd": 10, "Ost": 35}),
    ],
)
def test_places_sexes_and_age_bands_are_added(column, sizes):
    table = long(column, sizes)
    assert read_cases(table, region="area")["hosp"].tolist() == table.groupby("date")["hosp"].sum().tolist()


@pytest.mark.parametrize(
    ("column", "sizes", "reason"),
    [
        ("age", {"00+": 99, "00-14": 10, "15-59": 40, "60+": 20}, "'00\\+' overlap"),
        ("age", {"0-17": 10, "18-64": 40, "65+": 20, "85+": 6}, "'65\\+' overlap '85\\+'"),
        ("age", {"0-4": 10, "0-17": 40}, "overlap"),
        ("age", {"all ages": 99, "0-4": 10}, "total"),
        ("sex", {"T": 22, "F": 10, "M": 12}, "total"),
        ("sex", {"T": 22, "F": 10}, "nothing shows"),
        ("sexe", {0: 52, 1: 30, 2: 20}, "total"),
        ("cl", {9: 52, 19: 30, 29: 70}, "nothing shows"),
        ("province", {"Wex": 105, "North": 60, "South": 40}, "'Wex' looks like a total"),
        ("province", {"Country": 104, "North": 60, "South": 40}, "'Country' is the total"),
        ("pathogen", {"influenza": 10, "RSV": 40}, "different measures"),
        ("group", {"cases": 40, "deaths": 3}, "different measures"),
        ("erreger", {"Noro": 10, "Rota": 40}, "nothing shows"),
    ],
)
@pytest.mark.parametrize("columns", [None, "hosp"])
def test_other_rows_stop_with_their_column_and_values(column, sizes, reason, columns):
    with pytest.raises(InputError, match=f"differ in '{column}'.*{reason}") as stop:
        read_cases(long(column, sizes), region="area", columns=columns)
    assert all(f"'{label}'" in str(stop.value) for label in sizes)
    assert ("--repeated sum" in str(stop.value)) == ("total" not in reason and "overlap" not in reason)


def test_places_at_several_levels_are_not_added():
    table = long(
        "district", {"Shire": 70, "North": 20, "South": 15}, area_type=["county", "ward", "ward"] * 20
    )
    with pytest.raises(InputError, match="'area_type'"):
        read_cases(table, region="area")


def test_a_sum_that_was_asked_for_warns_of_a_total(notes):
    cases = read_cases(long("sexe", {0: 52, 1: 30, 2: 20}), region="area", repeated="sum")
    assert cases["hosp"][0] == 102 and "twice" in notes(cases)


def test_rates_are_not_added():
    table = long("sex", {"F": 10, "M": 12}, rate_per_100k=3.5)
    assert read_cases(table, region="area")["rate_per_100k"].isna().all()
    with pytest.raises(InputError, match="rates cannot be added"):
        read_cases(table, region="area", columns="rate_per_100k")


def test_variables_become_series():
    table = long("pathogen", {"flu": 9, "RSV": 18}, unit=["a", "b"] * 20, population=500)
    cases = read_cases(table.drop(index=2), region="area", series_column="Pathogen")
    assert list(cases.columns) == ["date", "region", "RSV", "flu", "population"]
    np.testing.assert_array_equal(cases.iloc[:3, 2:], [[18, 9, 500], [20, np.nan, 500], [22, 11, 500]])
    assert list(read_cases(table, series_column="pathogen", columns="rsv").columns) == ["date", "RSV"]
    both = read_cases(table.assign(icu=1), series_column="pathogen")
    assert list(both.columns[1:5]) == ["RSV hosp", "RSV icu", "flu hosp", "flu icu"]


def test_the_parts_of_each_variable_are_still_added():
    table = pd.concat([long("pathogen", {"flu": 9, "RSV": 18}, sex=sex) for sex in "FM"])
    assert read_cases(table, region="area", series_column="pathogen").iloc[0, 2:].tolist() == [36, 18]


def test_the_rows_of_a_wide_table_become_series(read):
    cases = read("measure,1/30/21,1/31/21\nconfirmed,5,7\ndead,0,1\n", series_column="measure")
    assert cases[["confirmed", "dead"]].to_numpy().tolist() == [[5, 0], [7, 1]]


def test_columns_become_regions(read):
    text = "date,weekday,North,South\n2021-03-01,1,5,1\n2021-03-02,2,7,\n"
    cases = read(text, region_columns=True)
    assert cases["region"].tolist() == ["North", "North", "South", "South"]
    np.testing.assert_array_equal(cases["cases"], [5, 7, 1, np.nan])
    assert read(text, region_columns=True, only="north", columns="cases")["cases"].tolist() == [5, 7]


def test_calendar_columns_row_numbers_and_codes_are_no_series(notes):
    others = {
        "No": range(1, 21),
        "day": DATES.day,
        "month": DATES.month,
        "Year": DATES.year,
        "epi_week": DATES.isocalendar().week.to_numpy(),
        "onset_month": DATES.month,
        "day_of_week": DATES.day_of_week,
        "t": range(20),
        "IdLandkreis": 1001,
        "county": 53,
    }
    series = {
        "cases": range(1, 21),
        "T": [3, 9, 4, 7] * 5,
        "report_dt": [1, 0, 6, 2] * 5,
        "admissions_week": [7, 3] * 10,
    }
    frame = pd.DataFrame({"date": DATES, **others, **series})
    cases = read_cases(frame)
    assert list(cases.columns) == ["date", *series] and all(repr(name) in notes(cases) for name in others)
    assert read_cases(frame, columns="month")["month"].tolist() == list(DATES.month)


def test_absent_rows_and_blanks_can_mean_zero(read):
    rows = ["01,a,2,2,50", "04,a,,,50", "05,a,NA,9,50", "02,b,1,1,70"]
    text = "date,area,n,total,population\n" + "".join(f"2021-03-{row}\n" for row in rows)
    cases = read(text, region="area", gaps="zero")
    np.testing.assert_array_equal(cases["n"], [2, 0, 0, 0, np.nan, 0, 1, 0, 0, 0])
    assert cases["total"].tolist() == [2, 2, 2, 2, 9, 0, 1, 1, 1, 1]
    assert cases["population"].tolist() == [50] * 5 + [70] * 5
    assert read(text, region="area", only="b", gaps="zero")["n"].tolist() == [0, 1, 0, 0, 0]


@pytest.mark.parametrize(
    "dates", [["2021-03-06", "2021-03-20", "2021-03-27"], ["2021-01", "2021-03", "2021-04"], [7, 21, 28]]
)
def test_zeros_keep_to_the_period(dates):
    assert read_cases(pd.DataFrame({"date": dates, "n": [4, 2, 3]}), gaps="zero")["n"].tolist() == [
        4,
        0,
        2,
        3,
    ]


def test_days_that_are_evenly_spaced_by_chance_are_still_days():
    cases = read_cases(pd.DataFrame({"date": ["2021-03-01", "2021-03-04"], "n": [4, 2]}), gaps="zero")
    assert cases["n"].tolist() == [4, 0, 0, 2]
