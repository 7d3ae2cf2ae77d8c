"""What the command and the import do to their process: the cache of programs, and the precision."""

import os
import subprocess
import sys

import pytest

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
    ("before", "wide"), [("pass", True), ("jax.config.update('jax_enable_x64', False)", False)]
)
def test_an_explicit_precision_is_kept(before, wide):
    assert run(
        "-c", f"import jax; {before}; import jaxepi; print(jax.config.jax_enable_x64)"
    ).stdout.strip() == str(wide)
