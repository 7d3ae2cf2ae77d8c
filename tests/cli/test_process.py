"""What the command and the import do to their process: the cache of programs, and the precision."""

import os
import subprocess
import sys

import pandas as pd
import pytest

import jaxepi as je
from jaxepi.cli.cache import trim


def run(*arguments, **settings):
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith("JAX_")
    } | settings
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, check=True
    )


def test_the_cache_keeps_the_programs_last_used(tmp_path):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(b"x" * 100)
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    trim(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "middle-cache", "notes.txt"}


@pytest.mark.slow
def test_a_damaged_program_is_replaced(tmp_path):
    command = [
        "-m",
        "jaxepi",
        "simulate",
        "--model",
        "sirs",
        "--order",
        "0.9",
        "--days",
        "5",
        "--out",
        tmp_path / "out",
        "--overwrite",
    ]
    first = run(*command, XDG_CACHE_HOME=str(tmp_path))
    entry = max((tmp_path / "jaxepi").glob("*-cache"), key=lambda path: path.stat().st_size)
    entry.write_bytes(b"damaged")
    second = run(*command, XDG_CACHE_HOME=str(tmp_path))
    assert (second.stdout, second.stderr) == (first.stdout, first.stderr)
    assert entry.stat().st_size > 1000


@pytest.mark.parametrize(
    ("program", "settings", "wide"),
    [
        ("import jax\nif not jax: jax.config.update('jax_enable_x64', False)\nimport jaxepi", {}, True),
        ("import jax, jaxepi", {"JAX_ENABLE_X64": "0"}, False),
        ("import jaxepi, jax; jax.config.update('jax_enable_x64', False); jaxepi.models.SIR()", {}, False),
    ],
)
def test_float64_is_the_default_unless_it_is_turned_off(program, settings, wide):
    assert run("-c", f"{program}; print(jax.config.jax_enable_x64)", **settings).stdout.strip() == str(wide)


@pytest.mark.slow
def test_a_fit_compiles_each_program_once_and_a_second_run_traces_none(tmp_path):
    """The first window has no data, so the threads that compile ahead have nothing to fit."""
    cases = je.examples.boarding_school()
    first, last = cases["date"].iloc[[0, -1]]
    earlier = pd.DataFrame({"date": pd.date_range(end=first, periods=15)[:-1]})
    pd.concat([earlier, cases]).to_csv(file := tmp_path / "school.csv", index=False)
    windows = [(earlier["date"].iloc[0], earlier["date"].iloc[-1]), (first, last)]
    arguments = ["fit", str(file), "--model=sir", "--observe=I=in_bed", "--population=763", "--overwrite"]
    arguments += ["--starts=16"]
    arguments += [f"--out={tmp_path / 'out'}", *(f"--window={a:%Y-%m-%d}:{b:%Y-%m-%d}" for a, b in windows)]
    script = "import sys; from jaxepi.cli.main import main; print(main(), 'diffrax' in sys.modules)"
    cold, later = (run("-c", script, *arguments, XDG_CACHE_HOME=str(tmp_path)) for _ in range(2))
    assert cold.stdout.endswith("0 True\n") and later.stdout == cold.stdout.replace("0 True\n", "0 False\n")
    assert cold.stderr == later.stderr and "encountered" not in cold.stderr
    for program in ("fit_kernel", "linearisation_kernel", "_rescaled"):
        assert len(list((tmp_path / "jaxepi").glob(f"jit_{program}-*-cache"))) == 1
