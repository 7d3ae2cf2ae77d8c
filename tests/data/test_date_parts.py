"""Dates that are split over columns or numbered across the header, and the years that go with them."""

import numpy as np
import pandas as pd
import pytest

from jaxepi import InputError, read_cases

ISO = {"week_system": "iso"}
PARTS = {"year": "aasta", "week": "nadal"}


def weeks(first, number, year_of="week"):
    """Weeks that end on `first` and after, labelled with their own year or that of their first or last day."""
    ends = pd.date_range(first, periods=number, freq="7D")
    middle = ends - pd.Timedelta(days=3)  # in both systems, a week belongs to the year of its fourth day
    year = {"week": middle, "first": ends - pd.Timedelta(days=6), "last": ends}[year_of].year
    table = pd.DataFrame(
        {"year": year, "week": (middle.day_of_year - 1) // 7 + 1, "n": 100 + 3 * np.arange(number)}
    )
    return table, list(ends)


def shuffled(table):
    return table.sample(frac=1, random_state=0).reset_index(drop=True)


def in_estonian(table):
    return table.rename(columns=PARTS)


@pytest.mark.parametrize(
    ("formats", "frequency", "options"),
    [
        ({"year": "%Y", "month": "%m", "day": "%d"}, "D", {}),
        ({"year": "%Y年", "month": "%m月", "day": "%d日"}, "D", {}),
        ({"day": "%j", "year": "%Y"}, "D", {}),
        ({"month": "%m", "day": "%d"}, "D", {"year": 2019}),
        ({"day": "%j"}, "D", {"year": 2019}),
        ({"year": "%G", "week": "%V"}, "W-SUN", ISO),
        ({"year": "'%g", "week": "第%V週"}, "W-SUN", ISO),
        ({"week": "%V"}, "W-SUN", {"year": 2019, **ISO}),
        ({"year": "%y", "month": "%B"}, "ME", {}),
        ({"month": "%m"}, "ME", {"year": 2019}),
        ({"year": "%y"}, "YE", {}),
    ],
)
def test_columns_under_any_names(formats, frequency, options):
    dates = pd.date_range("2019-12-27", periods=9, freq=frequency)
    parts = {unit: unit[::-1] + "x" for unit in formats}
    table = pd.DataFrame({parts[unit]: dates.strftime(form) for unit, form in formats.items()}).assign(
        n=range(9)
    )
    cases = read_cases(shuffled(table) if "year" in parts else table, date_parts=parts, **options)
    assert cases.to_dict("list") == {"date": list(dates), "n": list(range(9))}


def test_the_parts_that_are_named_outrank_a_column_of_dates():
    table, ends = weeks("2021-12-05", 8)
    table = in_estonian(table).assign(date=pd.date_range("2023-01-01", periods=8))
    assert read_cases(table, date_parts=PARTS, **ISO)["date"].tolist() == ends


@pytest.mark.parametrize("seasons", [["2019/20"] * 3, ["19/20"] * 3])
def test_the_year_may_be_a_season(seasons):
    table, ends = weeks("2019-12-29", 3)
    assert (
        read_cases(in_estonian(table.assign(year=seasons)), date_parts=PARTS, **ISO)["date"].tolist() == ends
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"date_parts": ["aasta"]}, "must map"),
        ({"date_parts": {"weak": "nadal"}}, "'week'"),
        ({"date_parts": {"year": "aasta", "week": "nadl"}}, "'nadal'"),
        ({"date_parts": {"year": "aasta", "week": "aasta"}}, "twice"),
        ({"date_parts": PARTS | {"day": "n"}}, "Leave out 'week'"),
        ({"date_parts": PARTS, "date_column": "n"}, "not both"),
        ({"date_parts": PARTS, "date_format": "days"}, "leave out date_format"),
        ({"date_parts": {"year": "aasta", "month": "nadal"}}, "Row 1.*--date-parts"),
    ],
)
def test_parts_that_make_no_date_stop(options, message):
    with pytest.raises(InputError, match=message):
        read_cases(in_estonian(weeks("2021-12-05", 12)[0]), **options)


@pytest.mark.parametrize("order", [lambda table: table, lambda table: table[::-1], shuffled])
@pytest.mark.parametrize(
    ("first", "number", "year_of"),
    [
        ("2022-01-02", 8, "last"),  # week 52 in January
        ("2020-12-13", 8, "last"),  # week 53 in January
        ("2019-11-24", 7, "first"),  # week 1 in December
        ("2022-01-01", 8, "last"),  # MMWR
        ("2020-11-07", 70, "last"),
        ("2021-11-07", 40, "last"),
        ("2022-01-09", 52, "week"),
        ("2018-01-07", 300, "week"),
    ],
)
def test_a_calendar_year_beside_the_week(notes, order, first, number, year_of):
    table, ends = weeks(first, number, year_of)
    table = order(pd.concat([table.assign(area=area) for area in "ab"], ignore_index=True))
    cases = read_cases(table, region="area", week_system="iso" if ends[0].day_of_week == 6 else "mmwr")
    assert (
        cases["date"].tolist() == ends * 2
        and cases["n"].tolist() == list(range(100, 100 + 3 * number, 3)) * 2
    )
    assert ("the calendar's" in notes(cases)) == (year_of != "week")


@pytest.mark.parametrize("year_of", ["first", "last"])
def test_two_weeks_with_one_label_are_told_apart_by_their_order_or_stop(year_of):
    table, ends = weeks("2022-06-05", 150, year_of)
    assert table.duplicated(["year", "week"]).any()
    assert read_cases(table, **ISO)["date"].tolist() == ends
    with pytest.raises(InputError, match="at New Year"):
        read_cases(shuffled(table), **ISO)


def test_a_week_52_among_sparse_weeks_or_in_a_declared_year_is_kept():
    table, ends = weeks("2022-01-09", 52)
    sparse = [0, 5, 6, 20, 51]
    assert read_cases(table.iloc[sparse], **ISO)["date"].tolist() == [ends[at] for at in sparse]
    early = table.iloc[[51, *range(7)]]
    assert read_cases(early, stray_dates="keep", **ISO)["date"].tolist() == [*ends[:7], ends[51]]
    with pytest.raises(InputError, match="2023-01-01, far from the others"):
        read_cases(early.rename(columns={"year": "iso_year"}), **ISO)


@pytest.mark.parametrize(
    ("first", "options"), [(2022, {}), (2009, {}), (1999, {}), (1968, {}), (1918, {"year": 1918})]
)
def test_two_digit_years(first, options):
    ends = pd.date_range(f"{first}-11-30", periods=4, freq="ME")
    table = pd.DataFrame({"year": ends.year % 100, "month": ends.month, "n": 5})
    assert read_cases(table, **options)["date"].tolist() == list(ends)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("W{}", {}),
        ("{:02}週", {}),
        ("Week {}", {}),
        ("{}. Woche", {}),
        ("{}", {"period": "week"}),
        ("nadal {}", {"period": "week"}),
    ],
)
def test_numbered_weeks_across_the_header(read, name, options):
    table, ends = weeks("2020-12-20", 5)
    text = f"area,{','.join(map(name.format, table['week']))},Total\na,9,5,7,2,8,31\nb,1,4,3,6,0,14\n"
    cases = read(text, region="area", year=2020, **ISO, **options)
    assert cases["date"].tolist() == ends * 2 and cases["cases"].tolist() == [9, 5, 7, 2, 8, 1, 4, 3, 6, 0]


@pytest.mark.parametrize(("year", "options"), [("year", {}), ("aasta", {"date_parts": {"year": "aasta"}})])
def test_a_row_for_each_year_and_a_column_for_each_week(year, options):
    table, ends = weeks("2020-01-05", 105)
    wide = table.pivot(index="year", columns="week", values="n").add_prefix("W").rename_axis(year)
    cases = read_cases(wide, **ISO, **options)
    assert cases["date"].tolist() == ends and cases["cases"].tolist() == table["n"].tolist()


@pytest.mark.parametrize(
    "header",
    ["t,W1,W2,W3,W4", "date,week 1,week 2,week 3,week 4", "year,DENV1,DENV2,DENV3,DENV4", "year,D1,D2,D3,D4"],
)
def test_numbered_series_are_no_weeks(read, header):
    times = {"t": (1, 2), "date": ("2021-03-01", "2021-03-02"), "year": (2020, 2021)}[header.split(",")[0]]
    cases = read(f"{header}\n{times[0]},5,1,7,2\n{times[1]},6,3,9,4\n")
    assert cases.iloc[:, 1:].to_numpy().tolist() == [[5, 1, 7, 2], [6, 3, 9, 4]]


@pytest.mark.parametrize("repeated", ["auto", "first", "last"])
@pytest.mark.parametrize("century", [0, 2000])
@pytest.mark.parametrize(
    "options", [{}, {"date_format": "days"}, {"period": "week"}, {"period": "week", "year": 2021, **ISO}]
)
def test_no_reading_lets_one_year_replace_another(options, century, repeated):
    table = in_estonian(weeks("2021-01-10", 55)[0]).assign(aasta=lambda rows: rows["aasta"] - century)
    table = pd.concat([table.assign(area=area) for area in "ab"], ignore_index=True)
    with pytest.raises(InputError, match="--date-parts year=aasta --date-parts week=nadal"):
        read_cases(table, region="area", date_column="nadal", repeated=repeated, **options)


def test_years_may_be_regions_or_be_picked():
    table, ends = weeks("2021-01-10", 55)
    options = {"date_column": "nadal", "period": "week"}
    assert read_cases(in_estonian(table), region="aasta", **options)["n"].tolist() == table["n"].tolist()
    picked = read_cases(in_estonian(table), where={"aasta": 2022}, year=2022, **options, **ISO)
    assert picked["date"].tolist() == ends[52:]
    assert read_cases(table, where={"year": 2022}, **ISO)["date"].tolist() == ends[52:]


def test_files_of_two_years_are_not_read_as_one_year():
    tables = [pd.DataFrame({"week": range(1, last), "n": last}) for last in (53, 4)]
    with pytest.raises(InputError, match="may be of different years"):
        read_cases(tables, year=2021, **ISO)


def test_numbered_regions_each_start_the_year_again():
    table, ends = weeks("2021-01-10", 52)
    table = pd.concat([table.drop(columns="year").assign(vald=code) for code in (1, 2)], ignore_index=True)
    assert read_cases(table, region="vald", year=2021, **ISO)["date"].tolist() == ends * 2


def test_a_year_that_is_written_only_once_stops():
    table = weeks("2021-01-10", 9)[0].assign(year=["2021", *[""] * 8])
    with pytest.raises(InputError, match="merged cells"):
        read_cases(table, **ISO)


@pytest.mark.parametrize("time", ["t", "step"])
def test_susceptibles_that_fall_from_2000_are_no_years(time):
    runs = [
        pd.DataFrame({time: range(1, 41), "run": f"run {n}", "S": 2000 - np.arange(40) // n}) for n in (6, 9)
    ]
    cases = read_cases(pd.concat(runs, ignore_index=True), region="run", date_column=time)
    assert cases["S"].tolist() == [*runs[0]["S"], *runs[1]["S"]]


def test_outbreaks_of_different_years_may_each_count_their_own_days(read):
    text = "town,year,day,n\na,2014,1,5\na,2014,2,6\nb,2018,1,7\nb,2018,2,3\n"
    assert read(text, region="town", date_format="days")["date"].tolist() == [1, 2, 1, 2]


@pytest.mark.parametrize("order", [lambda table: table, shuffled])
def test_a_week_52_that_is_split_at_new_year_is_not_put_a_year_late(order):
    table, ends = weeks("2021-10-31", 40)
    january = pd.DataFrame({"year": [2022], "week": 52, "n": 7})
    split = order(pd.concat([table[:10], january, table[10:]], ignore_index=True))
    with pytest.raises(InputError, match="2022-01-02, at New Year"):
        read_cases(split, **ISO)
    cases = read_cases(split, repeated="sum", **ISO)
    assert cases["date"].tolist() == ends and cases["n"][9] == table["n"][9] + 7


@pytest.mark.parametrize("has_years", [True, False])
@pytest.mark.parametrize("at", [9, 10, 14, 19])
def test_a_later_row_corrects_a_week_that_has_one_reading(has_years, at):
    table, ends = weeks("2021-10-31", 20)
    table = pd.concat([table, table[at : at + 1].assign(n=7)], ignore_index=True)
    cases = read_cases(table, **ISO) if has_years else read_cases(table[["week", "n"]], year=2021, **ISO)
    assert cases["date"].tolist() == ends and cases["n"][at] == 7


def test_weeks_that_start_again_in_each_region_are_no_corrections():
    table = weeks("2021-01-10", 54)[0].drop(columns="year")
    with pytest.raises(InputError, match="may be of different years"):
        read_cases(pd.concat([table.assign(area=area) for area in "ab"]), region="area", year=2021, **ISO)


def test_one_absent_week_at_new_year_moves_no_other(notes):
    table, ends = weeks("2021-11-14", 60)
    cases = read_cases(table.drop(index=7), **ISO)
    assert cases["date"].tolist() == ends[:7] + ends[8:] and "If its year is the calendar's" in notes(cases)


@pytest.mark.parametrize(("days", "region"), [(8, "town"), (8, "year"), (60, "town")])
def test_day_numbers_across_the_header_beside_the_year_of_each_outbreak(days, region):
    counts = {str(day): [day, 2 * day] for day in range(1, days + 1)}
    cases = read_cases(pd.DataFrame({"town": ["a", "b"], "year": [2014, 2018], **counts}), region=region)
    assert cases["date"].tolist() == [*range(1, days + 1)] * 2


def test_bare_numbers_are_no_days_in_several_years_of_one_region(read):
    with pytest.raises(InputError, match="--period week"):
        read("town,year,1,2,3,4\na,2014,5,1,7,2\na,2015,6,3,9,4\n", region="town")


def test_days_of_two_years_are_not_read_as_one_run(read):
    with pytest.raises(InputError, match="--date-parts year=year --date-parts day=day"):
        read("year,day,n\n2020,10,5\n2020,11,6\n2021,30,7\n2021,31,3\n")


def test_weeks_count_on_through_the_years_of_a_study():
    table = pd.DataFrame({"year": np.repeat([9, 10], 40), "week": range(13, 93), "n": 5})
    assert read_cases(table)["date"].tolist() == [7 * week for week in table["week"]]


def test_years_by_months_keep_their_other_numbers_and_empty_years(read):
    cases = read("year,rate,Jan,Feb,Mar,Apr,May,Jun\n2019,1.5,5,1,7,2,8,3\n2020,2.5,,,,,,\n")
    assert list(cases) == ["date", "rate", "cases"] and cases["rate"].tolist() == [1.5] * 6 + [2.5] * 6
    assert cases["cases"].isna().tolist() == [False] * 6 + [True] * 6


def test_the_year_of_a_weeks_last_day_moves_no_week_1():
    table, ends = weeks("2013-01-05", 110, "last")
    cases = read_cases(table.drop(index=52), week_system="mmwr")
    assert cases["date"].tolist() == ends[:52] + ends[53:]


def test_the_order_of_rows_counts_where_some_weeks_are_absent():
    table, ends = weeks("2012-01-14", 53, "first")
    present = [at for at in range(53) if at % 5 != 3]
    assert read_cases(table.iloc[present], week_system="mmwr")["date"].tolist() == [
        ends[at] for at in present
    ]


def test_an_isolated_week_1_is_moved_where_rows_are_sorted_by_their_labels():
    table, ends = weeks("2013-12-22", 60, "first")
    cases = read_cases(table.sort_values(["year", "week"]), **ISO)
    assert cases["date"].tolist() == ends and cases["n"].tolist() == table["n"].tolist()


@pytest.mark.parametrize(
    ("name", "options"), [("season", {}), ("hooaeg", {"date_parts": {"year": "hooaeg"}})]
)
def test_weeks_across_the_header_that_cross_new_year_need_a_season(read, name, options):
    with pytest.raises(InputError, match="as a season"):
        read(f"{name.replace('season', 'year')},W51,W52,W1,W2\n2018,5,1,7,2\n", **ISO, **options)
    cases = read(f"{name},W51,W52,W1,W2\n2018/19,5,1,7,2\n2019/20,6,3,9,4\n", **ISO, **options)
    assert cases["date"].tolist() == weeks("2018-12-23", 4)[1] + weeks("2019-12-22", 4)[1]
    assert cases["cases"].tolist() == [5, 1, 7, 2, 6, 3, 9, 4]


@pytest.mark.parametrize(
    ("options", "counts"),
    [({"region": "vald"}, [5] * 28), ({"repeated": "sum"}, [70, 70]), ({"count": True}, [14, 14])],
)
def test_numbered_districts_are_no_weeks_within_their_years(options, counts):
    table = pd.DataFrame({"year": np.repeat([2019, 2020], 14), "vald": [*range(1, 15)] * 2, "n": 5})
    assert read_cases(table, **options).iloc[:, -1].tolist() == counts


@pytest.mark.parametrize("dates", [{"year": 2019}, {"date": "2021-03-01", "founded": 2000}])
def test_small_counts_of_many_regions_are_no_weeks(dates):
    table = pd.DataFrame({**dates, "area": [f"a{n}" for n in range(10, 30)], "flu": range(1, 21)})
    assert read_cases(table, region="area")["flu"].tolist() == list(range(1, 21))
