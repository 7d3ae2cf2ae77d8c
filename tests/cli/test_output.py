"""Where a command's output goes: its folder, and streams that are full or cannot hold every letter."""

import contextlib
import errno
import io
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from jaxepi.cli import main as entry
from jaxepi.cli.folder_lock import LOCK_FILE, FolderInUse, lock_folder
from jaxepi.cli.invocation import CLEANUP
from jaxepi.cli.main import main
from jaxepi.cli.output import Destination
from jaxepi.core.errors import InputError

SIMULATE = ["simulate", "--model", "sir", "--days", "3"]
HOLD = """import pathlib, sys
from jaxepi.cli.folder_lock import lock_folder
with lock_folder(pathlib.Path(sys.argv[1])):
    print("locked", flush=True)
    sys.stdin.read()"""


@pytest.fixture
def open_folder(tmp_path, monkeypatch):
    """Open a folder as a command does that is still running."""
    monkeypatch.chdir(tmp_path)
    with contextlib.ExitStack() as cleanup:
        CLEANUP.set(cleanup)
        yield lambda **options: Destination(**options).open("track", ["latest.csv"])


def test_commands_at_once_get_a_folder_each_or_are_refused(open_folder):
    Path("jaxepi-track-2").write_text("mine")
    assert [open_folder().path.name for _ in range(2)] == ["jaxepi-track", "jaxepi-track-3"]
    for options in ({"overwrite": True}, {"out": Path("jaxepi-track-3").resolve(), "overwrite": True}):
        with pytest.raises(FolderInUse, match="Another command is writing to"):
            open_folder(**options)


def test_a_folder_is_refused_while_in_use_and_free_after_a_kill(cli, tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", HOLD, tmp_path], **pipes) as other:
        assert other.stdout.readline() == "locked\n"
        run = cli(*SIMULATE, "--out", tmp_path, "--overwrite")
        other.kill()
    assert run.status == 2 and f"Another command is writing to {tmp_path}" in run.err
    assert [path.name for path in tmp_path.iterdir()] == [LOCK_FILE]
    with lock_folder(tmp_path):
        pass
    assert not list(tmp_path.iterdir())


def test_threads_that_come_and_go_never_hold_a_folder_together(tmp_path):
    folder, inside, seen = tmp_path / "deep" / "out", [], []

    def visit(number):
        with contextlib.suppress(FolderInUse), lock_folder(folder):
            inside.append(number)
            folder.stat()  # Lets another thread run.
            seen.append(len(inside))
            inside.remove(number)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(visit, range(500)))
    assert set(seen) == {1}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no flock")
def test_a_file_system_without_locks_can_be_used(open_folder, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", unsupported)
    assert [open_folder().path.name for _ in range(2)] == ["jaxepi-track", "jaxepi-track-2"]


def test_a_full_disk_names_the_file(cli, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    run = cli(*SIMULATE, "--out", tmp_path / "out")
    assert run.status == 2 and "No space left" in run.err and str(tmp_path / "out" / "summary.csv") in run.err
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_standard_output_is_one_error():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "jaxepi", "--version"]
        run = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert run.returncode == 2 and run.stderr.count("\n") == 1 and "standard output" in run.stderr


@pytest.mark.parametrize(
    "arguments",
    [
        ["simulate", "--help"],
        ["control", "--help"],
        ["simulate", "--model", "γ"],
        pytest.param(["analyze", "--model", "sir", "--out", "β"], marks=pytest.mark.slow),
    ],
)
def test_letters_that_a_stream_lacks_are_escaped(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    out, err = (io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True) for _ in range(2))
    monkeypatch.setattr(sys, "stdout", out)
    monkeypatch.setattr(sys, "stderr", err)
    if "γ" in arguments:
        assert main(arguments) == 2 and rb"\u03b3" in err.buffer.getvalue()
    else:
        assert main(arguments) == 0
        assert (b"Usage" if "--help" in arguments else rb"\u03b2") in out.buffer.getvalue()


def test_an_unwritable_cache_gets_one_note(capsys, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "my-cache")
    show = entry._note_printer()
    for name in ("jit_add", "jit_fit_kernel"):
        show(UserWarning(f"Error writing persistent compilation cache entry for '{name}': PermissionError"))
    show(UserWarning("Something else."))
    about_cache, other = capsys.readouterr().err.splitlines()
    assert "my-cache cannot be written to" in about_cache and other == "note: Something else."


def test_the_processes_of_one_run_share_the_folder_of_the_first(open_folder, monkeypatch):
    sent = []

    def gather(arrays):
        sent.append(arrays)
        return sent

    def open_as(process, **options):
        monkeypatch.setattr("jaxepi.backend.processes.process_index", lambda: process)
        return Destination(**options).open("track", [], shared=True).path

    monkeypatch.setattr("jaxepi.backend.processes.from_all_processes", gather)
    taken = open_folder().path
    assert [open_as(0), open_as(1)] == [Path("jaxepi-track-2")] * 2
    sent.clear()
    for process in (0, 1):
        with pytest.raises(InputError, match="Another command"):
            open_as(process, out=taken)
