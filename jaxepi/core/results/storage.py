"""Stored results: a zip of NumPy arrays and one JSON record, never a pickle, written atomically."""

import contextlib
import importlib.metadata
import io
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .writing import atomic

FORMAT_VERSION = 2
_RECORD = "__record__"
_LIBRARIES = ("jaxepi", "jax", "jaxlib", "equinox", "diffrax", "optax", "numpy")


class DamagedFile(InputError):
    """A file's bytes are not those that `save` wrote."""


def save(
    path: str | os.PathLike[str],
    kind: str,
    record: Mapping[str, Any],
    arrays: Mapping[str, Any],
    *,
    overwrite: bool = False,
) -> None:
    """Store `arrays` and `record`. The format version and the libraries' versions join the record."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another path, or pass overwrite=True.")
    versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    text = json.dumps({"versions": versions, **record, "kind": kind, "format_version": FORMAT_VERSION})
    contents = {name: np.asarray(array) for name, array in arrays.items()}
    contents[_RECORD] = np.frombuffer(text.encode(), np.uint8)
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, **contents)
        file.flush()
        os.fsync(file.fileno())


def load(path: str | os.PathLike[str], kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The record and arrays that `save` stored."""
    record = load_record(path, kind)
    with _archive(path) as archive:
        # NumPy reads only as much as an array's header asks for, which can leave its checksum unchecked. And a
        # damaged length in the zip's directory can turn the next entry into a comment.
        if archive.testzip() is not None or any(each.comment for each in archive.infolist()):
            raise zipfile.BadZipFile
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        return record, {name: _read_array(archive, name) for name in names if name != _RECORD}


def load_record(path: str | os.PathLike[str], kind: str) -> dict[str, Any]:
    """The record alone."""
    record, version, stored = _read_record(path)
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than this jaxepi reads. Upgrade jaxepi."
        )
    if stored != kind:
        raise InputError(f"{path} holds {stored!r}, not {kind!r}. Give the {kind}.npz of a run.")
    return record


def kind_of(path: str | os.PathLike[str]) -> str | None:
    """Which kind of result a file holds, or None if that cannot be read. `load` then says why."""
    try:
        return _read_record(path)[2]
    except InputError:
        return None


def _read_record(path: str | os.PathLike[str]) -> tuple[dict[str, Any], int, str]:
    """A file's record, its format version and its kind."""
    with _archive(path) as archive:
        content = io.BytesIO(archive.read(f"{_RECORD}.npy"))  # Reading it whole checks its checksum.
        record = json.loads(np.lib.format.read_array(content, allow_pickle=False).tobytes())
        return record, int(record["format_version"]), record["kind"]


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


@contextlib.contextmanager
def _archive(path: str | os.PathLike[str]) -> Iterator[zipfile.ZipFile]:
    """The file as a zip. Any failure to read it within the block becomes one `InputError`."""
    try:
        file = open(path, "rb")  # noqa: SIM115
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check the path and its permissions."
        ) from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            yield archive
    except MemoryError:
        raise
    except Exception as error:  # Which kind zipfile, its decompressors or NumPy raise depends on the byte.
        raise DamagedFile(
            f"{path} is damaged or was not saved by jaxepi. Give another copy, or compute the result again."
        ) from error
