"""What the programs ask of a GPU, counted by compiling them for an A100 on a machine that need not have one."""

import importlib.util
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxepi as je
from jaxepi.backend.compiling import Compiled, compiled
from jaxepi.backend.devices import AS_GPU
from jaxepi.backend.kernel.launch import Kernel
from jaxepi.filtering import kalman_filter

from .fit import DAYS, SETTINGS, WINDOWS, semarang
from .harness import Section, duration, timed

METHOD = f"""\
XLA compiles each program for an A100, with no GPU present, so these are counts and not times. A device operation is \
an instruction of the optimised program that launches something, times the rounds of the loops around it. A host sync \
is a test of a loop whose length XLA does not know, or a branch. The fit is SIQR with six unknowns on Semarang's \
{DAYS}-day windows, padded to 96 rows, at one step a day. The table is that fit's, and the sampler's noise is a \
seventh unknown. Each of the three is taken as the public call hands it to JAX. \
Compiling needs JAX's CUDA plugin, which the extra `cuda13` or `cuda12` \
installs, and `JAX_PLATFORMS=cpu`. \
Registers and spills are those that `ptxas` reports for `sm_80`.\
"""
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "add-dependency"}


def a100():
    if not any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        raise SystemExit('This benchmark needs the CUDA plugin, but no GPU: pip install ".[cuda13]"')
    text = Path(__file__).with_name("a100.txtpb").read_text()
    devices = topologies.get_topology_desc("a100", "cuda", topology="1x1x1", target_config=text).devices
    return NamedSharding(Mesh(np.array(devices), ("x",)), PartitionSpec())


class Caught(Exception):
    """Carries the arguments of a call that was stopped."""


def caught(kind, wanted, action):
    """The first call of an object of that kind which is `wanted`, as `action` makes it on a GPU."""
    call = kind.__call__

    def stop(self, *arguments):
        if wanted(self):
            raise Caught(self, *arguments)
        return call(self, *arguments)

    try:
        with mock.patch.object(kind, "__call__", stop), AS_GPU(True):
            action()
    except Caught as stopped:
        return stopped.args
    raise RuntimeError("The call was never made.")


def optimised(function, *arguments):
    with AS_GPU(True):
        return function.lowered_for(a100(), *arguments).compile().as_text()


def program_of(name, action):
    return optimised(*caught(Compiled, lambda each: each.__name__ == name, action))


def counts(text):
    """(operations, syncs) of a whole program, and of one round of each loop of unknown length, inner ones first."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    rounds = []

    def count(name):
        total = np.zeros(2, int)
        for line in bodies[name].splitlines():
            kind = re.search(r"[\]})] ([a-z][\w-]*)\(", line)[1]
            if kind == "while":
                body = count(re.search(r"body=(%[\w.-]+)", line)[1])
                if known := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                    total += int(known[1]) * body
                else:
                    rounds.append(body + count(re.search(r"condition=(%[\w.-]+)", line)[1]) + (0, 1))
                    total += rounds[-1]
            elif kind == "conditional":
                branches = re.findall(
                    r"%[\w.-]+", line[line.index("_computation") :].partition("metadata")[0]
                )
                total += max(map(count, branches), key=sum) + np.array([0, 1])
            elif kind == "call":
                total += count(re.search(r"to_apply=(%[\w.-]+)", line)[1])
            elif kind not in FREE and not kind.endswith("-done"):
                total += (1, 0)
        return total

    return count(re.search(r"^ENTRY (%[\w.-]+)", text, re.M)[1]), rounds


def fit(**options):
    return je.fit(je.models.SIQR(), semarang(), windows=je.rolling(DAYS), **SETTINGS | options)


def fit_iteration():
    return max(counts(program_of("fit_kernel", lambda: fit(engine="jax")))[1], key=sum)


def other_solvers():
    """For each, the counts of one step: the difference between two runs, one twice as long as the other."""
    model, start = je.models.SIQR(), {"S": 5.0, "I": 1.0, "Q": 0.5, "R": 0.5}

    def kalman(steps):
        noises = {"process_noise": 0.01, "observation_noise": 0.1, "initial_variance": 1.0}
        return (
            lambda values: (
                kalman_filter(model, start, np.arange(steps), {"I": values}, **noises).log_likelihood
            ),
            np.ones((1024, steps)),
        )

    def fractional(steps):
        return lambda order: je.simulate_fractional(model, start, [0, steps / 100], order=order)[
            "I"
        ], np.array(0.8)

    def stencil(steps):
        options = {"grid": je.Grid((128, 128)), "diffusivity": {"I": 1e-5}, "step": 0.1}
        return lambda ill: je.simulate_spatial(model, start | {"I": ill}, [0, steps / 10], **options)[
            "I"
        ], np.ones((128, 128))

    cases = {
        "the Kalman filter, a report": kalman,
        "the fractional solver, a step": fractional,
        "the stencil on 128², a step": stencil,
    }
    for name, case in cases.items():
        totals = [
            counts(optimised(compiled(function), given))[0] for function, given in map(case, (1280, 2560))
        ]
        yield name, (totals[1] - totals[0]) / 1280


def registers(kernel):
    """What ptxas says of the kernel."""
    if (ptxas := shutil.which("ptxas")) is None:
        raise SystemExit("Put ptxas on PATH, from a CUDA as new as Warp's: pip install nvidia-cuda-nvcc")
    with tempfile.TemporaryDirectory() as folder:
        ptx = kernel.to_ptx(Path(folder))
        command = [ptxas, "-v", "-arch=sm_80", ptx, "-o", Path(folder, "kernel.cubin")]
        said = subprocess.run(command, capture_output=True, text=True).stderr
        if "registers" not in said:
            raise SystemExit(said)
        entries = ptx.read_text().count(".entry ")

    def most(what):
        return max(map(int, re.findall(rf"(\d+) {what}", said)))

    return {
        "Launches for a whole search": entries,
        "Registers": most("registers"),
        "Spilled bytes": most("bytes spill stores"),
        "Stack bytes": most("bytes stack frame"),
        "Bytes of search state in memory": kernel.working_bytes,
    }


def run():
    a100()
    by_jax, *jax_times = timed(lambda: fit(engine="jax", device="cpu"), 3)
    by_kernel, *kernel_times = timed(lambda: fit(engine="kernel", device="cpu"), 3)
    if by_kernel.record["notes"] != by_jax.record["notes"]:
        raise SystemExit(by_kernel.record["notes"][-1])
    ours, theirs = (each._results["loss"] for each in (by_kernel, by_jax))
    same = np.isclose(ours, theirs, rtol=1e-4, equal_nan=True)

    few = je.fit(
        je.models.SIQR(), semarang()[: DAYS + 3], windows=je.rolling(DAYS), loss="normal", **SETTINGS
    )
    found = {
        "the fit, an iteration": fit_iteration(),
        "its table, a block of windows": counts(program_of("linearisation_kernel", by_jax.to_frame))[0],
        "the sampler, a leapfrog step": counts(program_of("advance", few.sample))[1][0],
        **dict(other_solvers()),
    }
    plain = [
        {"Plain JAX": name, "Device operations": f"{operations:,.0f}", "Host syncs": f"{syncs:,.0f}"}
        for name, (operations, syncs) in found.items()
    ]
    kernels = [
        {"Generated kernel": precision}
        | registers(
            caught(Kernel, bool, lambda precision=precision: fit(engine="kernel", precision=precision))[0]
        )
        for precision in ("float64", "float32")
    ]
    times = [
        {
            "Engine, on the CPU": name,
            "First call": duration(first),
            "Warm, a window": duration(warm / WINDOWS),
        }
        for name, (first, warm) in (("jax", jax_times), ("kernel", kernel_times))
    ]
    remarks = [
        "The kernel keeps the optimizer's state in memory between iterations by design, so that is not counted as "
        "spilled. Its answers are checked at half the step by a JAX program, once after the search.",
        f"On Warp's CPU device the kernel's loss is within 0.01% of JAX's in {same.mean():.1%} of the {WINDOWS} "
        f"windows, and the median difference is {np.nanmedian(np.abs(ours / theirs - 1)):.0e} of the loss. JAX ran "
        "first, so its first call includes what both engines share.",
    ]
    return Section("On a GPU", METHOD, [plain, kernels, times], remarks)
