"""What every result has: `status`, `to_frame()`, `findings()`, `plot()`, `save` and `load`."""

import importlib
import os
import re
from typing import TYPE_CHECKING, Any, Self

from ...backend.placement import JobMethods
from ..errors import InputError
from ..model import Model
from . import storage
from .encoding import Arrays, IncompleteFile, decode, encode, rebuilt, stored_fields
from .stored_names import stored_name

if TYPE_CHECKING:
    import pandas as pd


class Result(JobMethods):
    """A result. Each has a `status`, in a word or in one for each member of a batch."""

    __slots__ = ()

    def to_frame(self) -> "pd.DataFrame":
        """The result as a table."""
        raise NotImplementedError

    def findings(self) -> list[str]:
        """What the result shows, in a few plain sentences."""
        raise NotImplementedError

    def cautions(self) -> list[str]:
        """What to bear in mind before acting on it."""
        return []

    def plot(self, *names: Any, ax: Any = None, **options: Any) -> Any:
        """Draw the result's main plot, and return its Matplotlib axes. For many regions that is their overview.

        Args:
            *names: What to draw in place of the usual, such as a compartment or an observed column.
            ax: The axes to draw on.
            **options: Those of the result's function in `jaxepi.report`, such as `region`.
        """
        return _drawing().plot(self, *names, ax=ax, **options)

    def _repr_html_(self) -> str | None:
        return _drawing().as_html(self)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Store the result as an `.npz` file. An existing file is refused. No code is stored."""
        arrays: Arrays = {}
        record = self._record() | {"contents": {n: encode(v, arrays) for n, v in self._contents().items()}}
        storage.save(path, self._file_kind(), record, arrays, overwrite=overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: Model | None = None) -> Self:
        """What `save` or a command stored.

        Args:
            path: The file.
            model: Code is never stored. So for a model of your own, or one with a function as a schedule,
                pass the model that was used. Without it the tables and findings can still be read.
        """
        record, arrays = storage.load(path, cls._file_kind())
        try:
            trees = record.pop("contents") if record["format_version"] > 1 else cls._upgraded(record, arrays)
            return cls._from_contents(
                {name: decode(each, arrays, model) for name, each in trees.items()}, record
            )
        except InputError:
            raise
        except (IncompleteFile, KeyError, TypeError, IndexError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"{path} lacks part of a {cls._file_kind()}: {cause}. Open it with the version of jaxepi that "
                "wrote it, or compute it again."
            ) from None

    @classmethod
    def _file_kind(cls) -> str:
        """The `kind` in the file's record: the stored name in snake case."""
        return re.sub("(?<=.)([A-Z])", r"_\1", stored_name(cls)).lower()

    def _record(self) -> dict[str, Any]:
        """Plain JSON values for the top of the file's record."""
        return {}

    def _contents(self) -> dict[str, Any]:
        return stored_fields(self)

    @classmethod
    def _from_contents(cls, contents: dict[str, Any], record: dict[str, Any]) -> Self:
        return rebuilt(cls, contents)

    @classmethod
    def _upgraded(cls, record: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
        """The encoded contents of a file of format version 1, in which only fits and plans were stored."""
        raise KeyError("contents")


def _drawing() -> Any:
    """The one call from a lower folder to a higher. Matplotlib is not imported until something is drawn."""
    return importlib.import_module("jaxepi.report.results")
