"""Running a jaxpr on NumPy arrays whose entries are the scalars of a `ScalarProgram`, which writes that program."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from ..tracing import all_equations
from .program import Node, Unsupported
from .scalars import PYTHON_TYPES, TEMPLATES, Scalars

# A loop of at most this many rounds is written out, so that its indices are known and its arrays can be registers.
_WRITTEN_OUT = 24
_LARGEST_ARRAY = 100_000
_KINDS = {"f": "real", "i": "int", "u": "int", "b": "bool"}
_SAME_AS = {"add_any": "add", "lt_to": "lt", "le_to": "le", "eq_to": "eq"}
_COMBINED_BY = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_OF_NOTHING = {"add": 0, "mul": 1, "max": -math.inf, "min": math.inf, "and": True, "or": False}
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")


def _broadcast(x: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _pad(x: Any, value: Any, *, padding_config: Any) -> Any:
    for axis, (low, high, between) in enumerate(padding_config):
        places = low + (between + 1) * np.arange(size := x.shape[axis])
        length = low + high + size + between * max(size - 1, 0)
        inside, x = (places >= 0) & (places < length), np.moveaxis(x, axis, 0)
        padded = np.full((length, *x.shape[1:]), value[()], object)
        padded[places[inside]] = x[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


# The operations that only move entries about. Each takes the operands and the parameters.
_MOVES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("copy", "stop_gradient", "name"), lambda x, **_: x),
    **dict.fromkeys(("device_put", "optimization_barrier"), lambda *xs, **_: xs),
    "broadcast_in_dim": _broadcast,
    "pad": _pad,
    "reshape": lambda x, **p: (x.transpose(p["dimensions"]) if p["dimensions"] else x).reshape(
        p["new_sizes"]
    ),
    "squeeze": lambda x, **p: x.squeeze(tuple(p["dimensions"])),
    "transpose": lambda x, **p: x.transpose(p["permutation"]),
    "rev": lambda x, **p: np.flip(x, p["dimensions"]),
    "tile": lambda x, **p: np.tile(x, p["reps"]),
    "concatenate": lambda *xs, **p: np.concatenate(xs, p["dimension"]),
    "stack": lambda *xs, **p: np.stack(xs, p["axis"]),
    "unstack": lambda x, **p: list(np.moveaxis(x, p["axis"], 0)),
    "split": lambda x, **p: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "slice": lambda x, **p: x[
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x.ndim))
    ],
    "iota": lambda **p: np.indices(p["shape"], p["dtype"])[p["dimension"]],
}


def kind_of(aval: Any) -> str:
    """The C type of an array's entries."""
    if (kind := _KINDS.get(getattr(aval.dtype, "kind", ""))) is None:
        raise Unsupported(f"the kernel lacks numbers of the type {aval.dtype}")
    return kind


def _entries(value: Any) -> Any:
    return np.asarray(value).astype(object, copy=False)


def _each(function: Callable[..., Any], *arrays: Any) -> Any:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def flat(arrays: Sequence[Any]) -> list[Any]:
    return [entry for array in arrays for entry in array.flat]


def shaped(entries: Sequence[Any], likes: Sequence[Any]) -> list[Any]:
    """The reverse of `flat`."""
    rest = iter(entries)
    return [np.fromiter(rest, object, like.size).reshape(like.shape) for like in likes]


class Translator(Scalars):
    """A program that is written by running jaxprs. A method named for a JAX primitive translates it."""

    def run(self, closed: Any, *arguments: Any) -> list[Any]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.constvars, map(_entries, getattr(closed, "consts", ())), strict=True))
        known |= zip(jaxpr.invars, arguments, strict=True)

        def read(var: Any) -> Any:
            return _entries(np.asarray(var.val, var.aval.dtype)) if isinstance(var, Literal) else known[var]  # pyright: ignore[reportAttributeAccessIssue]

        for equation in jaxpr.eqns:
            if any(var.aval.size > _LARGEST_ARRAY for var in equation.outvars):
                raise Unsupported("the model is too large for one thread")
            if equation.outvars:
                found = self._equation(equation, [read(var) for var in equation.invars])
                results = found if equation.primitive.multiple_results else [found]
                known |= zip(equation.outvars, map(_entries, results), strict=True)
        return [read(var) for var in jaxpr.outvars]

    def _equation(self, equation: Any, operands: list[Any]) -> Any:
        called: str = equation.primitive.name
        name, params = _SAME_AS.get(called, called), equation.params
        kind = kind_of(equation.outvars[0].aval)
        if name == "round" and params["rounding_method"] == jax.lax.RoundingMethod.AWAY_FROM_ZERO:
            return _each(functools.partial(self.value, "::round({0})", kind), *operands)
        if name in TEMPLATES:
            return _each(functools.partial(self.apply, name, kind), *operands)
        if name in _MOVES:
            return _MOVES[name](*operands, **params)
        if name in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], *operands)
        if name.startswith("reduce_") and name[7:] in _COMBINED_BY:
            return self._reduced(_COMBINED_BY[name[7:]], kind, operands[0], params["axes"])
        if name.startswith("cum") and name[3:] in _COMBINED_BY:
            combine = np.frompyfunc(functools.partial(self.apply, _COMBINED_BY[name[3:]], kind), 2, 1)
            turned = (params["axis"],) if params["reverse"] else ()
            return np.flip(combine.accumulate(np.flip(operands[0], turned), params["axis"]), turned)
        if method := getattr(self, f"jax_{name.replace('-', '_')}", None):
            return method(equation, kind, *operands, **params)
        lacking = [np.full(var.aval.shape, self.lacking(name, kind), object) for var in equation.outvars]
        return lacking if equation.primitive.multiple_results else lacking[0]

    def jax_call_hi_primitive(self, equation: Any, _: str, *operands: Any, **params: Any) -> Any:
        """From JAX 0.12, a function such as `searchsorted` is one operation, which can expand into plain ones."""
        expand = functools.partial(equation.primitive.to_lojax, **params)
        shapes = (jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in equation.invars)
        return self.run(jax.make_jaxpr(expand)(*shapes), *operands)

    # Arithmetic

    def _reduced(self, name: str, kind: str, x: Any, axes: Any) -> Any:
        combine = np.frompyfunc(functools.partial(self.apply, name, kind), 2, 1)
        x = np.moveaxis(x, axes, range(len(axes)))
        x = x.reshape(math.prod(x.shape[: len(axes)]), *x.shape[len(axes) :])
        return combine.reduce(x) if len(x) else np.full(x.shape[1:], self.converted(kind, _OF_NOTHING[name]))

    def jax_convert_element_type(self, _: Any, kind: str, x: Any, **__: Any) -> Any:
        return _each(functools.partial(self.converted, kind), x)

    def jax_select_n(self, _: Any, kind: str, which: Any, *cases: Any) -> Any:
        def one(which: Any, *cases: Any) -> Any:
            if isinstance(which, Node) and which.kind == "bool":
                return self.where(kind, which, cases[1], cases[0])
            return self.pick(kind, which, cases)

        return _each(one, which, *cases)

    def jax_clamp(self, _: Any, kind: str, low: Any, x: Any, high: Any) -> Any:
        return _each(lambda a, x, b: self.apply("min", kind, self.apply("max", kind, x, a), b), low, x, high)

    def jax_integer_pow(self, _: Any, kind: str, x: Any, *, y: int) -> Any:
        power = self._reduced("mul", kind, np.broadcast_to(x, (abs(y), *x.shape)), (0,))
        return power if y >= 0 else _each(functools.partial(self.apply, "div", kind, 1.0), power)

    def jax_dot_general(self, equation: Any, kind: str, a: Any, b: Any, **params: Any) -> Any:
        def arranged(x: Any, summed: Any, batch: Any) -> Any:
            """As (batch, free, summed)."""
            groups = (batch, [axis for axis in range(x.ndim) if axis not in (*summed, *batch)], summed)
            sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
            return x.transpose(list(itertools.chain(*groups))).reshape(sizes)

        a, b = map(arranged, (a, b), *params["dimension_numbers"])
        products = _each(functools.partial(self.apply, "mul", kind), a[:, :, None], b[:, None])
        return self._reduced("add", kind, products, (3,)).reshape(equation.outvars[0].aval.shape)

    def jax_argmax(self, equation: Any, _: str, x: Any, *, axes: Any, **__: Any) -> Any:
        kind, beats = kind_of(equation.invars[0].aval), "gt" if equation.primitive.name == "argmax" else "lt"
        (best, *others), place = np.moveaxis(x, axes[0], 0), np.zeros(equation.outvars[0].aval.shape, object)
        for k, other in enumerate(others, 1):
            better = _each(functools.partial(self.apply, beats, "bool"), other, best)
            best = _each(functools.partial(self.where, kind), better, other, best)
            place = _each(functools.partial(self.where, "int"), better, k, place)
        return place

    jax_argmin = jax_argmax

    # Indexing

    def _window(self, kind: str, x: Any, starts: Sequence[Any], sizes: Sequence[int]) -> Any:
        """The block of `x` from `starts`, which are moved back as far as it takes for the block to fit."""
        for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
            room, x = x.shape[axis] - size, np.moveaxis(x, axis, -1)
            first, block = self.clamped(start, room), np.empty((*x.shape[:-1], size), object)
            for *others, k in np.ndindex(block.shape):
                block[*others, k] = self.pick(kind, first, x[*others, k : k + room + 1])
            x = np.moveaxis(block, -1, axis)
        return x

    def _gathered(self, kind: str, x: Any, indices: Any, numbers: Any, sizes: Any, fill: Any) -> Any:
        """XLA's gather. With a `fill` other than None, that stands for the blocks that do not fit."""
        kept, collapsed, indexed, own_batch, their_batch = numbers
        shape = [size for axis, size in enumerate(sizes) if axis not in (*collapsed, *own_batch)]
        found = np.empty((*indices.shape[:-1], *shape), object)
        for place in np.ndindex(indices.shape[:-1]):
            starts = dict(zip(indexed, indices[place], strict=True))
            starts |= {own: place[theirs] for own, theirs in zip(own_batch, their_batch, strict=True)}
            block = self._window(kind, x, [starts.get(axis, 0) for axis in range(x.ndim)], sizes)
            for axis in indexed if fill is not None else ():
                fits = self.apply(
                    "eq", "bool", starts[axis], self.clamped(starts[axis], x.shape[axis] - sizes[axis])
                )
                block = _each(functools.partial(self.where, kind, fits), block, fill)
            found[*place, ...] = block.reshape(shape)
        return np.moveaxis(found, range(indices.ndim - 1, found.ndim), kept)

    def _written(self, kind: str, x: Any, places: Any, updates: Any, name: str | None = None) -> Any:
        """`x` with updates put at, or combined with what is at, some of its flat places. -1 is no place."""
        entries = list(x.flat)
        for place, update in zip(places.flat, updates.flat, strict=True):
            for k in range(x.size) if isinstance(place, Node) else [place] * (place >= 0):
                new = self.apply(name, kind, entries[k], update) if name else update
                entries[k] = self.where(kind, self.apply("eq", "bool", place, k), new, entries[k])
        return shaped(entries, [x])[0]

    def jax_dynamic_slice(self, _: Any, kind: str, x: Any, *starts: Any, slice_sizes: Any) -> Any:
        return self._window(kind, x, flat(starts), slice_sizes)

    def jax_dynamic_update_slice(self, _: Any, kind: str, x: Any, update: Any, *starts: Any) -> Any:
        places = _entries(np.arange(x.size).reshape(x.shape))
        return self._written(kind, x, self._window("int", places, flat(starts), update.shape), update)

    def jax_gather(self, _: Any, kind: str, x: Any, indices: Any, **params: Any) -> Any:
        fills = params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
        fill = PYTHON_TYPES[kind](params["fill_value"] or 0) if fills else None
        return self._gathered(kind, x, indices, params["dimension_numbers"], params["slice_sizes"], fill)

    def jax_scatter(self, equation: Any, kind: str, x: Any, indices: Any, updates: Any, **params: Any) -> Any:
        # A scatter writes to the places that the gather with the same dimension numbers reads.
        kept, collapsed, _, own_batch, _ = numbers = params["dimension_numbers"]
        widths = iter(updates.shape[axis] for axis in kept)
        sizes = [1 if axis in (*collapsed, *own_batch) else next(widths) for axis in range(x.ndim)]
        fill = None if params["mode"] == jax.lax.GatherScatterMode.CLIP else -1
        every = _entries(np.arange(x.size).reshape(x.shape))
        places = self._gathered("int", every, indices, numbers, sizes, fill)
        return self._written(kind, x, places, updates, equation.primitive.name[len("scatter-") :])

    jax_scatter_add = jax_scatter_mul = jax_scatter_max = jax_scatter_min = jax_scatter

    # Loops and branches

    def _while(self, firsts: list[Any], kinds: list[str], condition: Any, body: Any) -> list[Any]:
        """`ScalarProgram.loop` over arrays."""
        lasts = self.loop(
            flat(firsts),
            [kind for kind, first in zip(kinds, firsts, strict=True) for _ in range(first.size)],
            lambda entries: condition(*shaped(entries, firsts)),
            lambda entries: flat(body(*shaped(entries, firsts))),
        )
        return shaped(lasts, firsts)

    def jax_while(self, equation: Any, _: str, *operands: Any, **params: Any) -> Any:
        split, first = params["cond_nconsts"], len(operands) - len(equation.outvars)

        def condition(*carried: Any) -> Any:
            if (test := self.run(params["cond_jaxpr"], *operands[:split], *carried)[0]).size > 1:
                raise Unsupported("the kernel lacks while loops under vmap")
            return test.flat[0]

        body = functools.partial(self.run, params["body_jaxpr"], *operands[split:first])
        return self._while(
            list(operands[first:]), [kind_of(var.aval) for var in equation.outvars], condition, body
        )

    def jax_scan(self, equation: Any, _: str, *operands: Any, jaxpr: Any, length: int, **params: Any) -> Any:
        # What is scanned over, and what is stacked, has one axis more outside the loop than in it.
        count = sum(
            var.aval.ndim == each.ndim for var, each in zip(equation.outvars, jaxpr.out_avals, strict=True)
        )
        end = sum(outer.ndim == each.ndim for outer, each in zip(operands, jaxpr.in_avals, strict=True))
        carried, kinds = list(operands[end - count : end]), list(map(kind_of, jaxpr.in_avals))

        def body(k: Any, *carried: Any) -> list[Any]:
            row = self.apply("sub", "int", length - 1, k) if params["reverse"] else k
            rows = (
                self._window(kind, x, [row] + [0] * (x.ndim - 1), (1, *x.shape[1:]))[0, ...]
                for kind, x in zip(kinds[end:], operands[end:], strict=True)
            )
            return self.run(jaxpr, *operands[: end - count], *carried, *rows)

        short = length <= _WRITTEN_OUT and all(
            each.primitive.name != "while" for each in all_equations(jaxpr)
        )
        if not short and count == len(equation.outvars):
            return self._while(
                [_entries(0), *carried],
                ["int", *kinds[end - count : end]],
                lambda k, *_: self.apply("lt", "bool", k[()], length),
                lambda k, *carried: [_entries(self.apply("add", "int", k[()], 1)), *body(k[()], *carried)],
            )[1:]
        stacks = [np.empty(var.aval.shape, object) for var in equation.outvars[count:]]
        for k in range(length):
            carried = (found := body(k, *carried))[:count]
            for stack, row in zip(stacks, found[count:], strict=True):
                stack[length - 1 - k if params["reverse"] else k, ...] = row
        return [*carried, *stacks]

    def jax_cond(self, equation: Any, _: str, which: Any, *operands: Any, branches: Any, **__: Any) -> Any:
        # Every branch runs, as under vmap. The threads of a warp would wait for each other anyway.
        cases = zip(equation.outvars, *(self.run(branch, *operands) for branch in branches), strict=True)
        return [self.jax_select_n(equation, kind_of(var.aval), which, *each) for var, *each in cases]

    def jax_custom_linear_solve(
        self, _: Any, __: str, *operands: Any, const_lengths: Any, jaxprs: Any
    ) -> Any:
        first = const_lengths.matvec + const_lengths.vecmat
        return self.run(
            jaxprs.solve, *operands[first : first + const_lengths.solve], *operands[sum(const_lengths) :]
        )
