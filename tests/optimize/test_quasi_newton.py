import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxepi import InputError
from jaxepi.optimize.loop import CONVERGED, Evaluation, minimise
from jaxepi.optimize.quasi_newton import projected_lbfgs


def solve(function, start, lower, upper, curvature=None):
    def evaluate(point):
        return Evaluation(*jax.value_and_grad(function)(point), curvature)

    return minimise(evaluate, start, lower, upper, projected_lbfgs(), tolerance=1e-13, max_steps=1000)


@jax.jit
def least_squares(matrix, target):
    ones = jnp.ones(matrix.shape[1])
    return solve(lambda x: jnp.sum((matrix @ x - target) ** 2), 0 * ones, -ones, ones)[0]


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(-6, 6))
def test_bounded_least_squares_matches_scipy_at_any_scale(seed, power):
    random = np.random.default_rng(seed)
    matrix, target = random.normal(size=(30, 20)), 5 * random.normal(size=30)
    expected = scipy.optimize.lsq_linear(matrix, target, bounds=(-1, 1), method="bvls")
    found = least_squares(matrix * 10.0**power, target * 10.0**power)
    assert found.status == CONVERGED
    np.testing.assert_allclose(found.point, expected.x, atol=1e-4)
    np.testing.assert_array_equal(np.abs(found.point) == 1, expected.active_mask != 0)


def test_rosenbrock_with_its_minimum_inside_and_beyond_the_bounds():
    def valley(x):
        return 1 + (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2

    run = jax.jit(lambda upper: solve(valley, jnp.array([-1.2, 1.0]), jnp.full(2, -2.0), upper))
    for upper, expected in (([2.0, 2.0], [1, 1]), ([0.5, 2.0], [0.5, 0.25])):
        found, history = run(jnp.array(upper))
        assert found.status == CONVERGED and found.steps < 100
        np.testing.assert_allclose(found.point, expected, atol=1e-5)
        assert (np.diff(history[: found.steps]) <= 0).all()


def test_it_backs_away_from_where_the_objective_is_undefined():
    found, _ = solve(lambda x: jnp.sum(50 * x - jnp.log(x)), jnp.full(1, 0.5), -jnp.ones(1), jnp.ones(1))
    np.testing.assert_allclose(found.point, 0.02, rtol=1e-5)


def test_a_diagonal_curvature_undoes_bad_scaling():
    scales, ones = jnp.geomspace(1, 1e12, 40), jnp.ones(40)
    found, _ = solve(lambda x: 1 + scales @ (x - 0.3) ** 2, 0 * ones, 0 * ones, ones, 5 * scales)
    assert found.status == CONVERGED and found.steps < 10
    np.testing.assert_allclose(found.point, 0.3, rtol=1e-6)


def test_memory_must_be_a_count():
    with pytest.raises(InputError, match="memory"):
        projected_lbfgs(memory=0)
