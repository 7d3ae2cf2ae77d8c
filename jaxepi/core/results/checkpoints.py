"""Finished blocks on disk, so that a long batch can go on after it is stopped."""

import dataclasses
import hashlib
import json
import re
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...backend.batching import Arrays
from ...backend.processes import process_count
from ..equations import has_events, outputs_at, shapes, vector_field
from ..errors import DamagedBlockWarning, InputError, warn
from ..model import Model
from ..state import State
from ..time.schedules import counting_from
from . import storage

# A block's file is process<number>-<digest of the run>-<random>.npz. Earlier releases left out the digest.
_BLOCK_NAME = re.compile(r"process(?P<process>\d+)-(?:(?P<run>[0-9a-f]+)-)?[0-9a-f]+\.npz")


def digest(*parts: Any) -> str:
    """The SHA-256 of some arrays and texts."""
    total = hashlib.sha256()
    for part in map(np.asarray, parts):
        total.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
    return total.hexdigest()


def program_digest(function: Callable[[], Any]) -> str:
    """Functions cannot be compared, but the arithmetic that they trace to can."""
    closed = jax.make_jaxpr(function)()
    return digest(re.sub(r"0x[0-9a-f]+", "", str(closed)), *closed.consts)


def model_digest(model: Model, x: State) -> str:
    """A digest of a model's equations and values."""
    t = jnp.zeros(())
    with counting_from(0.0):
        # A function of its own, since JAX would otherwise reuse the trace of an earlier call.
        def field(model: Model, t: Any, x: State) -> State:
            return vector_field(model, t, x)

        field.__name__ = vector_field.__name__
        programs = [program_digest(lambda: eqx.filter_jit(field)(model, jnp.zeros(()), x))]
        if has_events(model, x) or shapes(model, x).outputs:
            programs.append(program_digest(lambda: (dict(model.at(t).flows(t, x)), outputs_at(model, t, x))))
    return digest(*programs, *(leaf for leaf in jax.tree.leaves(model) if not callable(leaf)))


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A folder of blocks. Each process writes files of its own, so they may share the folder or not.

    Attributes:
        identity: All that the results depend on, by the names that a refusal will use.
    """

    folder: Path
    identity: dict[str, Any]
    process: int

    def clear(self, overwrite: bool) -> None:
        """Make way for a new run, if the user allows it."""
        for path in saved_blocks(self.folder, self.process if process_count() > 1 else None):
            if not overwrite:
                raise InputError(
                    f"{self.folder} holds the blocks of an earlier run. Go on with resume=True (--resume), or "
                    "discard them with overwrite=True (--overwrite)."
                )
            path.unlink()

    def require_same_run(self) -> None:
        """Refuse the blocks of a run with other data or settings."""
        for path in saved_blocks(self.folder):
            try:
                stored = storage.load_record(path, "block")["identity"]
            except storage.DamagedFile:
                self._require_same_digest(path)
                continue
            if changed := [
                key for key in self.identity | stored if stored.get(key) != self.identity.get(key)
            ]:
                raise InputError(
                    f"Cannot resume from {self.folder}: the {', '.join(changed)} changed since it was written. "
                    "Repeat the same request, or start afresh in another folder."
                )

    def _require_same_digest(self, path: Path) -> None:
        """A damaged block's name still tells whether it is of this run."""
        name = _BLOCK_NAME.fullmatch(path.name)
        if name and name["run"] not in (None, self._run_digest()):
            raise InputError(
                f"Cannot resume from {self.folder}: {path.name} is damaged, and was written for other data or "
                "settings. Repeat the same request, or start afresh in another folder."
            )

    def _run_digest(self) -> str:
        return digest(json.dumps(self.identity, sort_keys=True))[:12]

    def finished(self) -> Iterator[tuple[np.ndarray, Arrays]]:
        """The items already done, with their results."""
        for path in saved_blocks(self.folder):
            try:
                arrays = storage.load(path, "block")[1]
            except storage.DamagedFile:
                warn(
                    f"{path} is damaged, so any work that only it held is done again. It can be deleted.",
                    DamagedBlockWarning,
                )
            else:
                yield arrays.pop("which"), arrays

    def write(self, which: np.ndarray, results: Arrays) -> None:
        path = self.folder / f"process{self.process}-{self._run_digest()}-{uuid.uuid4().hex}.npz"
        storage.save(path, "block", {"identity": self.identity}, {"which": which, **results})


def saved_blocks(folder: Path, process: int | None = None) -> list[Path]:
    """The files that one process, or any, has written to a checkpoint folder."""
    names = {path: _BLOCK_NAME.fullmatch(path.name) for path in folder.glob("process*.npz")}
    return sorted(path for path, name in names.items() if name and process in (None, int(name["process"])))
