"""Turning on JAX's float64 when jaxepi is imported, unless the user chose otherwise."""

import dis
import itertools
import os
import sys


def default_to_float64() -> None:
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" not in sys.modules:
        # JAX reads this when it is first imported. Importing it here would cost `jaxepi --help` most of a second.
        os.environ["JAX_ENABLE_X64"] = "1"
    elif not _turned_off_by_an_importer():
        sys.modules["jax"].config.update("jax_enable_x64", True)


def _turned_off_by_an_importer() -> bool:
    """Whether code that is importing jaxepi has come past `jax.config.update("jax_enable_x64", False)`.

    False is JAX's default too, and JAX keeps no record of having been told. So the importers' code is read.
    """
    frame = sys._getframe(1)
    while frame := frame.f_back:
        if "jax_enable_x64" in frame.f_code.co_consts:
            done = [each.argval for each in dis.get_instructions(frame.f_code) if each.offset < frame.f_lasti]
            if ("jax_enable_x64", False) in itertools.pairwise(done):
                return True
    return False
