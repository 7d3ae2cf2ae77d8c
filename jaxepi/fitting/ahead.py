"""Compiling a fit's programs on one core while the next is traced on the other."""

import contextlib
import dataclasses
import itertools
import threading
from collections.abc import Callable, Iterator

import numpy as np

from ..backend.batching import with_callers_settings
from ..backend.compiling import Compiled, by_shape
from ..backend.devices import cores, local_devices, on_cpu
from .search.blocks import blank
from .search.ranges import ranges_for
from .search.solve import Engine, compiled_fit, searched
from .study import Study
from .uncertainty.linearisation import compiled_linearisation, linearise, over_fitted

THREAD_NAME = "jaxepi-compile-ahead"


@contextlib.contextmanager
def compiled_meanwhile(study: Study, engine: Engine) -> Iterator[None]:
    """Within this, threads run the search and the table on one window to compile them, and drop the results.

    Python traces one program at a time, while XLA compiles others. So the slowest to compile is traced first.
    That saves about a fifth of a first call if the search runs on a CPU's vector lanes, and less otherwise.
    """
    which = np.arange(1)
    pays = cores() > 1 and engine.lanes > 1 and on_cpu() and not engine.generated
    if not (pays and _is_new(study, engine, which)):
        yield
        return

    def search() -> None:
        ranges = ranges_for(study, which, window := study.windows(which))
        problem = (window._replace(unit=ranges.unit), ranges.centre, ranges.lower, ranges.upper)
        searched(study.objective, dataclasses.replace(engine, max_steps=1), *problem)

    def table() -> None:
        ranges, results = ranges_for(study, which, study.windows(which)), blank(study, 1)
        results["estimates"] = study.objective.unknowns.decoded(ranges.centre, ranges.unit)
        results["loss"][:], results["substeps"][:] = 0, engine.substeps
        list(over_fitted(lambda fits: linearise(study, fits), study, results, which))

    with contextlib.ExitStack() as threads:
        threads.enter_context(_compiling_in_thread(compiled_fit, search))
        # The table of windows that are fitted together also takes what they learned, which is not known yet.
        if not (study.request.linked or study.request.learned_curves):
            threads.enter_context(_compiling_in_thread(compiled_linearisation(study), table))
        yield


def _is_new(study: Study, engine: Engine, which: np.ndarray) -> bool:
    """Whether this is the first fit of its kind, whose programs have yet to be compiled."""
    return next(_fits_so_far(study.objective, study.windows(which), engine.optimizer, engine.lanes)) == 0


@by_shape
def _fits_so_far(*_: object) -> Iterator[int]:
    return itertools.count()


@contextlib.contextmanager
def _compiling_in_thread(program: Compiled, action: Callable[[], None]) -> Iterator[None]:
    """Do `action` in a thread. This is entered once that has traced `program`, and left once it is done."""
    traced, action = threading.Event(), with_callers_settings(action, local_devices()[0])

    def run() -> None:
        # An error here is raised again by the real search or table, which reports it.
        with contextlib.suppress(Exception), np.errstate(all="ignore"), program.once_traced(traced.set):
            action()
        traced.set()

    (thread := threading.Thread(target=run, name=THREAD_NAME)).start()
    try:
        traced.wait()
        yield
    finally:
        thread.join()
