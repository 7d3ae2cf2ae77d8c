import datetime
import io

import numpy as np
import pandas as pd
import pytest

from jaxepi import InputError, read_cases
from jaxepi.data import read_populations
from jaxepi.data.panel import to_panel

RAW = pd.DataFrame(
    {
        "Date": ["2021-03-15", "2021-03-01", "2021-03-08", "2021-03-08"],
        "Region": ["NA", "NA", "NA", "01"],
        "New": [3, 1, 2, 9],
        "People": [500, 500, 500, 70],
    }
)


def test_a_raw_frame_lands_on_the_calendar():
    panel = to_panel(RAW, ["new"], population="people")
    assert (panel.regions, panel.columns, panel.interval) == (("01", "NA"), ("New",), 7)
    expected = np.full((2, 15, 1), np.nan)
    expected[1, ::7, 0], expected[0, 7] = [1, 2, 3], 9
    np.testing.assert_array_equal(panel.values, expected)
    assert panel.population.tolist() == [70, 500]
    assert [panel.index(day) for day in ("2021-03-08", datetime.date(2021, 2, 28), panel.dates[3])] == [
        7,
        -1,
        3,
    ]
    assert panel.to_frame()["New"].tolist() == [9, 1, 2, 3]


def test_a_table_changed_after_reading_is_read_again():
    cases = read_cases(RAW, region="region")
    np.testing.assert_array_equal(
        to_panel(pd.concat([cases, cases]), "new").values, to_panel(cases, "new").values
    )
    with pytest.raises(InputError, match="Did you mean 'New'"):
        to_panel(cases, "neww")


def test_populations_by_number_mapping_and_file(tmp_path):
    assert to_panel(RAW, "new", population="1e3").population.tolist() == [1000, 1000]
    assert to_panel(RAW, "new", population={"na": 5, "01": 7}).population.tolist() == [7, 5]
    (tmp_path / "people.csv").write_text(
        "Census\nname;code;area;Population\nOne;1;12;1.250.000\nNamibia;NA;3;2.500\n"
    )
    assert to_panel(RAW, "new", population=str(tmp_path / "people.csv")).population.tolist() == [
        1_250_000,
        2500,
    ]


@pytest.mark.parametrize(
    ("population", "message"),
    [
        ({"NA": 5}, "no population for '01'"),
        (0, "positive"),
        (np.nan, "positive"),
        ("peple", "Did you mean 'People'"),
    ],
)
def test_bad_populations(population, message):
    with pytest.raises(InputError, match=message):
        to_panel(RAW, "new", population=population)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,population\na,5\na,6\n", "several populations"),
        ("name,men,women\na,5,6\n", "Which of"),
        ("name,population density\na,5\n", "does not seem to count people"),
        ("name,population\nb,5\n", "None of its columns"),
    ],
)
def test_population_files_are_not_guessed_at(text, message):
    with pytest.raises(InputError, match=message):
        read_populations(io.StringIO(text), ["a"])


def test_a_calendar_too_long_is_refused():
    with pytest.raises(InputError, match="Too many days"):
        to_panel(pd.DataFrame({"day": [0, 1, 2, 10**8], "n": 1}), "n")


@pytest.mark.filterwarnings("error")
def test_a_wave_that_peaks_near_its_end_is_not_taken_for_a_falling_total():
    active = [*range(1, 60), 58, 55, 50, 44]
    assert to_panel(pd.DataFrame({"date": range(len(active)), "active": active}), "active").notes == ()
