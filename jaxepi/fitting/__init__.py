"""Fitting a model to many windows of data, and saying what the fits determine."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
