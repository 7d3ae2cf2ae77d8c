"""The generated kernel and JAX's branches for a GPU, run on the CPU, against the CPU's own program."""

import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.backend.devices import AS_GPU
from jaxepi.backend.kernel.launch import Kernel, has_warp
from jaxepi.fitting.search import generated, solve

needs_warp = pytest.mark.skipif(not has_warp(), reason="needs the extra kernel")
CITY = je.examples.synthetic_city()[:60].assign(tested=5000.0)


def school(model=None, **options):
    options = {"observe": {"I": "in_bed"}, "population": 763, "initial": {"S": 760}, "starts": 2} | options
    return je.fit(model or je.models.SIR(), je.examples.boarding_school(), **options)


def losses(fits):
    assert np.isfinite(fits._results["loss"]).all()
    return fits._results["loss"]


def by_kernel(fit, **options):
    fits = fit(engine="kernel", **options)
    assert fits.record["device"].endswith("generated kernel"), fits.record["notes"]
    return fits


@pytest.mark.slow
@needs_warp
def test_the_kernel_finds_what_jax_finds():
    own, theirs = by_kernel(school), school()
    assert own.status[0] == "converged" and "kernel" not in theirs.record["device"]
    for name in ("loss", "estimates", "curves"):
        np.testing.assert_allclose(own._results[name], theirs._results[name], rtol=1e-5)


def test_an_engine_that_is_unknown_or_not_installed_is_refused(monkeypatch):
    with pytest.raises(je.InputError, match="Did you mean 'kernel'"):
        school(engine="kernal")
    monkeypatch.setattr(solve, "has_warp", lambda: False)
    with pytest.raises(je.InputError, match=r"jaxepi\[kernel\]"):
        school(engine="kernel")


class Campaign(je.Model):
    compartments, infected = ("S", "E", "I"), ("E", "I")
    transmission: float = je.parameter(0.3, fit=True)
    recovery: float = je.parameter(0.1, fit=True)
    caution: float = je.parameter(0.0)

    def flows(self, t, x):
        season = 1 + 0.1 * jnp.cos(2 * jnp.pi * t / 365)
        force = self.transmission * season * (1 - self.caution) * x.I / 1e5
        return {
            "infection": je.Flow("S", "E", force * x.S),
            "onset": je.Flow("E", "I", x.E / 2),
            "recovery": je.Flow("I", None, self.recovery * x.I),
        }


def every_loss(names):
    columns = dict.fromkeys(names, CITY["active"])
    series = [je.Series(name, loss=name, trials="tested" if name == "binomial" else None) for name in names]
    if "binomial" in names:
        columns["binomial"] = np.round(CITY["active"] * 5000 / 1e6)
    return CITY.assign(**columns), dict(zip(("I", "I+I", "I+I+I", "I+I+I+I"), series, strict=False))


def case(name):
    """A model, its data and its options."""
    sir = je.models.SIR()
    if name == "a schedule and a count loss":
        model = Campaign(caution=je.Piecewise([0, 20.5], [0, 0.2]))
        observe = {"onset": je.Series("new", weekday=True)}
        return (
            model,
            CITY,
            {"observe": observe, "loss": "negative_binomial", "windows": je.rolling(40, step=5)},
        )
    if name == "losses of counts":
        cases, observe = every_loss(["binomial", "poisson", "robust", "normal"])
        return sir, cases, {"observe": observe}
    if name == "losses of errors, a spline and a lead":
        cases, observe = every_loss(["log", "huber"])
        observe["infection"] = je.Series("total", cumulative=True)
        options = {"observe": observe, "varying": {"transmission": je.Varying(30)}, "lead": (1, 5)}
        return sir, cases.assign(total=cases["new"].cumsum()), options
    priors = {"r0": je.priors.LogNormal(2, 0.3), "recovery": je.priors.Beta(2, 10)}
    options = {"priors": priors, "disease": "covid-19", "observe": {"infection": je.Series("new", delay=2.0)}}
    return je.models.SEIR(), CITY.drop(index=[7, 8, 30]), options


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
@pytest.mark.parametrize(
    "name",
    ["a schedule and a count loss", "losses of counts", "losses of errors, a spline and a lead", "priors"],
)
@needs_warp
def test_the_kernel_covers(name):
    model, cases, options = case(name)

    def fit(**engine):
        return je.fit(model, cases, population=1e6, starts=2, **options, **engine)

    np.testing.assert_allclose(losses(by_kernel(fit)), losses(fit()), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"precision": "float32"}, {"optimizer": optax.adam(0.05)}], ids=["float32", "adam"]
)
@needs_warp
def test_the_kernel_takes_other_precisions_and_optimizers(options):
    np.testing.assert_allclose(losses(by_kernel(school, **options)), losses(school()), rtol=2e-3)


@pytest.mark.slow
def test_a_gpus_branches_give_the_same_fit_table_and_posterior():
    def all_three():
        fits = school(loss="poisson", windows=je.rolling(13))
        assert "kernel" not in fits.record["device"]
        # Where two starts reach the same minimum, rounding decides whose steps are counted.
        return fits.to_frame().drop(columns="steps"), fits.sample(draws=300, warmup=200)["transmission"]

    table, draws = all_three()
    with AS_GPU(True):
        wide_table, wide_draws = all_three()
    pd.testing.assert_frame_equal(wide_table, table, rtol=1e-5)
    spread = draws.std(axis=(1, 2))
    assert (np.abs(wide_draws.mean(axis=(1, 2)) - draws.mean(axis=(1, 2))) < 0.25 * spread).all()
    np.testing.assert_allclose(wide_draws.std(axis=(1, 2)), spread, rtol=0.2)


@pytest.mark.slow
@needs_warp
def test_on_a_gpu_the_kernel_is_used_only_if_it_agrees_with_jax_on_every_problem(monkeypatch, tmp_path):
    kernels, call = [], Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda self, *given: kernels.append(self) or call(self, *given))
    with AS_GPU(True):
        fits = school(engine="kernel", starts=8)
    assert fits.record["device"].endswith("generated kernel")
    assert losses(fits) == pytest.approx(losses(school()), rel=1e-6)
    assert kernels[0].to_ptx(tmp_path).read_text().count(".entry ") == 1

    def miscompiled(self, *given):
        found = call(self, *given)
        return found._replace(value=np.append(found.value[:-1], 1.001 * found.value[-1]))

    monkeypatch.setattr(Kernel, "__call__", miscompiled)
    monkeypatch.setattr(generated, "built", lambda *_: generated.Built(kernels[0]))
    with AS_GPU(True), pytest.warns(je.JaxepiWarning, match="differ from JAX's") as told:
        fits = school(engine="kernel", starts=8)
    assert len(told) == 1 and "kernel" not in fits.record["device"]
    assert losses(fits) == pytest.approx(losses(school()), rel=1e-6)


def fit_that_falls_back(cause, monkeypatch):
    """Each of the two windows is a block, and both fail."""
    monkeypatch.setattr(generated, "built", generated.built.__wrapped__)  # No kernel or refusal is kept.
    with pytest.warns(je.JaxepiWarning, match=cause) as told:
        fits = school(engine="kernel", windows=je.rolling(13))
    assert len(told) == len(fits.record["notes"]) == 1 and "kernel" not in fits.record["device"]
    assert losses(fits) == pytest.approx(losses(school(windows=je.rolling(13))))


@pytest.mark.slow
def test_an_old_warp_is_named_and_jax_takes_over(monkeypatch):
    monkeypatch.setattr(solve, "has_warp", lambda: True)
    monkeypatch.setitem(sys.modules, "warp", types.SimpleNamespace(__version__="1.9.1"))
    fit_that_falls_back("needs warp-lang 1.20 or later, and 1.9.1 is installed", monkeypatch)


@pytest.mark.slow
@needs_warp
@pytest.mark.parametrize("failing", ["init", "load_module", "empty", "launch"])
def test_any_failure_of_warp_gives_one_note_and_jax_takes_over(monkeypatch, failing):
    sizes = iter(range(1000, 2000))

    def fail(*_, **__):
        raise RuntimeError(f"Failed to allocate {next(sizes)} bytes")

    monkeypatch.setattr(f"warp.{failing}", fail)
    fit_that_falls_back("Warp could not .*Failed to allocate", monkeypatch)


@pytest.mark.slow
@needs_warp
def test_a_model_that_the_generator_cannot_write_is_fitted_by_jax():
    class Special(je.Model):
        compartments, infected = ("S", "I"), ("I",)
        transmission: float = je.parameter(1.5, fit=True)

        def flows(self, t, x):
            force = self.transmission * jax.scipy.special.i0e(x.I / 1e5) * x.I / 763
            return {"infection": je.Flow("S", "I", force * x.S), "recovery": je.Flow("I", None, x.I / 2)}

    with pytest.warns(je.JaxepiWarning, match="lacks the operation bessel_i[01]e. JAX does the search"):
        fits = school(Special(), engine="kernel")
    assert fits.status[0] == "converged" and "bessel" in fits.record["notes"][-1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
@needs_warp
def test_counts_that_overlap_keep_their_jacobian():
    days = [7, 14, 21, 28, 35, 42, 49, 56]
    weekly = CITY.assign(new=CITY["new"].rolling(7).sum())[["date", "new"]]

    def fit(days, **options):
        return je.fit(
            je.models.SIR(),
            weekly.iloc[days],
            observe={"infection": "new"},
            population=1e6,
            starts=1,
            **options,
        )

    early = [*days[:4], 33, *days[5:]]
    fits = fit(early, engine="kernel")
    assert "closer together" in fits.record["notes"][-1]
    assert losses(fits) == pytest.approx(losses(fit(early)))
    study = fit(days)._study
    assert not solve.suited_to(study.objective, study.windows(np.arange(1))).obstacle_to_one_pass()
    assert study.objective.obstacle_to_one_pass()
