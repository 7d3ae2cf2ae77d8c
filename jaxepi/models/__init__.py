"""The catalogue. Each is an ordinary `Model`, which a user's own can equal."""

from .age import AgeSEIR
from .host_vector import HostVector
from .seihrd import SEIHRD
from .seir import SEIR
from .seqird import SEQIRD
from .siqr import SIQR
from .sir import SIR
from .sirs import SIRS
from .two_strain import TwoStrain

__all__ = ["SEIHRD", "SEIR", "SEQIRD", "SIQR", "SIR", "SIRS", "AgeSEIR", "HostVector", "TwoStrain"]
