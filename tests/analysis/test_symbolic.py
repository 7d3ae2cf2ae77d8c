import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy

import jaxepi as je
from jaxepi.analysis import equations_latex, r0_formula
from jaxepi.analysis.symbolic.translate import symbolic_rates
from jaxepi.models import SEQIRD, SIQR, SIR, AgeSEIR


def same(formula, text):
    return sympy.cancel(formula - sympy.parse_expr(text, {"N": sympy.Symbol("N")})) == 0


def test_catalogue_formulae():
    siqr = (
        "(1-vaccination)*(1-distancing)*birth*transmission*contact"
        "/mortality/(recovery+isolation+mortality+fatality)"
    )
    assert same(r0_formula(SIQR()).expression, siqr)
    seqird = (
        "(1-masks)*transmission*birth/(mortality+vaccination)/(1+mortality)/(1+mortality+treatment)"
        "*(progression+breakthrough*(1-progression)/(1+mortality))"
    )
    assert same(r0_formula(SEQIRD()).expression, seqird)
    assert repr(r0_formula(SIR())) == "R0 = β/(α + μ₁), with birth = mortality = vaccination = 0"
    sir = "transmission*birth/(birth+vaccination)/(recovery+fatality+mortality)"
    assert same(r0_formula(SIR(birth=0.01, mortality=0.01)).expression, sir)


def test_users_formulae(own):
    assert same(r0_formula(own.SIRS()).expression, "N*transmission/recovery")
    assert same(
        r0_formula(own.Logistic()).expression, "transmission*capacity/(1+saturation*capacity)/fatality"
    )
    squared = (
        "biting**2*to_host*to_vector*emergence*mortality*incubation"
        "/(birth*vector_mortality**2*(recovery+mortality)*(incubation+vector_mortality))"
    )
    assert same(r0_formula(own.Dengue()).expression ** 2, squared)


@pytest.mark.slow
def test_two_age_groups_have_a_formula_and_three_a_clear_error():
    formula = r0_formula(AgeSEIR(contacts=[[8, 2], [3, 5]])).expression
    other = np.array([[1.0, 4.0], [2.0, 7.0]])
    values = {f"contacts[{i},{j}]": other[i, j] for i in range(2) for j in range(2)}
    values |= {"transmission": 0.1, "recovery": 0.2, "fatality": 0.05, "distancing": 0.5}
    value = formula.xreplace({sympy.Symbol(name): number for name, number in values.items()})
    assert float(value) == pytest.approx(0.2 * np.linalg.eigvals(other).max())
    with pytest.raises(je.InputError, match="degree 3"):
        r0_formula(AgeSEIR(contacts=np.ones((3, 3))))


def test_latex():
    lines = equations_latex(SIQR(recovery=je.Piecewise([0, 9], [0.1, 0.2]))).splitlines()
    infection = r"\left(1 - u_{2}\right) \beta \delta S I"
    assert lines[2] == rf"\frac{{d I}}{{dt}} &= {infection} - r(t) I - \epsilon I - d I - \mu I \\"
    assert len(lines) == 6


def elaborate(t, x, rate):
    season = 1 + 0.2 * jnp.cos(2 * jnp.pi * t / 365) * (t > 3)
    mixing = jnp.array([[1.0, 0.5], [0.25, 2.0]]) @ x.I + jnp.roll(x.S, 1) + jnp.stack([x.S[1], x.I[0]])
    curves = jnp.exp(-rate) + jnp.sqrt(x.I) + jnp.log1p(x.S) + jax.nn.sigmoid(rate) + x.I**1.5 + x.S**2
    limited = (
        jnp.minimum(x.I, rate) + jnp.clip(x.S, 0.1, 2) + jnp.where(t < 30, rate, 0.5) + x.S[np.array([1, 1])]
    )
    return season * mixing / x.S.sum() + curves * limited


def model_with(function):
    class Custom(je.Model):
        compartments, infected = ("S", "I"), ("I",)
        rate: float = je.parameter(0.3)

        def flows(self, t, x):
            return {"infection": je.Flow("S", "I", function(t, x, self.rate))}

    return Custom()


def test_translation_agrees_with_jax():
    x = {name: sympy.symarray(name, 2) for name in "SI"}
    rate, t = sympy.symbols("rate t")
    found = symbolic_rates(model_with(elaborate), {"rate": np.array(rate)}, t, x)["infection"]
    numbers = dict(zip([*x["S"], *x["I"], rate, t], [1.5, 3.0, 0.2, 0.7, 0.3, 12.0], strict=True))
    expected = jax.jit(elaborate)(12.0, je.State({"S": np.array([1.5, 3.0]), "I": np.array([0.2, 0.7])}), 0.3)
    np.testing.assert_allclose([float(each.subs(numbers)) for each in found], expected, rtol=1e-12)


def test_an_operation_without_a_formula_is_named():
    with pytest.raises(je.InputError, match="'lgamma'"):
        equations_latex(model_with(lambda t, x, rate: jax.lax.lgamma(rate) * x.I))
