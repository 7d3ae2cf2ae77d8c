"""Maps of R0 and of infections, against the next-generation matrix and the ODE written by hand in SciPy."""

import os

import numpy as np
from scipy.integrate import odeint

import jaxepi as je
from jaxepi.analysis import TotalInfections, parameter_map

from .harness import Section, duration, once, timed

SIDE, SMALL = 200, 40


def by_hand(transmission, isolation):
    """R0 of SIQR at every point, from F and V worked out on paper, in one batched NumPy call."""
    m = {name: float(value) for name, value in vars(je.models.SIQR()).items()}
    beta, epsilon = np.meshgrid(transmission, isolation, indexing="ij")
    new, transitions = np.zeros((2, *beta.shape, 2, 2))
    new[..., 0, 0] = beta * m["contact"] * m["birth"] / m["mortality"]
    transitions[..., 0, 0] = m["recovery"] + epsilon + m["mortality"] + m["fatality"]
    transitions[..., 1, 0] = -epsilon
    transitions[..., 1, 1] = m["release"] + m["fatality"] + m["mortality"]
    return np.abs(np.linalg.eigvals(new @ np.linalg.inv(transitions))).max(-1)


def infections_by_odeint(transmission, isolation):
    m = {name: float(value) for name, value in vars(je.models.SIQR()).items()}
    birth, mortality, removal = m["birth"], m["mortality"], m["recovery"] + m["mortality"] + m["fatality"]

    def field(y, t, beta, leaving):
        new = beta * y[0] * y[1]
        return birth - new - mortality * y[0], new - leaving * y[1], new

    def one(beta, epsilon):
        rates = (beta * m["contact"], removal + epsilon)
        return odeint(field, (4, 3, 0), (0, 150), rates, rtol=1e-9, atol=3e-11)[-1, 2]

    return np.array([[one(beta, epsilon) for epsilon in isolation] for beta in transmission])


def axes(side):
    return {"transmission": np.linspace(0.001, 0.1, side), "isolation": np.linspace(0, 1, side)}


def run():
    if hasattr(os, "sched_setaffinity"):  # The peers use one core.
        core = min(os.sched_getaffinity(0))
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), {core})
    model, outcome = je.models.SIQR(), TotalInfections({"S": 4, "I": 3}, [0, 150])
    r0, r0_cold, r0_warm = timed(lambda: parameter_map(model, axes(SIDE)).values, 3)
    exact, _, by_hand_time = timed(lambda: by_hand(*axes(SIDE).values()), 3)
    total, total_cold, total_warm = timed(lambda: parameter_map(model, axes(SMALL), outcome).values, 2)
    reference, odeint_time = once(lambda: infections_by_odeint(*axes(SMALL).values()))

    def row(what, cold, warm, peer, seconds, values, expected):
        return {
            "Map": what,
            "First call": duration(cold),
            "Warm": duration(warm),
            "Peer, one core": f"{peer}: {duration(seconds)}",
            "Peer / jaxepi": f"{seconds / warm:.2g}",
            "Largest relative difference": f"{np.max(np.abs(values / expected - 1)):.1e}",
        }

    rows = [
        row(f"R0, {SIDE} x {SIDE}", r0_cold, r0_warm, "NumPy, F and V by hand", by_hand_time, r0, exact),
        row(
            f"Infections, {SMALL} x {SMALL}", total_cold, total_warm, "odeint", odeint_time, total, reference
        ),
    ]
    method = (
        "SIQR over transmission and isolation, with infections counted for 150 days. jaxepi starts from the "
        "flows and solves for the disease-free state at every point; the peers are given equations derived "
        "by hand. Both run on one core."
    )
    return Section("Maps of R0 and of infections", method, [rows], [])
