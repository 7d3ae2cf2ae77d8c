"""The command being run: its command line, for the record in a report, and what to release when it ends."""

import shlex
from contextlib import ExitStack
from contextvars import ContextVar

ARGUMENTS: ContextVar[list[str]] = ContextVar("arguments")
CLEANUP: ContextVar[ExitStack] = ContextVar("cleanup")


def command_line() -> str:
    """The running command, quoted so that it can be pasted into a shell."""
    return shlex.join(["jaxepi", *ARGUMENTS.get([])])
