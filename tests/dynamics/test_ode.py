import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.dynamics.rollout import Equations, cross


class Logistic(je.Model):
    compartments = ("S", "I")
    infected = ("I",)
    rate: float = je.parameter(1.0)

    def flows(self, t, x):
        return {"infection": je.Flow("S", "I", self.rate * x.S * x.I)}


START = {"S": 0.9, "I": 0.1}


def logistic(exposure):
    return 1 / (1 + 9 * np.exp(-np.asarray(exposure)))


def test_siqr_matches_values_computed_with_scipy():
    course = je.simulate(je.models.SIQR(), {"S": 4, "I": 3}, [0, 50, 150])
    expected = [
        [2.59858269, 0.54017479, 0.02414542, 6.46383019],
        [4.62611059, 0.79899173, 0.03332995, 8.83567493],
    ]
    np.testing.assert_allclose(course.to_frame().to_numpy()[1:, 1:], expected, atol=2e-8)
    leaving = sum(course[name] for name in ("recovery", "isolation", "death_I", "mortality_I"))
    np.testing.assert_allclose(3 + course["infection"] - leaving, course["I"], atol=1e-10)


@pytest.mark.parametrize(("solver", "order"), [(je.RK4(), 4), (je.Fehlberg(), 5)])
def test_fixed_steps_show_their_order_on_a_rate_that_varies(solver, order):
    model = Logistic(rate=lambda t: 1 + t)
    errors = [
        abs(je.simulate(model, START, [0, 2], solver=solver, step=step)["I"][-1] - logistic(4))
        for step in (1 / 20, 1 / 40)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(
    "options", [{}, {"step": 0.03}, {"solver": je.Fehlberg()}, {"solver": diffrax.Kvaerno5()}]
)
def test_a_brief_pulse_between_reports_is_respected(options):
    model = Logistic(rate=je.Piecewise([0, 7.31, 7.42], [0, 2, 0]))
    course = je.simulate(model, START, [0, 7, 10], **options)
    np.testing.assert_allclose(course["I"], logistic([0, 0, 0.22]), rtol=1e-6)
    np.testing.assert_allclose(course["infection"], course["I"] - 0.1, atol=1e-12)


def test_a_fixed_step_does_not_read_past_a_jump_at_its_end():
    schedule = je.Piecewise([0, 0.3], [1.0, 100.0])
    assert cross(Equations(lambda t, y, _: schedule(t)), 0.0, 0.1 + 0.2, 0.0, 3) == pytest.approx(
        0.3, abs=1e-12
    )


@pytest.mark.slow
def test_transformations_agree_with_the_closed_form():
    def final(rate):
        return je.simulate(Logistic(rate=rate), START, [0, 2])["I"][-1]

    rates = jnp.array([0.5, 1.5])
    values, backward, forward = jax.jit(
        jax.vmap(lambda r: (*jax.value_and_grad(final)(r), jax.jacfwd(final)(r)))
    )(rates)
    exact = logistic(2 * rates)
    np.testing.assert_allclose(values, exact, rtol=1e-7)
    np.testing.assert_allclose([backward, forward], [2 * exact * (1 - exact)] * 2, rtol=1e-6)


def test_a_failed_solve_is_an_error_or_nan_and_harms_no_neighbour():
    with pytest.raises(je.SolveError, match="Shorten the step"):
        je.simulate(Logistic(rate=50.0), START, [0, 2], step=1.0)
    both = jax.vmap(lambda rate: je.simulate(Logistic(rate=rate), START, [0, 2], step=0.1))(
        jnp.array([1.0, 500.0])
    )
    assert both.ok.tolist() == [True, False]
    assert np.isnan(both["I"][1]).all()
    assert both["I"][0, -1] == pytest.approx(logistic(2), rel=1e-5)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([0, 2, 1], {}, "increasing"),
        (10, {}, "list of days"),
        ([0, 1], {"solver": je.RK4()}, "Give a step"),
        ([0, 1], {"step": 0}, "above zero"),
    ],
)
def test_bad_arguments_are_refused(times, options, message):
    with pytest.raises(je.InputError, match=message):
        je.simulate(Logistic(), START, times, **options)
