"""Checking and timing each kind of computation on each device, with synthetic inputs."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..backend.kernel.launch import has_warp
from ..backend.placement import job_on
from ..control import plan_each
from ..core.arrays import require_count
from ..core.errors import InputError, JaxepiWarning, SolveError
from ..core.outbreak import Outbreak
from ..dynamics.fractional.simulate_fractional import simulate_fractional
from ..dynamics.spatial.grid import Grid
from ..dynamics.spatial.simulate_spatial import simulate_spatial
from ..examples import synthetic_city
from ..filtering import kalman_filter
from ..fitting import fit
from ..models import SIR, AgeSEIR

DAYS, MOST_WINDOWS = 60, 200_000
PLANS, GROUPS, CELLS = 16, 16, 128
KERNEL_FIT = "fit, kernel"
# Rounding can lead a search to another local minimum, so a fit passes if this share of its windows agree.
FITS_AGREEING = 0.99


@dataclasses.dataclass(frozen=True)
class Check:
    """One computation, and how closely its results must match the CPU's.

    Attributes:
        name: Its name in the table.
        size: How much it computes, in words.
        run: Computes it on the present device, and gives the numbers to compare.
        tolerance: The relative difference allowed.
        searches: Whether the numbers are minima, so that a lower one agrees too.
        passing: The share of the numbers that must agree.
    """

    name: str
    size: str
    run: Callable[[], np.ndarray]
    tolerance: float
    searches: bool = False
    passing: float = 1.0

    def agreement(self, found: np.ndarray, reference: np.ndarray) -> float:
        """The share of the numbers that agree. NaN never does."""
        excess = found - reference if self.searches else np.abs(found - reference)
        scale = np.abs(reference) if self.searches else np.abs(reference).max()
        return float(np.mean(excess <= self.tolerance * scale))


@dataclasses.dataclass(frozen=True)
class CheckResult:
    """A row of the table. The status is `ok`, `differs`, `failed`, `unchecked` or `not installed`."""

    device: str
    check: str
    size: str
    status: str
    first_call_seconds: float = np.nan
    warm_seconds: float = np.nan
    agreeing: float = np.nan
    note: str = ""


def device_checks(windows: int) -> list[Check]:
    """Fits by both engines, plans, the Kalman filter, the fractional memory sum and the diffusion stencil."""
    if require_count(windows, "windows") > MOST_WINDOWS:
        raise InputError(f"{windows:,} windows are above the limit of {MOST_WINDOWS:,}. Ask for fewer.")
    # The first wave of the synthetic city, under noise of its own in each window.
    noise = np.random.default_rng(0).lognormal(0, 0.1, (windows, DAYS))
    with job_on():
        active = synthetic_city()["active"].to_numpy()[:DAYS] * noise
    regions = np.arange(windows).astype(str).repeat(DAYS)
    cases = pd.DataFrame(
        {"date": np.tile(np.arange(DAYS), windows), "region": regions, "active": active.ravel()}
    )
    # Sums taken in another order differ by a few thousand roundings at most, but this also allows for float32.
    rounding = 1e-4
    fits = [
        Check(
            name,
            f"{windows:,} windows",
            functools.partial(_fit_losses, cases, kernel),
            0.01,
            True,
            FITS_AGREEING,
        )
        for name, kernel in (("fit", False), (KERNEL_FIT, True))
    ]
    return [
        *fits,
        Check("plans", f"{PLANS} plans", _plan_costs, 1e-3, searches=True),
        Check("Kalman filter", f"{windows:,} series", functools.partial(_filtered_means, active), rounding),
        Check("fractional sum", f"{GROUPS} groups", _fractional_infected, rounding),
        Check("stencil", f"{CELLS} x {CELLS} cells", _spatial_infected, rounding),
    ]


def run_checks(checks: Sequence[Check], devices: Sequence[str]) -> Iterator[CheckResult]:
    """A row for each device and check. Results are compared with those of the first device, the CPU."""
    references: dict[str, np.ndarray] = {}
    for device in devices:
        for check in checks:
            row = functools.partial(CheckResult, device, check.name, check.size)
            if check.name == KERNEL_FIT and not has_warp():
                yield row(
                    "not installed",
                    note='The kernel is optional. It needs the extra "kernel", and on a GPU CUDA 13.',
                )
                continue
            try:
                (first_call, _), (warm, found) = (_run_timed(check, device) for _ in range(2))
            except Exception as error:  # A broken driver may raise anything, and that is what is to be found.
                yield row("failed", note=f"{check.name} on {device}: {type(error).__name__}: {error}")
                continue
            # The kernel is judged by the fit that JAX made.
            reference = "fit" if check.name == KERNEL_FIT else check.name
            if device == devices[0] and check.name == reference:
                references.setdefault(reference, found)
            if reference not in references:
                yield row("unchecked", first_call, warm, note="A row is unchecked if the CPU's failed.")
                continue
            agreeing = check.agreement(found, references[reference])
            yield row("ok" if agreeing >= check.passing else "differs", first_call, warm, agreeing)


def _run_timed(check: Check, device: str) -> tuple[float, np.ndarray]:
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=JaxepiWarning), job_on(device):
        found = np.asarray(check.run())
    return time.perf_counter() - started, found


def _fit_losses(cases: pd.DataFrame, kernel: bool) -> np.ndarray:
    fits = fit(SIR(), cases, observe={"I": "active"}, population=1e6, engine="kernel" if kernel else "jax")
    if kernel and not fits.record["device"].endswith("kernel"):
        raise SolveError(fits.record["notes"][-1])
    return fits.rmse**2


def _plan_costs() -> np.ndarray:
    outbreaks = {
        number: Outbreak(SIR(transmission=rate, recovery=0.1), {"S": 990, "I": 10})
        for number, rate in enumerate(np.linspace(0.2, 0.4, PLANS))
    }
    plans = plan_each(
        outbreaks,
        horizon=70,
        intervals=10,
        controls={"vaccination": (0, 0.05)},
        cost=lambda t, x, u: x.I + 1e5 * u.vaccination**2,
    )
    return np.array([plan.cost if plan.converged else np.nan for plan in plans.values()])


def _filtered_means(active: np.ndarray) -> np.ndarray:
    model, start = SIR(transmission=0.22, recovery=0.1), {"S": 40e3, "I": 40}
    filtered = kalman_filter(
        model,
        start,
        range(DAYS),
        {"I": active},
        process_noise=100,
        observation_noise=1e4,
        initial_variance=100,
    )
    return np.asarray(filtered["I"])


def _fractional_infected() -> np.ndarray:
    model = AgeSEIR(contacts=jnp.eye(GROUPS) + 1 / GROUPS)
    start = {"S": np.full(GROUPS, 990.0), "I": np.arange(1.0, GROUPS + 1)}
    return np.asarray(simulate_fractional(model, start, range(200), order=0.8)["I"])


def _spatial_infected() -> np.ndarray:
    grid = Grid((CELLS, CELLS), 10.0)
    start = {"S": 990.0, "I": 10 * grid.spot((3.0, 5.0))}
    return np.asarray(simulate_spatial(SIR(), start, [0, 10, 20], grid=grid, diffusivity=0.01)["I"])
