"""The errors and warnings that jaxepi raises on purpose."""

import inspect
import warnings


class JaxepiError(Exception):
    """Base of the errors that jaxepi raises on purpose."""


class InputError(JaxepiError, ValueError):
    """A model, file or argument is wrong. The message names the cause and the fix."""


class SolveError(JaxepiError, RuntimeError):
    """The input was valid, but the computation gave no usable result."""


class JaxepiWarning(UserWarning):
    """Something the user should know about a result, such as a repair to the data."""


def warn(message: str, category: type[JaxepiWarning] = JaxepiWarning) -> None:
    """Give a warning at the line of the user's code that called jaxepi."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxepi."):
        if frame.f_back.f_globals.get("__name__") == "concurrent.futures.thread":
            break  # A worker thread has no frame of the user's.
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
