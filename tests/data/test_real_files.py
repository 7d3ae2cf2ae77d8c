"""Every published file against its raw text, parsed here with the standard library alone."""

import collections
import csv
import datetime

import numpy as np
import pandas as pd
import pytest

from jaxepi import InputError, read_cases
from jaxepi.data import read_matrix
from jaxepi.data.panel import to_panel


def raw(path, delimiter=","):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))


def number(text):
    return np.nan if text in ("", "NA", "X", ".") else float(text.rstrip("%").replace(",", "."))


def assert_matches(cases, header, rows, key):
    """Every series of `cases` has the raw rows' values, and it has no other rows."""
    expected = {key(row): row for row in rows}
    regions = cases["region"] if "region" in cases else [""] * len(cases)
    keys = list(zip(regions, cases["date"].dt.date, strict=True))
    assert keys == sorted(expected)
    for name in cases.columns.drop(["date", "region"], errors="ignore"):
        np.testing.assert_array_equal(
            cases[name], [number(expected[each][header.index(name)]) for each in keys]
        )


@pytest.mark.parametrize(
    ("name", "region", "form", "series"),
    [
        ("west_java.csv", None, "%Y-%m-%d", 8),
        ("central_java.csv", None, "%Y-%m-%d", 8),
        ("indonesia_provinces.csv", "Location", "%m/%d/%Y", 27),
        ("italy.csv", None, "%Y-%m-%dT%H:%M:%S", 19),
        ("italy_regions.csv", "denominazione_regione", "%Y-%m-%dT%H:%M:%S", 14),
        ("italy_regions.csv", "codice_regione", "%Y-%m-%dT%H:%M:%S", 14),
        ("flusight_admissions.csv", "location", "%Y-%m-%d", 2),
    ],
)
def test_long_files(shared_data, name, region, form, series):
    header, *rows = raw(shared_data / name)
    cases = read_cases(shared_data / name, region=region)
    assert cases.shape == (len(rows), 1 + bool(region) + series)
    assert_matches(
        cases,
        header,
        rows,
        lambda row: (
            row[header.index(region)] if region else "",
            datetime.datetime.strptime(row[0], form).date(),
        ),
    )


@pytest.mark.parametrize("name", ["semarang.csv", "semarang.xls"])
def test_semarang(shared_data, name):
    header = ["date", "PROBABLE", "SUSPEK", "POSITIF", "SEMBUH", "MENINGGAL"]
    cases = read_cases(shared_data / name)
    assert list(cases.columns) == header
    rows = raw(shared_data / "semarang.csv")[1:]
    assert_matches(cases, header, rows, lambda row: ("", datetime.date.fromisoformat(row[0][:10])))
    notes = " ".join(cases.attrs["notes"])
    assert all(each in notes for each in ("2020-12-04", "181 days", "restarts", "2022-02-14", "falls"))


def test_semarang_totals_can_be_mended(shared_data):
    cases = read_cases(shared_data / "semarang.csv", falling="missing", restarts="join").set_index("date")
    assert np.isnan(cases.loc["2022-03-26", "SEMBUH"])
    assert cases["SEMBUH"].dropna().is_monotonic_increasing
    assert cases.loc["2022-02-14", "SEMBUH"] == 83999 + 1320
    assert cases.loc["2022-03-26", "POSITIF"] == 870  # active cases are no running total


def test_jhu_sums_provinces_into_countries(shared_data):
    header, *rows = raw(shared_data / "jhu_confirmed.csv")
    totals = collections.defaultdict(int)
    for row in rows:
        totals[row[1]] += np.array(row[4:], float)
    cases = read_cases(shared_data / "jhu_confirmed.csv", region="country/region")
    assert list(cases.columns) == ["date", "region", "cases"]
    assert any("Summed" in note and "Province/State" in note for note in cases.attrs["notes"])
    panel = to_panel(cases, "cases")
    assert panel.regions == tuple(sorted(totals)) and len(totals) == 196
    assert panel.dates.tolist() == [datetime.datetime.strptime(day, "%m/%d/%y").date() for day in header[4:]]
    np.testing.assert_array_equal(panel.values[..., 0], [totals[name] for name in panel.regions])

    new = read_cases(
        shared_data / "jhu_confirmed.csv", region="Country/Region", only="china", difference="cases"
    )
    np.testing.assert_array_equal(new["cases"], np.diff(totals["China"], prepend=np.nan))


def test_ilinet_has_mmwr_weeks(shared_data):
    _, header, *rows = raw(shared_data / "ilinet.csv")
    cases = read_cases(shared_data / "ilinet.csv")
    # The CDC's calendar has week 40 of 2020 end on 3 October, and the file misses no week.
    saturdays = {
        id(row): datetime.date(2020, 10, 3) + datetime.timedelta(weeks=n) for n, row in enumerate(rows)
    }
    assert cases.shape == (238, 11)
    assert_matches(cases, header, rows, lambda row: ("", saturdays[id(row)]))


def test_rki_nowcast(shared_data):
    header, *rows = raw(shared_data / "rki_nowcast.csv", ";")
    cases = read_cases(shared_data / "rki_nowcast.csv")
    assert list(cases.columns[1:]) == header[1:]
    assert_matches(
        cases, header, rows[:-18], lambda row: ("", datetime.datetime.strptime(row[0], "%d.%m.%Y").date())
    )


def test_a_national_row_is_not_added_to_its_provinces(shared_data):
    with pytest.raises(InputError, match="total of the others"):
        read_cases(shared_data / "indonesia_provinces.csv", region="Country", columns="New Cases")


@pytest.mark.parametrize(("region", "key"), [("location", 1), ("location_name", 2)])
def test_flusight_populations(shared_data, region, key):
    cases = read_cases(shared_data / "flusight_admissions.csv", region=region)
    panel = to_panel(cases, "value", population=shared_data / "flusight_locations.csv")
    expected = {row[key]: float(row[3]) for row in raw(shared_data / "flusight_locations.csv")[1:]}
    assert dict(zip(panel.regions, panel.population, strict=True)) == expected
    assert panel.interval == 7


def test_contact_matrix(shared_data):
    path = shared_data / "indonesia_contacts.csv"
    np.testing.assert_array_equal(read_matrix(path), np.array(raw(path), float))


def test_a_frame_that_pandas_read_gives_the_same_table(shared_data):
    path = shared_data / "italy_regions.csv"
    frame = pd.read_csv(path)
    pd.testing.assert_frame_equal(
        read_cases(frame, region="denominazione_regione"), read_cases(path, region="denominazione_regione")
    )
