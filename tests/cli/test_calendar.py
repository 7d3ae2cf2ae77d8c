"""The flags for dates, covariates and observation, on files made with SciPy."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

PEOPLE, DAYS = 1e6, np.arange(50)
DATES = np.datetime64("2021-03-01") + DAYS
SIR = ["--model", "sir", "--set", "recovery=0.1", "--set", "fatality=0", "--population", PEOPLE]


def solved(transmission, times):
    """S and I at `times`, from 200 infected at the first. The transmission may jump on any of them."""
    found = [[PEOPLE - 200, 200.0]]
    for start, end in itertools.pairwise(times):

        def field(t, y, rate=transmission(start)):  # noqa: B008
            return [-rate * y[0] * y[1] / PEOPLE, rate * y[0] * y[1] / PEOPLE - 0.1 * y[1]]

        found.append(solve_ivp(field, (start, end), found[-1], rtol=1e-10, atol=1e-8).y[:, -1])
    return np.array(found).T


def lockdown(t):
    return 0.3 if t < 25 else 0.12


@pytest.mark.slow
def test_a_lockdown_is_dated_and_the_fit_carried_forward(cli, tmp_path):
    susceptible, ill = solved(lockdown, np.arange(80))
    pd.DataFrame({"date": DATES, "ill": ill[:50]}).to_csv(tmp_path / "cases.csv", index=False)
    run = cli(
        "fit", tmp_path / "cases.csv", *SIR, "--observe", "I=ill", "--initial", "S=rest", "--no-smooth",
        "--at", "transmission=2021-03-20:2021-04-05", "--penalty", 0, "--out", tmp_path / "fit",
    )  # fmt: skip
    assert run.status == 0, run.err
    assert pd.read_csv(tmp_path / "fit" / "fits.csv")["rmse"][0] < 1e-3 * ill.max()

    run = cli(
        "simulate",
        "--fit",
        tmp_path / "fit" / "fits.npz",
        "--at",
        "end",
        "--days",
        30,
        "--out",
        tmp_path / "on",
    )
    assert run.status == 0, run.err
    onward = pd.read_csv(tmp_path / "on" / "trajectory.csv")
    assert onward["date"][0] == str(DATES[-1])
    np.testing.assert_allclose(onward[["S", "I"]].T, [susceptible[49:], ill[49:]], rtol=5e-3)


@pytest.mark.slow
def test_counts_since_the_last_report_are_fitted_with_a_covariate(cli, tmp_path):
    reported = np.array([0, 3, 4, 7, 12, 13, 18, 25, 27, 33, 34, 41, 49])
    new = -np.diff(solved(lockdown, DAYS)[0][reported], prepend=np.nan)
    table = pd.DataFrame({"date": DATES, "contacts": [lockdown(day) for day in DAYS]})
    table.loc[reported, "new"] = new
    table.to_csv(tmp_path / "cases.csv", index=False)
    run = cli(
        "fit", tmp_path / "cases.csv", *SIR[:2], *SIR[4:], "--observe", "infection=new", "--since-last",
        "--covariates", "transmission=contacts:steps", "--initial", "S=rest", "--out", tmp_path / "fit",
    )  # fmt: skip
    assert run.status == 0, run.err
    assert pd.read_csv(tmp_path / "fit" / "fits.csv")["recovery"][0] == pytest.approx(0.1, rel=0.01)


@pytest.mark.slow
def test_months_of_unequal_length_are_fitted_and_forecast(cli, tmp_path):
    ends = pd.date_range("2019-12-31", "2021-10-31", freq="ME")
    new = -np.diff(solved(lambda t: 0.11, (ends - ends[0]).days)[0])
    pd.DataFrame({"date": ends[1:], "cases": new}).to_csv(tmp_path / "months.csv", index=False)
    given = [tmp_path / "months.csv", *SIR, "--observe", "infection=cases"]
    assert cli("fit", *given, "--initial", "S=rest", "--out", tmp_path / "fit").status == 0
    fitted = pd.read_csv(tmp_path / "fit" / "fits.csv")
    assert fitted["transmission"][0] == pytest.approx(0.11, rel=1e-3)
    assert fitted["rmse"][0] < 1

    assert cli("forecast", *given, "--horizon", 93, "--out", tmp_path / "ahead").status == 0
    assert list(pd.read_csv(tmp_path / "ahead" / "summary.csv")["target_end_date"])[:3] == [
        "2021-11-30",
        "2021-12-31",
        "2022-01-31",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--since-last"], "--since-last is for a flow's new counts"),
        (["--no-increments"], "--increments is for a running total"),
        (["--at", "2021-03-10"], "Say which parameter --at is for"),
        (["--varying", "transmission", "--network", "transmission"], "Choose one"),
        (["--delay-sd", "other=3"], "Unknown observed column"),
        (["--loss", "binomial"], "trials"),
        (["--covariates", "transmission=nothing"], "nothing"),
    ],
)
def test_a_flag_that_cannot_apply_is_refused(cli, tmp_path, options, message):
    pd.DataFrame({"date": DATES, "ill": DAYS + 1}).to_csv(tmp_path / "cases.csv", index=False)
    run = cli("fit", tmp_path / "cases.csv", *SIR, "--observe", "I=ill", *options)
    assert run.status != 0
    assert message in run.err
