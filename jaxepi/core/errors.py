"""Errors and warnings, and the refusal of a name that is not known."""

import difflib
from collections.abc import Iterable

from ..backend.exceptions import InputError as InputError
from ..backend.exceptions import JaxepiError as JaxepiError
from ..backend.exceptions import JaxepiWarning as JaxepiWarning
from ..backend.exceptions import SolveError as SolveError
from ..backend.exceptions import warn as warn


class UnknownName(InputError, KeyError, AttributeError):
    """A failed look-up. It is also what `hasattr` and `Mapping.get` expect from one."""

    def __str__(self) -> str:
        return str(self.args[0])


class DamagedBlockWarning(JaxepiWarning):
    """A checkpoint's block could not be read. No result lists this among its cautions, so never silence it."""


def unknown_name(kind: str, name: object, known: Iterable[object], where: str = "") -> UnknownName:
    """The error for a name that is not among `known`, suggesting the nearest one."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    message = f"Unknown {kind} {name!r}{f' in {where}' if where else ''}."
    if nearest:
        message += f" Did you mean {folded[nearest[0]]!r}?"
    if not names:
        return UnknownName(f"{message} There are none to choose from.")
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return UnknownName(f"{message} Choose from: {', '.join(names[:20])}{more}.")


def require_names(kind: str, names: Iterable[object], known: Iterable[object], where: str = "") -> None:
    """Raise `unknown_name` for the first of `names` that is not among `known`."""
    known = list(known)
    for name in names:
        if name not in known:
            raise unknown_name(kind, name, known, where)
