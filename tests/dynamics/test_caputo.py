import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma

from jaxepi.dynamics import solve_caputo
from jaxepi.dynamics.fractional.memory import l1_memory

ORDERS = np.array([0.3, 0.5, 0.8, 1.0])


def relaxed(order, t):
    """The Mittag-Leffler function of -t^order, which solves D^order y = -y from 1."""
    k = np.arange(200)[:, None]
    return np.sum((-(t**order)) ** k / gamma(order * k + 1), axis=0)


def decay(t, y):
    return -y


@pytest.mark.parametrize(("method", "expected"), [("trapezoid", 1 + ORDERS), ("l1", np.ones(4))])
def test_converges_to_mittag_leffler_at_its_order(method, expected):
    def error(steps):
        end = jax.vmap(lambda a: solve_caputo(decay, 1.0, a, 2 / steps, steps, every=steps, method=method)[1])
        return np.abs(jax.jit(end)(ORDERS) - relaxed(ORDERS, 2.0))

    coarse, fine = error(800), error(1600)
    assert fine.max() < (3e-6 if method == "trapezoid" else 2e-4)
    np.testing.assert_allclose(np.log2(coarse / fine), expected, atol=0.04)


@pytest.mark.parametrize(("fast", "steps"), [(False, 300), (True, 300), (True, 100_000)])
def test_memory_of_one_increment_is_the_l1_weights(fast, steps):
    def weights(order):
        first = l1_memory(order, 0.0, steps, fast=fast).push(1.0)
        return jax.lax.scan(lambda memory, _: (memory.push(0.0), memory.total()), first, length=steps)[1]

    orders, k = np.array([0.02, 0.5, 0.999, 1.0]), np.arange(1, steps + 1)
    power = 1 - orders[:, None]
    exact = k**power * np.expm1(power * np.log1p(1 / k))
    np.testing.assert_allclose(jax.jit(jax.vmap(weights))(orders), exact, rtol=1e-6 if fast else 1e-12)


def test_derivative_in_the_order_is_right_in_both_modes_up_to_one():
    def end(order):
        return solve_caputo(decay, 1.0, order, 0.002, 1000, every=500)[-1]

    exact = (relaxed(ORDERS + 1e-6, 2.0) - relaxed(ORDERS - 1e-6, 2.0)) / 2e-6
    forward, reverse = jax.jit(jax.vmap(lambda a: (jax.jacfwd(end)(a), jax.grad(end)(a))))(ORDERS)
    np.testing.assert_allclose(forward, exact, rtol=2e-4)
    np.testing.assert_allclose(reverse, forward, rtol=1e-10)


def test_jump_on_a_step_is_exact_from_any_start():
    def field(t, y):
        return {"a": jnp.where(t < 6, 1.0, -1.0) * jnp.array([1.0, 2.0])}

    t = np.arange(0, 3.1, 0.5)
    found = jax.jit(lambda: solve_caputo(field, {"a": np.zeros(2)}, 0.6, 0.1, 30, every=5, start=5.0))()
    exact = (t**0.6 - 2 * np.maximum(t - 1, 0) ** 0.6) / gamma(1.6)
    np.testing.assert_allclose(found["a"], np.outer(exact, [1, 2]), atol=1e-7)
