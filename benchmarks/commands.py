"""Whole commands on the real files, from the start of Python to the last plot."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import jaxepi as je

from .harness import Section, data_file, duration, once

METHOD = """\
Whole commands with default settings, from the start of Python to the last plot. The first run has an empty \
compilation cache, and the later time is the best of three more. One that takes a minute runs once. \
The commands are those of the README, \
[Fitting](fitting.md) and [What a column measures](observation.md).\
"""
# Each window, and the RMSE in people of the fit that the papers show for it.
PAPERS = {
    "2020-04-09:2020-09-05": 49.9,
    "2020-09-06:2021-02-01": 62.4,
    "2021-02-02:2021-07-01": 107.6,
    "2021-07-02:2021-11-30": 59.5,
    "2021-12-01:2022-05-17": 75.5,
}


def launch(arguments, folder):
    """The peak memory of one command, in gigabytes."""
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-m", "jaxepi", *map(str, arguments)]
    process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(command)} failed.")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def run():
    semarang = ["fit", data_file("semarang.csv"), "--observe", "I=POSITIF", "--population", 1650000]
    waves = "--model sir --initial S=rest --fix recovery=0.1 --varying transmission=7 --window 2020-04-09:2022-05-17"
    world = (
        "--region Country/Region --model seir --observe infection:cumulative=cases --loss negative-binomial"
    )
    commands = {
        "`jaxepi --help`": ["--help"],
        "`jaxepi demo`": ["demo"],
        "Semarang, SIQR, five windows": [
            *semarang,
            "--model",
            "siqr",
            *(f"--window={each}" for each in PAPERS),
        ],
        "Semarang, SIQR, `--rolling 90`": [*semarang, "--model", "siqr", "--rolling", 90],
        "Semarang, SIR, changing transmission": [*semarang, *waves.split()],
        "196 countries, SEIR, 60-day windows": [
            "fit",
            data_file("jhu_confirmed.csv"),
            *world.split(),
            "--rolling=60",
            "--step=30",
        ],
    }
    rows, tables = [], []
    for name, arguments in commands.items():
        with tempfile.TemporaryDirectory() as path:
            folder = Path(path)
            whole = arguments if arguments == ["--help"] else [*arguments, "--out", folder, "--overwrite"]
            attempt = functools.partial(launch, whole, folder)
            memory, cold = once(attempt)
            rows.append(
                {
                    "Command": name,
                    "First": duration(cold),
                    "Later": duration(min(once(attempt)[1] for _ in range(3))) if cold < 60 else "",
                    "Peak memory": f"{memory:.2f} GB",
                }
            )
            if arguments[0] == "fit":
                tables.append(pd.read_csv(folder / "fits.csv", keep_default_na=False, na_values=[""]))
    five, rolling, changing, countries = tables

    totals = je.read_cases(data_file("jhu_confirmed.csv"), region="Country/Region")
    totals = totals.set_index(["region", "date"])["cases"]
    ends = [
        totals.reindex(zip(countries["region"], pd.to_datetime(countries[end]), strict=True)).to_numpy()
        for end in ("start", "end")
    ]
    large = countries[ends[1] - ends[0] >= 100]
    enough = rolling[~rolling["status"].isin(["no_data", "too_few_points"])]
    accuracy = [
        {
            "Semarang window": window.replace(":", " to "),
            "The papers' RMSE": theirs,
            "jaxepi's": f"{ours:.1f}",
        }
        for (window, theirs), ours in zip(PAPERS.items(), five["rmse"], strict=True)
    ]
    remarks = [
        f"Of the {len(enough):,} rolling windows with enough data, {(enough['status'] == 'converged').mean():.1%} "
        f"converge. With changing transmission, one fit follows every wave with an RMSE of "
        f"{changing['rmse'][0]:.1f} people. The countries have {len(countries):,} windows; of the {len(large):,} "
        f"with 100 or more cases, {(large['status'] == 'converged').mean():.1%} converge."
    ]
    return Section("Commands", METHOD, [rows, accuracy], remarks)
