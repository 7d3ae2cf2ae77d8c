import numpy as np
import pandas as pd
import pytest

from jaxepi import InputError, read_cases, rolling, waves
from jaxepi.data.panel import to_panel
from jaxepi.data.windows import resolve_windows


def panel_of(**regions):
    frames = [
        pd.DataFrame({"date": pd.date_range("2021-01-01", periods=len(values)), "region": name, "n": values})
        for name, values in regions.items()
    ]
    return to_panel(pd.concat(frames), "n")


def resolved(panel, windows):
    return np.column_stack(resolve_windows(panel, windows)).tolist()


@pytest.fixture
def panel():
    return panel_of(a=np.ones(10), b=[np.nan, np.nan, 1, 1, 1])


def test_whole_rolling_and_listed_windows(panel):
    assert resolved(panel, None) == [[0, 0, 9], [1, 2, 4]]
    assert resolved(panel, rolling(6, step=4)) == [[0, 0, 5], [0, 4, 9], [1, 0, 5], [1, 4, 9]]
    assert resolved(panel, [("2020-12-30", "2021-02-01")]) == [[0, -2, 31], [1, -2, 31]]


@pytest.mark.parametrize(
    ("windows", "message"),
    [
        (rolling(11), "longer than the data"),
        ([("2021-01-05", "2021-01-02")], "ends before it starts"),
        ([("03/04/2021", "2021-05-01")], "year-month-day"),
        ([("2021-02-30", "2021-05-01")], "not a date"),
        ([(0, 5)], "not a date"),
        (("2021-01-01", "2021-01-05"), "not a pair"),
        ([], "empty"),
        (90, "rolling"),
    ],
)
def test_bad_windows(panel, windows, message):
    with pytest.raises(InputError, match=message):
        resolve_windows(panel, windows)


@pytest.mark.parametrize(
    "make", [lambda: rolling(0), lambda: rolling(7, step=1.5), lambda: waves(prominence=0)]
)
def test_bad_rules(make):
    with pytest.raises(InputError, match="must be"):
        make()


def test_a_batch_too_large_is_refused():
    with pytest.raises(InputError, match=r"Too many days in one batch.*--step"):
        resolve_windows(panel_of(a=np.ones(30_000)), rolling(10_000))


def test_waves_are_cut_at_the_troughs_of_a_known_curve():
    day = np.arange(400)
    mean = 20 + sum(
        size * np.exp(-(((day - peak) / 30) ** 2)) for peak, size in [(60, 900), (190, 3000), (330, 600)]
    )
    noisy = np.random.default_rng(0).poisson(mean * np.where(day % 7 == 0, 0.4, 1.1)).astype(float)
    noisy[262] += 5000  # a backlog reported on one day
    troughs = [start + mean[start : start + 130].argmin() for start in (60, 190)]
    region, first, last = resolve_windows(
        panel_of(flat=np.ones(400), new=noisy, total=noisy.cumsum()), waves()
    )
    assert region.tolist() == [0, 1, 1, 1, 2, 2, 2]
    np.testing.assert_allclose(first[[2, 3, 5, 6]], troughs * 2, atol=14)
    assert (first[1], last[3]) == (0, 399) and (first[2:4] == last[1:3] + 1).all()


def test_semarang_waves_each_hold_one_of_its_peaks(shared_data):
    panel = to_panel(read_cases(shared_data / "semarang.csv"), "positif")
    _, first, _ = resolve_windows(panel, waves())
    peaks = [panel.index(day) for day in ("2020-07-10", "2021-01-20", "2021-07-05", "2022-02-22")]
    assert np.searchsorted(first, peaks).tolist() == [1, 2, 3, 4]
