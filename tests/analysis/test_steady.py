import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import jaxepi as je
from jaxepi.analysis import check_lyapunov
from jaxepi.analysis.steady_states.stability import routh_hurwitz
from jaxepi.models import SEQIRD, SIQR, SIR


def values(equilibrium):
    return [float(value) for value in equilibrium.state.values()]


def test_siqr():
    found = je.equilibria(SIQR())
    np.testing.assert_allclose(
        values(found.endemic), [3.94298246, 0.69530960, 0.02967604, 31.79256577], atol=1e-8
    )
    np.testing.assert_allclose(values(found.disease_free), [0.07 / 0.0019, 0, 0, 0], rtol=1e-12)
    assert found.endemic.stable and found.endemic.routh_hurwitz
    assert not found.disease_free.stable and not found.disease_free.routh_hurwitz
    growth = 0.0228 * 0.07 / 0.0019 - 0.0899
    np.testing.assert_allclose(
        found.disease_free.eigenvalues, [growth, -0.0019, -0.0019, -0.7029], rtol=1e-10
    )
    r0 = found.r0
    pair = np.roots([1, 0.0019 * r0, 0.0019 * 0.0899 * (r0 - 1)])
    expected = np.sort_complex([*pair, -0.0019, -0.7029])
    np.testing.assert_allclose(np.sort_complex(found.endemic.eigenvalues), expected, rtol=1e-9)
    assert found.to_frame()["equilibrium"].tolist() == ["disease-free", "endemic"]


def test_seqird_leaves_out_the_dead():
    endemic = je.equilibria(SEQIRD()).endemic
    np.testing.assert_allclose(
        values(endemic), [7839243.03, 586.534733, 565.514656, 36.321969, 14914830.6], rtol=2e-8
    )
    assert endemic.stable and len(endemic.eigenvalues) == 5
    assert dict(endemic.accumulating) == {"D": pytest.approx(0.076 * 36.321969)}


@pytest.mark.parametrize("r0", [1 - 1e-6, 1 + 1e-6, 1e5])
def test_near_the_threshold_and_far_above_it(r0):
    contact = r0 * 0.0019 * 0.0899 / (0.07 * 0.057)
    endemic = je.equilibria(SIQR(contact=contact)).endemic
    if r0 < 1:
        assert endemic is None
    else:
        assert endemic.state["I"] == pytest.approx(0.0019 * (r0 - 1) / (0.057 * contact), rel=1e-6)


def test_a_compartment_that_nobody_enters_is_empty():
    assert je.equilibria(SIQR(isolation=0)).endemic.state["Q"] == 0


def test_closed_population_closed_form(own):
    found = je.equilibria(own.SIRS(), {"S": 1000})
    infected = (1000 - 1000 / 3) * 0.01 / 0.11
    assert found.r0 == pytest.approx(3, rel=1e-12)
    np.testing.assert_allclose(values(found.endemic), [1000 / 3, infected, 10 * infected], rtol=1e-10)
    expected = np.poly1d([1, 3e-4 * infected + 0.01, 3e-4 * infected * 0.11])
    np.testing.assert_allclose(found.endemic.polynomial, expected.coeffs, rtol=1e-9)
    assert je.equilibria(own.SIRS(), {"S": 300}).disease_free.stable


def test_vector_borne_closed_form(own):
    found, hosts, vectors = je.equilibria(own.Dengue()), 0.4 / 4e-5, 5000 / 0.08
    # With p = Ih / hosts, the force on hosts is A p / (1 + B p), and p = C force / (force + mortality).
    b = 0.5 * 0.3 / 0.08
    a, c = 0.5 * 0.4 * vectors / hosts * (0.1 / 0.18) * b, 4e-5 / (0.14 + 4e-5)
    share = (c * a - 4e-5) / (a + 4e-5 * b)
    assert found.endemic.state["Ih"] == pytest.approx(hosts * share, rel=1e-9)
    assert found.endemic.state["Sv"] == pytest.approx(vectors / (1 + b * share), rel=1e-9)
    assert found.endemic.stable


@pytest.mark.parametrize(
    ("model", "population", "words"),
    [
        (SIR(), None, "runs short of susceptible"),
        (SIQR(isolation=0.9), None, "a few cases die out"),
        (SIR(birth=0.01, mortality=0.01), None, "population shrinks"),
        (SIR(vaccination=0.1), {"S": 100}, "no disease-free equilibrium"),
    ],
)
def test_there_is_none(model, population, words):
    found = je.equilibria(model, population)
    assert found.endemic is None and words in found.verdict


def test_the_shares_of_a_growing_population_are_reported():
    verdict = je.equilibria(SIR(transmission=0.5, recovery=0.1, fatality=0, birth=0.025)).verdict
    assert "grows by 2.5% a day" in verdict and "S=0.25, I=0.15, R=0.6" in verdict


def test_births_without_deaths_leave_the_recovered_growing():
    found = je.equilibria(SIQR(mortality=0), {"S": 4})
    assert found.disease_free is None and list(found.endemic.accumulating) == ["R"]
    assert found.endemic.state["I"] == pytest.approx(0.07 / 0.088, rel=1e-10)


def test_the_weaker_strain_dies_out(own):
    np.testing.assert_allclose(values(je.equilibria(own.TwoStrains(), {"S": 300}).endemic), [100, 200, 0])


def test_backward_bifurcation(own):
    found = je.equilibria(own.Backward())
    assert found.r0 < 1 and found.disease_free.stable and found.endemic.stable
    assert found.endemic.state["I"] == pytest.approx(np.roots([-0.4, 0.32, -0.02]).max(), rel=1e-10)


def test_an_unstable_focus_is_stable_at_a_low_enough_order(own):
    model = own.Logistic(capacity=12000, saturation=2.5e-4, transmission=1.5e-4)
    crowding = 1 + 2.5e-4 * 2000
    trace = 0.05 * (5 / 6 * 0.5 / crowding - 1 / 6)
    determinant = 0.2 * 0.05 * (5 / 6) / crowding
    critical = 2 / np.pi * np.arccos(trace / (2 * determinant**0.5))
    endemic = je.equilibria(model).endemic
    assert endemic.state["S"] == pytest.approx(2000) and not endemic.stable and not endemic.routh_hurwitz
    assert je.equilibria(model, order=critical - 1e-6).endemic.stable
    assert not je.equilibria(model, order=critical + 1e-6).endemic.stable


@pytest.mark.parametrize("order", [0, 1.5, "half"])
def test_bad_order(order):
    with pytest.raises(je.InputError, match="order must be"):
        je.equilibria(SIQR(), order=order)


@given(st.integers(1, 7), st.integers(0, 10**6))
def test_routh_hurwitz_agrees_with_the_roots(size, seed):
    roots = np.linalg.eigvals(np.random.default_rng(seed).normal(size=(size, size)) - 1.5 * np.eye(size))
    assume(abs(roots.real.max()) > 1e-6)
    assert routh_hurwitz(np.poly(roots).real) == (roots.real.max() < 0)


def test_the_volterra_weights_are_those_of_kartono():
    model = SEQIRD()
    check = check_lyapunov(model, je.equilibria(model).endemic)
    leaving = 1 + 1 / 25550
    infectious = 2.06e-6 * 7839243.03 / leaving
    expected = {"S": 1, "E": 1, "Q": infectious * 0.0271 / leaving, "I": infectious}
    assert dict(check.weights) == pytest.approx(expected, rel=1e-8)
    assert check.counterexample is None and "evidence" in check.verdict and "not proof" in check.verdict


@pytest.mark.parametrize(("isolation", "holds"), [(0.9, True), (0.03, False)])
def test_volterra_at_the_disease_free_state_holds_only_below_the_threshold(isolation, holds):
    model = SIQR(isolation=isolation)
    assert (check_lyapunov(model, je.equilibria(model).disease_free).counterexample is None) == holds


def test_a_counterexample_is_real():
    endemic = je.equilibria(SIQR()).endemic
    check = check_lyapunov(SIQR(), endemic, dict.fromkeys("SIQR", 1), bounds={"R": (0, 30)})
    s, i, q, r = x = np.array(list(check.counterexample.values()))
    new = 0.0228 * s * i
    change = [
        0.07 - new - 0.0019 * s,
        new - 0.0899 * i,
        0.03 * i - 0.7029 * q,
        0.057 * i + 0.7 * q - 0.0019 * r,
    ]
    assert (1 - np.array(values(endemic)) / x) @ change > 0
    assert check.to_frame()["R"].max() <= 30


def test_a_users_function_on_a_closed_population(own):
    model = own.SIRS()
    endemic = je.equilibria(model, {"S": 1000}).endemic
    _, i, r = values(endemic)

    def candidate(x):  # It decreases only where S + I + R is 1000.
        return x.I - i - i * jnp.log(x.I / i) + 3e-4 / (2 * 0.1) * (x.R - r) ** 2

    assert check_lyapunov(model, endemic, candidate).counterexample is None
    assert "constant" in check_lyapunov(model, endemic, lambda x: x.S + x.I + x.R).verdict


@pytest.mark.parametrize(
    ("candidate", "message"),
    [({"Z": 1}, "Unknown compartment"), (lambda x: np.log(x.S), "jax.numpy"), (3, "weights")],
)
def test_bad_candidates(candidate, message):
    with pytest.raises(je.InputError, match=message):
        check_lyapunov(SIQR(), je.equilibria(SIQR()).endemic, candidate)
