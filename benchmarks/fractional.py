"""The fractional solver against pycaputo, and its cost as the steps grow."""

import os

import numpy as np

import jaxepi as je

from .harness import Section, duration, once, peak_gigabytes, timed

ORDER, DAYS, STEPS = 0.8, 150, 15_000
MODEL, START = je.models.SIQR(), {"S": 4.0, "I": 3.0, "Q": 0.0, "R": 0.0}
TIMES = np.arange(DAYS + 1.0)


def ours(steps, **options):
    result = je.simulate_fractional(MODEL, START, TIMES, order=ORDER, step=DAYS / steps, **options)
    return np.stack([result[name] for name in START], axis=1)


def pycaputo(name):
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode import caputo
    from pycaputo.stepping import evolve

    birth, beta, mu = float(MODEL.birth), float(MODEL.transmission * MODEL.contact), float(MODEL.mortality)
    r, eps, d, phi = (
        float(getattr(MODEL, each)) for each in ("recovery", "isolation", "fatality", "release")
    )

    def source(t, y):
        S, I, Q, R = y
        new = beta * S * I
        return np.array(
            [
                birth - new - mu * S,
                new - (r + eps + mu + d) * I,
                eps * I - (phi + d + mu) * Q,
                r * I + phi * Q - mu * R,
            ]
        )

    method = getattr(caputo, name)(
        ds=(CaputoDerivative(ORDER),) * 4,
        control=make_fixed_controller(DAYS / STEPS, tstart=0.0, nsteps=STEPS),
        source=source,
        y0=(np.array(list(START.values())),),
        **({"corrector_iterations": 1} if name == "PECE" else {}),
    )
    return np.array([event.y for event in evolve(method, dtinit=DAYS / STEPS)])[:: STEPS // DAYS]


def run():
    if hasattr(os, "sched_setaffinity"):  # The peer uses one core.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    reference = ours(40 * STEPS)

    def error(values):
        return np.abs(values - reference).max() / reference.max()

    def row(solver, steps, values, seconds, first=None):
        return {
            "Solver": solver,
            "Steps": f"{steps:,}",
            "Error": f"{error(values):.1e}",
            "Time": duration(seconds),
            "First call": duration(first) if first else "",
        }

    peer, peer_time = once(lambda: pycaputo("PECE"))
    rows, warm = [row("pycaputo PECE", STEPS, peer, peer_time)], {}
    for steps in (STEPS, 10 * STEPS):
        values, cold, warm[steps] = timed(lambda steps=steps: ours(steps))
        rows.append(row("jaxepi", steps, values, warm[steps], cold))
    # The ratio counts only at an error no larger than the peer's.
    equal = next(
        steps for steps in range(STEPS, 10 * STEPS, STEPS // 10) if error(ours(steps)) <= error(peer)
    )
    ratio = peer_time / timed(lambda: ours(equal))[2]
    for label, options in (("direct memory", {"fast": False}), ("L1", {"method": "l1"})):
        values, cold, seconds = timed(lambda options=options: ours(STEPS, **options), 1)
        rows.append(row(f"jaxepi, {label}", STEPS, values, seconds, cold))
    return Section(
        "Fractional order",
        f"SIQR with its default rates at order {ORDER} for {DAYS} days, on one core. The error is the "
        "largest on any day, relative to the largest compartment, against jaxepi at 40 times the steps. "
        "jaxepi's time is the whole of `simulate_fractional`, which also integrates the twelve flows.",
        [rows],
        [
            f"At {equal:,} steps and no larger an error, jaxepi is {ratio:,.0f} times as fast "
            f"as pycaputo. Ten times the steps take {warm[10 * STEPS] / warm[STEPS]:.1f} times "
            f"as long. Peak memory is {peak_gigabytes():.2f} GB."
        ],
    )
