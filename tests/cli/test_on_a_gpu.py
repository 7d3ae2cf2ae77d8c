"""Every command as a user starts it, with its cache, on a machine whose default backend is CUDA."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.cli.main import app

pytestmark = pytest.mark.slow
PRETEND = Path(__file__).parents[1] / "pretend_gpu.py"
SCHOOL = "school.csv --model sir --observe I=in_bed --population 763 --initial S=rest --set fatality=0"
COUNTS = "counts.csv --observe new --disease covid-19"
COMMANDS = {
    "demo": "",
    "data": "school.csv",
    "diseases": "",
    "fit": SCHOOL,
    "filter": f"{SCHOOL} --initial I=3 --set transmission=1.7 --set recovery=0.45 --particles 200",
    "simulate": "--model sir --days 20",
    "analyze": "--model sir --samples 50",
    "control": "--model sir --controls vaccination=0:0.05 --horizon 28 --every 7",
    "track": COUNTS,
    "forecast": COUNTS,
    "backtest": f"{COUNTS} --horizons 7",
    "papers": "fractional",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gpu")
    je.examples.boarding_school().to_csv(folder / "school.csv", index=False)
    new = np.random.default_rng(0).poisson(200 * np.exp(0.01 * np.arange(84)))
    pd.DataFrame({"date": pd.date_range("2021-01-04", periods=84), "new": new}).to_csv(
        folder / "counts.csv", index=False
    )
    return folder


@pytest.fixture
def start(folder, tmp_path):
    """Starts a command on two pretend GPUs. What that returns waits for it, and gives what each device was used for."""

    def start(line, name="log"):
        log = tmp_path / f"{name}.json"
        writes = line.split()[0] not in ("data", "diseases")
        command = [
            sys.executable,
            PRETEND,
            "2",
            log,
            *line.split(),
            *["--out", tmp_path / "out", "--overwrite"] * writes,
        ]
        settings = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
        settings["XDG_CACHE_HOME"] = str(folder / "cache")
        process = subprocess.Popen(
            command, cwd=folder, env=settings, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )

        def finish():
            try:
                output = process.communicate(timeout=900)[0].decode()
            finally:
                process.kill()
            assert process.returncode == 0, output
            return json.loads(log.read_text())

        return finish

    return start


def test_every_command_is_covered_and_each_that_computes_takes_a_device(cli):
    names = {each.name for each in app.registered_commands}
    assert names == {*COMMANDS, "doctor"}
    for name in names - {"data", "diseases"}:
        assert "--device" in cli(name, "--help").out


@pytest.mark.parametrize("name", COMMANDS)
def test_a_small_command_touches_no_gpu(start, name):
    uses = start(f"{name} {COMMANDS[name]}")()
    assert set(uses) == (set() if name in ("data", "diseases") else {"cpu"}), uses


def test_kept_traces_and_programs_serve_the_next_fit(start, folder, tmp_path):
    tables = []
    for _ in range(2):
        assert set(start(f"fit {SCHOOL} --device cpu")()) == {"cpu"}
        tables.append(pd.read_csv(tmp_path / "out" / "fits.csv"))
    assert list(folder.glob("cache/jaxepi/trace_fit_kernel*")) and tables[0].equals(tables[1])


@pytest.mark.parametrize("name", ["fit", "simulate", "control", "track"])
def test_a_named_gpu_gets_the_whole_command(start, name):
    uses = start(f"{name} {COMMANDS[name]} --device gpu:1")()
    assert set(uses) == {"gpu:1"}, uses


def test_processes_on_one_machine_take_a_gpu_each(start, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2"
    pair = [start(f"fit {SCHOOL} --rolling 13 --device gpu {cluster} --process-id {k}", k) for k in range(2)]
    for number, finish in enumerate(pair):
        uses = finish()
        assert set(uses) - {"cpu"} == {f"gpu:{number}"} and "fit_kernel" in uses[f"gpu:{number}"]
    assert pd.read_csv(tmp_path / "out" / "fits.csv")["status"].tolist() == ["converged"] * 2


def test_doctor_checks_and_times_everything_on_the_cpu_and_a_gpu(start, tmp_path):
    pytest.importorskip("warp")
    uses = start("doctor --windows 20 --device gpu:1")()
    table = pd.read_csv(tmp_path / "out" / "doctor.csv")
    checks = ["fit", "fit, kernel", "plans", "Kalman filter", "fractional sum", "stencil"]
    assert table[["device", "check"]].to_numpy().tolist() == [
        [d, c] for d in ("cpu", "gpu:1") for c in checks
    ]
    assert (table["status"] == "ok").all() and (table["warm_seconds"] > 0).all()
    assert set(uses) == {"cpu", "gpu:1"}
    assert {"fit_kernel", "check_kernel", "solve_rounds", "_estimates", "_simulate"} <= set(uses["gpu:1"])
