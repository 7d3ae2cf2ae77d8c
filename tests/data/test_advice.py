"""Each option that a message advises gives the right table on the file that caused the message."""

import datetime
import json
import re
import shlex

import pytest


def rows(header, *lines):
    return "\n".join([header, *lines]) + "\n"


def daily(header, *labels):
    """Three days, with a row a day for each of the labels. The count is the label's digit, then the day's."""
    return rows(f"date,{header}", *(f"2021-03-1{day},{label}{day}" for day in (3, 4, 5) for label in labels))


def by_day(header, *lines):
    """The table of those three days, with {} for the day's digit. Each of the lines is a region."""
    return rows(
        f"date,{header}",
        *(
            f"2021-03-1{day},{line(day) if callable(line) else line.replace('{}', str(day))}"
            for line in lines
            for day in (3, 4, 5)
        ),
    )


def dated(*dates, name="date"):
    return rows(f"{name},n", *(f"{date},{7 * n % 11}" for n, date in enumerate(dates)))


def result(*dates):
    """The table of a `dated` file whose rows have these dates. None is a row that is left out."""
    kept = sorted((date, 7 * n % 11) for n, date in enumerate(dates) if date is not None)
    return rows("date,n", *(f"{date},{n}" for date, n in kept))


def steps(first, number, days):
    return [str(datetime.date.fromisoformat(first) + datetime.timedelta(days * n)) for n in range(number)]


MARCH = steps("2021-03-01", 28, 1)
RECORD = {"date": "2021-03-01", "n": 1}
WINTER = [f"2021,{week}" for week in range(48, 53)] + [f"2022,{week}" for week in range(1, 9)]
WINTER_ENDS = result(*steps("2021-12-05", 13, 7))
MONTHS = [f"2019,{month}" for month in (10, 11, 12, 9)]
MONTH_ENDS = result("2019-10-31", "2019-11-30", "2019-12-31", "2019-09-30")
YEAR_AND_WEEK = "--date-parts year=aasta --date-parts week=nadal"
YEAR_AND_MONTH = "--date-parts year=aasta --date-parts month=kuu"
SPLIT_WEEK = [*(f"2020,{week}" for week in range(50, 54)), "2021,53", "2021,1", "2021,2"]
TWO_YEARS = [*range(45, 52), *range(1, 49), 52]
SLIP = steps("2020-01-01", 400, 1)

# The file, the options first given, and the table that each advised option gives. Where the message names an
# option without a value, or one that needs another, the key goes on to give those.
STOPS = {
    "open order": (
        dated("03/04/2021", "04/04/2021"),
        "",
        {
            "--date-format dmy": result("2021-04-03", "2021-04-04"),
            "--date-format mdy": result("2021-03-04", "2021-04-04"),
        },
    ),
    "two orders": (
        dated("13/04/2021", "04/14/2021"),
        "",
        {"--date-format mixed": result("2021-04-13", "2021-04-14")},
    ),
    "swapped": (
        dated("2021-11-03", "2021-12-03", "13/03/2021", "14/03/2021"),
        "",
        {
            "--date-format mixed": result(*MARCH[10:14]),
            "--date-format dmy": result("2021-11-03", "2021-12-03", *MARCH[12:14]),
        },
    ),
    "stray": (
        dated(*MARCH[:9], "2201-03-10", *MARCH[10:]),
        "",
        {
            "--stray-dates drop": result(*MARCH[:9], None, *MARCH[10:]),
            "--stray-dates keep": result(*MARCH[:9], "2201-03-10", *MARCH[10:]),
        },
    ),
    "no year": (dated("1-Mar", "2-Mar"), "", {"--year 2021": result(*MARCH[:2])}),
    "months by number": (
        dated(1, 2, 3, name="month"),
        "",
        {
            "--year 2021": result("2021-01-31", "2021-02-28", "2021-03-31"),
            "--date-format days": result(1, 2, 3),
        },
    ),
    "weeks of two years": (
        dated(51, 52, 1, 2, name="epiweek"),
        "",
        {"--year 2021": result(*steps("2021-12-25", 4, 7))},
    ),
    "days within years": (
        dated("2020,365", "2020,366", "2021,1", "2021,2", name="year,day"),
        "",
        {
            "--date-parts year=year --date-parts day=day": result(*steps("2020-12-30", 4, 1)),
            "--date-format days": result(365, 366, 1, 2),
        },
    ),
    "month and day": (
        dated("3,31", "4,1", name="month,day"),
        "",
        {"--year 2021": result("2021-03-31", "2021-04-01")},
    ),
    "unknown months": (
        dated("2021,kwiecień,30", "2021,maj,31", name="year,month,date"),
        "",
        {"--date-format days": result(30, 31)},
    ),
    "finer than years": (
        dated("2020,53", "2021,1", name="year,sentinel_week"),
        "--week-system iso --columns n",
        {
            "--date-column sentinel_week": result("2021-01-03", "2021-01-10"),
            "--date-column year": result("2020-12-31", "2021-12-31"),
        },
    ),
    "unknown year and week": (
        dated(*WINTER, name="aasta,nadal"),
        "",
        {f"{YEAR_AND_WEEK} --week-system iso": WINTER_ENDS},
    ),
    "weeks as days": (
        dated(*WINTER, name="aasta,nadal"),
        "--date-column nadal",
        {f"{YEAR_AND_WEEK} --week-system iso": WINTER_ENDS},
    ),
    "weeks as days of a year": (
        dated(*WINTER, name="aasta,nadal"),
        "--date-column nadal --year 2021 --week-system iso",
        {YEAR_AND_WEEK: WINTER_ENDS},
    ),
    "unknown two-digit year": (
        dated(*(each[2:] for each in WINTER), name="aasta,week"),
        "--week-system iso",
        {"--date-parts year=aasta --date-parts week=week": WINTER_ENDS},
    ),
    "unknown week": (
        dated(*WINTER, name="year,nadal"),
        "--week-system iso",
        {"--date-parts year=year --date-parts week=nadal": WINTER_ENDS},
    ),
    "unknown year and month": (dated(*MONTHS, name="aasta,kuu"), "", {YEAR_AND_MONTH: MONTH_ENDS}),
    "months as days": (
        dated(*MONTHS, name="aasta,kuu"),
        "--date-column kuu --columns n",
        {YEAR_AND_MONTH: MONTH_ENDS, "--period day": result(10, 11, 12, 9)},
    ),
    "unknown year, month and day": (
        dated(*(each.replace("-", ",") for each in steps("2021-03-25", 12, 1)), name="aasta,kuu,paev"),
        "",
        {f"{YEAR_AND_MONTH} --date-parts day=paev": result(*steps("2021-03-25", 12, 1))},
    ),
    "week system on day numbers": (
        dated(1, 2, 3, name="nadal"),
        "--date-column nadal --week-system iso",
        {"--period week --year 2021": result(*steps("2021-01-10", 3, 7))},
    ),
    "numbered header": (
        rows("area,n51,n52,n1,n2", "a,0,7,3,10"),
        "--year 2021 --week-system iso",
        {"--period week": result(*steps("2021-12-26", 4, 7)).replace(",n", ",cases")},
    ),
    "bare numbers beside a year": (
        rows("year,1,2,3,4", "2021,0,7,3,10"),
        "--week-system iso",
        {
            "--period week": result(*steps("2021-01-10", 4, 7)).replace(",n", ",cases"),
            "--date-format days": result(1, 2, 3, 4).replace(",n", ",cases"),
        },
    ),
    "years beside a numbered header": (
        rows("aasta,W1,W2", "2021,0,7", "2022,3,10"),
        "--week-system iso",
        {
            "--date-parts year=aasta": result("2021-01-10", "2021-01-17", "2022-01-09", "2022-01-16").replace(
                ",n", ",cases"
            )
        },
    ),
    "another century": (
        dated(19, 20, name="year"),
        "--year 1918",
        {"--year 2019": result("2019-12-31", "2020-12-31")},
    ),
    "years of a study": (
        dated("1,1", "1,2", "2,1", name="year,week"),
        "--repeated last",
        {"--region year": rows("date,region,n", "7,1,0", "14,1,7", "7,2,3")},
    ),
    "a week in two parts": (
        dated(*SPLIT_WEEK, name="year,week"),
        "--week-system iso",
        {
            "--repeated sum": result(*steps("2020-12-13", 4, 7), None, "2021-01-10", "2021-01-17").replace(
                ",10\n", ",16\n"
            ),
            "--repeated last": result(*steps("2020-12-13", 3, 7), None, *steps("2021-01-03", 3, 7)),
        },
    ),
    "either week 52": (
        dated(*(f"{2021 + (n > 6)},{week}" for n, week in enumerate(TWO_YEARS)), name="year,week"),
        "--week-system iso",
        {"--stray-dates keep": result(*steps("2021-11-14", 7, 7), *steps("2022-01-09", 48, 7), "2023-01-01")},
    ),
    "format without a year": (
        dated("03/04", "04/04"),
        "--date-format %d/%m --year 2021",
        {
            "--date-format dmy --year 2021": result("2021-04-03", "2021-04-04"),
            "--date-format mdy --year 2021": result("2021-03-04", "2021-04-04"),
        },
    ),
    "last year's number": (
        dated(*SLIP[:366], SLIP[0], *SLIP[367:]),
        "",
        {"--repeated last": result(None, *SLIP[1:366], SLIP[0], *SLIP[367:])},
    ),
    "week system": (
        dated(202110, 202111, name="SE"),
        "--date-column SE",
        {
            "--week-system iso": result("2021-03-14", "2021-03-21"),
            "--week-system mmwr": result("2021-03-13", "2021-03-20"),
        },
    ),
    "six digits": (
        dated(202110, 202111),
        "",
        {
            "--week-system iso": result("2021-03-14", "2021-03-21"),
            "--week-system mmwr": result("2021-03-13", "2021-03-20"),
            "--period month": result("2021-10-31", "2021-11-30"),
        },
    ),
    "six digits past 12": (
        dated(202112, 202113, 202114),
        "",
        {
            "--week-system iso": result(*steps("2021-03-28", 3, 7)),
            "--week-system mmwr": result(*steps("2021-03-27", 3, 7)),
        },
    ),
    "two dates": (
        dated("2021-03-01,2021-03-05", "2021-03-02,2021-03-09", name="onset,report"),
        "",
        {"--date-column onset": result(*MARCH[:2])},
    ),
    "no dates": (dated(1, 2, name="step"), "", {"--date-column step --date-format days": result(1, 2)}),
    "odd dates": (dated("130321", "140321"), "", {"--date-format %d%m%y": result(*MARCH[12:14])}),
    "days as weeks": (
        rows("date,n", *(f"{day},2" for day in MARCH)),
        "--period week",
        {"--sum-into week": rows("date,n", *(f"{day},14" for day in MARCH[6::7]))},
    ),
    "weekdays into weeks": (
        rows("date,n", *(f"{day},2" for n, day in enumerate(MARCH) if n % 7 != 3)),
        "--sum-into week",
        {"--gaps zero": rows("date,n", *(f"{day},12" for day in MARCH[6::7]))},
    ),
    "decimal": (
        rows("date;n", "2021-03-01;1.010"),
        "",
        {"--decimal .": rows("date,n", "2021-03-01,1.01"), "--decimal ,": rows("date,n", "2021-03-01,1010")},
    ),
    "small counts": (
        daily("n", "1").replace("14\n", "<5\n"),
        "",
        {"--missing '<5'": by_day("n", "1{}").replace("14\n", "\n")},
    ),
    "no region": (
        daily("area,n", "Orn,1", "Wex,3"),
        "",
        {
            "--region area": by_day("region,n", "Orn,1{}", "Wex,3{}"),
            "--where area=Orn": by_day("n", "1{}"),
            "--repeated sum": by_day("n", lambda day: 40 + 2 * day),
        },
    ),
    "no region, two labels": (
        daily("area,sexe,n", "a,0,9", "a,1,5", "a,2,3", "b,0,7", "b,1,2", "b,2,4"),
        "",
        {
            "--region area --where sexe=0": by_day("region,n", "a,9{}", "b,7{}"),
            "--where sexe=0 --where area=a": by_day("n", "9{}"),
        },
    ),
    "ages": (
        daily("area,age,n", "a,0+,9", "a,0-14,1", "a,15+,7"),
        "--region area",
        {
            "--series-column age": by_day("region,0+,0-14,15+", "a,9{},1{},7{}"),
            "--where age=0+": by_day("region,n", "a,9{}"),
        },
    ),
    "pathogens": (
        daily("area,pathogen,n", "a,flu A,9", "a,RSV,1"),
        "--region area",
        {
            "--series-column pathogen": by_day("region,RSV,flu A", "a,1{},9{}"),
            "--where 'pathogen=flu A'": by_day("region,n", "a,9{}"),
            "--repeated sum": by_day("region,n", lambda day: f"a,{100 + 2 * day}"),
        },
    ),
    "replicates": (
        daily("run,n", "1,9", "2,1"),
        "",
        {
            "--region run": by_day("region,n", "1,9{}", "2,1{}"),
            "--series-column run": by_day("1,2", "9{},1{}"),
            "--where run=1": by_day("n", "9{}"),
            "--repeated sum": by_day("n", lambda day: 100 + 2 * day),
        },
    ),
    "two labels": (
        daily("area,sex,virus,n", "a,F,x,5", "a,M,x,5", "a,F,y,3", "a,M,y,4"),
        "--region area",
        {
            "--where sex=F --where virus=x": by_day("region,n", "a,5{}"),
            "--repeated sum": by_day("region,n", lambda day: f"a,{170 + 4 * day}"),
        },
    ),
    "unlabelled": (
        daily("n", "1", "3"),
        "",
        {
            "--repeated sum": by_day("n", lambda day: 40 + 2 * day),
            "--repeated last": by_day("n", "3{}"),
            "--count": by_day("cases", "2"),
        },
    ),
    "report dates": (
        daily("area,seen,n", "a,2021-04-01,1", "a,2021-04-08,2"),
        "--region area --date-column date",
        {
            "--as-of latest": by_day("region,n", "a,2{}"),
            "--series-column seen": by_day("region,2021-04-01,2021-04-08", "a,1{},2{}"),
            "--where seen=2021-04-01": by_day("region,n", "a,1{}"),
            "--repeated sum": by_day("region,n", lambda day: f"a,{30 + 2 * day}"),
        },
    ),
    "too early": (
        daily("as_of,n", "2021-04-01,1", "2021-04-08,2"),
        "--as-of 2021-03-01",
        {"--as-of 2021-04-01": by_day("n", "1{}")},
    ),
    "line list": (
        rows("id,onset,age", *(f"{n},{MARCH[12 + n // 3]},{20 + 3 * n}" for n in range(9))),
        "",
        {"--count": by_day("cases", "3")},
    ),
    "dates alone": (rows("onset", *MARCH[12:15]), "", {"--count": by_day("cases", "1")}),
    "keys": (
        json.dumps({"a": [RECORD], "b": [RECORD | {"m": 2}]}),
        "",
        {"--sheet a": rows("date,n", "2021-03-01,1")},
    ),
    "code page": (
        daily("area,n", "Москва,1").encode("cp1251"),
        "--region area",
        {"--encoding cp1251": by_day("region,n", "Москва,1{}")},
    ),
    "separator": ("date~n\n2021-03-01~5\n", "", {"--separator ~": rows("date,n", "2021-03-01,5")}),
    "gaps": (dated(*MARCH[:3], MARCH[4]), "--gaps error", {"--gaps keep": result(*MARCH[:3], MARCH[4])}),
    "date of export": (
        dated(*(f"{each},2024-01-31" for each in MONTHS), name="aasta,kuu,exported"),
        "",
        {YEAR_AND_MONTH: MONTH_ENDS},
    ),
}

# Files for which the answer is an option that the message offers without a value. Its other advice is for other
# files, and is tried above.
OFFERS = {
    "months of distant years": (
        dated("1750,1", "1760,2", name="aasta,month"),
        "",
        {"--date-parts year=aasta --date-parts month=month": result("1750-01-31", "1760-02-29")},
    ),
    "weeks of two early years": (
        dated("1751,51", "1751,52", "1752,1", "1752,2", name="aasta,week"),
        "--week-system iso",
        {"--date-parts year=aasta --date-parts week=week": result(*steps("1751-12-26", 4, 7))},
    ),
    "no dates but parts": (
        dated("1750,1", "1750,2", name="aasta,kuu"),
        "",
        {YEAR_AND_MONTH: result("1750-01-31", "1750-02-28")},
    ),
    "numbered series": (
        rows("step,I1,I2,I3,I4", "1,5,1,7,2", "2,6,3,9,4"),
        "",
        {"--date-column step": rows("date,I1,I2,I3,I4", "1,5,1,7,2", "2,6,3,9,4")},
    ),
    "dates in another column": (
        dated("130321,1", "140321,2", name="date,step"),
        "--columns n",
        {"--date-column step": result(1, 2)},
    ),
    "wrong parts": (
        dated("2021,52,12", "2022,1,1", "2022,5,2", name="aasta,nadal,kuu"),
        "--columns n --date-parts year=aasta --date-parts month=nadal",
        {YEAR_AND_MONTH: result("2021-12-31", "2022-01-31", "2022-02-28")},
    ),
    "numbers that name the rows": (
        daily("dose,n", "0.5,9", "1.5,1"),
        "--columns n",
        {"--region dose": by_day("region,n", "0.5,9{}", "1.5,1{}"), "--where dose=0.5": by_day("n", "9{}")},
    ),
    "dates that start again": (
        dated("0.5,1 Mar", "0.5,2 Mar", "1.5,1 Mar", name="dose,date"),
        "--year 2021 --columns n",
        {
            "--repeated last": result(None, MARCH[1], MARCH[0]),
            "--region dose": rows(
                "date,region,n", "2021-03-01,0.5,0", "2021-03-02,0.5,7", "2021-03-01,1.5,3"
            ),
        },
    ),
    "years beside whole days": (
        dated("2020,1 Mar", "2020,2 Mar", "2021,1 Mar", "2021,2 Mar", name="year,date"),
        "--year 2020",
        {"--where year=2021 --year 2021": result(None, None, *MARCH[:2])},
    ),
}


def advised(message):
    """The options in a message that come with their values, as in "(--a 1)" or "(--a 1) with ... (--b 2)"."""
    joined = re.sub(r"\) with \w+=.*? \((?=--)", " ", message)
    return [shlex.split(each) for each in re.findall(r"(?<!=) \((--.*?)\)(?=[ ,.;]|$)", joined)]


@pytest.mark.parametrize("name", STOPS | OFFERS)
def test_the_advice_gives_the_right_table(cli, tmp_path, name):
    content, first, tables = (STOPS | OFFERS)[name]
    path = tmp_path / "cases.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    stop = cli("data", path, *first.split())
    assert stop.status == 2 and len(stop.err.splitlines()) == 1
    tried = [shlex.split(each) for each in tables]
    for each in advised(stop.err.strip()) if name in STOPS else ():
        assert any(options[: len(each)] == each for options in tried), f"{each} is not tried: {stop.err}"
    for options, expected in zip(tried, tables.values(), strict=True):
        assert all(word in stop.err for word in options if word.startswith("--")), stop.err
        kept = "" if " instead" in stop.err else first
        if "other columns in date_parts" in stop.err:
            kept = re.sub(r"--date-parts \S+", "", first)
        if replaced := re.search(r"in place of \w+= \((--[-\w]+)\)", stop.err):
            kept = re.sub(rf"{replaced[1]} \S+", "", first)
        run = cli("data", path, *kept.split(), *options)
        assert run.out == expected, f"{stop.err}{options}\n{run.err}"
