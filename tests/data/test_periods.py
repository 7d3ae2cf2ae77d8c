"""Each count is dated by the last day of the period that it covers."""

import numpy as np
import pandas as pd
import pytest

from jaxepi import InputError, read_cases


def table(header, *dates):
    return f"{header};cases\n" + "".join(f"{date};{3 * n + 5}\n" for n, date in enumerate(dates))


def days(cases):
    return [str(day) for day in cases["date"].dt.date]


MONTHS = ["2019-12-31", "2020-01-31", "2020-02-29"]
QUARTERS = ["2019-12-31", "2020-03-31", "2020-06-30"]
WEEKS = ["2019-12-29", "2020-01-05", "2020-01-12"]
DAYS = ["2019-12-31", "2020-01-01", "2020-01-02"]
ISO = {"week_system": "iso"}


@pytest.mark.parametrize(
    ("header", "written", "options", "expected"),
    [
        ("month", ["2019-12", "2020-01", "2020-02"], {}, MONTHS),
        ("when", ["2019/12", "2020/1", "2020/2"], {}, MONTHS),
        ("when", ["12/2019", "01/2020", "02/2020"], {}, MONTHS),
        ("when", ["2019M12", "2020M01", "2020M02"], {}, MONTHS),
        ("when", ["Dec 2019", "January 2020", "Februar 2020"], {}, MONTHS),
        ("when", ["Dec-19", "Jan-20", "Feb-20"], {}, MONTHS),
        ("period", ["201912", "202001", "202002"], {}, MONTHS),
        ("date", ["2019-12-01", "2020-01-01", "2020-02-01"], {}, MONTHS),
        ("month", ["2019.12", "2020.01", "2020.02"], {}, MONTHS),
        ("month", ["19-Dec", "20-Jan", "20-Feb"], {}, MONTHS),
        ("date;week", ["2019-12-23;52", "2019-12-30;1", "2020-01-06;2"], {}, WEEKS),
        ("Current MMWR Year;week", ["2019;52", "2020;1", "2020;2"], ISO, WEEKS),
        (
            "year;sentinel week",
            ["2019;52", "2020;1", "2020;2"],
            {"date_column": "sentinel week", **ISO},
            WEEKS,
        ),
        ("date", MONTHS, {}, MONTHS),
        ("month", ["2019-12-15", "2020-01-15", "2020-02-15"], {}, MONTHS),
        ("date", ["2019-12-15", "2020-01-15", "2020-02-15"], {"period": "month"}, MONTHS),
        ("date", ["19.12", "20.01", "20.02"], {"date_format": "%y.%m"}, MONTHS),
        ("Year;Month", ["2019;12", "2020;1", "2020;2"], {}, MONTHS),
        ("t;Year;Month", ["1;2019;12", "2;2020;1", "3;2020;2"], {}, MONTHS),
        ("bulan;tahun", ["Desember;2019", "Januari;2020", "Februari;2020"], {}, MONTHS),
        ("month", ["Dec", "Jan", "Feb"], {"year": 2019}, MONTHS),
        ("month", [12, 1, 2], {"year": 2019}, MONTHS),
        ("month", [12, 13, 14], {"year": 2019}, MONTHS),
        ("quarter", ["2019Q4", "2020-Q1", "Q2 2020"], {}, QUARTERS),
        ("year;quarter", ["2019;Q4", "2020;Q1", "2020;Q2"], {}, QUARTERS),
        ("date", ["2019-10-01", "2020-01-01", "2020-04-01"], {}, QUARTERS),
        ("year", [2019, 2020], {}, ["2019-12-31", "2020-12-31"]),
        ("date", ["2018-01-01", "2019-01-01", "2020-01-01"], {}, ["2018-12-31", "2019-12-31", "2020-12-31"]),
        ("year;weekofyear", ["2019;52", "2020;1", "2020;2"], ISO, WEEKS),
        ("Meldejahr;Meldewoche", ["2019;52", "2020;1", "2020;2"], {}, WEEKS),
        ("onset_year;onset_week", ["2019;W52", "2020;W01", "2020;W02"], ISO, WEEKS),
        ("ano;semana epidemiológica", ["2019;52", "2020;1", "2020;2"], ISO, WEEKS),
        ("season;week", ["2019/20;52", "2019/20;1", "2019/20;2"], ISO, WEEKS),
        ("SE", [201952, 202001, 202002], ISO, WEEKS),
        ("when", ["2019-52", "2020-01", "2020-02"], ISO, WEEKS),
        ("week", [52, 1, 2], {"year": 2019, **ISO}, WEEKS),
        ("week", ["W52", "W01", "W02"], {"year": 2019, **ISO}, WEEKS),
        ("week_start", ["2019-12-23", "2019-12-30", "2020-01-06"], {}, WEEKS),
        ("Week commencing", ["23/12/2019", "30/12/2019", "06/01/2020"], {}, WEEKS),
        ("week", ["2019-12-23", "2019-12-30", "2020-01-06"], {}, WEEKS),
        ("date", ["2019-12-23", "2019-12-30", "2020-01-06"], {"dated_by": "first"}, WEEKS),
        ("week_start", WEEKS, {"dated_by": "last"}, WEEKS),
        ("from;to", ["2019-12-23;2019-12-29", "2019-12-30;2020-01-05", "2020-01-06;2020-01-12"], {}, WEEKS),
        ("week", ["23 Dec 2019 - 29 Dec 2019", "2019-12-30/2020-01-05", "6-12 Jan 2020"], {}, WEEKS),
        ("week", ["w/c 23 Dec 2019", "w/c 30 Dec 2019", "w/c 6 Jan 2020"], {}, WEEKS),
        ("year;biweek", ["2019;25", "2019;26", "2020;1"], {}, ["2019-12-16", "2019-12-31", "2020-01-14"]),
        ("start", ["2020-01-01", "2020-01-15"], {"date_column": "start"}, ["2020-01-14", "2020-01-28"]),
        ("year;month;date", ["2019;12;31", "2020;1;1", "2020;1;2"], {}, DAYS),
        ("yyyy;mm;dd", ["2019;12;31", "2020;01;01", "2020;01;02"], {}, DAYS),
        ("year;month;date", ["2019;1.2e1;31", "2020;1.0;1", "2020;1.0;2"], {}, DAYS),
        ("Y;M;D", ["2019;12;31", "2020;1;1", "2020;1;2"], {}, DAYS),
        ("Tag;Monat;Jahr", ["31;Dez;2019", "1;Jan;2020", "2;Jan;2020"], {}, DAYS),
        ("month;day", ["2019-12;31", "2020-01;1", "2020-01;2"], {}, DAYS),
        ("year;day_of_year", ["2019;365", "2020;1", "2020;2"], {}, DAYS),
        ("month;day", ["12;31", "1;1", "1;2"], {"year": 2019}, DAYS),
        ("date", ["31-Dec", "1-Jan", "2-Jan"], {"year": 2019}, DAYS),
        ("date", ["Dec 31", "Jan 1", "Jan 2"], {"year": 2019}, DAYS),
        ("date", ["31/12", "1/1", "2/1"], {"year": 2019}, DAYS),
        ("day", [365, 366, 367], {"year": 2019}, DAYS),
    ],
)
def test_calendars(read, header, written, options, expected):
    cases = read(table(header, *written), **options)
    assert days(cases) == expected and list(cases.columns) == ["date", "cases"]
    assert cases["cases"].tolist() == [5, 8, 11][: len(expected)]
    step = (cases["date"][1] - cases["date"][0]).days
    periods = {1: "day", 7: "week", 14: "fortnight", 15: "fortnight", 31: "month", 91: "quarter"}
    assert cases.attrs["period"] == periods.get(step, "year")


def test_moving_a_date_is_noted_and_can_be_undone(read, notes):
    text = table("date", "2021-01-01", "2021-02-01", "2021-03-01")
    assert "2021-01-01 became 2021-01-31" in notes(read(text)) and "--dated-by last" in notes(read(text))
    kept = read(text, dated_by="last")
    assert days(kept)[0] == "2021-01-01" and kept.attrs["period"] is None


def test_a_table_that_was_read_is_read_back_unchanged(read):
    cases = read(table("week_start", "2022-01-02", "2022-01-09", "2022-01-16"))
    pd.testing.assert_frame_equal(read_cases(cases), cases)


@pytest.mark.parametrize(
    ("header", "written", "options", "expected"),
    [
        ("biweek", [1, 2, 3], {}, [14, 28, 42]),
        ("step", [1, 2, 3], {"date_column": "step", "period": "fortnight"}, [14, 28, 42]),
        ("t", [1, 2, 3], {"period": "week"}, [7, 14, 21]),
        ("day", [7, 14, 21], {"period": "week"}, [7, 14, 21]),
        ("day", [1, 8, 15], {"period": "week", "dated_by": "first"}, [7, 14, 21]),
        ("month", [1, 2, 3], {"date_format": "days"}, [1, 2, 3]),
    ],
)
def test_counted_periods_without_a_year(read, header, written, options, expected):
    assert read(table(header, *written), **options)["date"].tolist() == expected


def test_a_missing_year_runs_on_in_one_series_and_starts_again_in_each_region(read):
    months = pd.date_range("2019-03-31", periods=30, freq="ME")
    assert read(table("month", *months.strftime("%b")), year=2019)["date"].tolist() == list(months)
    assert read(table("month", *months[::-1].strftime("%b")), year=2019)["date"].tolist() == list(months)
    rows = [f"{day:%b};{area}" for area in "ab" for day in months[:12]]
    assert (
        read(table("month;area", *rows), region="area", year=2019)["date"].tolist() == list(months[:12]) * 2
    )


def test_periods_across_the_header(read):
    assert days(read("area,2019-12,2020-01,2020-02\na,1,5,2\n", region="area")) == MONTHS
    assert days(read("area,2017,2018,2019,2020\na,1,5,2,7\nb,3,9,4,1\n", region="area"))[3] == "2020-12-31"
    names = pd.date_range("2019-01-01", periods=12, freq="MS").strftime("%b")
    text = f"Year,{','.join(names)},Total\n2019,{'5,' * 11}8,63\n2020,{'9,' * 12}108\n"
    cases = read(text)
    assert days(cases)[11:14] == MONTHS and cases["cases"].tolist()[10:13] == [5, 8, 9]


def daily(first="2021-01-01", periods=25, **series):
    return pd.DataFrame({"date": pd.date_range(first, periods=periods), **series})


@pytest.mark.parametrize(("options", "rule"), [({}, "W-SUN"), ({"week_system": "mmwr"}, "W-SAT"), ({}, "ME")])
def test_days_are_summed_into_whole_periods(notes, options, rule):
    frame = daily(
        "2021-01-06",
        96 if rule == "ME" else 93,
        n=np.random.default_rng(0).poisson(9, 96 if rule == "ME" else 93),
    )
    period = "month" if rule == "ME" else "week"
    cases = read_cases(frame, sum_into=period, **options)
    expected = frame.resample(rule, on="date")["n"].sum()[1:-1]
    assert dict(zip(cases["date"], cases["n"], strict=True)) == expected.to_dict()
    assert cases.attrs["period"] == period and f"Left out 2 {period}s" in notes(cases)


def test_totals_and_populations_are_not_summed_over_days():
    frame = daily("2021-01-04", 14, new=2, total=range(2, 30, 2), population=500, rate=0.5)
    cases = read_cases(frame, sum_into="week")
    np.testing.assert_array_equal(cases.iloc[:, 1:], [[14, 14, 500, np.nan], [14, 28, 500, np.nan]])
    assert read_cases(frame, columns="total", difference="total", sum_into="week")["total"].tolist() == [14]


def test_periods_that_do_not_nest_are_not_summed(read):
    with pytest.raises(InputError, match="weeks do not add up to whole months"):
        read(table("date", *WEEKS), sum_into="month")
    months = table("month", *(f"2020-{month:02}" for month in range(1, 7)))
    assert read(months, sum_into="quarter")["cases"].tolist() == [24, 51]


def test_unsorted_days_without_a_year_stay_in_one_year(read):
    written = [22, 23, 24, 25, 26, 27, 19, 20, 21]
    text = table("date;area", *(f"{day} May;{area}" for area in "ab" for day in written))
    assert days(read(text, region="area", year=2020)) == [f"2020-05-{day}" for day in sorted(written)] * 2
