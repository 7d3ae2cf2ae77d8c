"""Each option that a message advises works on the file that caused the message."""

import json
import re
import shlex

import pytest


def rows(header, *lines):
    return "\n".join([header, *lines]) + "\n"


def daily(header, *labels):
    """Three days, with a row a day for each of the labels."""
    return rows(f"date,{header}", *(f"2021-03-1{day},{label}{day}" for day in (3, 4, 5) for label in labels))


def dated(*dates, name="date"):
    return rows(f"{name},n", *(f"{date},{7 * n % 11}" for n, date in enumerate(dates)))


MARCH = [f"2021-03-{day:02}" for day in range(1, 29)]
RECORD = {"date": "2021-03-01", "n": 1}

# The file, the options first given, and a value for each option that the message names without one.
STOPS = {
    "open order": (dated("03/04/2021", "04/04/2021"), ""),
    "two orders": (dated("13/04/2021", "04/14/2021"), ""),
    "swapped": (dated("2021-10-03", "2021-11-03", "2021-12-03", *MARCH[12:]), ""),
    "stray": (dated(*MARCH[:9], "2201-03-10", *MARCH[10:]), ""),
    "no year": (dated("1-Mar", "2-Mar"), ""),
    "months by number": (dated(1, 2, 3, name="month"), ""),
    "weeks of two years": (dated(51, 52, 1, 2, name="epiweek"), ""),
    "days within years": (rows("year,day,n", "2020,366,5", "2021,1,6"), ""),
    "month and day": (rows("month,day,n", "3,31,5", "4,1,6"), ""),
    "unknown months": (rows("year,month,date,n", "2021,kwiecień,30,5", "2021,maj,1,6"), ""),
    "finer than years": (rows("year,sentinel_week,n", "2020,53,5", "2021,1,6"), "--week-system iso"),
    "week system": (dated(202110, 202111, name="SE"), "--date-column SE"),
    "six digits": (dated(202110, 202111), ""),
    "six digits past 12": (dated(202112, 202113, 202114), ""),
    "two dates": (rows("onset,report,n", "2021-03-01,2021-03-05,1", "2021-03-02,2021-03-09,2"), ""),
    "no dates": (dated(1, 2, name="step"), "", {"--date-column": "step", "--date-format": "days"}),
    "odd dates": (dated("130321", "140321"), "", {"--date-format": "%d%m%y"}),
    "days as weeks": (dated(*MARCH), "--period week"),
    "weekdays into weeks": (dated(*(day for n, day in enumerate(MARCH) if n % 7 < 5)), "--sum-into week"),
    "decimal": (rows("date;n", "2021-03-01;1.010"), ""),
    "small counts": (daily("n", "1").replace("14\n", "<5\n"), ""),
    "no region": (daily("area,n", "Orn,1", "Wex,3"), ""),
    "no region, two labels": (daily("area,sexe,n", "a,0,9", "a,1,5", "a,2,3", "b,0,7", "b,1,2", "b,2,4"), ""),
    "ages": (daily("area,age,n", "a,0+,9", "a,0-14,1", "a,15+,7"), "--region area"),
    "pathogens": (daily("area,pathogen,n", "a,flu A,9", "a,RSV,1"), "--region area"),
    "unknown groups": (daily("area,k,n", "a,1,9", "a,2,1"), "--region area"),
    "two labels": (daily("area,sex,virus,n", "a,F,x,9", "a,M,x,1", "a,F,y,3", "a,M,y,4"), "--region area"),
    "unlabelled": (daily("n", "1", "3"), ""),
    "report dates": (daily("area,seen,n", "a,2021-04-01,1", "a,2021-04-08,2"), "--region area"),
    "too early": (daily("as_of,n", "2021-04-01,1", "2021-04-08,2"), "--as-of 2021-03-01"),
    "line list": (rows("id,onset,age", *(f"{n},{MARCH[n // 2]},{20 + 3 * n}" for n in range(9))), ""),
    "dates alone": (rows("onset", *MARCH[:3]), ""),
    "keys": (json.dumps({"a": [RECORD], "b": [RECORD | {"m": 2}]}), ""),
    "code page": (daily("area,n", "Москва,1").encode("cp1251"), "", {"--encoding": "cp1251"}),
    "separator": ("date~n\n2021-03-01~5\n", "", {"--separator": "~"}),
    "gaps": (dated(*MARCH[:3], MARCH[5]), "--gaps error"),
}


def advised(message):
    """The options in a message that come with their values, as in "(--a 1)" or "(--a 1) with ... (--b 2)"."""
    joined = re.sub(r"\) with \w+=.*? \((?=--)", " ", message)
    options = [shlex.split(each) for each in re.findall(r"(?<!=) \((--.*?)\)(?=[ ,.;]|$)", joined)]
    assert all(each[0].startswith("--") for each in options)
    return options


@pytest.mark.parametrize("name", STOPS)
def test_the_advice_works(cli, tmp_path, name):
    content, first, *values = STOPS[name]
    path = tmp_path / "cases.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    stop = cli("data", path, *first.split())
    assert stop.status == 2 and len(stop.err.splitlines()) == 1
    options = advised(stop.err.strip())
    if values:
        assert all(flag in stop.err for flag in values[0])
        options.append([word for pair in values[0].items() for word in pair])
    assert options, stop.err
    for each in options:
        run = cli("data", path, *([] if "instead" in stop.err else first.split()), *each)
        assert run.status == 0 and len(run.out.splitlines()) > 1, f"{stop.err}{each}\n{run.err}"
