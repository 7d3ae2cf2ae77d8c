"""The Kalman filter, the fractional solver and the stencil, on the CPU but by the branches that a GPU takes."""

import importlib
import types

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.backend.devices import AS_GPU
from jaxepi.backend.tracing import all_equations
from jaxepi.dynamics import solve_caputo

MODEL, START = je.models.SIQR(), {"S": 4.0, "I": 3.0}
GPU = types.SimpleNamespace(platform="gpu")
FILTER = importlib.import_module("jaxepi.filtering.kalman_filter")


@pytest.fixture
def on_both(monkeypatch):
    """Gives a call's results by the CPU's branches and by the GPU's, and the GPU's calls of one program."""

    def run(call, module, name):
        module, calls = importlib.import_module(module), []
        program, expected = getattr(module, name), call()
        monkeypatch.setattr(module, name, lambda *given: calls.append(given) or program(*given))
        with AS_GPU(True):
            found = call()
            require_suited_to_a_gpu(program, *calls[0])
        return expected, found, calls

    return run


def require_suited_to_a_gpu(function, *arguments):
    """No loop or branch waits for the host, and no product may be taken in TF32."""
    for equation in all_equations(eqx.filter_make_jaxpr(function)(*arguments)[0].jaxpr):
        name = equation.primitive.name
        assert name not in ("while", "cond") and not name.endswith("callback")
        assert name != "dot_general" or "HIGHEST" in str(equation.params["precision"])


def test_the_filter_takes_a_batch_as_one_wide_block(on_both):
    values = np.random.default_rng(0).uniform(2, 4, (70, 12))
    values[::3, 5] = np.nan
    noise = {"process_noise": 0.1, "observation_noise": 0.5, "initial_variance": 1, "method": "euler"}
    expected, found, calls = on_both(
        lambda: je.filtering.kalman_filter(
            MODEL, START, range(12), {"I": values, "S": values[::-1]}, **noise
        ),
        FILTER.__name__,
        "_estimates",
    )
    assert [given[1]["observed"].shape for given in calls] == [(128, 12, 2)]
    for name in ("mean", "covariance", "fitted", "one_step", "log_likelihood"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-11, atol=1e-13)


def test_a_block_of_the_filter_is_shared_among_gpus_and_fits_their_memory():
    assert FILTER._lanes([GPU] * 4, 3000, 100) == 1024
    assert FILTER._lanes([GPU], 10**6, 100) == 32_768
    assert FILTER._lanes([GPU], 10**6, 2**24) == 8
    assert FILTER._lanes([GPU], 10**6, 2**30) == 1
    assert FILTER._lanes(jax.local_devices(backend="cpu"), 10**6, 2**24) == 32


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"method": "l1", "fast": False}, marks=pytest.mark.slow)],
    ids=["fast", "direct"],
)
def test_the_fractional_solver_keeps_one_memory(on_both, options):
    expected, found, _ = on_both(
        lambda: je.simulate_fractional(MODEL, START, range(6), order=0.8, step=0.1, **options),
        "jaxepi.dynamics.fractional.simulate_fractional",
        "_simulate",
    )
    for name in ("S", "I", "Q", "R", "infection", "release"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-12)


def test_one_vector_serves_a_tree_of_any_shapes_and_its_gradient():
    def end(order):
        def field(t, y):
            return {"grid": -y["grid"] * y["clock"], "clock": 1.0}

        start = {"grid": np.arange(6.0).reshape(2, 3), "clock": np.zeros(3)}
        return solve_caputo(field, start, order, 0.1, 10, every=5, method="l1", fast=False)["grid"][-1, 1, 2]

    expected = jax.jit(jax.value_and_grad(end))(0.7)
    with AS_GPU(True):
        np.testing.assert_allclose(jax.jit(jax.value_and_grad(end))(0.7), expected, rtol=1e-11)
        require_suited_to_a_gpu(end, np.array(0.7))


def test_the_stencil_knows_its_passes(on_both):
    grid = je.Grid((12, 8))
    # One, four and seven passes in half a step, the last with a diffusivity that varies.
    spread = {"S": 0.01, "I": 0.13, "Q": 0.24 * grid.spot((0.5, 0.5), width=1)}
    start = START | {"I": grid.spot((0.2, 0.3))}
    expected, found, calls = on_both(
        lambda: je.simulate_spatial(MODEL, start, [0, 1], grid=grid, diffusivity=spread),
        "jaxepi.dynamics.spatial.simulate_spatial",
        "_simulate",
    )
    assert calls[0][7] == {"S": 1, "I": 4, "Q": 7}
    for name in "SIQR":
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-12)
