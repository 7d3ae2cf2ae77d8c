"""Finished blocks on disk, so that a long fit can go on after it is stopped."""

import dataclasses
import hashlib
import json
import re
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from ...core.results import storage
from ...core.equations import vector_field
from ...core.errors import InputError
from ...optimize.loop import Evaluation, begin, proceed
from .blocks import Arrays
from .solve import MARQUARDT
from ..study import Study

_FILES = "process*.npz"


def digest(*parts: Any) -> str:
    """The SHA-256 of some arrays and texts."""
    total = hashlib.sha256()
    for part in map(np.asarray, parts):
        total.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
    return total.hexdigest()


def data_digest(study: Study) -> str:
    panel = study.panel
    return digest(json.dumps([panel.regions, panel.columns]), panel.dates, panel.values, panel.population)


def _program_digest(function: Callable[[], Any]) -> str:
    """Functions cannot be compared, but the arithmetic that they trace to can."""
    closed = jax.make_jaxpr(function)()
    return digest(re.sub(r"0x[0-9a-f]+", "", str(closed)), *closed.consts)


def _identity(
    study: Study, optimizer: optax.GradientTransformation, settings: Mapping[str, Any]
) -> dict[str, Any]:
    def first_step() -> Any:
        point = jnp.zeros(2)
        found = Evaluation(jnp.zeros(()), point, jnp.eye(2))
        return proceed(optimizer, begin(optimizer, point), found, lambda _: found, point, point, 0.0, 1)

    problem = study.problem
    return {
        "data": data_digest(study),
        "windows": digest(study.region, study.first, study.last),
        "model": digest(
            _program_digest(
                lambda: eqx.filter_jit(vector_field)(problem.model, jnp.zeros(()), problem.initial)
            ),
            *jax.tree.leaves(problem.model),
        ),
        **settings,
        "optimizer": "default" if optimizer is MARQUARDT else _program_digest(first_step),
    }


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A folder of blocks. Each process writes files of its own, so they may share the folder or not."""

    folder: Path
    identity: dict[str, Any]
    process: int

    @classmethod
    def open(
        cls,
        folder: Path,
        study: Study,
        optimizer: optax.GradientTransformation,
        settings: Mapping[str, Any],
        process: int,
    ) -> "Checkpoint":
        return cls(folder, json.loads(json.dumps(_identity(study, optimizer, settings))), process)

    def clear(self, overwrite: bool) -> None:
        """Make way for a new fit, if the user allows it."""
        for path in saved_blocks(self.folder, self.process if jax.process_count() > 1 else None):
            if not overwrite:
                raise InputError(
                    f"{self.folder} holds the blocks of an earlier fit. Go on with resume=True, or discard "
                    "them with overwrite=True."
                )
            path.unlink()

    def finished(self) -> Iterator[tuple[np.ndarray, Arrays]]:
        """The windows already fitted, with their results. Blocks of another fit are refused."""
        for path in sorted(self.folder.glob(_FILES)):
            record, arrays = storage.load(path, "block")
            changed = [key for key, value in self.identity.items() if record["identity"].get(key) != value]
            if changed:
                raise InputError(
                    f"Cannot resume from {self.folder}: the {', '.join(changed)} changed since it was written. "
                    "Repeat the same request, or start afresh in another folder."
                )
            yield arrays.pop("which"), arrays

    def write(self, which: np.ndarray, results: Arrays) -> None:
        path = self.folder / f"process{self.process}-{uuid.uuid4().hex}.npz"
        storage.save(path, "block", {"identity": self.identity}, {"which": which, **results})


def saved_blocks(folder: Path, process: int | None = None) -> list[Path]:
    """The files that one process, or any, has written to a checkpoint folder."""
    return sorted(folder.glob(_FILES if process is None else f"process{process}-*.npz"))
