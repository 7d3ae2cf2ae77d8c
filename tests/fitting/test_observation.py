"""Known parameters come back from series made with SciPy, however they were reported."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jaxepi as je

SIR, PEOPLE = je.models.SIR(fatality=0), 1e5
pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")


def outbreak(transmission=lambda t: 0.3, days=90):
    """S, I and R as functions of time, from 50 cases and a recovery rate of 0.1."""

    def field(t, y):
        infections = transmission(t) * y[0] * y[1] / PEOPLE
        return [-infections, infections - 0.1 * y[1], 0.1 * y[1]]

    return solve_ivp(
        field, (0, days), [PEOPLE - 50, 50, 0], rtol=1e-10, atol=1e-8, dense_output=True, max_step=1
    ).sol


def table(days, **columns):
    """Day 0 is a Monday."""
    return pd.DataFrame({"date": pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D"), **columns})


def fit(cases, observe, **options):
    return je.fit(SIR, cases, observe=observe, population=PEOPLE, initial={"S": "rest"}, **options)


def rates(window):
    return float(window.model.transmission), float(window.model.recovery)


def test_weekly_counts_a_total_with_a_backlog_and_a_sum_are_fitted_together():
    days, course = np.arange(7, 85, 7), outbreak()
    s, i, r = course(days)
    cases = table(days, new=course(days - 7)[0] - s, recovered=r + 1234, ever=i + r).drop(5)
    observe = {"infection": "new", "recovery": je.Series("recovered", cumulative=True), "I+R": "ever"}
    window = fit(cases, observe, fixed={"R": 0})[0]
    assert rates(window) == pytest.approx((0.3, 0.1), rel=1e-4)
    assert (window.initial.I, window.origin) == (pytest.approx(50, rel=1e-3), np.datetime64("2024-01-01"))


@pytest.mark.slow
def test_a_reporting_fraction_delay_and_weekdays_are_recovered():
    days, course, lags = np.arange(1, 90), outbreak(), np.arange(0.01, 60, 0.02)
    factors = np.array([1.3, 1.2, 1.1, 1, 1, 0.8, 0.6])

    def infected_by(t):  # Before the start, infections are taken to have been steady.
        return np.where(t < 0, 0.3 * 50 * t, PEOPLE - 50 - course(np.maximum(t, 0))[0])

    kernel = stats.gamma(2, scale=2).pdf(lags) * 0.02
    reported = np.array([kernel @ (infected_by(day - lags) - infected_by(day - 1 - lags)) for day in days])
    series = je.Series("new", fraction=(0.1, 1), delay=(1, 10), weekday=True)
    cases = table(days, new=0.4 * reported * factors[days % 7])
    row = fit(cases, {"infection": series}, fixed={"recovery": 0.1}).to_frame().iloc[0]
    names = ["transmission", "fraction[new]", "delay[new]", "weekday[new,Mon]", "weekday[new,Sun]"]
    assert row[names].tolist() == pytest.approx([0.3, 0.4, 4, 1.3, 0.6], rel=2e-3)


@pytest.mark.slow
def test_the_negative_binomial_recovers_its_dispersion_from_running_totals_by_region():
    days, random = np.arange(90), np.random.default_rng(1)
    means = np.r_[0, -np.diff(outbreak()(days)[0])]
    totals = np.cumsum(random.negative_binomial(8, 8 / (8 + means), (30, 90)), axis=1).astype(float)
    totals[0, 50:] -= totals[0, 50] - totals[0, 49] + 5
    cases = pd.concat(table(days, region=f"r{k:02}", total=each) for k, each in enumerate(totals))
    with pytest.warns(je.JaxepiWarning, match="falls on 1 days"):
        fits = fit(cases, {"infection": je.Series("total", cumulative=True)}, loss="negative_binomial")
    assert fits.converged.all()
    assert np.median([window.estimates["dispersion[total]"] for window in fits]) == pytest.approx(8, rel=0.12)
    found = np.array([rates(window) for window in fits])
    assert (np.abs(found.mean(axis=0) - (0.3, 0.1)) < 3 * stats.sem(found)).all()
    assert np.mean(found[:, 0] - found[:, 1]) == pytest.approx(0.2, rel=0.02)


def test_the_huber_loss_shrugs_off_outliers():
    days = np.arange(90)
    active = outbreak()(days)[1]
    active[[70, 75, 80]] = 3e4
    assert rates(fit(table(days, active=active), {"I": "active"}, loss="huber")[0]) == pytest.approx(
        (0.3, 0.1), rel=0.015
    )


@pytest.mark.parametrize(
    ("truth", "how"),
    [
        (lambda t: 0.14 + 0.07 * np.cos(t / 15), je.Varying(10)),
        (
            lambda t: np.where(t < 30, 0.2, np.where(t < 60, 0.07, 0.15)),
            je.Varying(30, smooth=False, penalty=0),
        ),
    ],
)
@pytest.mark.slow
def test_a_changing_rate_is_recovered_from_new_cases(truth, how):
    days = np.arange(1, 91)
    new = np.random.default_rng(0).poisson(-np.diff(outbreak(truth)(np.arange(91))[0]))
    options = {"fixed": {"recovery": 0.1, "I": 50}, "varying": {"transmission": how}, "loss": "poisson"}
    window = fit(table(days, new=new), {"infection": "new"}, **options)[0]
    times = np.arange(5, 90, 10.0)
    np.testing.assert_allclose([window.model.transmission(t) for t in times], truth(times), rtol=0.1)


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        ({"infectoin": "a"}, "Did you mean 'infection'"),
        ({"I": "b"}, "column 'b'"),
        ({"I+infection": "a"}, "compartment to a flow"),
        ({"I": je.Series("a", cumulative=True)}, "only a flow"),
        ({"I[2]": "a"}, "out of range"),
        ({}, "must map"),
    ],
)
def test_a_bad_observation_is_refused(observe, message):
    with pytest.raises(je.InputError, match=message):
        fit(table(np.arange(9), a=1.0), observe)


@pytest.mark.slow
def test_one_fit_follows_every_semarang_wave(shared_data):
    fits = je.fit(
        SIR,
        je.read_cases(shared_data / "semarang.csv"),
        observe={"I": "POSITIF"},
        population=1.65e6,
        windows=[("2020-04-09", "2022-05-17")],
        initial={"S": "rest"},
        fixed={"recovery": 0.1},
        varying={"transmission": je.Varying(14)},
    )
    assert fits.converged[0]
    assert fits.rmse[0] < 60


@pytest.mark.slow
def test_active_recovered_and_dead_are_fitted_together_in_west_java(shared_data):
    cases = je.read_cases(shared_data / "west_java.csv")
    observe = {
        "I": "AKUMULASI_DIRAWAT_OR_ISOLASI",
        "recovery": je.Series("AKUMULASI_SEMBUH", cumulative=True),
        "death": je.Series("AKUMULASI_MENINGGAL", cumulative=True),
    }
    windows = [("2021-05-23", "2021-07-21")]
    window = je.fit(SIR, cases, observe=observe, population=4.99e7, windows=windows, free=["fatality"])[0]
    assert window.status == "converged"
    # The averages of the daily rates over these days are an independent estimate.
    assert (window.model.recovery, window.model.fatality) == pytest.approx((0.05092, 0.001177), rel=0.25)


@pytest.mark.slow
def test_seqird_follows_central_java(shared_data):
    cases, column = je.read_cases(shared_data / "central_java.csv"), "AKUMULASI_DIRAWAT_OR_ISOLASI"
    windows = [("2021-10-01", "2021-12-31")]
    window = je.fit(je.models.SEQIRD(), cases, observe={"I": column}, population=22825792, windows=windows)[0]
    assert window.status == "converged"
    assert window.rmse < 0.25 * window.to_frame()["observed"].std()
