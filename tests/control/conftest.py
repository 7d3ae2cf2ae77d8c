import pytest

import jaxepi as je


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
