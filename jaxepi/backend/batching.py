"""The one batch runner: independent items, in blocks of one shape, on every core, device and process."""

import collections
import dataclasses
import itertools
import math
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Int, PyTree

from .devices import AS_GPU, Device, describe, local_devices, workers
from .placement import block_on
from .processes import from_all_processes, process_count, process_index

B = TypeVar("B")
R = TypeVar("R")
Arrays = dict[str, np.ndarray]
Items = Int[np.ndarray, " items"]
Progress = Callable[[int, int], None]


class Store(Protocol):
    """Where finished blocks are kept, so that a stopped job can go on."""

    def finished(self) -> Iterator[tuple[Items, Arrays]]: ...

    def write(self, which: Items, results: Arrays) -> None: ...


def _on_host(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf


def with_callers_settings(function: Callable[..., R], device: Device) -> Callable[..., R]:
    """`function`, to be run on `device` by another thread. JAX's settings belong to a thread, so they are handed on."""
    wide, as_gpu = jax.config.jax_enable_x64, AS_GPU.value  # pyright: ignore[reportAttributeAccessIssue]

    def run(*arguments: Any) -> R:
        with jax.enable_x64(wide), AS_GPU(as_gpu), block_on(device):
            return function(*arguments)

    return run


def take(tree: PyTree, index: Any) -> PyTree:
    """The same items of the first axis of every array."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _padded(function: Callable[..., PyTree], arrays: PyTree, which: Items, width: int) -> PyTree:
    """`function(block, count)` on some items, with the last repeated so that every call has one shape."""
    block = take(arrays, which[np.minimum(np.arange(width), len(which) - 1)])
    return take(jax.device_get(function(block, np.int32(len(which)))), slice(len(which)))


def _runs(items: Items, most: int) -> list[Items]:
    return [items[first : first + most] for first in range(0, len(items), most)]


def in_blocks(function: Callable[..., PyTree], arrays: PyTree, width: int) -> PyTree:
    """`Runner.in_blocks` in this thread alone, for work that is itself one block of a batch."""
    blocks = _runs(np.arange(len(jax.tree.leaves(arrays)[0])), width)
    parts = [_padded(function, arrays, which, width) for which in blocks]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


@dataclasses.dataclass(frozen=True)
class Runner:
    """Where a batch runs, who is told of its progress, and where its blocks are kept.

    Use it outside any JAX transformation. By default it takes the devices on which the caller computes, so a batch
    within a block stays on that block's device.
    """

    devices: list[Device] = dataclasses.field(default_factory=local_devices)
    distributed: bool = False
    progress: Progress | None = None
    store: Store | None = None
    resume: bool = False

    @property
    def workers(self) -> int:
        """How many blocks run at once in this process."""
        return workers(self.devices)

    def describe(self) -> str:
        """Where it runs, in a few words."""
        processes = process_count() if self.distributed else 1
        return describe(self.devices) + (f" in each of {processes} processes" if processes > 1 else "")

    def map(self, function: Callable[[B], R], blocks: Iterable[B]) -> Iterator[R]:
        """`function` of each block on the local devices, in order, with its arrays as NumPy arrays.

        A block takes whichever device is free, so a GPU has one at a time. Only a few blocks are taken ahead of the
        one being waited for, so memory stays bounded.
        """
        count, free = self.workers, queue.SimpleQueue[Callable[[B], R]]()
        for device in itertools.islice(itertools.cycle(self.devices), count):
            free.put(with_callers_settings(lambda block: jax.tree.map(_on_host, function(block)), device))

        def run(block: B) -> R:
            run_on_device = free.get()
            try:
                return run_on_device(block)
            finally:
                free.put(run_on_device)

        pending: collections.deque[Future[R]] = collections.deque()
        pool = ThreadPoolExecutor(count)
        try:
            for block in blocks:
                pending.append(pool.submit(run, block))
                if len(pending) > 2 * count:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def blocks(
        self, work: Callable[[Items], Arrays], count: int, most: int, *, mixed: bool = False
    ) -> Iterator[tuple[Items, Arrays]]:
        """The numbers of each block's items with `work` of them, until all `count` are done, in any order.

        Blocks come from the store, from this process and from the others.

        Args:
            work: Gives named arrays for the items with the given numbers.
            count: How many items there are.
            most: The most items in a block.
            mixed: Deal the items out like cards into equal blocks. That evens out the work where neighbours
                are alike in difficulty.
        """
        process, processes = (process_index(), process_count()) if self.distributed else (0, 1)
        waiting = np.arange(count) % processes == process
        total, mine = int(waiting.sum()), []

        def finish(which: Items, results: Arrays) -> tuple[Items, Arrays]:
            waiting[which] = False
            if processes > 1:
                mine.append({"which": which, **results})
            return which, results

        def work_and_keep(which: Items) -> Arrays:
            results = work(which)
            if self.store:
                self.store.write(which, results)
            return results

        for block in self.store.finished() if self.store and self.resume else ():
            yield finish(*block)
        items = np.flatnonzero(waiting)
        hands = min(len(items), self.workers * math.ceil(len(items) / (most * self.workers)))
        blocks = [items[first::hands] for first in range(hands)] if mixed else _runs(items, most)
        for block in zip(blocks, self.map(work_and_keep, blocks), strict=True):
            yield finish(*block)
            if self.progress:
                self.progress(total - int(waiting.sum()), total)
        if processes > 1:
            yield from _blocks_of_others(mine, process)

    def gathered(
        self, work: Callable[[Items], Arrays], count: int, most: int, *, mixed: bool = False
    ) -> Arrays:
        """The arrays of `blocks` joined, for work whose arrays have the items on their first axis."""
        whole: Arrays = {}
        for which, results in self.blocks(work, count, most, mixed=mixed):
            for name, part in results.items():
                if name not in whole:
                    whole[name] = np.empty((count, *part.shape[1:]), part.dtype)
                whole[name][which] = part
        return whole

    def in_blocks(self, function: Callable[..., PyTree], arrays: PyTree, width: int) -> PyTree:
        """`function(block, count)` over the first axis of `arrays`, in blocks that are padded to `width`."""
        structures = []

        def work(which: Items) -> Arrays:
            leaves, structure = jax.tree.flatten(_padded(function, arrays, which, width))
            structures.append(structure)
            return {str(place): leaf for place, leaf in enumerate(leaves)}

        whole = self.gathered(work, len(jax.tree.leaves(arrays)[0]), width)
        if not structures:  # Every block came from the store or from other processes.
            work(np.arange(1))
        return jax.tree.unflatten(structures[0], [whole[str(place)] for place in range(len(whole))])


def _blocks_of_others(mine: list[Arrays], process: int) -> Iterator[tuple[Items, Arrays]]:
    sent = {f"{number}/{name}": values for number, block in enumerate(mine) for name, values in block.items()}
    for sender, received in enumerate(from_all_processes(sent)):
        blocks: dict[str, Arrays] = collections.defaultdict(dict)
        for key, values in received.items() if sender != process else ():
            number, _, name = key.partition("/")
            blocks[number][name] = values
        yield from ((block.pop("which"), block) for block in blocks.values())
