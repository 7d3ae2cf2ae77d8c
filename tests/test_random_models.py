"""Random models against SciPy. `JAXEPI_MODELS=1000 pytest -m slow tests/test_random_models.py` draws more.

What changes a model's program, its guards and arrays, has a few forms. All else is a parameter, so that a form
compiles once.
"""

import functools
import os

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi import Flow

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")]
FORMS = {"plain": (False, 0), "guards": (True, 0), "guards and transfers": (True, 2)}
DAYS = np.arange(31.0)


def rates(xp, p, guarded, t, s, e, i, r):
    """Each flow's rate for each group, in NumPy or JAX."""
    ill = xp.maximum(i, 0) if guarded else i
    share = ill / (s + e + i + r)
    pulse = xp.exp(-(((t - p["pulse_day"]) / 1.5) ** 2))
    force = p["transmission"] * (1 + p["season"] * xp.sin(t / 4)) * share / (1 + p["saturation"] * share)
    return {
        "infection": force * s * (s / (s + e + i + r)) ** p["power"] + p["imports"] * pulse * s,
        "onset": p["progression"] * (xp.clip(e, 0, None) if guarded else e),
        "recovery": xp.minimum(p["recovery"] * i, i) if guarded else p["recovery"] * i,
        "waning": p["waning"] * (xp.where(r > 0, r, 0) if guarded else r),
    }


class Random(je.Model):
    compartments, infected = ("S", "E", "I", "R"), ("E", "I")
    guarded: bool
    transmission: float = je.parameter()
    recovery: float = je.parameter(bounds=(0, 1))
    progression: float = je.parameter(fit=False)
    waning: float = je.parameter(fit=False)
    saturation: float = je.parameter(fit=False)
    power: float = je.parameter(fit=False)
    season: float = je.parameter(fit=False)
    imports: float = je.parameter(fit=False)
    pulse_day: float = je.parameter(fit=False)
    travel: float = je.parameter(fit=False)

    def flows(self, t, x):
        found = rates(jnp, vars(self), self.guarded, t, x.S, x.E, x.I, x.R)
        flows = {
            name: Flow(*ends, found[name]) for name, ends in zip(found, ("SE", "EI", "IR", "RS"), strict=True)
        }
        if x.I.ndim:
            flows["travel"] = Flow("I", "I", self.travel * np.array([[0, 1], [0.5, 0]]) * x.I[:, None])
        return flows


def by_scipy(p, guarded, start, times=DAYS):
    """E and I, by time and group."""

    def field(t, y):
        s, e, i, r = y.reshape(4, -1)
        new, onset, recovery, waning = rates(np, p, guarded, t, s, e, i, r).values()
        moved = p["travel"] * (i[0] - 0.5 * i[-1]) * np.array([-1, 1]) if len(i) > 1 else 0
        return np.concatenate([waning - new, new - onset, onset - recovery + moved, recovery - waning])

    y = np.concatenate([np.atleast_1d(start[name]) for name in "SEIR"])
    options = {"rtol": 1e-11, "atol": 1e-22 * y.sum(), "max_step": times[-1] / 30}
    found = solve_ivp(field, times[[0, -1]], y, "DOP853", times, **options).y.reshape(4, -1, len(times))
    return found[1].T, found[2].T


@functools.partial(jax.jit, static_argnums=1)
def derivatives(p, guarded, start):
    """Of the number ill at the end, by transmission and by the number ill at the start."""

    def ill(change):
        model = Random(guarded, **p | {"transmission": p["transmission"] * (1 + change[0])})
        seeded = start | {"I": start["I"] + change[1] * start["S"]}
        return je.simulate(model, seeded, DAYS, adjoint=diffrax.ForwardMode())["I"][-1].sum()

    return jax.jacfwd(ill)(jnp.zeros(2))


def sometimes(low, high):
    return st.one_of(st.just(0.0), st.floats(low, high))


VALUES = st.fixed_dictionaries(
    {
        "transmission": st.floats(0.02, 0.8),
        "recovery": st.floats(0.05, 0.5),
        "progression": st.floats(0.1, 1),
        "waning": sometimes(0.001, 0.1),
        "saturation": sometimes(0.1, 50),
        "power": sometimes(0.1, 3),
        "season": sometimes(0.1, 1),
        "imports": sometimes(1e-6, 1e-3),
        "pulse_day": st.floats(12, 25),
        "travel": sometimes(0.01, 1),
    }
)


@pytest.mark.parametrize("form", FORMS)
@settings(
    max_examples=-(-int(os.environ.get("JAXEPI_MODELS", 15)) // len(FORMS)),
    suppress_health_check=list(HealthCheck),
)
@given(p=VALUES, digits=st.floats(0, 9), seeded=sometimes(1e-6, 1e-2))
def test_a_random_model(form, p, digits, seeded):
    guarded, groups = FORMS[form]
    people = 10**digits * (np.array([0.7, 0.3]) if groups else np.ones(()))
    start = {"S": people, "E": 0 * people, "I": seeded * people * ([1, 0] if groups else 1), "R": 0 * people}
    model, ill = Random(guarded, **p), by_scipy(p, guarded, start)[1]
    course = je.simulate(model, start, DAYS)
    np.testing.assert_allclose(course["I"].reshape(ill.shape), ill, rtol=1e-5, atol=1e-6 * ill.max())

    steady = p | {"season": 0.0, "imports": 0.0}
    number = float(je.r0(je.Outbreak(Random(guarded, **steady), {"S": people})))
    # From when the mix of stages has settled, a tiny seed grows or shrinks exponentially.
    few = sum(by_scipy(steady, guarded, start | {"I": 1e-15 * people}, np.array([0, 40.0, 42.0]))).sum(1)
    assert abs(number - 1) < 0.02 or few[1] < 1e-19 * people.sum() or (number > 1) == (few[2] > few[1])

    def at_the_end(faster, more):
        changed = p | {"transmission": p["transmission"] * (1 + faster)}
        return by_scipy(changed, guarded, start | {"I": start["I"] + more * people})[1][-1].sum()

    by_rate = (at_the_end(1e-4, 0) - at_the_end(-1e-4, 0)) / 2e-4
    # One-sided and of second order, since there may be nobody ill to take away.
    by_seed = (4 * at_the_end(0, 1e-9) - at_the_end(0, 2e-9) - 3 * ill[-1].sum()) / 2e-9
    found = derivatives(p, guarded, start)
    assert found[0] == pytest.approx(by_rate, rel=1e-3, abs=1e-6 * ill.max() + 1e-30)
    assert found[1] == pytest.approx(by_seed, rel=1e-3, abs=0.01 * ill.max() + 1e-6 * people.sum())

    if ill.max() > 0:
        wrong = model.replace(transmission=0.3, recovery=0.2)
        cases = pd.DataFrame({"date": DAYS.astype(int), "ill": ill.sum(1)})
        fits = je.fit(wrong, cases, observe={"I": "ill"}, initial=start)
        assert fits.status[0] != "converged" or fits.rmse[0] < 1e-3 * ill.sum(1).max()
