import numpy as np
import pytest

from jaxepi import InputError


def table(*rows, header="date;n"):
    return header + "\n" + "".join(f"2021-03-{day + 1:02};{row}\n" for day, row in enumerate(rows))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.010", "0.987"], [1.01, 0.987]),
        (["1.010", "1.234.567"], [1010, 1234567]),
        (["1,010", "2,5"], [1.01, 2.5]),
        (["1,010", "12,34,567"], [1010, 1234567]),
        (["1 010,5", "1\u202f234", "1'500"], [1010.5, 1234, 1500]),
        (["−5", "(6)", "7-", "+8", "1e3", "１２"], [-5, -6, -7, 8, 1000, 12]),
        (["4.5%", "5 %"], [4.5, 5]),
        (["1", "NA", "", "#DIV/0!", "inf", "-", "X"], [1] + [np.nan] * 6),
    ],
)
def test_numbers(read, cells, values):
    np.testing.assert_array_equal(read(table(*cells))["n"], values)


def test_an_open_decimal_mark_is_asked_for(read):
    text = table("998", "1.010")
    with pytest.raises(InputError, match=r"'1.010' \(line 3\).*decimal=',' \(--decimal ,\)"):
        read(text)
    assert read(text, decimal=",")["n"].tolist() == [998, 1010]
    assert read(text, decimal=".")["n"].tolist() == [998, 1.01]


def test_other_columns_settle_the_decimal_mark_only_when_that_is_credible(read):
    assert read(table("998;1,5", "1.010;2,5", header="date;n;r"), columns="n")["n"].tolist() == [998, 1010]
    with pytest.raises(InputError, match="--decimal"):
        read(table("998;45.1", "1.010;45.1", header="date;n;latitude"))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1,5", "2.5"], "one way"),
        (["7", "<5", "9"], r"'<5' \(line 3\).*--missing '<5'"),
        (["7", "12²"], "not a number"),
    ],
)
def test_faulty_numbers_stop(read, cells, message):
    with pytest.raises(InputError, match=message):
        read(table(*cells))


def test_more_marks_for_missing(read):
    np.testing.assert_array_equal(
        read(table("7", "<5", "-999"), missing=["<5", "-999"])["n"], [7, np.nan, np.nan]
    )


def test_faults_in_unused_columns_neither_stop_nor_bother(read):
    cases = read(table("1;1.010;-4", "2;oops;", "3;998;5", header="date;n;a;b"), columns="N")
    assert list(cases.columns) == ["date", "n"] and cases.attrs["notes"] == []


@pytest.mark.parametrize("mark", ",.")
def test_neighbours_settle_a_thousands_mark(read, mark):
    rows = [f"{n:,};{n + 12_000:,}".replace(",", mark) for n in (870, 932, 994, 1025, 1056, 990)]
    cases = read(table(*(";".join(row.split(";")[::-1]) for row in rows), header="date;total;n"))
    assert cases["n"].tolist() == [870, 932, 994, 1025, 1056, 990]
    assert (cases["total"] == cases["n"] + 12_000).all()


def test_the_neighbours_are_those_of_the_same_region(read):
    rows = [
        f"2021-03-0{day};{area};{n}"
        for day, big in enumerate(["950", "990", "1,030"], 1)
        for area, n in (("a", 2), ("b", big))
    ]
    assert read("date;area;n\n" + "\n".join(rows), region="area")["n"].tolist() == [2, 2, 2, 950, 990, 1030]


@pytest.mark.parametrize(
    "cells",
    [
        ["1", "2", "1.125", "1.375", "2"],
        ["1,025", "1,056", "1,087", "1,100"],
        ["99.875", "100", "100", "98.125", "100"],
        ["998", "1200", "999", "1.010"],
    ],
)
def test_neighbours_that_leave_a_doubt_settle_nothing(read, cells):
    with pytest.raises(InputError, match="--decimal"):
        read(table(*cells))
