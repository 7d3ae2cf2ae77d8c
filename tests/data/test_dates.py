import datetime

import numpy as np
import pandas as pd
import pytest

from jaxepi import InputError, read_cases
from jaxepi.data.dates.weeks import week_end


def column(*dates, name="date"):
    return f"{name};cases\n" + "".join(f"{date};{n + 1}\n" for n, date in enumerate(dates))


def days(cases):
    return [str(day) for day in cases["date"].dt.date]


@pytest.mark.parametrize(
    "written",
    [
        *(
            "2021-03-14",
            "2021/3/14",
            "2021.03.14",
            "20210314",
            "2021年3月14日",
            "2021. 3. 14.",
            "44269",
            "44269.75",
        ),
        *(
            "14/03/2021",
            "3/14/21",
            "14.3.2021",
            "3/14/2021 11:59 PM",
            "2021-03-14T23:30:00-08:00",
            "2021-03-14 00:00:00.000Z",
        ),
        *(
            "14 March 2021",
            "Mar 14, 2021",
            "14-Mar-21",
            "14MAR2021",
            "Sunday, March 14th, 2021",
            "Sun Mar 14 10:00:00 UTC 2021",
        ),
        *(
            "14. März 2021",
            "14 Maret 2021",
            "14 de marzo de 2021",
            "Minggu, 14 Maret 2021",
            "2021-W10",
            "2021-W10-7",
            "1615680000",
        ),
    ],
)
def test_spellings_of_one_day(read, written):
    assert days(read(column(written))) == ["2021-03-14"]


def test_one_date_settles_the_order_of_the_column(read):
    assert days(read(column("03/04/2021", "13/04/2021"))) == ["2021-04-03", "2021-04-13"]
    assert days(read(column("03/04/2021", "03/14/2021"))) == ["2021-03-04", "2021-03-14"]


def test_an_open_order_is_asked_for(read):
    text = column("03/04/2021", "04/04/2021", "05/04/2021")
    with pytest.raises(InputError, match=r"'03/04/2021' \(line 2\).*date_format='dmy' \(--date-format dmy\)"):
        read(text)
    assert days(read(text, date_format="mdy"))[0] == "2021-03-04"
    assert days(read(text, date_format="%d/%m/%Y"))[0] == "2021-04-03"


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (["13/04/2021", "04/14/2021"], "two ways"),
        (["2021-02-27", "2021-02-30", "2021-03-01"], "Line 3 has '2021-02-30'"),
        (["2021-02-27", "2021-02-28", "2021-02-29"], "Line 4"),
        (["2021-02-27", "2021-02-28", "2021-03-0x"], "Line 4"),
        (["2021-02-27", "soon", "2021-03-01"], "Line 3 has 'soon'"),
        (["2021-02-27", "0221-02-28", "2021-03-01"], "Line 3"),
        (["2021-11-03", "2021-12-03", "13/03/2021", "14/03/2021"], "swapped"),
        (["21-Mar-14", "21-Mar-15", "21-Mar-16"], "date_format='ymd'"),
        (["010321", "020321"], "date_format"),
        (["14-Mar", "15-Mar"], "needs a day, a month and a year"),
        (["2021-03-01", "", "", "2021-03-02", "", ""], "merged cells"),
    ],
)
def test_faulty_dates_stop(read, dates, message):
    with pytest.raises(InputError, match=message):
        read(column(*dates))


def test_the_later_of_two_reports_on_a_day_is_kept(read):
    text = column("3/14/2021 6:00 PM", "3/14/2021 10:00 AM", "3/15/2021 10:00 AM", "3/16/2021 9:00 AM")
    assert read(text)["cases"].tolist() == [1, 3, 4]


def test_day_numbers(read):
    cases = read(column(3, 1, 2, name="Day"))
    assert cases["date"].tolist() == [1, 2, 3] and cases["cases"].tolist() == [2, 3, 1]
    assert read(column(44269, 44270), date_format="days")["date"].tolist() == [44269, 44270]
    assert read("day,place,n\n1,a,5\n2,a,6\n3,Total,11\n")["date"].tolist() == [1, 2]
    assert read("place,0,1,2,3\na,5,7,9,8\nb,1,1,2,6\n", region="place")["date"].tolist() == [0, 1, 2, 3] * 2


def test_week_ends_against_the_standard_library():
    epoch = datetime.date(1970, 1, 1)
    for day in pd.date_range("1998-01-01", "2032-12-31", freq="W-SUN").date:
        assert week_end(*day.isocalendar()[:2], "iso") == (day - epoch).days
        # An MMWR week belongs to the year of its Wednesday.
        wednesday = day - datetime.timedelta(4)
        number = (wednesday.timetuple().tm_yday - 1) // 7 + 1
        assert week_end(wednesday.year, number, "mmwr") == (day - epoch).days - 1
    assert np.isnan(week_end(2021, 53, "iso"))


def test_the_week_system_is_settled_by_the_file_or_asked_for(read):
    text = "Year,Week,n\n2021,1,5\n2021,2,6\n"
    with pytest.raises(InputError, match=r"week_system='mmwr' \(--week-system mmwr\)"):
        read(text)
    assert days(read(text, week_system="iso")) == ["2021-01-10", "2021-01-17"]
    assert days(read(text, week_system="mmwr")) == ["2021-01-09", "2021-01-16"]
    assert days(read(text.replace("Year,Week", "MMWR year,MMWR week")))[0] == "2021-01-09"
    assert days(read("year,week,n\n2014,52,5\n2014,53,6\n")) == ["2014-12-27", "2015-01-03"]
    assert days(read("year,week,n\n2014,52,5\n2015,1,6\n")) == ["2014-12-28", "2015-01-04"]
    assert days(read("epiweek,n\n202101,5\n202102,6\n"))[0] == "2021-01-09"
    assert days(read("year_week,n\n2021-01,5\n2021-02,6\n", week_system="iso"))[0] == "2021-01-10"


def test_days_within_a_year_are_not_taken_for_day_numbers(read):
    with pytest.raises(InputError, match="--date-parts year=year --date-parts day=day"):
        read("year,day,n\n2020,366,5\n2021,1,6\n")


def test_year_month_and_day_in_columns(read):
    cases = read("day,month,year,n\n3,4,2021,5\n4,4,2021,6\n")
    assert days(cases) == ["2021-04-03", "2021-04-04"] and list(cases.columns) == ["date", "n"]


def test_several_date_columns(read):
    text = "onset,reported,n\n2021-03-01,2021-03-05,1\n2021-03-02,2021-03-09,2\n"
    with pytest.raises(InputError, match="--date-column"):
        read(text)
    assert days(read(text, date_column="REPORTED")) == ["2021-03-05", "2021-03-09"]
    assert days(read(text.replace("03-09", "03-05"))) == ["2021-03-01", "2021-03-02"]  # one is only a stamp


def test_frames_keep_their_local_dates():
    index = pd.date_range("2021-03-14 23:30", periods=2, tz="America/Los_Angeles")
    assert days(read_cases(pd.DataFrame({"n": [1, 2]}, index))) == ["2021-03-14", "2021-03-15"]
    weeks = pd.period_range("2021-03-08", periods=2, freq="W")
    assert days(read_cases(pd.DataFrame({"week": weeks, "n": [1, 2]}))) == ["2021-03-14", "2021-03-21"]
    wide = pd.DataFrame([[1, 2], [3, 4]], pd.Index(["a", "b"], name="place"), index)
    assert read_cases(wide, region="place")["cases"].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("written", "times"),
    [
        (["0.0", "0.5", "1.0", "2.0"], [0, 0.5, 1, 2]),
        (["0", "0,25", "1,125"], [0, 0.25, 1.125]),
        (["1.000", "1.500", "2.000"], [1, 1.5, 2]),
    ],
)
def test_times_in_the_models_own_unit(read, written, times):
    cases = read(column(*written, name="time"))
    assert cases["date"].tolist() == times and cases["date"].dtype == float
    assert read_cases(pd.DataFrame({"t": times, "n": 1}))["date"].tolist() == times


def test_whole_times_stay_integers(read):
    assert read(column("0.0", "1.0", name="time"))["date"].dtype == np.int64
    assert read(column("998", "999", "1,000", name="day"))["date"].tolist() == [998, 999, 1000]


def test_dates_before_1677(read):
    written = ["1666-06-18", "1666-07-03", "1666-07-19"]
    stamps = np.array(written, "datetime64[s]")
    frames = [
        pd.DataFrame({"date": each, "n": 1})
        for each in (written, stamps, [each.date() for each in stamps.tolist()])
    ]
    for cases in (
        read(column(*written)),
        read(column("18/06/1666", "3/7/1666", "19/7/1666")),
        *map(read_cases, frames),
    ):
        assert cases["date"].dtype == "datetime64[s]" and days(cases) == written
    assert read(column("1678-01-01"))["date"].dtype == "datetime64[ns]"
