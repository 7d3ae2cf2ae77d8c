"""Differentiable epidemic modelling on JAX. The public names are listed in `__init__.pyi`."""

import os
import sys

import lazy_loader

# Float64 is on unless the user chose. JAX reads the variable when it is first imported, and
# importing it here would cost `jaxepi --help` most of a second.
if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
