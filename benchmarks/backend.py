"""What each of the back end's optimisations saves: the same call with it and without it."""

import contextlib
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from unittest import mock

import numpy as np

import jaxepi as je
from jaxepi.backend.compiling import compiled
from jaxepi.fitting.search import solve

from .commands import PAPERS
from .fit import DAYS, PROBLEM, SETTINGS, semarang
from .harness import ROOT, Section, data_file, duration, once

ROUNDS, WARM_ROUNDS = 3, 15
METHOD = f"""\
Each optimisation is turned off in turn. Semarang's fit is that of the first section, and the countries' that of the \
commands. A search is the compiled program for one block of windows, from one start and on one core, and its time is \
the least of {WARM_ROUNDS} runs. A first call's or a command's time is the median of {ROUNDS} processes. The runs \
with and without an optimisation take turns.\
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


def first_call(without):
    """In this process, the seconds of the default call."""
    cases = semarang()
    with mock.patch(*PATCHES[without]) if without else contextlib.nullcontext():
        return once(lambda: je.fit(je.models.SIQR(), cases, windows=je.rolling(DAYS), **PROBLEM).to_frame())[
            1
        ]


def in_new_process(without=""):
    return float(subprocess.check_output([sys.executable, "-m", "benchmarks.backend", without], cwd=ROOT))


def fit_semarang():
    je.fit(je.models.SIQR(), semarang(), windows=je.rolling(DAYS), **SETTINGS)


def fit_countries():
    """Enough windows, of a model with enough states, for the search to take 16 lanes."""
    cases = je.read_cases(data_file("jhu_confirmed.csv"), region="Country/Region")
    options = {"observe": {"infection": je.Series("cases", cumulative=True)}, "loss": "negative_binomial"}
    je.fit(je.models.SEIR(), cases, windows=je.rolling(60, step=30), starts=1, **options)


def search_times(fit, names):
    """The seconds of a fit's fullest search, by what is turned off."""
    with mock.patch.object(solve, "compiled_fit", wraps=solve.compiled_fit) as program:
        fit()
    arguments = max((call.args for call in program.call_args_list), key=lambda given: given[5])
    searches = {name: functools.partial(compiled(solve.fit_kernel), *arguments) for name in ("", *names)}
    for name, search in searches.items():
        with mock.patch(*PATCHES[name]) if name else contextlib.nullcontext():
            once(search)
    warm = np.min([[once(search)[1] for search in searches.values()] for _ in range(WARM_ROUNDS)], axis=0)
    return dict(zip(searches, warm, strict=True))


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
    warnings.simplefilter("ignore", je.JaxepiWarning)
    rows = []

    def add(name, measured, with_it, without):
        times = {
            "With": duration(with_it),
            "Without": duration(without),
            "Saves": f"{1 - with_it / without:.0%}",
        }
        rows.append({"Optimisation": name, "Measured on": measured, **times})

    kernel, options, rewriting, storing, threads = PATCHES
    warm = search_times(fit_semarang, [kernel, options, rewriting])
    for name in (kernel, rewriting, options):
        add(name, "Semarang, a search", warm[""], warm[name])
    wide = search_times(fit_countries, [storing])
    add(storing, "196 countries, a search", wide[""], wide[storing])
    firsts = medians_in_turns(in_new_process, lambda: in_new_process(threads))
    add(threads, "Semarang, the first default call", *firsts)
    with tempfile.TemporaryDirectory() as folder:
        both = (lambda: cached_command(folder), lambda: cached_command(folder, JAXEPI_TRACES=""))
        for fill_cache in both:
            fill_cache()
        add("Keeping traces on disk", "the command for five windows, cached", *medians_in_turns(*both))
    return Section("The back end's optimisations", METHOD, [rows])


if __name__ == "__main__":
    warnings.simplefilter("ignore", je.JaxepiWarning)
    print(first_call(sys.argv[1]))
