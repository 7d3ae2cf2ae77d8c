import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import erfcx

import jaxepi as je
from jaxepi.models import SIQR

START, DAYS = {"S": 4, "I": 3}, np.arange(151.0)


class Recovery(je.Model):
    compartments = ("I", "R")
    infected = ("I",)
    rate: float = je.parameter(0.5, bounds=(0.01, 2.0))

    def flows(self, t, x):
        return {"recovery": je.Flow("I", "R", self.rate * x.I)}


def test_converged_reference_values_and_bookkeeping():
    result = je.simulate_fractional(SIQR(), START, DAYS, order=0.8)
    np.testing.assert_allclose(
        [result[name][-1] for name in "SIQR"], [3.004464, 0.780311, 0.033608, 6.241130], atol=1e-6
    )
    left = result["release"] + result["death_Q"] + result["mortality_Q"]
    np.testing.assert_allclose(result["Q"], result["isolation"] - left, atol=1e-10)


@pytest.mark.parametrize(
    ("order", "vaccination", "means"),
    [
        (0.75, 0.0, [2.840, 1.227, 0.052, 5.199]),
        (0.80, 0.0, [3.012, 1.069, 0.045, 5.796]),
        (0.85, 0.0, [3.225, 0.951, 0.040, 6.450]),
        (0.75, 0.5, [2.316, 1.004, 0.042, 5.964]),
        (0.80, 0.5, [2.416, 0.819, 0.035, 6.665]),
        (0.85, 0.5, [2.596, 0.663, 0.028, 7.396]),
    ],
)
def test_l1_gives_the_papers_means(order, vaccination, means):
    result = je.simulate_fractional(
        SIQR(vaccination=vaccination), START, np.arange(3001) / 10, order=order, step=0.1, method="l1"
    )
    np.testing.assert_allclose([np.mean(np.asarray(result[name])) for name in "SIQR"], means, atol=0.02)


def test_order_one_is_the_ode_under_a_schedule():
    model, times = Recovery(rate=je.Piecewise([0, 3], [0.5, 0.1])), np.arange(1.0, 9.0)
    found = je.simulate_fractional(model, {"I": 1}, times, order=1)["I"]
    exact = np.exp(-0.5 * (np.minimum(times, 3) - 1) - 0.1 * np.maximum(times - 3, 0))
    np.testing.assert_allclose(found, exact, rtol=5e-6)


@pytest.mark.parametrize("fast", [True, False])
def test_groups_at_uneven_times_follow_mittag_leffler(fast):
    rates, times = np.array([0.2, 0.9]), np.array([0, 0.777, 2.5, 9.1234])
    found = je.simulate_fractional(Recovery(rate=rates), {"I": [1, 1]}, times, order=0.5, fast=fast)["I"]
    np.testing.assert_allclose(found, erfcx(np.outer(np.sqrt(times), rates)), rtol=5e-4)


def test_gradient_under_jit_and_vmap_with_a_bad_order_flagged():
    def end(rate, order):
        result = je.simulate_fractional(Recovery(rate=rate), {"I": 1}, [0, 4], order=order)
        return result["I"][-1], result.ok

    slope, ok = jax.jit(jax.vmap(jax.grad(end, has_aux=True), (None, 0)))(0.5, np.array([0.5, 1.0, 1.2]))
    assert ok.tolist() == [True, True, False]
    np.testing.assert_allclose(slope[:2], [4 * erfcx(1) - 4 / np.sqrt(np.pi), -4 * np.exp(-2)], rtol=1e-4)


def test_gradient_through_a_schedule_that_closes_over_it():
    def end(slope):
        return je.simulate_fractional(Recovery(rate=lambda t: slope * t), {"I": 1}, [0, 2], order=1)["I"][-1]

    assert jax.jacfwd(end)(0.5) == pytest.approx(-2 * np.exp(-1), rel=1e-4)


@pytest.mark.slow
def test_fit_recovers_a_known_order():
    days = np.arange(60)
    cases = pd.DataFrame(
        {"date": pd.date_range("2020-01-01", periods=60), "ill": 900 * erfcx(0.3 * days**0.5)}
    )
    row = je.fit(Recovery(), cases, observe={"I": "ill"}, order=(0.2, 1), starts=2).to_frame().iloc[0]
    assert row["status"] == "converged"
    np.testing.assert_allclose([row["order"], row["rate"]], [0.5, 0.3], rtol=0.01)


def test_unstable_step_is_an_error_not_an_answer():
    with pytest.raises(je.SolveError, match="Shorten the step"):
        je.simulate_fractional(SIQR(release=80.0), START, DAYS, order=0.8)


def test_exports_for_cuda():
    kernel = jax.jit(lambda order: je.simulate_fractional(SIQR(), START, DAYS, order=order)["I"])
    assert "callback" not in jax.export.export(kernel, platforms=["cuda"])(0.8).mlir_module()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 0}, "above 0 and at most 1"),
        ({"order": 1.01}, "above 0 and at most 1"),
        ({"order": np.nan}, "finite"),
        ({"order": [0.5, 0.6]}, "one number"),
        ({"step": 0}, "above zero"),
        ({"step": 1e-300}, "max_steps"),
        ({"step": 1e-4, "fast": False}, "direct"),
        ({"step": 1e-12, "max_steps": 10**18}, "memory"),
        ({"method": "L2"}, "Did you mean 'l1'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(je.InputError, match=message):
        je.simulate_fractional(SIQR(), START, [0, 1, 150], **{"order": 0.8} | options)
