"""Compiling for speed on a CPU.

XLA runs each fused operation of a loop as a separate task, which costs more than the arithmetic of a small
model. Marking the loop as a "small call" makes XLA emit it as one function, several times faster. Not every
operation can be emitted so, and compiler options can be given only to the outermost `jit`. So the mark takes
effect only inside `compiled`, which compiles again without it if XLA refuses.
"""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from ..core.arrays import is_traced

P = ParamSpec("P")
R = TypeVar("R")

_TUNED = jax.make_user_context(False)
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Keeps sums and products out of a library that a small call cannot reach.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The older code generator, where XLA still has it, compiles several times faster.
    "xla_cpu_use_fusion_emitters": False,
}


@functools.cache
def _supported_options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
            known[name] = value
    return known


def single_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Emit `function`, a loop over small arrays, as one CPU kernel when it runs inside `compiled`.

    Wrap it around any `vmap` or `grad`, not inside. Keep LAPACK, FFTs, sorts and scatters out of it.
    """

    def marked(*args: P.args, **kwargs: P.kwargs) -> R:
        if not _TUNED.value:
            return function(*args, **kwargs)
        with _TUNED(False):  # Kernels do not nest.
            closed, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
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


def compiled(function: Callable[P, R], *, hasty: bool = False, large: bool = False) -> Callable[P, R]:
    """`jit` with arrays traced and all else static, tuned for the CPU when it is the outermost one.

    `function` must return arrays only. Threads can run it at the same time, and it compiles once.
    `hasty` skips the optimisation of the machine code, for a program that takes longer to compile than to run.
    `large` takes XLA's newer code generator, which compiles more slowly but is faster on large arrays.
    """

    @functools.wraps(function)
    def rebuilt(static: Any, arrays: list[Any]) -> R:
        tree, others = static
        leaves = [other if array is None else array for array, other in zip(arrays, others, strict=True)]
        args, kwargs = jax.tree.unflatten(tree, leaves)
        return cast(Any, function)(*args, **kwargs)

    del rebuilt.__wrapped__  # `jit` must see this signature, not the wrapped one.
    plain = jax.jit(rebuilt, static_argnums=0)
    accepted: dict[int, bool] = {}
    lock = threading.Lock()

    @functools.cache
    def tuned() -> Any:
        effort = {"xla_backend_optimization_level": 0} if hasty else {}
        options = _supported_options() | effort
        if large:
            options.pop("xla_cpu_use_fusion_emitters", None)
        return jax.jit(rebuilt, static_argnums=0, compiler_options=options)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        leaves, tree = jax.tree.flatten((args, kwargs))
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        static = (
            tree,
            tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True)),
        )
        # Under an outer `jit` even a constant is traced.
        if is_traced((arrays, jax.device_put(0))) or jax.default_backend() != "cpu":
            return plain(static, arrays)
        key = hash((static, tuple((array.shape, array.dtype) for array in arrays if array is not None)))
        if key not in accepted:
            with lock:
                if key not in accepted:
                    try:
                        with _TUNED(True):
                            tuned().lower(static, arrays).compile()
                        accepted[key] = True
                    except jax.errors.JaxRuntimeError:
                        accepted[key] = False
        with _TUNED(accepted[key]):
            return (tuned() if accepted[key] else plain)(static, arrays)

    return call
