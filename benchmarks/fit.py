"""SIQR on 512 rolling 90-day Semarang windows, against four other ways to fit them."""

import multiprocessing
import warnings

import numpy as np

import jaxepi as je

from .harness import CORES, Section, data_file, duration, once, peak_gigabytes, timed

WINDOWS, DAYS = 512, 90
# I depends on transmission and contact only as a product and on three rates only as a sum, which leaves six.
SETTINGS = {
    "observe": {"I": "POSITIF"},
    "population": 1.65e6,
    "fixed": {"contact": 1, "isolation": 0, "fatality": 0},
    "free": {"recovery": (0, 1), "mortality": (0, 1)},
    "starts": 1,
}
METHOD = f"""\
SIQR is fitted to the first {WINDOWS} rolling {DAYS}-day windows of Semarang's active cases. Every method has \
the same six unknowns, coordinates, bounds, single start, relative tolerance (1e-6) and {CORES} cores. \
jaxepi's time is the whole call to `fit`, from the DataFrame, with its starts and its check at half the step; \
the table of what is determined is made on demand and is timed apart. A slow peer fits an evenly spaced sample. \
Optimistix has no bounds, so its coordinates are clipped, and it stops at 100 steps where the others have 500. \
Each answer's RMSE is recomputed at a step of 1/32 day, and compared with the best that any method found.\
"""


def semarang():
    """As many days of the series as give `WINDOWS` windows."""
    with warnings.catch_warnings(action="ignore"):
        cases = je.read_cases(data_file("semarang.csv"), columns=["POSITIF"])
    return cases[(cases["date"] - cases["date"].iloc[0]).dt.days < WINDOWS + DAYS - 1]


def same_problem(fits):
    """The data, coordinates, starts and bounds that jaxepi used."""
    from jaxepi.fitting.search.blocks import prepared

    study, which = fits._study, np.arange(len(fits))
    windows, ranges, starts = prepared(study, which, study.windows(which), 1, 0, {}, len(which))
    floor = np.array([unknown.floor for unknown in study.objective.unknowns])
    arrays = windows.observed[0][:, :DAYS], ranges.unit, floor, starts[:, 0], ranges.lower, ranges.upper
    return tuple(map(np.ascontiguousarray, arrays))


def plain_diffrax(observed, unit, floor, start, lower, upper):
    """What a JAX user would write. Optimistix has no bounds, so the coordinates are clipped."""
    import diffrax
    import jax
    import jax.numpy as jnp
    import optimistix

    def field(t, y, p):
        infections = p[1] * y[0] * y[1]
        return jnp.stack([p[0] - infections - p[2] * y[0], infections - (p[3] + p[2]) * y[1]])

    def one(observed, unit, start, lower, upper):
        def residuals(z, _):
            p = unit * (jnp.exp(jnp.clip(z, lower, upper)) - floor)
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(field), diffrax.Tsit5(), 0, DAYS - 1, None, p[4:], p,
                saveat=diffrax.SaveAt(ts=jnp.arange(DAYS)), adjoint=diffrax.ForwardMode(), max_steps=256,
                stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6), throw=False,
            )  # fmt: skip
            errors = jnp.where(jnp.isnan(observed), 0, solution.ys[:, 1] - jnp.nan_to_num(observed))
            return jnp.nan_to_num(errors / jnp.nanmax(observed), nan=1e3, posinf=1e3, neginf=1e3)

        solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
        found = optimistix.least_squares(residuals, solver, start, max_steps=100, throw=False)
        return jnp.clip(found.value, lower, upper)

    arrays = (observed, unit, start, lower, upper)
    program, compiling = once(lambda: jax.jit(jax.vmap(one)).lower(*arrays).compile())
    answers, seconds = once(lambda: np.asarray(program(*arrays)))
    return answers, compiling, seconds


def run():
    model, cases, windows = je.models.SIQR(), semarang(), je.rolling(DAYS)
    fits, cold, warm = timed(lambda: je.fit(model, cases, windows=windows, **SETTINGS), 15)
    assert len(fits) == WINDOWS
    memory = peak_gigabytes()
    fits.to_frame()
    table = once(je.fit(model, cases, windows=windows, **SETTINGS).to_frame)[1]

    import numba

    from . import fit_peers as peers

    observed, unit, floor, *box = objective = same_problem(fits)
    everyone = np.arange(WINDOWS)
    found = {"jaxepi": (everyone, fits._results["estimates"], cold - warm, warm)}

    def add(name, which, z, compiling, seconds):
        found[name] = (which, unit[which] * (np.exp(np.asarray(z)) - floor), compiling, seconds)

    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        for name, function, every in (("odeint", peers.scipy_odeint, 8), ("Numba RK4", peers.scipy_numba, 2)):
            tasks = [(observed[w], unit[w], floor, *(each[w] for each in box)) for w in everyone[::every]]
            pool.map(function, tasks[: 4 * CORES], chunksize=1)
            z, seconds = once(lambda function=function, tasks=tasks: pool.map(function, tasks, chunksize=1))
            add(f"SciPy `least_squares` + {name}", everyone[::every], z, None, seconds)
        # A batch in each process, since one program would leave the other cores idle.
        shares = np.linspace(0, WINDOWS - 1, 16 * CORES).astype(int).reshape(-1, CORES).T
        batches = [(observed[w], unit[w], floor, *(each[w] for each in box)) for w in shares]
        z, compiling, seconds = zip(*pool.starmap(plain_diffrax, batches, chunksize=1), strict=True)
        name = "Diffrax `Tsit5` + Optimistix under `vmap`"
        add(name, shares.ravel(), np.concatenate(z), max(compiling), max(seconds))
    for name, corrections in (
        ("Levenberg-Marquardt wholly in Numba", 0),
        ("the same, with jaxepi's corrector steps", 2),
    ):
        with numba.parallel_chunksize(4):
            z, first, seconds = timed(
                lambda corrections=corrections: peers.numba_fits(*objective, corrections), 15
            )
        add(name, everyone, z, None if corrections else first - seconds, seconds)

    errors = np.full((len(found), WINDOWS), np.nan)
    for row, (which, estimates, *_) in zip(errors, found.values(), strict=True):
        curves = np.array([peers.rk4_curve(each, DAYS, 32) for each in estimates])
        squares = np.where(
            np.isnan(observed[which]), np.nan, np.nan_to_num(curves - observed[which], nan=1e9) ** 2
        )
        row[which] = np.sqrt(np.nanmean(squares, axis=1))
    close = errors <= 1.01 * np.nanmin(errors, axis=0)
    rows = [
        {
            "Method": name,
            "Windows": len(which),
            "Warm, a window": duration(seconds / len(which)),
            "Over jaxepi's time": f"{float(f'{seconds / len(which) / (warm / WINDOWS):.3g}'):,g}x",
            "Compile": "" if compiling is None else duration(compiling),
            "Within 1%": f"{near[which].mean():.1%}",
        }
        for near, (name, (which, _, compiling, seconds)) in zip(close, found.items(), strict=True)
    ]
    remark = (
        f"jaxepi's peak memory is {memory:.2f} GB. `to_frame()`, with standard errors and what is determined, "
        f"adds {duration(table / WINDOWS)} a window."
    )
    return Section("Batch fitting", METHOD, [rows], [remark])
