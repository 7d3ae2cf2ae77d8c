"""Turning on JAX's float64 when jaxepi is imported, unless `JAX_ENABLE_X64` says otherwise."""

import os
import sys


def default_to_float64() -> None:
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        # JAX reads this when it is first imported. Importing it here would cost `jaxepi --help` most of a second.
        os.environ["JAX_ENABLE_X64"] = "1"
