"""The model as a continuous-time Markov chain, in which each flow moves one person at a time."""

import math
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ...backend.compiling import compiled, single_kernel
from ...backend.devices import on_cpu, require_memory
from ...backend.placement import job
from ...backend.tracing import under_transformation
from ...core.arrays import is_traced, require_count, require_positive
from ...core.equations import structure
from ...core.errors import InputError, warn
from ...core.model import Model
from ...core.outbreak import Outbreak, require_ode
from ...core.results.checkpoints import digest
from ...core.results.trajectory import described, outputs_along, require_solved
from ...core.running import Running, refuse_running, runner_for
from ...core.state import State
from ...core.time.clock import changes_smoothly
from ...core.time.jumps import jump_times
from ..closures import with_closures_as_leaves
from ..simulation_request import SimulationRequest
from .march import LANES, Models, march
from .methods import MOST_WINDOWS, MOVES, Method, chain_digest, checked_method
from .paths import Paths


@job
def simulate_stochastic(
    model: Model | Outbreak,
    initial: Any = None,
    times: Any = None,
    *,
    seed: int | None = None,
    key: PRNGKeyArray | None = None,
    paths: int = 1000,
    method: Method = "gillespie",
    step: float = 0.1,
    max_steps: int = 1_000_000,
    **running: Unpack[Running],
) -> Paths:
    """Draw paths of the model's Markov chain. This works under `jit` and `vmap`.

    Args:
        model: The model, or an `Outbreak`, whose state is rounded to whole people. Each flow's rate is the rate
            of its event. If the outbreak holds many draws, the paths start from each in turn.
        initial: The whole numbers of people at `times[0]`. A compartment left out is 0.
        times: The increasing times, in days, or the dates, at which to report. Only these are kept.
        seed: Chooses the paths: 0 by default. With the same seed, more paths extend fewer.
        key: A JAX random key in place of `seed`, for use under a transformation.
        paths: How many paths to draw.
        method: `"gillespie"` draws every event, exactly. `"tau"` leaps over many, for millions of people.
            `"euler"` takes Euler-binomial steps. Noise moves many people at once, so with it `"gillespie"` leaps too.
        step: The longest leap or step, in days. With `"gillespie"` it matters only where rates change smoothly in
            time: they are held at their midpoint value for this long. `Piecewise` schedules are exact.
        max_steps: The events or leaps allowed to a path. One that needs more is NaN from then on and false
            in the result's `ok`, and there is a warning.
        **running: Where the batch runs, as in `fit`.
    """
    many = model if isinstance(model, Outbreak) and model.draws is not None else None
    request, key = SimulationRequest.of(many.draw(0) if many else model, initial, times), _as_key(key, seed)
    require_ode(request.outbreak, "The Markov chain")
    x, times = request.outbreak.state, request.times
    if isinstance(model, Outbreak):
        x = jax.tree.map(jnp.round, x)
    model = with_closures_as_leaves(request.outbreak.model)
    draws = many and eqx.filter((many.model, jax.tree.map(jnp.round, many.state)), eqx.is_array)
    how = checked_method(method, model, x)
    paths, max_steps = require_count(paths, "paths"), require_count(max_steps, "max_steps")
    step = require_positive(step, "step")
    _require_head_counts(x)
    windows = 0 if is_traced(times) else np.ptp(np.asarray(times)) / step
    if windows > MOST_WINDOWS and (how != "gillespie" or changes_smoothly(model, x)):
        raise InputError(f"A step of {step:g} cuts the times into over {MOST_WINDOWS:,} pieces. Lengthen it.")
    size = sum(each.size for each in (*x.values(), *(flow.rate for flow in structure(model, x).values())))
    require_memory(
        max(paths, LANES) * len(times) * size,
        f"{paths:,} paths of {size:,} compartments and flows at {len(times):,} times",
        "Ask for fewer paths or fewer times.",
    )

    def draw(blocks: np.ndarray, _: Any = None) -> Any:
        return _blocks(
            model, x, draws, times, key, blocks, how, np.asarray(step), np.asarray(float(max_steps))
        )

    def identity() -> dict[str, Any]:
        start = {
            "model": chain_digest(model, x),
            "state": digest(*jax.tree.leaves(draws or x)),
            "times": digest(times),
        }
        settings = {"paths": paths, "method": how, "step": step, "max_steps": max_steps}
        return start | settings | {"seed": digest(jax.random.key_data(key))}

    blocks = np.arange(math.ceil(paths / LANES))
    if under_transformation((model, x, draws, times, key)):
        refuse_running(running)
        drawn = draw(blocks)
    else:
        runner = runner_for(running, identity, paths * sum(each.size for each in x.values()))
        at_once = 1 if runner.devices[0].platform == "cpu" else math.ceil(len(blocks) / runner.workers)
        drawn = runner.in_blocks(draw, blocks, at_once)
    states, flows, outputs, finished, sound = jax.tree.map(
        lambda values: jax.device_put(values.reshape(len(blocks) * LANES, *values.shape[2:])[:paths]), drawn
    )
    require_solved(
        sound,
        f"A rate of {type(model).__name__} became negative, infinite or NaN, so it is no Markov chain. Check "
        "for a division by zero, and write a flow that runs both ways as two flows.",
    )
    if not is_traced(finished) and not np.all(finished):
        warn(
            f"{np.sum(~np.asarray(finished)):,} of {paths:,} paths needed more than {max_steps:,} "
            f"{'events' if how == 'gillespie' else 'leaps'}, and are NaN from there on. Raise max_steps"
            + ("." if how != "gillespie" else ', or use the method "tau" for a large population.')
        )
    return request.reported(
        Paths(times, states, flows, finished & sound, outputs=outputs, **described(model, x))
    )


def _as_key(key: Any, seed: Any) -> PRNGKeyArray:
    if key is None:
        return jax.random.key(require_count(0 if seed is None else seed, "seed", 0))
    if seed is not None:
        raise InputError("Give either seed or key, not both.")
    if eqx.is_array(key):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
    raise InputError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")


def _require_head_counts(x: State) -> None:
    for name, people in x.items():
        if is_traced(people):
            continue
        people = np.asarray(people)
        parts = people[people != np.round(people)]
        if parts.size:
            raise InputError(
                f"The initial {name} is {parts[0]:.12g}, but a Markov chain counts whole people. Round it."
            )
        if (people >= 2 / np.finfo(people.dtype).eps).any():
            raise InputError(
                f"The initial {name} is too large to count one by one in {people.dtype}. Use fewer people"
                + (", or leave JAX_ENABLE_X64 unset." if people.dtype == np.float32 else ".")
            )


@compiled
def _blocks(
    model: Model,
    x: State,
    draws: Any,
    times: Any,
    key: Any,
    blocks: Any,
    method: str,
    step: Any,
    allowance: Any,
) -> Any:
    """What `march` gives for the numbered blocks, with the blocks and their paths on the first two axes.

    `draws` holds the arrays of many models and states, for the paths to take in turn, or is None.
    """
    window = step if method != "gillespie" or changes_smoothly(model, x) else jnp.inf

    def build(own: Any) -> Model:
        return model if own is None else eqx.combine(own, model)

    if draws is None:
        own, starts = (
            None,
            jax.tree.map(lambda each: jnp.broadcast_to(each, (len(blocks), LANES, *each.shape)), x),
        )
        jumps = jnp.tile(jump_times(model, x), (len(blocks), 1))
    else:
        paths = LANES * blocks[:, None] + np.arange(LANES)
        own, starts = jax.tree.map(lambda each: each[paths % len(each)], draws)
        jumps = jax.vmap(jax.vmap(lambda own, _: jump_times(build(own), x)))(own, paths).reshape(
            len(blocks), -1
        )

    def block(given: Any) -> Any:
        number, jumps, (own, start) = given
        models, own_key = Models(build, own), jax.random.fold_in(key, number)
        return march(MOVES[method], models, start, times, jumps, window, allowance, own_key)

    # On a CPU one block at a time stays in the cache.
    given = blocks, jumps, jax.tree.map(lambda each: jnp.moveaxis(each, 1, -1), (own, starts))
    drawn = single_kernel(jax.lax.map)(block, given) if on_cpu() else jax.vmap(block)(given)
    states, flows, finished, sound = jax.tree.map(lambda values: jnp.moveaxis(values, -1, 1), drawn)
    # A traced start could not be checked beforehand.
    whole = jnp.stack([jnp.all((people >= 0) & (people % 1 == 0)) for people in starts.values()]).all()
    states, flows = jax.tree.map(lambda values: jnp.where(whole, values, jnp.nan), (states, flows))
    outputs = jax.vmap(jax.vmap(lambda own, path: outputs_along(build(own), times, path)))(own, states)
    return states, flows, outputs, finished, sound & whole
