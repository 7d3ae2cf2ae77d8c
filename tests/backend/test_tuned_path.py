"""The default fit must stay one machine-code kernel, and losing that must be said."""

import re
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.backend import compiling
from jaxepi.fitting import ahead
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


@pytest.mark.slow
def test_the_widest_lanes_store_each_term_and_give_the_same_fits(monkeypatch):
    calls, kernel = [], solve.compiled_fit
    monkeypatch.setattr(solve, "compiled_fit", lambda *given: calls.append(given) or kernel(*given))

    def fit_and_count_divisions():
        options = {"observe": {"infection": "new"}, "loss": "poisson", "population": 1e6, "starts": 1}
        options |= {"fixed": ["recovery", "progression"], "initial": {"S": 40e3}}
        fits = je.fit(je.models.SEIR(), je.examples.synthetic_city()[:60], windows=je.rolling(30), **options)
        return fits, calls[-1][-1], kernel.tuned_program(*calls[-1]).count(" divide(")

    usual, _, divisions = fit_and_count_divisions()
    monkeypatch.setattr(solve, "MANY", 1)
    wide, lanes, wide_divisions = fit_and_count_divisions()
    assert lanes == 16 and wide.converged.all()
    np.testing.assert_allclose(wide._results["loss"], usual._results["loss"], rtol=1e-5)
    # If XLA learns that the divisor is 1, it drops these divisions and the speed goes with them.
    assert wide_divisions > divisions + 16


@pytest.mark.slow
def test_a_first_batch_compiles_its_search_and_table_ahead_and_only_once(monkeypatch):
    monkeypatch.setattr(ahead, "cores", lambda: 2)
    threads = {}

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            threads.setdefault(details["fun_name"], []).append(threading.current_thread().name)

    compiling.forget_programs()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        cases = je.examples.synthetic_city()[:60]
        fits = je.fit(je.models.SIR(), cases, observe={"I": "active"}, population=1e6, windows=je.rolling(30))
        before_the_table = list(threads)
        fits.to_frame()
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert threads["jit(fit_kernel)"] == [ahead.THREAD_NAME]
    assert "jit(linearisation_kernel)" in before_the_table and len(threads["jit(linearisation_kernel)"]) == 1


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
