"""Bad input gets one clear error."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je

PROBLEM = {
    "model": je.models.SEIR(),
    "initial": {"S": 990, "I": 10},
    "horizon": 30,
    "controls": {"distancing": (0, 1)},
    "cost": lambda t, x, u: x.I + u.distancing**2,
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"controls": {"distancing": (1, 0)}}, r"bounds of distancing are reversed: \(1, 0\)"),
        ({"controls": {"distanceing": (0, 1)}}, "Unknown control 'distanceing'.*Did you mean 'distancing'"),
        ({"controls": {"distancing": (0, 2)}}, r"Keep within \[0, 1\]"),
        ({"controls": {"recovery": (0, math.inf)}}, "bound of recovery must be a finite number"),
        ({"controls": {"distancing": 1}}, "must be a pair"),
        ({"controls": {"distancing": ([0, 0], [1, 1, 1])}}, "one for each group"),
        ({"controls": {"distancing": (0, [1, 1])}}, "which its compartments lack"),
        ({"controls": ["distancing"]}, "controls must be a dict"),
        ({"controls": {}}, "controls is empty"),
        ({"cost": lambda t, x, u: jnp.array([x.I, x.S])}, r"finite scalar, not an array of shape \(2,\)"),
        ({"cost": lambda t, x, u: None}, "finite scalar, not NoneType"),
        ({"cost": lambda t, x, u: "I"}, "finite scalar, not str"),
        ({"cost": lambda t, x, u: 1j * x.I}, "finite scalar"),
        ({"cost": lambda t, x, u: u.vaccination}, "Unknown control 'vaccination'"),
        ({"cost": lambda t, x, u: max(x.I, 0)}, "Use jax.numpy"),
        ({"cost": lambda x, u: x.I}, r"Calling cost\(t, x, u\) failed"),
        ({"cost": 3}, "must be a function"),
        ({"terminal": lambda t, x: x.I}, r"Calling terminal\(x\) failed"),
        ({"terminal": lambda x: {"running": x.I}}, "both have a part named 'running'"),
        ({"horizon": 0}, "horizon must be a number above zero"),
        ({"intervals": 2.5}, "intervals must be a whole number"),
        ({"intervals": [7, 14]}, "from 0 to the horizon"),
        ({"caps": {"H": 5}}, "Unknown compartment or flow 'H'"),
        ({"caps": {"I": 0}}, "cap on I must be above zero"),
        ({"caps": {"I": [1, 2]}}, "Give one total"),
        ({"budgets": {"vaccination": 1}}, "Unknown control 'vaccination' in budgets"),
        ({"guess": {"distancing": [0, 1]}}, r"shape \(30,\)"),
        ({"method": "sweeps"}, "Did you mean 'sweep'"),
        ({"method": "sweep", "caps": {"I": 50}}, "sweep takes no caps"),
        ({"method": "sweep", "relaxation": 0}, "relaxation must be above 0"),
        ({"relaxation": 0.5}, "belongs to the sweep"),
        ({"optimizer": "adam"}, "must be an Optax optimizer"),
        ({"model": []}, "list of models is empty"),
        ({"model": [je.models.SEIR(), je.models.SIR()]}, "differ only in their numbers"),
        ({"model": [je.models.SEIR()], "initial": [{"S": 1}] * 2}, "1 models but 2 initial states"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(je.InputError, match=message):
        je.optimal_control(**PROBLEM | change)


@pytest.mark.parametrize("method", ["gradient", "sweep"])
@pytest.mark.parametrize(("weight", "part"), [({"xx": np.nan}, "illness"), ({"end": np.inf}, "terminal")])
def test_a_cost_that_is_not_finite(tank, method, weight, part):
    with pytest.raises(je.InputError, match=f"finite scalar, but its {part} part"):
        je.optimal_control(**tank(**weight), method=method)


def test_it_refuses_to_be_traced():
    with pytest.raises(je.InputError, match="cannot run under jit"):
        jax.jit(lambda seed: je.optimal_control(**PROBLEM | {"initial": {"S": 990, "I": seed}}))(10.0)
    with pytest.raises(je.InputError, match="cannot run under jit"):
        jax.grad(lambda w: je.optimal_control(**PROBLEM | {"cost": lambda t, x, u: w * x.I}).cost)(1.0)
