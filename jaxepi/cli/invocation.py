"""The command line being run, for the record in a report."""

import shlex
from contextvars import ContextVar

ARGUMENTS: ContextVar[list[str]] = ContextVar("arguments")


def command_line() -> str:
    """The running command, quoted so that it can be pasted into a shell."""
    return shlex.join(["jaxepi", *ARGUMENTS.get([])])
