"""The initial states that the command falls back on: those of the papers, where a model is from one."""

from ..core.model import Model
from .host_vector import HostVector
from .seihrd import SEIHRD
from .seir import SEIR
from .seqird import SEQIRD
from .siqr import SIQR
from .sir import SIR
from .sirs import SIRS
from .two_strain import TwoStrain

USUAL_STARTS: dict[type[Model], dict[str, float]] = {
    SIR: {"S": 49630471, "I": 29117, "R": 272187},
    SEIR: {"S": 99990, "I": 10},
    SIQR: {"S": 4, "I": 3},
    SEQIRD: {"S": 21887966, "E": 5624, "Q": 3919, "I": 482116, "R": 446167, "D": 32032},
    SIRS: {"S": 99990, "I": 10},
    SEIHRD: {"S": 99990, "I": 10},
    TwoStrain: {"S": 99899, "I1": 100, "I2": 1},
    HostVector: {"S": 99990, "I": 10, "Sv": 200000},
}
