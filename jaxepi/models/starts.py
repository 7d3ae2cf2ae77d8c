"""The initial states that the papers use, which the command falls back on."""

from ..core.model import Model
from .seir import SEIR
from .seqird import SEQIRD
from .siqr import SIQR
from .sir import SIR

USUAL_STARTS: dict[type[Model], dict[str, float]] = {
    SIR: {"S": 49630471, "I": 29117, "R": 272187},
    SEIR: {"S": 99990, "I": 10},
    SIQR: {"S": 4, "I": 3},
    SEQIRD: {"S": 21887966, "E": 5624, "Q": 3919, "I": 482116, "R": 446167, "D": 32032},
}
