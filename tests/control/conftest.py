import itertools

import jax
import numpy as np
import pytest
import scipy.integrate
from jax.flatten_util import ravel_pytree

import jaxepi as je
from jaxepi.core.equations import balance, flows_at, initial_state, rates


class Tank(je.Model):
    """X' = -drain, on which optimal controls can be found by hand."""

    compartments = ("X",)
    infected = ("X",)

    drain: float = je.parameter(0.0, bounds=(0.0, 10.0))

    def flows(self, t, x):
        return {"outflow": je.Flow("X", None, self.drain)}


@pytest.fixture(scope="session")
def tank():
    """The arguments of a problem on the tank. All choices of weights share one compilation."""

    def arguments(xx=0.0, x1=0.0, uu=0.0, u4=0.0, u1=0.0, end=0.0, start=1.0, upper=2.0):
        def cost(t, x, u):
            effort = uu * u.drain**2 / 2 + u4 * u.drain**4 / 4 + u1 * u.drain
            return {"illness": xx * x.X**2 / 2 + x1 * x.X, "effort": effort}

        return {
            "model": Tank(),
            "initial": {"X": start},
            "horizon": 1,
            "intervals": 100,
            "controls": {"drain": (0, upper)},
            "cost": cost,
            "terminal": lambda x: end * x.X,
        }

    return arguments


@pytest.fixture(scope="session")
def replay():
    """A model's compartments and cumulative flows by SciPy. Its schedules may jump only at `times`."""

    @jax.jit
    def slope(model, middle, like, flat):
        x, _ = ravel_pytree(like)[1](flat)
        flows = flows_at(model, middle, x)
        return ravel_pytree((balance(flows, x), rates(flows)))[0]

    def solve(model, initial, times):
        x = initial_state(model, initial)
        like = (x, rates(flows_at(model, 0.0, x)))
        rows = [np.array([*x.values(), *np.zeros(len(like[1]))])]
        for span in itertools.pairwise(times):

            def field(_, flat, span=span):
                return slope(model, np.mean(span), like, flat)

            rows.append(
                scipy.integrate.solve_ivp(field, span, rows[-1], "DOP853", rtol=1e-9, atol=1e-12).y[:, -1]
            )
        return dict(zip([*x, *like[1]], np.transpose(rows), strict=True))

    return solve
