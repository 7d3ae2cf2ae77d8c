import math
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.core.equations import initial_state, vector_field


def declare(body, **attributes):
    class Mine(je.Model):
        compartments = attributes.get("compartments", ("S", "I"))
        infected = attributes.get("infected", ("I",))
        deaths = attributes.get("deaths", ())
        rate: float = je.parameter(0.3, bounds=(0, 1))

        def flows(self, t, x):
            return body(self, x)

    return Mine


def sound(self, x):
    return {"infection": je.Flow("S", "I", self.rate * x.S * x.I)}


@pytest.mark.parametrize(
    ("body", "attributes", "message"),
    [
        (lambda m, x: {"a": je.Flow("S", "Ii", x.S)}, {}, "'Ii' in flow 'a'.*Did you mean 'I'"),
        (lambda m, x: {"a": je.Flow("S", "I", x.s)}, {}, "compartment 's'.*Did you mean 'S'"),
        (lambda m, x: {"a": je.Flow("S", "I", m.rat)}, {}, "parameter 'rat'.*Did you mean 'rate'"),
        (lambda m, x: {"a": je.Flow("S", "S", x.S)}, {}, "to itself"),
        (lambda m, x: {"I": je.Flow("S", "I", x.S)}, {}, "name of a compartment"),
        (lambda m, x: {"a": ("S", "I", x.S)}, {}, "must be a Flow"),
        (lambda m, x: [je.Flow("S", "I", x.S)], {}, "must return a dict"),
        (lambda m, x: {"a": je.Flow("S", "I", math.exp(x.S))}, {}, "jax.numpy"),
        (sound, {"infected": ("E",)}, "'E' in Mine.infected"),
        (sound, {"infected": "I"}, "tuple of names"),
        (sound, {"compartments": ("S", "I", "S")}, "'S' twice"),
        (sound, {"deaths": ("death",)}, "flow 'death' in Mine.deaths"),
    ],
)
def test_a_mistake_in_a_model_is_named_when_it_is_built(body, attributes, message):
    with pytest.raises(je.InputError, match=message):
        declare(body, **attributes)()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"rate": 1.5}, r"rate is 1.5, outside its bounds \[0, 1\]"),
        ({"rate": je.Piecewise([0, 5], [0.2, -1])}, "rate is -1"),
        ({"rate": float("nan")}, "finite"),
        ({"rate": "fast"}, "must be a number"),
        ({"rte": 0.1}, "Did you mean 'rate'"),
    ],
)
def test_a_bad_value_is_refused_by_the_constructor_and_by_replace(values, message):
    kind = declare(sound)
    for build in (kind, kind().replace):
        with pytest.raises(je.InputError, match=message):
            build(**values)


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ({"s": 1}, "Did you mean 'S'"),
        ({"S": -1}, "negative"),
        ([1, 2], "must be a dict"),
        ({"S": [1, 2], "I": [1, 2, 3]}, "shapes"),
    ],
)
def test_a_bad_initial_state_is_refused(initial, message):
    with pytest.raises(je.InputError, match=message):
        initial_state(declare(sound)(), initial)


def test_a_rate_of_the_wrong_shape_names_its_flow():
    with pytest.raises(je.InputError, match=r"'infection' has a rate of shape \(3,\)"):
        initial_state(declare(sound)(rate=np.full(3, 0.1)), {"S": 1, "I": 1})


def test_compartments_left_out_take_the_shape_of_their_flows():
    def body(m, x):
        return {"bite": je.Flow("S", "I", x.S * x.W), "catch": je.Flow("V", "W", x.V * jnp.sum(x.I))}

    x = initial_state(declare(body, compartments=("S", "I", "V", "W"))(), {"S": [5, 6], "V": 9})
    assert {name: value.shape for name, value in x.items()} == {"S": (2,), "I": (2,), "V": (), "W": ()}


def test_parameters_are_leaves_with_gradients():
    model, x = declare(sound)(), je.State({"S": 2.0, "I": 5.0})
    assert jax.grad(lambda model: vector_field(model, 0.0, x).I)(model).rate == 10


def test_a_spline_is_the_natural_b_spline_and_stays_in_range():
    from scipy.interpolate import BSpline

    values = np.array([0.0, 1, 0, 0, 0.5])
    padded = np.r_[2 * values[0] - values[1], values, 2 * values[-1] - values[-2]]
    times = np.linspace(0, 40, 81)
    ours = jax.vmap(je.Spline(np.arange(5) * 10, values))(times)
    np.testing.assert_allclose(ours, BSpline(np.arange(-3, 8) * 10.0, padded, 3)(times), atol=1e-12)
    assert ours.min() >= -1e-12
    with pytest.raises(je.InputError, match="evenly spaced"):
        je.Spline([0, 1, 5], [1, 2, 3])
    with pytest.raises(je.InputError, match="one value for each time"):
        je.Piecewise([30], [0.3, 0.1])


@pytest.mark.parametrize(("setting", "expected"), [({}, "float64"), ({"JAX_ENABLE_X64": "0"}, "float32")])
def test_importing_turns_float64_on_unless_the_user_chose(setting, expected):
    environment = {key: value for key, value in os.environ.items() if key != "JAX_ENABLE_X64"} | setting
    program = "import jaxepi, jax; print(jax.dtypes.canonicalize_dtype(float))"
    assert (
        subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).strip()
        == expected
    )
