"""The default fit must stay one machine-code kernel, and losing that must be said."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.backend import compiling
from jaxepi.fitting.search import solve


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (je.models.SIQR(), {"observe": {"I": "active"}, "population": 1e6}),
        (
            je.models.SEIR(),
            {"observe": {"infection": je.Series("active", cumulative=True)}, "loss": "negative_binomial"},
        ),
    ],
    ids=["as for Semarang", "as for the world"],
)
def test_the_whole_search_is_one_kernel(model, options, monkeypatch):
    calls, kernel = [], solve.compiled_fit
    monkeypatch.setattr(
        solve, "compiled_fit", lambda *arguments: calls.append(arguments) or kernel(*arguments)
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This computation runs")
        warnings.filterwarnings("ignore", ".*falls")
        je.fit(model, je.examples.synthetic_city()[:30], starts=1, **options)
    entry = kernel.tuned_program(*calls[0]).partition("\nENTRY")[2]
    # The search and its check are a small call each, and no loop is left for XLA to run task by task.
    assert len(re.findall(r"call\(.*xla_cpu_small_call", entry)) == 2
    assert " while(" not in entry


def test_falling_back_is_said_once_and_gives_the_same_numbers(capfd):
    def medians(values):
        return jax.lax.fori_loop(0, 3, lambda _, values: jnp.sort(values[::-1] * 2), values)

    compiling._tell_of_slow_path.cache_clear()
    with pytest.warns(je.JaxepiWarning, match="slower than usual, because it uses sort") as told:
        found = [
            compiling.compiled(compiling.single_kernel(medians))(np.arange(size, 0.0, -1)) for size in (3, 4)
        ]
    assert len(told) == 1 and found[0].tolist() == [8, 16, 24]
    assert capfd.readouterr().err == ""


def test_a_refusal_by_xla_is_said_too(monkeypatch):
    monkeypatch.setattr(compiling, "_supported_options", lambda: {"xla_no_such_option": True})
    compiling._tell_of_slow_path.cache_clear()
    with pytest.warns(je.JaxepiWarning, match="refuses to merge it"):
        assert compiling.compiled(lambda x: x + 1)(np.ones(())) == 2


@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
@pytest.mark.slow
def test_a_model_that_solves_and_scatters_prints_nothing(capfd):
    class Solving(je.Model):
        compartments, infected = ("S", "I"), ("I",)
        transmission: float = je.parameter(1.5)

        def flows(self, t, x):
            matrix = jnp.eye(2).at[0, jnp.argmax(jnp.stack([x.S, -x.I]))].set(763 + 0 * x.I)
            share = jnp.linalg.solve(matrix, jnp.stack([x.I, x.S]))[0]
            return {
                "infection": je.Flow("S", "I", self.transmission * share * x.S),
                "recovery": je.Flow("I", None, x.I / 2),
            }

    fits = je.fit(
        Solving(), je.examples.boarding_school(), observe={"I": "in_bed"}, initial={"S": 760}, starts=1
    )
    assert fits.status[0] == "converged" and fits.rmse[0] < 30
    assert capfd.readouterr().err == ""
