"""Compiling and launching a generated kernel through NVIDIA Warp, on a CUDA device or on the CPU."""

# Warp reads a kernel's types from annotations that are made at run time.
# pyright: reportInvalidTypeForm=false

import contextlib
import importlib.util
import itertools
import math
import re
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .program import TILE, Unsupported
from .translate import Translator, flat, kind_of, shaped

# Few threads to a block, so that a small batch still spreads over the GPU's multiprocessors.
_BLOCK = 64
OLDEST_WARP = (1, 20)
_COMPILING = threading.RLock()


def has_warp() -> bool:
    return importlib.util.find_spec("warp") is not None


@contextlib.contextmanager
def _failure_of_warp(action: str) -> Iterator[None]:
    """Raise any error as `Unsupported`, on which a fit goes on with JAX. Warp raises plain exceptions of every kind."""
    try:
        yield
    except Unsupported:
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise Unsupported(f"Warp could not {action} ({cause})") from error


@contextlib.contextmanager
def _warp(action: str) -> Iterator[Any]:
    """Warp, for one thread at a time, and without its greeting and its line for each kernel."""
    with _COMPILING, _failure_of_warp(action):
        warp: Any = importlib.import_module("warp")
        if tuple(map(int, re.findall(r"\d+", warp.__version__)[:2])) < OLDEST_WARP:
            needed = ".".join(map(str, OLDEST_WARP))
            raise Unsupported(f"it needs warp-lang {needed} or later, and {warp.__version__} is installed")
        level, warp.config.log_level = warp.config.log_level, max(warp.config.log_level, warp.LOG_WARNING)
        try:
            warp.init()
            yield warp
        finally:
            warp.config.log_level = level


class Kernel:
    """`function(shared, problem)` for many problems in one launch. Both are trees, and it returns one of arrays.

    It is built from one example of each, and serves all with the same shapes and the same leaves other than
    arrays. Every number travels as a float of JAX's present precision.

    Raises:
        Unsupported: If the function needs something that has no translation, or if Warp fails in any way.
    """

    def __init__(self, function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, problem: PyTree) -> None:
        arrays, static = eqx.partition(shared, eqx.is_array)
        closed, self._results = jax.make_jaxpr(
            lambda arrays, problem: function(eqx.combine(arrays, static), problem), return_shape=True
        )(arrays, problem)
        self._real, program, inputs = jax.dtypes.canonicalize_dtype(float), Translator(), []
        count = len(jax.tree.leaves(arrays))
        for read, avals in (
            ("shared.data[{}]", closed.in_avals[:count]),
            (f"own[{TILE} * {{}}]", closed.in_avals[count:]),
        ):
            kinds = [kind_of(aval) for aval in avals for _ in range(aval.size)]  # pyright: ignore[reportAttributeAccessIssue]
            inputs += shaped(
                [program.input(f"(({kind}){read})", kind, k) for k, kind in enumerate(kinds)], avals
            )
        with np.errstate(all="ignore"):
            results = flat(program.run(closed, *inputs))
        body, kept = program.source(results)
        self._widths = {
            "own": sum(np.size(leaf) for leaf in jax.tree.leaves(problem)),
            "out": len(results),
            "work": kept,
        }
        self.source = "\n".join(
            [
                '#ifdef __clang__\n#pragma clang diagnostic ignored "-Weverything"\n#endif',
                f"typedef {'double' if self._real == np.float64 else 'float'} real;",
                *(
                    f"real* {name} = {name}s.data + (size_t)(i / {TILE}) * {TILE * width} + i % {TILE};"
                    for name, width in self._widths.items()
                ),
                body,
            ]
        )
        with _warp("build it") as warp:
            self._kernel = _as_warp_kernel(warp, self.source, self._real)
        self._loaded: dict[Any, Any] = {}

    @property
    def working_bytes(self) -> int:
        """The memory in which each thread keeps what its outermost loop carries."""
        return self._widths["work"] * self._real.itemsize

    def load(self, device: Any) -> Any:
        """Compile it for a JAX device, and give Warp's name for that."""
        if device not in self._loaded:
            with _warp("compile it") as warp:
                if device.platform != "cpu" and not (device.platform == "gpu" and warp.is_cuda_available()):
                    raise Unsupported(f"Warp cannot use this GPU ({device.device_kind})")
                own = warp.get_device(
                    "cpu" if device.platform == "cpu" else f"cuda:{device.local_hardware_id}"
                )
                warp.load_module(self._kernel.module, device=own, block_dim=_BLOCK if own.is_cuda else 1)
                self._loaded[device] = own
        return self._loaded[device]

    def __call__(self, shared: PyTree, problems: PyTree, device: Any) -> PyTree:
        """The results, as NumPy arrays. They and `problems` have the problems on their first axis."""
        warp: Any = importlib.import_module("warp")
        where, leaves = self.load(device), jax.tree.leaves(problems)
        count, tiles = len(leaves[0]), math.ceil(len(leaves[0]) / TILE)
        common = np.concatenate(
            [np.ravel(each) for each in (*jax.tree.leaves(shared), np.zeros(1)) if eqx.is_array(each)]
        )
        own = np.zeros((tiles * TILE, self._widths["own"]), self._real)
        own[:count] = np.hstack([np.reshape(leaf, (count, -1)) for leaf in leaves])
        given = (common.astype(self._real), own.reshape(tiles, TILE, -1).swapaxes(1, 2).ravel())
        with _failure_of_warp("run it"):
            arrays = [warp.array(each, device=where) for each in given]
            arrays += [
                warp.empty(tiles * TILE * self._widths[name], dtype=arrays[0].dtype, device=where)
                for name in ("out", "work")
            ]
            warp.launch(self._kernel, dim=count, inputs=arrays, device=where, block_dim=_BLOCK)
            found = arrays[2].numpy()
        found = found.reshape(tiles, -1, TILE).swapaxes(1, 2).reshape(tiles * TILE, -1)[:count]
        likes, tree = jax.tree.flatten(self._results)
        parts = np.split(found, list(itertools.accumulate(like.size for like in likes[:-1])), axis=1)
        return tree.unflatten(
            part.reshape(count, *like.shape).astype(like.dtype)
            for part, like in zip(parts, likes, strict=True)
        )

    def to_ptx(self, folder: Path, architecture: int = 80) -> Path:
        """Compile it for a GPU, which need not be present. 80 is the A100."""
        with _warp("compile it") as warp:
            warp.compile_aot_module(self._kernel.module, arch=architecture, module_dir=folder, use_ptx=True)
        return next(folder.glob("*.ptx"))


def _as_warp_kernel(warp: Any, source: str, real: Any) -> Any:
    reals: Any = warp.array(dtype=warp.float64 if real == np.float64 else warp.float32)

    @warp.func_native(source)
    def one_problem(shared: reals, owns: reals, outs: reals, works: reals, i: int): ...  # noqa: ANN202

    @warp.kernel(module="unique", enable_backward=False)
    def every_problem(shared: reals, owns: reals, outs: reals, works: reals):  # noqa: ANN202
        one_problem(shared, owns, outs, works, warp.tid())

    return every_problem
