"""Reaction-diffusion on a 128 x 128 grid against py-pde's compiled steppers."""

import itertools
import os

import numpy as np

import jaxepi as je

from .harness import Section, duration, once, peak_gigabytes, timed

SIDE, LENGTH, DIFFUSIVITY, DAYS, SAVES = 128, 5.0, 0.01, 50, 10
# Euler's method is stable while a step times the fastest rate, of diffusion and flows, is below 2.
STABLE_STEPS = SAVES * int(np.ceil(DAYS / SAVES * (8 * DIFFUSIVITY * (SIDE / LENGTH) ** 2 + 0.8) / 2))
MODEL, GRID = je.models.SIQR(), je.Grid((SIDE, SIDE), LENGTH)
TIMES = np.linspace(0, DAYS, SAVES + 1)
X, Y = np.meshgrid(*GRID.coordinates, indexing="ij")
START = np.stack([4 + 0 * X, 3 * np.exp(-4 * ((X - 1.5) ** 2 + (Y - 2) ** 2)), 0 * X, 0 * X])


def ours(steps):
    initial = dict(zip("SIQR", START, strict=True))
    result = je.simulate_spatial(MODEL, initial, TIMES, grid=GRID, diffusivity=DIFFUSIVITY, step=DAYS / steps)
    return np.stack([result[name] for name in "SIQR"], axis=1)


def py_pde():
    """A function that gives py-pde's solution. Its right-hand side is written in Numba."""
    import numba
    import pde

    birth, beta, mu = float(MODEL.birth), float(MODEL.transmission * MODEL.contact), float(MODEL.mortality)
    r, eps, d, phi = (
        float(getattr(MODEL, each)) for each in ("recovery", "isolation", "fatality", "release")
    )
    grid = pde.CartesianGrid([(0, LENGTH)] * 2, SIDE)

    class SIQR(pde.PDEBase):
        def evolution_rate(self, state, t=0):
            raise NotImplementedError("only the compiled form is used")

        def make_evolution_rate(self, state, backend):
            laplace = grid.make_operator("laplace", bc={"derivative": 0}, backend=backend)

            @numba.njit(fastmath=True)
            def rate(y, t=0):
                out = np.empty_like(y)
                dS, dI, dQ, dR = laplace(y[0]), laplace(y[1]), laplace(y[2]), laplace(y[3])
                for i in range(SIDE):
                    for j in range(SIDE):
                        S, I, Q, R = y[0, i, j], y[1, i, j], y[2, i, j], y[3, i, j]
                        out[0, i, j] = DIFFUSIVITY * dS[i, j] + birth - beta * S * I - mu * S
                        out[1, i, j] = DIFFUSIVITY * dI[i, j] + beta * S * I - (r + eps + mu + d) * I
                        out[2, i, j] = DIFFUSIVITY * dQ[i, j] + eps * I - (phi + d + mu) * Q
                        out[3, i, j] = DIFFUSIVITY * dR[i, j] + r * I + phi * Q - mu * R
                return out

            return rate

    state = pde.FieldCollection([pde.ScalarField(grid, each) for each in START])
    stepper = pde.solvers.EulerSolver(SIQR(), backend="numba", adaptive=False).make_stepper(
        state, DAYS / STABLE_STEPS
    )

    def solve():
        state.data[...] = START
        saved = [START]
        for start, end in itertools.pairwise(TIMES):
            stepper(state, start, end)
            saved.append(state.data.copy())
        return np.stack(saved)

    return solve


def run():
    if hasattr(os, "sched_setaffinity"):  # The peer uses one core.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    reference = ours(2000)

    def error(values):
        return np.abs(values - reference).max() / reference.max()

    def row(solver, steps, values, first, seconds):
        return {
            "Solver": solver,
            "Steps": f"{steps:,}",
            "Error": f"{error(values):.1e}",
            "Time": duration(seconds),
            "First call": duration(first),
        }

    solve, build = once(py_pde)
    peer, peer_cold, peer_time = timed(solve, 10)
    steps = 40  # Close to the fewest that keep every compartment positive.
    while True:
        values, cold, warm = timed(lambda steps=steps: ours(steps), 10)
        if error(values) <= error(peer):
            break
        steps *= 2
    usual, usual_cold, usual_warm = timed(lambda: ours(10 * DAYS), 1)
    return Section(
        "Reaction-diffusion",
        f"SIQR spreading from one spot on a {SIDE} x {SIDE} grid of side {LENGTH:g}, with every diffusivity "
        f"{DIFFUSIVITY}, for {DAYS} days, on one core. Both use the same stencil, so the error is that of "
        "the time stepping: the largest in any cell, relative to the largest density, against jaxepi at "
        "2,000 steps. py-pde runs its Numba Euler stepper on a hand-written Numba right-hand side, at the "
        "longest stable step. Its Runge-Kutta stepper is far more accurate than any row here, but needs "
        "about three times as many evaluations to be stable.",
        [
            [
                row("py-pde, Euler", STABLE_STEPS, peer, build + peer_cold, peer_time),
                row("jaxepi", steps, values, cold, warm),
                row("jaxepi, default step", 10 * DAYS, usual, usual_cold, usual_warm),
            ]
        ],
        [
            f"At no larger an error, jaxepi is {peer_time / warm:.1f} times as fast as py-pde. "
            f"Peak memory is {peak_gigabytes():.2f} GB."
        ],
    )
