"""What each of the back end's optimisations saves: the same call with it and without it."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from unittest import mock

import pandas as pd

import jaxepi as je

from .commands import PAPERS
from .fit import DAYS, PROBLEM, SETTINGS, WINDOWS, semarang
from .harness import ROOT, Section, data_file, duration, once, timed

ROUNDS = 3
METHOD = f"""\
Each optimisation is turned off in turn, in a process of its own. The fit is that of the first section. A warm time is \
the least of five calls. A first call's or a command's time is the median of {ROUNDS} processes, taken in turns with \
those that have the optimisation.\
"""
# What is replaced to turn each one off.
PATCHES = {
    "One machine-code function": ("jaxepi.backend.compiling.set_xla_metadata", lambda results, **_: results),
    "XLA's options": ("jaxepi.backend.compiling._supported_options", dict),
    "Rewriting the model's arithmetic": (
        "jaxepi.dynamics.rollout._specialised",
        lambda equations, *_: equations,
    ),
    "Storing each term on 16 lanes": (
        "jaxepi.backend.rewriting._computed_once",
        lambda _: lambda value: value,
    ),
    "Compiling ahead in threads": ("jaxepi.fitting.ahead.cores", lambda: 1),
}


def measure(call, without):
    """In this process, the seconds of the first call, and of a warm one unless the call is the default."""
    cases = semarang()
    if call == "wide":
        cases = pd.concat(cases.assign(region=name) for name in "abcd")

    def fit():
        fits = je.fit(
            je.models.SIQR(), cases, windows=je.rolling(DAYS), **(PROBLEM if call == "default" else SETTINGS)
        )
        return fits.to_frame() if call == "default" else fits

    with mock.patch(*PATCHES[without]) if without else contextlib.nullcontext():
        return [once(fit)[1], None] if call == "default" else timed(fit)[1:]


def in_new_process(call, without=""):
    command = [sys.executable, "-m", "benchmarks.backend", call, without]
    return json.loads(subprocess.check_output(command, cwd=ROOT))


def cached_command(folder, **settings):
    command = [sys.executable, "-m", "jaxepi", "fit", data_file("semarang.csv"), "--observe=I=POSITIF"]
    command += ["--population=1650000", "--model=siqr", *(f"--windows={each}" for each in PAPERS)]
    command += [f"--out={folder}/out", "--overwrite"]
    environment = os.environ | {"XDG_CACHE_HOME": folder} | settings
    return once(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))[1]


def medians_in_turns(first, second):
    return [
        statistics.median(each) for each in zip(*((first(), second()) for _ in range(ROUNDS)), strict=True)
    ]


def run():
    rows = []

    def add(name, measured, with_it, without):
        times = {
            "With": duration(with_it),
            "Without": duration(without),
            "Saves": f"{1 - with_it / without:.0%}",
        }
        rows.append({"Optimisation": name, "Measured on": measured, **times})

    kernel, options, rewriting, storing, threads = PATCHES
    one_start, (first, warm) = f"{WINDOWS} windows, one start", in_new_process("narrow")
    add(kernel, f"{one_start}, warm", warm, in_new_process("narrow", kernel)[1])
    plain_first, plain_warm = in_new_process("narrow", options)
    add(options, f"{one_start}, first call", first, plain_first)
    add(options, f"{one_start}, warm", warm, plain_warm)
    add(rewriting, f"{one_start}, warm", warm, in_new_process("narrow", rewriting)[1])
    wide = [in_new_process("wide", without)[1] for without in ("", storing)]
    add(storing, f"{4 * WINDOWS:,} windows, one start, warm", *wide)
    firsts = medians_in_turns(
        lambda: in_new_process("default")[0], lambda: in_new_process("default", threads)[0]
    )
    add(threads, f"{WINDOWS} windows with the table, first call", *firsts)
    with tempfile.TemporaryDirectory() as folder:
        both = (lambda: cached_command(folder), lambda: cached_command(folder, JAXEPI_TRACES=""))
        for fill_cache in both:
            fill_cache()
        add("Keeping traces on disk", "the command for five windows, cached", *medians_in_turns(*both))
    return Section("The back end's optimisations", METHOD, [rows])


if __name__ == "__main__":
    warnings.simplefilter("ignore", je.JaxepiWarning)
    print(json.dumps(measure(*sys.argv[1:])))
