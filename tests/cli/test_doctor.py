import re
import sys

import numpy as np
import pandas as pd
import pytest

from jaxepi.backend import installation
from jaxepi.report import doctor


@pytest.fixture(autouse=True)
def only_the_cpu(monkeypatch):
    monkeypatch.setattr("jaxepi.backend.devices.device_names", lambda: ["cpu"])


def test_a_check_that_fails_is_named_and_a_missing_engine_is_no_failure(cli, monkeypatch, tmp_path):
    def broken():
        raise RuntimeError("no driver")

    checks = [doctor.Check(name, "", broken, 0.01) for name in ("fit", doctor.KERNEL_FIT)]
    monkeypatch.setattr(doctor, "device_checks", lambda _: checks)
    monkeypatch.setattr(doctor, "has_warp", lambda: False)
    run = cli("doctor", "--out", tmp_path)
    assert run.status == 1 and "Do not rely on: fit on cpu." in run.err
    assert "no driver" in run.out and 'extra "kernel"' in run.out
    assert pd.read_csv(tmp_path / "doctor.csv")["status"].tolist() == ["failed", "not installed"]


@pytest.mark.parametrize(
    ("second", "searches", "status"),
    [
        (2.001, False, "ok"),
        (2.1, False, "differs"),
        (1.9, False, "differs"),
        (1.9, True, "ok"),
        (np.nan, True, "differs"),
    ],
)
def test_a_device_must_agree_with_the_first(second, searches, status):
    results = iter([2.0, 2.0, second, second])
    check = doctor.Check("plans", "", lambda: np.array([1.0, next(results)]), 0.01, searches)
    assert [row.status for row in doctor.run_checks([check], ["cpu", "cpu"])] == ["ok", status]


def test_no_device_is_its_own_reference():
    runs = iter([None, np.ones(1), np.ones(1)])
    check = doctor.Check("plans", "", lambda: next(runs) + 0, 0.01)
    assert [row.status for row in doctor.run_checks([check], ["cpu", "cpu:0"])] == ["failed", "unchecked"]


def test_it_runs_where_no_folder_can_be_made(cli, monkeypatch):
    def read_only(*_):
        raise PermissionError(13, "Permission denied", "jaxepi-doctor")

    monkeypatch.setattr("jaxepi.cli.output.Destination.open", read_only)
    monkeypatch.setattr(
        doctor, "device_checks", lambda _: [doctor.Check("fit", "", lambda: np.ones(1), 0.01)]
    )
    run = cli("doctor")
    assert run.status == 0 and "100.0%" in run.out and "doctor.csv will not be written" in run.err


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in for nvidia-smi is a shell script")
def test_it_names_the_plugins_and_the_driver(cli, monkeypatch, tmp_path):
    (program := tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho '580.65, NVIDIA A100, 40960 MiB'\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(installation, "installed_version", lambda name: "0.10.2" if "cuda" in name else None)
    monkeypatch.setattr(
        doctor, "device_checks", lambda _: [doctor.Check("fit", "", lambda: np.ones(1), 0.01)]
    )
    run = cli("doctor", "--out", tmp_path)
    assert run.status == 0 and re.search("two CUDA plugins.*JAX sees no GPU", run.out, re.S)
    row = pd.read_csv(tmp_path / "doctor.csv").iloc[0]
    assert row["plugin"] == "jax-cuda12-plugin 0.10.2, jax-cuda13-plugin 0.10.2" and row["plugin"] in run.out
    assert row["driver"] == "580.65, NVIDIA A100, 40960 MiB" and row["driver"] in run.out


@pytest.mark.parametrize("options", [("--windows", 0), ("--windows", 10**9), ("--device", "npu")])
def test_bad_options_are_refused(cli, tmp_path, options):
    assert cli("doctor", *options, "--out", tmp_path).status == 2
