import numpy as np
import pandas as pd
import pytest

from jaxepi import InputError, JaxepiWarning, read_cases

nan = np.nan


def series(values, days=None, name="total"):
    return pd.DataFrame({"day": range(len(values)) if days is None else days, name: values})


def parts(**by_label):
    rows = [(day, "A", label, n) for label, values in by_label.items() for day, n in enumerate(values)]
    return pd.DataFrame(rows, columns=["day", "area", "group", "n"])


@pytest.mark.parametrize(
    ("policy", "value"), [("auto", 4), ("first", 2), ("last", 4), ("sum", 6), ("mean", 3)]
)
def test_a_repeated_date(policy, value):
    with pytest.warns(JaxepiWarning, match="day 1") as issued:
        cases = read_cases(series([1, 2, 9, 4], [0, 1, 2, 1], "n"), repeated=policy)
    assert cases["n"].tolist() == [1, value, 9]
    assert [str(each.message) for each in issued] == cases.attrs["notes"]


def test_rows_of_unnamed_regions_stop():
    table = parts(north=[1, 2, 3], south=[4, 5, 6])
    with pytest.raises(InputError, match=r"region='group' \(--region group\)"):
        read_cases(table)
    with pytest.raises(InputError, match=r"--region.*--repeated"):
        read_cases(table[["day", "n"]])


def test_equal_rows_are_copies_only_if_nothing_suggests_otherwise():
    table = series([1, 2, 3], name="n")
    assert read_cases(pd.concat([table, table]))["n"].tolist() == [1, 2, 3]
    by_age = pd.concat([table.assign(age=10), table.assign(age=20)])
    single_cases = series([1] * 5, [0, 0, 1, 1, 1], "n")
    for rows in (by_age, single_cases):
        with pytest.raises(InputError, match="--repeated sum"):
            read_cases(rows, columns="n")
    assert read_cases(single_cases, repeated="sum")["n"].tolist() == [2, 3]


def test_parts_are_summed_and_a_missing_part_leaves_the_sum_missing():
    cases = read_cases(parts(young=[1, 2, 3], old=[1, nan, 6], other=[nan] * 3), region="area")
    np.testing.assert_array_equal(cases["n"], [2, nan, 9])


@pytest.mark.parametrize(
    "table",
    [
        parts(young=[1, 2], old=[4, 5], Total=[5, 7]),
        parts(north=[10, 20], south=[40, 50], nation=[50, 70]),
        parts(cases=[10, 20], deaths=[1, 2]).rename(columns={"group": "variable"}),
        parts(**{"2021-03-01": [1, 2], "2021-03-08": [2, 3]}),
        parts(first=[1, 2, 3, 4], revised=[2]),
    ],
)
def test_rows_that_are_not_parts_are_not_summed(table):
    with pytest.raises(InputError, match=r"not summed.*--where"):
        read_cases(table, region="area", date_column="day")


def test_a_population_is_summed_only_if_the_parts_have_their_own():
    table = parts(young=[1, 2], old=[4, 5])
    assert read_cases(table.assign(population=900), region="area")["population"].tolist() == [900, 900]
    assert read_cases(table.assign(population=[7, 7, 2, 2]), region="area")["population"].tolist() == [9, 9]


def test_choosing_rows():
    table = parts(young=[1, 2], old=[4, 5], Total=[5, 7])
    assert read_cases(table, where={"GROUP": "total"})["n"].tolist() == [5, 7]
    assert read_cases(table, region="area", where={"group": ["young", "old"]})["n"].tolist() == [5, 7]
    assert read_cases(table, region="group", only="Old")["n"].tolist() == [4, 5]
    with pytest.raises(InputError, match="Did you mean 'young'"):
        read_cases(table, region="group", only="yung")


@pytest.mark.parametrize(
    ("policy", "totals"),
    [
        ("keep", [10, 20, 90, 30, 40, 50]),
        ("lower", [10, 20, 30, 30, 40, 50]),
        ("missing", [10, 20, nan, 30, 40, 50]),
    ],
)
def test_a_total_that_falls(policy, totals):
    table = series([10, 20, 90, 30, 40, 50])
    cases = read_cases(table, falling=policy)
    np.testing.assert_array_equal(cases["total"], totals)
    assert "falls" in cases.attrs["notes"][0] and "day 3" in cases.attrs["notes"][0]
    new = read_cases(table, falling=policy, difference="total")
    np.testing.assert_array_equal(new["total"], np.diff(totals, prepend=nan))


def test_a_total_that_restarts():
    table = series([100, 110, 120, 4, 9, 15])
    assert read_cases(table, restarts="join")["total"].tolist() == [100, 110, 120, 124, 129, 135]
    assert read_cases(table, falling="lower")["total"].tolist() == table["total"].tolist()
    np.testing.assert_array_equal(read_cases(table, difference="total")["total"], [nan, 10, 10, nan, 5, 6])


def test_differences_cross_neither_gaps_nor_regions():
    cases = read_cases(series([1, 3, 6, 20, 25], [0, 1, 2, 5, 6]), difference="total")
    np.testing.assert_array_equal(cases["total"], [nan, 2, 3, nan, 5])
    assert cases["date"].tolist() == [0, 1, 2, 5, 6]
    cases = read_cases(parts(a=[1, 3], b=[10, 14]), region="group", difference="n")
    np.testing.assert_array_equal(cases["n"], [nan, 2, nan, 4])


@pytest.mark.parametrize(("policy", "value"), [("keep", -2), ("zero", 0), ("missing", nan)])
def test_negative_counts(policy, value):
    cases = read_cases(series([5, -2, 4], name="n").assign(latitude=-6.9), negative=policy)
    np.testing.assert_array_equal(cases["n"], [5, value, 4])
    assert (cases["latitude"] == -6.9).all()


@pytest.mark.parametrize(
    ("keyword", "table"),
    [
        ("repeated", series([1, 2, 3], [0, 1, 1])),
        ("negative", series([3, -1, 2])),
        ("falling", series([10, 20, 19, 30, 40])),
        ("restarts", series([100, 110, 120, 4, 9])),
        ("gaps", series([1, 2, 3], [0, 1, 4])),
    ],
)
def test_each_fault_can_be_an_error(keyword, table):
    with pytest.raises(InputError, match=f"--{keyword}"):
        read_cases(table, **{keyword: "error"})
    with pytest.raises(InputError, match="Did you mean 'error'"):
        read_cases(table, **{keyword: "eror"})


def test_the_callers_frame_is_left_alone():
    table = series([5.0, -2.0, 4.0])
    read_cases(table, negative="zero", difference="total")
    assert table["total"].tolist() == [5, -2, 4] and not table.attrs


RISE = list(range(100, 4000, 40))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("active", [*RISE, 3950, 3970, 3900, 3910, 3800]),
        ("Total Active Cases", [*RISE, 3950, 3970, 3900]),
        ("totale_positivi", [*RISE, *RISE[:-20:-1]]),
        ("total", [*RISE, *RISE[:-20:-1]]),
        ("I", [*RISE, 3950]),
        ("I", [*RISE, 3950, 3900]),
        ("I", [*RISE, 3950, 3900, 3905, 3800, 3810, 3700, 3650]),
        ("new_cases", [*RISE, 3900, 4100, 4200]),
    ],
)
def test_a_series_that_is_no_total_may_fall(name, values):
    cases = read_cases(series(values, name=name), falling="error")
    assert cases[name].tolist() == values and cases.attrs["notes"] == []


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("deaths", [*RISE, 3900, 4100, 4200]),
        ("total", [*RISE, 3900]),
        ("cumulative", [*RISE, 3950, 3940, 3930]),
    ],
)
def test_a_total_may_not(name, values):
    with pytest.raises(InputError, match="running total falls"):
        read_cases(series(values, name=name), falling="error")
