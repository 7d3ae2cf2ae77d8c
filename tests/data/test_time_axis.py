"""A date with one reading is kept. Others are judged together, and one far from all the rest stops the reading."""

import numpy as np
import pandas as pd
import pytest

from jaxepi import InputError, read_cases


def table(dates, regions=""):
    rows = [f"{date},{region},{10 + n}\n" for region in regions or "a" for n, date in enumerate(dates)]
    return "date,area,n\n" + "".join(rows)


def half_converted(dates, converted="%d/%m/%Y", left="%m/%d/%Y"):
    """As a spreadsheet leaves them: up to the 12th in one order, and later days in the other."""
    return [day.strftime(converted if day.day <= 12 else left) for day in dates]


def iso(dates):
    return [str(day.date()) for day in dates]


SPRING = pd.date_range("2022-02-07", "2022-04-08")


@pytest.mark.parametrize(
    "dates",
    [
        SPRING,
        SPRING[::-1],
        pd.date_range("2021-01-01", "2022-12-31"),
        pd.date_range("2021-06-05", periods=30, freq="7D"),
    ],
)
@pytest.mark.parametrize("orders", [("%d/%m/%Y", "%m/%d/%Y"), ("%m/%d/%y", "%d/%m/%y")])
def test_days_up_to_the_12th_in_the_other_order(read, notes, dates, orders):
    cases = read(table(half_converted(dates, *orders), "abc"), region="area")
    assert cases["date"].tolist() == sorted(dates) * 3
    assert cases["n"].tolist() == (10 + np.argsort(dates)).tolist() * 3
    assert "mix day-first and month-first" in notes(cases)


@pytest.mark.parametrize("switch", [3, 20, 25, 58])
def test_an_order_that_changes_part_way(read, switch):
    written = [day.strftime("%m/%d/%Y" if n < switch else "%d/%m/%Y") for n, day in enumerate(SPRING)]
    cases = read(table(written))
    assert cases["date"].tolist() == list(SPRING) and cases["n"].is_monotonic_increasing


def test_one_text_can_mean_two_days(read):
    dates = pd.date_range("2021-01-01", "2021-04-20")
    written = [day.strftime("%m/%d/%Y" if day.month < 3 else "%d/%m/%Y") for day in dates]
    assert written.count("01/04/2021") == 2
    assert read(table(written))["date"].tolist() == list(dates)


def test_gaps_show_a_mixed_order_in_shuffled_rows(read):
    order = np.random.default_rng(0).permutation(len(SPRING))
    cases = read(table(half_converted(SPRING[order])))
    assert cases["date"].tolist() == list(SPRING) and cases["n"].tolist() == (10 + np.argsort(order)).tolist()


def test_dates_that_are_written_year_first_are_swapped_only_when_asked(read, notes):
    written = half_converted(SPRING, "%Y-%d-%m", "%Y-%m-%d")
    cases = read(table(written))
    assert iso(cases["date"]) == sorted(written) and "--date-format mixed" in notes(cases)
    assert read(table(written), date_format="mixed")["date"].tolist() == list(SPRING)


def test_a_column_that_a_spreadsheet_half_converted_stops(read):
    text = table(half_converted(SPRING, "%Y-%d-%m", "%d/%m/%Y"))
    with pytest.raises(InputError, match=r"swapped.*line 2.*--date-format mixed"):
        read(text)
    assert read(text, date_format="mixed")["date"].tolist() == list(SPRING)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d %b %Y", "%d/%m/%Y"])
@pytest.mark.parametrize("frequency", ["W-SAT", "D", "B"])
def test_one_region_with_unsorted_rows_is_kept_as_written(notes, form, frequency):
    dates = pd.date_range("2005-01-01", periods=420, freq=frequency)
    within_years = np.lexsort((np.random.default_rng(0).random(len(dates)), dates.year))
    rows = pd.DataFrame({"date": dates.strftime(form), "n": range(len(dates))})
    towns = [(rows.iloc[within_years] if town == "G" else rows).assign(town=town) for town in "ABCDEFGH"]
    cases = read_cases(pd.concat(towns, ignore_index=True), region="town")
    assert cases["date"].tolist() == list(dates) * 8 and cases["n"].tolist() == rows["n"].tolist() * 8
    assert "mixed" not in notes(cases)


def test_a_row_out_of_sequence_is_kept_as_written(read):
    dates = iso(pd.date_range("2022-01-01", "2022-12-31"))
    dates[20], dates[200] = dates[200], dates[20]
    cases = read(table(dates), stray_dates="drop")
    assert dict(zip(iso(cases["date"]), cases["n"], strict=True)) == dict(
        zip(dates, range(10, 375), strict=True)
    )


@pytest.mark.parametrize("typo", ["2023-02-27", "2012-02-27"])
def test_a_date_far_from_the_others_stops_in_any_order_of_rows(read, typo):
    dates = np.random.default_rng(0).permutation([*iso(SPRING), typo]).tolist()
    with pytest.raises(InputError, match=f"line {dates.index(typo) + 2} is {typo}.*2022-02-07 to 2022-04-08"):
        read(table(dates))


def test_the_order_that_leaves_no_gaps_is_taken(read):
    with pytest.raises(InputError, match="--date-format"):  # or else the 3rd of each month, and 4 May
        read(table([f"{day}/03/2020" for day in range(6, 13)] + ["05/04/2020"]))
    months = pd.date_range("2020-01-01", periods=20, freq="MS")
    assert read(table(months.strftime("%d/%m/%Y")))["date"].tolist() == list(months + pd.offsets.MonthEnd())


@pytest.mark.parametrize("regions", ["a", "abc"])
@pytest.mark.parametrize(
    ("at", "typo"),
    [
        (20, "2202-02-27"),
        (20, "2012-02-27"),
        (20, "2023-02-27"),
        (0, "2021-02-07"),
        (60, "2023-04-08"),
    ],
)
def test_a_mistyped_date_is_named(read, notes, regions, at, typo):
    text = table(iso(SPRING), regions).replace(iso(SPRING)[at], typo, 1)
    with pytest.raises(InputError, match=f"line {at + 2} is {typo}"):
        read(text, region="area")
    dropped = read(text, region="area", stray_dates="drop", only="a")
    assert dropped["date"].tolist() == list(SPRING.delete(at)) and typo in notes(dropped)
    assert pd.Timestamp(typo) in read(text, region="area", stray_dates="keep")["date"].tolist()


def test_last_years_number_in_the_first_days_of_january(read):
    dates = iso(pd.date_range("2020-01-01", "2021-02-01"))
    dates[366:369] = ["2020-01-01", "2020-01-02", "2020-01-03"]
    with pytest.raises(InputError, match="from 2020-01-01, and no row for 2021-01-01"):
        read(table(dates))


def test_a_mistyped_date_in_another_region_does_not_matter(read):
    text = table(iso(SPRING), "ab").replace("2022-02-27", "2202-02-27", 1)
    assert read(text, region="area", only="b", gaps="zero")["date"].tolist() == list(SPRING)


@pytest.mark.parametrize(
    "dates",
    [
        pd.bdate_range("2021-01-04", periods=90),
        pd.date_range("2021-01-01", periods=30).append(pd.date_range("2021-02-06", periods=20, freq="7D")),
        pd.Timestamp("2014-03-02")
        + pd.to_timedelta(np.cumsum(np.random.default_rng(1).integers(1, 12, 90)), "D"),
        pd.DatetimeIndex(["2021-01-03"]).append(pd.date_range("2021-03-02", periods=40)),
        pd.DatetimeIndex(["2019-11-17"]).append(pd.bdate_range("2020-09-01", periods=400)),
        pd.date_range("2018-10-06", periods=30, freq="7D").append(
            pd.date_range("2021-10-03", periods=30, freq="7D")
        ),
    ],
)
def test_uneven_dates_that_are_right_are_left_alone(dates):
    for written in (dates, dates.strftime("%d/%m/%Y"), dates[::-1].strftime("%m/%d/%Y")):
        cases = read_cases(pd.DataFrame({"date": written, "n": 5}))
        assert cases["date"].tolist() == list(dates) and cases.attrs["period"] is None


def test_an_order_that_was_given_is_obeyed_with_a_caution(read, notes):
    cases = read(table(half_converted(SPRING)), date_format="mdy")
    assert cases["date"].max() == pd.Timestamp("2022-12-03") and "--date-format mixed" in notes(cases)
    assert "mixed" not in notes(read(table(SPRING.strftime("%m/%d/%Y")), date_format="mdy"))


def test_a_year_mistyped_in_many_rows_or_in_a_short_file(read):
    for dates, line in (
        (iso(SPRING[:50]) + [day.replace("2022", "2202") for day in iso(SPRING[50:])], 52),
        (["2020-03-01", "2202-03-02", "2020-03-03"], 3),
    ):
        with pytest.raises(InputError, match=f"line {line} is 2202"):
            read(table(dates))


def test_two_orders_in_shuffled_rows_stop_where_a_date_could_be_either(read):
    random = np.random.default_rng(2)
    year = pd.date_range("2021-01-01", "2021-12-31").repeat(4)[random.permutation(4 * 365)]
    text = table([day.strftime("%d/%m/%Y" if random.random() < 0.5 else "%m/%d/%Y") for day in year])
    with pytest.raises(InputError, match="two ways") as stop:
        read(text, count=True)
    assert "mixed" not in str(stop.value)


def test_a_mixed_order_in_many_short_regions(read):
    dates = pd.date_range("2022-02-26", periods=6)
    cases = read(table(half_converted(dates), "abcdefgh"), region="area")
    assert cases["date"].tolist() == list(dates) * 8


def test_one_date_that_may_be_swapped_is_cautioned_and_kept(read, notes):
    text = table([*pd.date_range("2022-03-14", "2022-04-05").strftime("%d/%m/%Y"), "04/06/2022"])
    assert read(text)["date"].max() == pd.Timestamp("2022-06-04") and "2022-04-06" in notes(read(text))
    assert read(text, date_format="mixed")["date"].max() == pd.Timestamp("2022-04-06")
