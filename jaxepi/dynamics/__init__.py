"""A model as an ODE, a Markov chain, a fractional system and a reaction-diffusion system."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
