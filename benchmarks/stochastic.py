"""Exact Gillespie paths against rebop."""

import os

import jax
import numpy as np

import jaxepi as je

from .harness import Section, duration, once, peak_gigabytes, timed

PATHS, PEOPLE, SEEDS, DAYS = 1000, 10_000, 10, 160
TRANSMISSION, RECOVERY = 0.3, 0.1
START = {"S": PEOPLE - SEEDS, "I": SEEDS}


def run():
    import rebop

    if hasattr(os, "sched_setaffinity"):  # The peer uses one core.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    model = je.models.SIR(transmission=TRANSMISSION, recovery=RECOVERY, fatality=0)
    peer = rebop.Gillespie()
    peer.add_reaction(TRANSMISSION / PEOPLE, ["S", "I"], ["I", "I"])
    peer.add_reaction(RECOVERY, ["I"], ["R"])

    def ours():
        return je.simulate_stochastic(model, START, np.arange(DAYS + 1), key=jax.random.key(0), paths=PATHS)[
            "R"
        ]

    def public():
        return [peer.run(START, tmax=DAYS, nb_steps=DAYS, rng=seed)["R"].values for seed in range(PATHS)]

    def engine():
        peer.gillespie.set_init(START)
        return [peer.gillespie.run(DAYS, DAYS, params={}, seed=seed)[1]["R"] for seed in range(PATHS)]

    def row(solver, recovered, seconds, first=None):
        sizes = np.asarray(recovered)[:, -1]
        return {
            "Solver": solver,
            "Mean final size": f"{sizes.mean():,.1f} ± {sizes.std() / PATHS**0.5:.1f}",
            "Time": duration(seconds),
            "First call": duration(first) if first else "",
        }

    values, cold, warm = timed(ours, 3)
    once(lambda: peer.run(START, tmax=DAYS, nb_steps=DAYS))
    wrapped, wrapped_time = once(public)
    bare, _, bare_time = timed(engine, 3)
    return Section(
        "Markov chain",
        f"{PATHS:,} exact paths of SIR among {PEOPLE:,} people, with R₀ = 3 and {SEEDS} first cases, saved "
        f"daily for {DAYS} days, on one core. Both methods are exact, so the final sizes agree to sampling "
        "error. rebop has the two reactions that can happen. jaxepi has the catalogue's SIR, with all eight "
        "flows evaluated and counted.",
        [
            [
                row("rebop, `Gillespie.run`", wrapped, wrapped_time),
                row("rebop, its Rust engine without xarray", bare, bare_time),
                row("jaxepi", values, warm, cold),
            ]
        ],
        [
            f"jaxepi is {wrapped_time / warm:.1f} times as fast as rebop, and {bare_time / warm:.1f} times "
            f"as fast as its engine alone. Peak memory is {peak_gigabytes():.2f} GB."
        ],
    )
