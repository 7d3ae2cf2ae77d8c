"""The catalogue. Each is an ordinary `Model`, which a user's own can equal."""

from .age import AgeSEIR
from .seir import SEIR
from .seqird import SEQIRD
from .siqr import SIQR
from .sir import SIR

__all__ = ["SEIR", "SEQIRD", "SIQR", "SIR", "AgeSEIR"]
