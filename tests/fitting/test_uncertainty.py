import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.integrate import odeint

import jaxepi as je
from jaxepi.core.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:There are negative values")
DAYS, PEOPLE, COUNT = 80, 1e5, 200
TRUTH = {"transmission": 0.45, "recovery": 0.2, "I(0)": 60.0}
DATES = pd.date_range("2020-01-01", periods=DAYS)


def course(transmission, recovery, seeds, days=DAYS):
    """S and I by SciPy. `transmission` may be a function of time."""

    def change(y, t):
        infections = (transmission(t) if callable(transmission) else transmission) * y[0] * y[1] / PEOPLE
        return [-infections, infections - recovery * y[1]]

    return odeint(change, [PEOPLE - seeds, seeds], np.arange(days), rtol=1e-10, hmax=0.5).T


def infected(_, *values):
    return course(*values)[1]


def noisy(rho, proportional=False):
    noise = np.random.default_rng(1).standard_normal((COUNT, DAYS))
    for day in range(1, DAYS):
        noise[:, day] = rho * noise[:, day - 1] + np.sqrt(1 - rho**2) * noise[:, day]
    curve = infected(None, *TRUTH.values())
    return curve + (0.1 * curve if proportional else 400) * noise


def fitted(values, observe=None):
    regions = np.repeat([f"r{k:03}" for k in range(COUNT)], DAYS)
    cases = pd.DataFrame({"region": regions, "date": np.tile(DATES, COUNT), "y": values.ravel()})
    model = je.models.SIR(transmission=0.4, recovery=0.15, fatality=0)
    observe = observe or {"I": "y"}
    return je.fit(model, cases, observe=observe, population=PEOPLE, initial={"S": "rest"}, starts=2)


@pytest.fixture(scope="module")
def independent():
    return fitted(noisy(0))


@pytest.fixture(scope="module")
def persistent():
    return fitted(noisy(0.7))


def covered(intervals, name="recovery"):
    rows = intervals[intervals["name"] == name]
    return ((rows["lower"] <= TRUTH[name]) & (TRUTH[name] <= rows["upper"])).sum() / COUNT


def test_errors_and_correlations_agree_with_scipy_for_independent_noise(independent):
    table, ratios = independent.to_frame(), []
    for index, values in enumerate(noisy(0)[:5]):
        _, covariance = optimize.curve_fit(infected, None, values, list(TRUTH.values()), epsfcn=1e-10)
        errors = np.sqrt(np.diag(covariance))
        ratios.append(table.loc[index, [f"{name}_se" for name in TRUTH]].to_numpy(float) / errors)
        found = independent[index].correlation().loc[list(TRUTH), list(TRUTH)]
        np.testing.assert_allclose(found, covariance / np.outer(errors, errors), atol=0.02)
    # A little wider, since the noise's size and persistence are estimated.
    assert 1 < np.min(ratios) <= np.median(ratios) < 1.15
    assert independent.correlation().shape == (4 * COUNT, 4)


@pytest.mark.parametrize("method", ["curvature", "profile", "bootstrap"])
def test_intervals_cover_under_autocorrelated_noise(persistent, method):
    assert 0.9 <= covered(persistent.intervals("recovery", method=method, samples=60)) <= 0.99


def test_the_persistence_is_recovered_and_widens_the_errors(independent, persistent):
    plain, streaky = independent.to_frame(), persistent.to_frame()
    assert plain["autocorrelation"].mean() < 0.1
    assert streaky["autocorrelation"].mean() == pytest.approx(0.7, abs=0.04)
    assert 0.9 <= covered(independent.intervals()) <= 0.99
    for table in (plain, streaky):
        assert 0.9 < table["r0_se"].median() / table["r0"].std() < 1.35


def test_noise_that_grows_with_the_curve_is_allowed_for():
    assert 0.9 <= covered(fitted(noisy(0, proportional=True)).intervals()) <= 0.99


@pytest.mark.slow
def test_the_errors_of_a_running_total_are_known_to_pile_up():
    new = -np.diff(course(*TRUTH.values(), DAYS + 1)[0])
    totals = np.random.default_rng(3).negative_binomial(50, 50 / (50 + new), (COUNT, DAYS)).cumsum(axis=1)
    fits = fitted(totals, {"infection": je.Series("y", cumulative=True)})
    for method in ("curvature", "bootstrap"):
        assert 0.9 <= covered(fits.intervals("recovery", method=method, samples=60)) <= 0.99


def test_a_profile_has_the_shape_of_scipys(independent):
    profile, values = independent[0].profiles("recovery"), noisy(0)[0]

    def least(recovery):
        found = optimize.least_squares(
            lambda p: infected(None, p[0], recovery, p[1]) - values,
            [0.45, 60],
            x_scale=[1, 100],
            diff_step=1e-5,
        )
        return found.cost

    costs = np.array([least(value) for value in profile["value"]])
    assert profile["value"].is_monotonic_increasing
    assert min(profile["deviance"].iloc[[0, -1]]) > 9
    rises = costs - costs.min()
    np.testing.assert_allclose(
        profile["deviance"] / profile["deviance"].max(), rises / rises.max(), atol=0.005
    )


def test_bands_hold_the_curve_and_the_data(persistent):
    bands, truth = persistent.bands(), np.tile(infected(None, *TRUTH.values()), COUNT)
    assert 0.92 < ((bands["lower"] <= truth) & (truth <= bands["upper"])).mean() < 0.99
    assert 0.93 < bands["observed"].between(bands["data_lower"], bands["data_upper"]).mean() < 0.995


def test_a_windows_bootstrap_depends_only_on_the_seed(independent):
    alone, batch = independent[3].bootstrap(5), independent.bootstrap(5)
    np.testing.assert_allclose(alone["recovery"], batch["recovery"][15:20], rtol=1e-6)
    np.testing.assert_allclose(alone["r0"], alone["transmission"] / alone["recovery"])
    assert not np.allclose(alone["recovery"], independent[3].bootstrap(5, seed=1)["recovery"])


def test_the_search_path_descends_to_the_fit(independent):
    path = independent[0].search_path()
    assert set(path["search"]) == {0, 1}
    assert (path.groupby("search")["loss"].diff().dropna() <= 0).all()
    assert path["recovery"][path["loss"].idxmin()] == pytest.approx(
        independent[0].estimates["recovery"], rel=1e-3
    )


@pytest.mark.slow
def test_a_varying_rate_and_the_effective_number_follow_the_truth():
    def transmission(t):
        return 0.4 if t < 29 else 0.25  # This t starts a day before the first date.

    susceptible = course(transmission, 0.2, 60, DAYS + 1)[0]
    cases = pd.DataFrame({"date": DATES, "new": np.random.default_rng(2).poisson(-np.diff(susceptible))})
    fits = je.fit(
        je.models.SIR(transmission=0.3, recovery=0.2, fatality=0),
        cases,
        observe={"infection": "new"},
        population=PEOPLE,
        initial={"S": "rest"},
        fixed=["recovery"],
        varying={"transmission": je.Varying(28, smooth=False)},
        loss="poisson",
        precision="float32",
    )
    found = fits.over_time()
    assert list(found["date"]) == list(DATES)
    rates = np.array([transmission(t) for t in range(1, DAYS + 1)])
    for name, truth in {"transmission": rates, "r_effective": rates / 0.2 * susceptible[1:] / PEOPLE}.items():
        assert (abs(found[name] - truth) < 3.5 * found[f"{name}_se"]).all()
        assert (found[f"{name}_se"] < 0.03 * truth).all()
    with pytest.raises(InputError, match="bootstrap"):
        fits.profiles("transmission")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"level": 95}, "between 0 and 1"),
        ({"method": "boot"}, "Did you mean 'bootstrap'"),
        ({"names": ["recover"]}, "Did you mean 'recovery'"),
        ({"names": ["r0"], "method": "profile"}, "bootstrap"),
        ({"method": "bootstrap", "samples": 0}, "samples"),
    ],
)
def test_bad_arguments_are_refused(independent, arguments, message):
    with pytest.raises(InputError, match=message):
        independent.intervals(**arguments)
