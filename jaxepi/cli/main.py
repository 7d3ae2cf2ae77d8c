"""The entry point: the list of commands, and errors as exit statuses."""

import atexit
import contextlib
import gc
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

from .. import __version__
from ..core.errors import InputError, JaxepiError, JaxepiWarning
from ..core.results.writing import NO_ROOM, write_error
from .cache import drop_if_damaged, silence_font_cache, unwritable_note, use_cache
from .commands import (
    analyze,
    backtest,
    control,
    data,
    demo,
    diseases,
    doctor,
    filter,
    fit,
    forecast,
    papers,
    simulate,
    track,
)
from .invocation import ARGUMENTS, CLEANUP
from .options.groups import expand_groups

app = typer.Typer(
    help="Fit, analyse, control and forecast epidemic models. Start with: jaxepi demo",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
for module in (
    demo,
    data,
    diseases,
    fit,
    filter,
    simulate,
    analyze,
    control,
    track,
    forecast,
    backtest,
    papers,
    doctor,
):
    app.command(module.__name__.rpartition(".")[2])(expand_groups(module.command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxepi {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """The options that come before a command."""


def _tune_process() -> None:
    """Settings that suit a short process of our own, and that a library has no right to make."""
    use_cache()
    silence_font_cache()
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # Only a profiler reads these.
    # Importing and tracing make millions of objects that live on, and the collector would keep visiting them.
    gc.set_threshold(2_000_000)
    atexit.register(gc.freeze)


def _escape_unencodable_text() -> None:
    """Print a letter that the output's encoding lacks as an escape. Windows redirects output as cp1252, for one."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _note_printer() -> Callable[..., None]:
    """A `warnings.showwarning` that prints notes. JAX warns of its cache for every program, and one note is enough."""
    cache_notes: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        cache_note = unwritable_note(str(message))
        if drop_if_damaged(str(message)) or cache_note in cache_notes:
            return
        if cache_note:
            cache_notes.add(cache_note)
        print(f"note: {cache_note or message}", file=sys.stderr)

    return show


def _run(arguments: list[str]) -> int:
    """The command's status. Its output is flushed here, where a failure to write it can still be reported."""
    status = 0
    with contextlib.ExitStack() as cleanup:
        CLEANUP.set(cleanup)
        try:
            app(args=arguments, prog_name="jaxepi")
        except SystemExit as stop:
            status = int(stop.code or 0)
    print(end="", flush=True)
    return status


def _discard_output() -> None:
    """Python would otherwise try the failed write again at exit, and print a second error."""
    if sys.stdout is not None and sys.stdout is sys.__stdout__:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0 when done, 1 for no usable result and 2 for bad input."""
    if arguments is None:
        _tune_process()
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    ARGUMENTS.set(arguments)
    _escape_unencodable_text()
    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxepiWarning)
        warnings.showwarning = _note_printer()
        try:
            return _run(arguments)
        except BrokenPipeError:  # The reader has seen enough, as `head` does.
            _discard_output()
            return 1
        except (JaxepiError, OSError) as error:
            # Every file that is written names itself in its errors, which leaves the standard output.
            if isinstance(error, OSError) and error.errno in NO_ROOM and error.filename is None:
                _discard_output()
                error = write_error(error, "standard output")
            print(f"error: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError | OSError) else 1
