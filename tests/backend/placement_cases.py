"""Calls of the library on two pretend GPUs. `test_placement.py` runs each function here in a process of its own."""

import functools
import inspect
import sys
import tempfile
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pandas as pd
import pretend_gpu

import jaxepi as je
from jaxepi.backend import placement

START = {"S": 990, "I": 10}
IN_BED = {"observe": {"I": "in_bed"}, "population": 763, "initial": {"S": "rest"}}
PLAN = {"horizon": 28, "intervals": 4, "controls": {"vaccination": (0, 0.05)}}
PLAN["cost"] = lambda t, x, u: x.I + 1e5 * u.vaccination**2
NOISE = {"process_noise": 1.0, "observation_noise": 4.0, "initial_variance": 1.0}
FEW = pd.DataFrame({"date": range(8), "ill": [2, 3, 3, 6, 7, 10, 12, 15]})


def uses_of(call):
    """The result of a call, and what it used each device for."""
    pretend_gpu.USES.clear()
    return call(), pretend_gpu.uses_by_device()


def school(**options):
    return je.fit(je.models.SIR(fatality=0), je.examples.boarding_school(), **IN_BED, **options)


def particles(**options):
    return je.particle_filter(
        je.models.SIR(), FEW, observe={"I": "ill"}, initial={"S": 58, "I": 2}, loss="poisson", **options
    )


def read_everything(result):
    """Every public attribute, and every public method that needs no argument."""
    for name in dir(type(result)):
        if not name.startswith("_") and name not in ("sample", "to_arviz", "tree_flatten"):
            member = getattr(result, name)
            if inspect.ismethod(member):
                arguments = inspect.signature(member).parameters.values()
                if all(each.default is not each.empty or "VAR" in each.kind.name for each in arguments):
                    member()
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder, "result.npz"))
        repr(type(result).load(path))


def small_work_touches_no_gpu():
    def work():
        model = je.models.SIR(transmission=je.Piecewise([0, 20], [0.4, 0.1]))
        now = je.Outbreak(model, START, "2021-01-01").replace(recovery=0.2)
        je.stratify(je.with_stages(je.models.SIR(), I=2), ["young", "old"])
        model.transmission(3.0), je.Spline([0, 1, 2], [1, 2, 1])(0.5), je.priors.Gamma(2, 2).log_prob(0.5)
        je.analysis.PeakInfected(START, range(10))(model)
        results = [
            je.simulate(now, times=range(10)),
            je.simulate_fractional(model, START, range(5), order=0.8),
            je.simulate_stochastic(model, START, range(5), paths=50),
            je.simulate_spatial(model, START, range(2), grid=je.Grid(8), diffusivity=0.01),
            je.equilibria(je.models.SIRS(), START),
            je.sensitivity_indices(je.models.SIR()),
            je.filtering.kalman_filter(model, START, range(5), {"I": np.arange(10.0, 15)}, **NOISE),
            je.optimal_control(je.models.SIR(), START, **PLAN),
            particles(particles=100),
            school()[0],
        ]
        for result in results:
            read_everything(result)

    uses = uses_of(work)[1]
    assert set(uses) == {"cpu"}, uses


def wide_work_goes_to_both_gpus():
    model, series = je.models.SIR(), np.random.default_rng(0).uniform(10, 20, (2500, 5))
    calls = {
        "_estimates": functools.partial(
            je.filtering.kalman_filter, model, START, range(5), {"I": series}, **NOISE
        ),
        "_blocks": functools.partial(je.simulate_stochastic, model, START, range(2), paths=8192),
    }
    for program, call in calls.items():
        found, uses = uses_of(call)
        assert program in uses["gpu:0"] and program in uses["gpu:1"] and program not in uses.get("cpu", ()), (
            uses
        )
        expected, uses = uses_of(functools.partial(call, device="cpu"))
        assert set(uses) == {"cpu"}, uses
        np.testing.assert_allclose(found["I"], expected["I"], rtol=1e-9)
    assert "filtered" in uses_of(lambda: particles(particles=8000))[1]["gpu:0"]
    grid = je.Grid((90, 90))
    uses = uses_of(lambda: je.simulate_spatial(model, START, range(2), grid=grid, diffusivity=1e-5))[1]
    assert "_simulate" in uses["gpu:0"]


def a_rolling_fit_on_two_gpus_has_the_cpus_losses():
    # 61 windows of two starts and four unknowns are wide by this threshold, and their table is not.
    placement.MIN_GPU_WIDTH = 400
    pretend_gpu.narrow_blocks(32)
    cases, options = je.examples.synthetic_city()[:120], {"observe": {"I": "active"}, "population": 1e6}
    call = functools.partial(je.fit, je.models.SIR(fatality=0), cases, windows=je.rolling(60), **options)
    found, uses = uses_of(call)
    assert [device for device in uses if "fit_kernel" in uses[device]] == ["gpu:0", "gpu:1"], uses
    assert found.record["device"].startswith("2 x") and "kernel" not in found.record["device"]
    table, uses = uses_of(found.to_frame)
    assert set(uses) == {"cpu"}, uses
    expected, uses = uses_of(lambda: call(device="cpu").to_frame())
    assert set(uses) == {"cpu"}, uses
    assert found.converged.all()
    np.testing.assert_allclose(table["loss"], expected["loss"], rtol=1e-3)
    assert {"gpu:0", "gpu:1"} <= set(uses_of(lambda: found.bootstrap(4))[1])


def a_named_device_gets_the_table_and_the_refits():
    pretend_gpu.narrow_blocks(32)
    model, cases = je.models.SIR(fatality=0), je.examples.boarding_school()

    def work():
        fits = je.fit(model, cases, **IN_BED, windows=je.rolling(13), device="gpu:1")
        fits.to_frame(), fits.bootstrap(4), fits[0].profiles("recovery"), fits[0].at()
        fits.sample(draws=100, warmup=100, chains=2).bands()

    uses = uses_of(work)[1]
    assert set(uses) == {"gpu:1"}, uses
    assert set(uses_of(lambda: je.optimal_control(model, START, **PLAN, device="gpu:1"))[1]) == {"gpu:1"}


def jaxs_own_ways_of_choosing_a_device_hold():
    first, second = jax.devices()
    model = je.models.SIR()

    def infected(model, times=range(3)):
        return je.simulate_fractional(model, START, times, order=0.8)["I"]

    assert infected(model).devices() == {jax.devices("cpu")[0]}
    for device in (first, second):
        with jax.default_device(device):
            assert infected(model).devices() == {device}
    assert infected(jax.device_put(model, second)).devices() == {second}
    assert jax.jit(infected)(model).devices() == {first}


if __name__ == "__main__":
    matplotlib.use("Agg")
    pretend_gpu.install(2)
    globals()[sys.argv[1]]()
