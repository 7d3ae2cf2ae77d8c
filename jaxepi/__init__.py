"""Differentiable epidemic modelling on JAX. The public names are listed in `__init__.pyi`."""

import lazy_loader

from .backend.precision import default_to_float64 as _default_to_float64

_default_to_float64()

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
