"""The one compile cache, and compiling for speed on a CPU.

XLA runs each fused operation of a loop as a separate task, which costs more than the arithmetic of a small
model. Marking the loop as a "small call" makes XLA emit it as one function, several times faster. Not every
operation can be emitted so, and compiler options can be given only to the outermost `jit`. So the mark takes
effect only inside `compiled`, which compiles again without it if XLA refuses.

All that is kept from tracing a user's code is kept here, so that `forget_programs` can drop it when that code
comes to read other values.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.backend import register_backend_cache

from .devices import full_products, on_cpu
from .exceptions import warn
from .tracing import all_equations, is_traced, under_transformation

P = ParamSpec("P")
R = TypeVar("R")

MOST_REMEMBERED = 256
_TUNED = jax.make_user_context(False)
_FORGETTERS: list[Callable[[], None]] = []
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Keeps sums and products out of a library that a small call cannot reach.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The older code generator, where XLA still has it, compiles several times faster.
    "xla_cpu_use_fusion_emitters": False,
}
_LIBRARY_CALLS = (
    "sort",
    "top_k",
    "fft",
    "lu",
    "cholesky",
    "qr",
    "geqrf",
    "svd",
    "eig",
    "eigh",
    "triangular_solve",
)


@functools.cache
def _supported_options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""
    if _accepts(_CPU_OPTIONS):
        return dict(_CPU_OPTIONS)
    return {name: value for name, value in _CPU_OPTIONS.items() if _accepts({name: value})}


def _accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def is_tuned() -> bool:
    """Whether what is being traced is the outermost program, and is to be tuned for a CPU."""
    return _TUNED.value


def single_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Emit `function`, a loop over small arrays, as one CPU kernel when it runs inside `compiled`.

    Wrap it around any `vmap` or `grad`, not inside. Keep LAPACK, FFTs, sorts and scatters out of it.
    """

    def marked(*args: P.args, **kwargs: P.kwargs) -> R:
        if not _TUNED.value:
            return function(*args, **kwargs)
        with _TUNED(False):  # Kernels do not nest.
            closed, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
            if obstacle := next(filter(_calls_a_library, all_equations(closed.jaxpr)), None):
                _tell_of_slow_path(
                    f"it uses {obstacle.primitive.name}, which XLA cannot merge into one kernel"
                )
                results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts)
                return cast(R, jax.tree.unflatten(jax.tree.structure(shapes), results))
            inputs = [each for each in closed.consts if _is_input(each)]

            def kernel(inputs: list[Any]) -> list[Any]:
                given = iter(inputs)
                consts = [next(given) if _is_input(each) else _constant(each) for each in closed.consts]
                return _depending_on(inputs, jax.core.eval_jaxpr(closed.jaxpr, consts))

            results: Any = set_xla_metadata(
                jax.jit(kernel)(inputs), xla_cpu_small_call="true", inlineable="false"
            )
        return cast(R, jax.tree.unflatten(jax.tree.structure(shapes), results))

    return marked


def _calls_a_library(equation: Any) -> bool:
    name = equation.primitive.name
    return name.endswith("callback") or name in _LIBRARY_CALLS


@functools.cache
def _tell_of_slow_path(reason: str) -> None:
    """Warn, once for each reason."""
    warn(
        f"This computation runs several times slower than usual, because {reason}. Its results are the same."
    )


def _is_input(value: Any) -> bool:
    return is_traced(value) and value.size > 0


def _constant(value: Any) -> Any:
    return jnp.zeros_like(value) if is_traced(value) else value


def _depending_on(inputs: list[Any], results: list[Any]) -> list[Any]:
    """`results` unchanged, but made to look as if each used every input.

    XLA aborts the process on a small call with an input that it has found to be unused (JAX 0.10).
    """
    raw = [jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x for x in inputs]
    never = sum((jnp.ravel(x)[0] != 0).astype(jnp.int32) for x in raw) == len(raw) + 1
    return [jnp.where(never, jnp.zeros_like(result), result) for result in results]


def signature(tree: Any) -> Hashable:
    """All that tracing can see of a tree: its structure, its arrays' shapes, and its other leaves."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *(leaf.shape if hasattr(leaf, "shape") else (type(leaf), leaf) for leaf in leaves)


def by_shape(function: Callable[P, R]) -> Callable[P, R]:
    """Remember the results of a function that reads only the `signature` of its arguments."""
    known: dict[Hashable, R] = {}
    forget_with_programs(known.clear)

    @functools.wraps(function)
    def remembered(*args: P.args, **kwargs: P.kwargs) -> R:
        key = signature((args, kwargs))
        if (result := known.get(key)) is None:
            if len(known) > MOST_REMEMBERED:
                known.clear()
            result = known[key] = function(*args, **kwargs)
        return result

    return remembered


def forget_with_programs(forget: Callable[[], None]) -> None:
    """Have `forget_programs` empty one more cache that holds models or what was traced from them."""
    _FORGETTERS.append(forget)


def forget_programs() -> None:
    """Drop all that `compiled` and `by_shape` have kept. `jax.clear_caches()` does this too."""
    for forget in _FORGETTERS:
        forget()


class _ProgramCache:
    """Our caches in the form of a `functools.cache`, which is what JAX's list of caches takes."""

    cache_clear = staticmethod(forget_programs)

    def cache_info(self) -> None:
        """JAX asks for statistics only when it is being debugged."""


register_backend_cache(_PROGRAM_CACHE := _ProgramCache(), "jaxepi")  # JAX refers to it weakly.


class Compiled(Generic[P, R]):
    """What `compiled` returns."""

    def __init__(self, function: Callable[P, R], options: Callable[[], dict[str, Any]] | None) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options, self._lock = function, options, threading.Lock()
        self._waiting: list[Callable[[], object]] = []
        self._forget()
        forget_with_programs(self._forget)

    def _forget(self) -> None:
        # JAX keeps its traces under the function's identity, so a new function starts with none.
        def rebuilt(static: Any, arrays: list[Any]) -> R:
            tree, others = static
            leaves = [other if array is None else array for array, other in zip(arrays, others, strict=True)]
            args, kwargs = jax.tree.unflatten(tree, leaves)
            return cast(Any, self._function)(*args, **kwargs)

        rebuilt.__name__ = rebuilt.__qualname__ = self._function.__name__
        self._plain = jax.jit(rebuilt, static_argnums=0)
        self._tuned = functools.cache(
            lambda: jax.jit(rebuilt, static_argnums=0, compiler_options=self._options and self._options())
        )
        self._is_tuned: dict[Hashable, bool] = {}

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        with full_products():
            return self._call(*_split((args, kwargs)))

    def _call(self, static: Any, arrays: list[Any]) -> R:
        if under_transformation(arrays):
            return self._plain(static, arrays)
        key = (static, on_cpu(), tuple((array.shape, array.dtype) for array in arrays if array is not None))
        if (tuned := self._is_tuned.get(key)) is None:
            with self._lock:  # Or each thread would compile its own.
                if (tuned := self._is_tuned.get(key)) is None:
                    tuned = self._is_tuned[key] = self._compile(static, arrays)
        with _TUNED(tuned):
            return (self._tuned() if tuned else self._plain)(static, arrays)

    @contextlib.contextmanager
    def once_traced(self, action: Callable[[], object]) -> Iterator[None]:
        """Within this, do `action` when a tuned program has been traced. XLA then compiles it, and Python is free."""
        self._waiting.append(action)
        try:
            yield
        finally:
            with contextlib.suppress(ValueError):
                self._waiting.remove(action)

    def tuned_program(self, *args: P.args, **kwargs: P.kwargs) -> str:
        """The program that XLA makes of this call when it is tuned, as text."""
        with _TUNED(True):
            return str(self._tuned().lower(*_split((args, kwargs))).compile().as_text())

    def lowered_for(self, sharding: Any, *args: P.args, **kwargs: P.kwargs) -> Any:
        """This call, lowered without tuning for devices that need not be present."""
        static, arrays = _split((args, kwargs))
        shapes = jax.tree.map(
            lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=sharding), arrays
        )
        with full_products():
            return self._plain.lower(static, shapes)

    def _compile(self, static: Any, arrays: list[Any]) -> bool:
        """Compile one call, and say whether the tuned program is the one to run."""
        if self._options is not None and on_cpu():
            try:
                with _TUNED(True):
                    lowered = self._tuned().lower(static, arrays)
                while self._waiting:
                    self._waiting.pop()()
                lowered.compile()
                return True
            except jax.errors.JaxRuntimeError:
                _tell_of_slow_path(f"XLA, as of JAX {jax.__version__}, refuses to merge it into one kernel")
        self._plain.lower(static, arrays).compile()
        return False


def _split(tree: Any) -> tuple[Any, list[Any]]:
    """What is static in a tree, and its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True))
    return (structure, others), arrays


def compiled(function: Callable[P, R], *, optimised: bool = True, large: bool = False) -> Compiled[P, R]:
    """`jit` with arrays traced and all else static, tuned for the CPU when it is the outermost one.

    Args:
        function: It must return arrays only. Threads can run it at the same time, and it compiles once.
        optimised: Whether to optimise the machine code. That does not pay for a program that runs only briefly.
        large: Take XLA's newer code generator, which compiles more slowly but is faster on large arrays.
    """

    def options() -> dict[str, Any]:
        chosen = _supported_options() | ({} if optimised else {"xla_backend_optimization_level": 0})
        if large:
            chosen.pop("xla_cpu_use_fusion_emitters", None)
        return chosen

    return Compiled(function, options)


def compiled_plainly(function: Callable[P, R]) -> Compiled[P, R]:
    """`compiled` with XLA's own settings, for a program that has no small loop to gain from ours."""
    return Compiled(function, None)
