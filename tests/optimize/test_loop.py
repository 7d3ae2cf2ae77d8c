import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from jaxepi.optimize import levenberg_marquardt
from jaxepi.optimize.loop import CONVERGED, FAILED, MAX_STEPS, Evaluation, minimise
from jaxepi.optimize.queue import minimise_many

LOWER, UPPER = jnp.array([-2.0, -2.0]), jnp.array([0.8, 2.0])


def least_squares(residuals):
    def evaluate(z):
        r, jacobian = residuals(z), jax.jacfwd(residuals)(z)
        return Evaluation(r @ r / 2, jacobian.T @ r, jacobian.T @ jacobian)

    return evaluate


def rosenbrock(target):
    return least_squares(lambda z: jnp.array([10 * (z[1] - z[0] ** 2), target - z[0], 0.1]))


@pytest.mark.parametrize("optimizer", [levenberg_marquardt(), optax.lbfgs(), optax.adam(0.02)])
def test_any_optimizer_finds_a_minimum_on_a_bound(optimizer):
    search, history = minimise(
        rosenbrock(1), jnp.array([-1.2, 1]), LOWER, UPPER, optimizer, tolerance=1e-10, max_steps=3000
    )
    assert search.status == CONVERGED
    np.testing.assert_allclose(search.point, [0.8, 0.64], atol=1e-6)
    assert (np.diff(history[: search.steps]) <= 0).all()


@jax.jit
def linear(matrix, right):
    bound, evaluate = jnp.full(5, 0.3), least_squares(lambda z: matrix @ z - right)
    return minimise(
        evaluate, 0 * bound, -bound, bound, levenberg_marquardt(), tolerance=1e-13, max_steps=200
    )[0]


@given(st.integers(0, 2**32))
def test_bounded_linear_problems_agree_with_scipy(seed):
    random = np.random.default_rng(seed)
    matrix, right = random.normal(size=(8, 5)), random.normal(size=8)
    expected = lsq_linear(matrix, right, (-0.3, 0.3), method="bvls", tol=1e-14)
    np.testing.assert_allclose(linear(matrix, right).point, expected.x, atol=1e-5)


@pytest.mark.parametrize("lanes", [2, 16])
def test_the_queue_gives_what_each_problem_gives_alone(lanes):
    targets = jnp.linspace(-1, 1, 40).at[3].set(jnp.nan)
    starts, optimizer = jnp.tile(jnp.array([-1.2, 1]), (40, 1)), levenberg_marquardt()
    limits = {"tolerance": 1e-10, "max_steps": 12}
    alone = jax.vmap(lambda a, z: minimise(rosenbrock(a), z, LOWER, UPPER, optimizer, **limits)[0])(
        targets, starts
    )
    evaluate = jax.vmap(lambda z, a: rosenbrock(a)(z), -1, -1)
    box = (jnp.tile(LOWER, (40, 1)), jnp.tile(UPPER, (40, 1)))
    queued = minimise_many(
        lambda index: targets[index], evaluate, starts, *box, optimizer, count=37, lanes=lanes, **limits
    )
    assert set(queued.status[:37].tolist()) == {CONVERGED, MAX_STEPS, FAILED}
    np.testing.assert_array_equal(queued.status[:37], alone.status[:37])
    np.testing.assert_allclose(queued.point[:37], alone.point[:37], atol=1e-8)
    assert not queued.steps[37:].any()
