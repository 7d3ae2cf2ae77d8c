"""The errors and warnings that jaxepi raises on purpose."""


class JaxepiError(Exception):
    """Base of the errors that jaxepi raises on purpose."""


class InputError(JaxepiError, ValueError):
    """A model, file or argument is wrong. The message names the cause and the fix."""


class SolveError(JaxepiError, RuntimeError):
    """The input was valid, but the computation gave no usable result."""


class JaxepiWarning(UserWarning):
    """Something the user should know about a result, such as a repair to the data."""
