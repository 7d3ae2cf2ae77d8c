"""The control problems written out by hand, for CasADi with IPOPT and for a NumPy sweep."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Case:
    """A problem: jaxepi's name for it, its controls, IPOPT's optimum at a fine step, and its equations."""

    problem: str
    controls: tuple[str, ...]
    optimum: float
    start: tuple[float, ...]
    horizon: float
    intervals: int
    field: Any  # (x, u) to the rates of change and the running cost.
    drift: Any = None  # (x, u, p) to the costates' rates of change.
    stationary: Any = None  # (x, p) to the controls at which the Hamiltonian is flat.
    used: tuple[int, ...] = (0,)
    count: int = 1
    cap: float | None = None
    floor: float = -np.inf  # IPOPT is faster without a bound on the states, where it converges without one.


def _siqr(x, u):
    S, I, Q, R = x
    new, mu = (1 - u[1]) * 0.01 * S * I, 3e-5
    change = [(1 - u[0]) * 0.01 - new - mu * S, new - (0.068 + mu) * I, 0.03 * I - (0.048 + mu) * Q]
    return [*change, u[0] * 0.01 + 0.03 * I + 0.04 * Q - mu * R], I + (u[0] ** 2 + u[1] ** 2) / 2


def _siqr_drift(x, u, p):
    pull, mu = (1 - u[1]) * 0.01 * (p[0] - p[1]), 3e-5
    infectious = -1 + pull * x[0] + (0.068 + mu) * p[1] - 0.03 * (p[2] + p[3])
    return [pull * x[1] + mu * p[0], infectious, (0.048 + mu) * p[2] - 0.04 * p[3], mu * p[3]]


def _siqr_stationary(x, p):
    return [0.01 * (p[0] - p[3]), 0.01 * x[0] * x[1] * (p[1] - p[0])]


MU, BETA, RHO, GAMMA, DELTA = 1 / 25550, 2.06e-6, 0.0358, 0.0271, 0.076


def _seqird(x, u):
    S, E, Q, I, R = x  # D affects nothing, so the peers are spared it.
    new = (1 - u[0]) * BETA * S * I
    return [
        22825792 * MU - new - (MU + u[1]) * S,
        new - (1 + MU) * E,
        (1 - RHO) * E - (1 + MU) * Q,
        RHO * E + GAMMA * Q - (1 + MU + u[2]) * I,
        (1 - GAMMA) * Q + (1 - DELTA + u[2]) * I + u[1] * S - MU * R,
    ], E + I + 5e4 * (u[0] ** 2 + u[1] ** 2 + u[2] ** 2)


def _seqird_drift(x, u, p):
    pull = (1 - u[0]) * BETA * (p[0] - p[1])
    return [
        pull * x[3] + (MU + u[1]) * p[0] - u[1] * p[4],
        -1 + (1 + MU) * p[1] - (1 - RHO) * p[2] - RHO * p[3],
        (1 + MU) * p[2] - GAMMA * p[3] - (1 - GAMMA) * p[4],
        -1 + pull * x[0] + (1 + MU + u[2]) * p[3] - (1 - DELTA + u[2]) * p[4],
        MU * p[4],
    ]


def _seqird_stationary(x, p):
    return [BETA * x[0] * x[3] * (p[1] - p[0]) / 1e5, x[0] * (p[0] - p[4]) / 1e5, x[3] * (p[3] - p[4]) / 1e5]


SPREAD, RECOVERY, FATALITY = 0.075981685, 0.044286322, 0.001173315


def _sir(x, u):
    S, I, R = x
    share = I / (S + I + R)
    new = SPREAD * S * share
    change = [-new - u[0] * S, new - (RECOVERY + FATALITY) * I, u[0] * S + RECOVERY * I]
    return change, 100 * share + u[0] ** 2


def _sir_drift(x, u, p):
    S, I, R = x
    living, gain = S + I + R, SPREAD * (p[1] - p[0])
    dilution = (100 + gain * S) * I / living**2
    return [
        dilution - gain * I / living + u[0] * (p[0] - p[2]),
        dilution - (100 + gain * S) / living + (RECOVERY + FATALITY) * p[1] - RECOVERY * p[2],
        dilution,
    ]


def _closed(x, u):
    new = 0.3 * (1 - u[0]) * x[0] * x[1]
    return [-new, new - 0.1 * x[1]], u[0] ** 2


_SIQR = Case(
    "semarang", ("vaccination", "distancing"), 64.73260, (4, 3, 0, 0), 150, 150,
    _siqr, _siqr_drift, _siqr_stationary, used=(0, 1), count=2,
)  # fmt: skip
_SEQIRD = Case(
    "central-java", ("masks", "vaccination", "treatment"), 558815.1,
    (21887966, 5624, 3919, 482116, 446167), 20, 200,
    _seqird, _seqird_drift, _seqird_stationary, used=(0, 1, 2), count=3,
)  # fmt: skip
CASES = {
    "SIQR": _SIQR,
    "SIQR, distancing": replace(_SIQR, controls=("distancing",), used=(1,), optimum=64.75619),
    "SEQIRD": _SEQIRD,
    "SEQIRD, masks": replace(_SEQIRD, controls=("masks",), used=(0,), optimum=1037484),
    "SEQIRD, vaccination": replace(_SEQIRD, controls=("vaccination",), used=(1,), optimum=10476518),
    "SEQIRD, treatment": replace(_SEQIRD, controls=("treatment",), used=(2,), optimum=18946689),
    "SIR": Case(
        "west-java", ("vaccination",), 2.241371, (49630471, 29117, 272187), 200, 200,
        _sir, _sir_drift, lambda x, p: [x[0] * (p[0] - p[2]) / 2], floor=0.0,
    ),
    "SIR, capped": Case("capped", ("distancing",), 24.30157, (0.999, 0.001), 180, 180, _closed, cap=0.05),
}  # fmt: skip


def _rk4(slope, y, h):
    """One step, with `slope(share of the step, y)`."""
    a = slope(0, y)
    b = slope(0.5, y + h / 2 * a)
    c = slope(0.5, y + h / 2 * b)
    return y + h / 6 * (a + 2 * b + 2 * c + slope(1, y + h * c))


def forwards(case, controls):
    """The state at each interval's end, with the cost so far as the last column."""
    h, course = case.horizon / case.intervals, [np.array([*case.start, 0.0])]
    for u in controls:

        def slope(_, y, u=u):
            change, cost = case.field(y[:-1], u)
            return np.array([*change, cost])

        course.append(_rk4(slope, course[-1], h))
    return np.array(course)


def numpy_sweep(case, relaxation, gap, max_steps=300):
    """The textbook loop. It stops within `gap` of the optimum, and gives the cost and the sweeps."""
    h, controls = case.horizon / case.intervals, np.zeros((case.intervals, case.count))
    for sweeps in range(1, max_steps + 1):
        course = forwards(case, controls)
        x, p = course[:, :-1], np.zeros((case.intervals + 1, len(case.start)))
        if course[-1, -1] <= case.optimum * (1 + gap):
            return course[-1, -1], sweeps
        for i in reversed(range(case.intervals)):

            def slope(share, costate, i=i, x=x):
                return np.array(case.drift(x[i + 1] + share * (x[i] - x[i + 1]), controls[i], costate))

            p[i] = _rk4(slope, p[i + 1], -h)
        flat = np.array(case.stationary(x.T, p.T)).T
        target = np.clip((flat[:-1] + flat[1:]) / 2, 0, 1)
        controls[:, case.used] += relaxation * (target - controls)[:, case.used]
    return course[-1, -1], max_steps


def ipopt(case, tolerance):
    """Multiple shooting with one RK4 step an interval, as scalar expressions with exact Hessians.

    States and cost are scaled, and start from the uncontrolled course. Gives a solver, which returns the
    cost, the iterations and whether it succeeded.
    """
    import casadi

    size, count, h = len(case.start), case.intervals, case.horizon / case.intervals
    idle = forwards(case, np.zeros((count, case.count)))
    scale, unit = np.abs(idle[:, :-1]).max(0), case.optimum / count
    x, chosen = casadi.SX.sym("x", size), casadi.SX.sym("u", len(case.used))
    u = [chosen[case.used.index(i)] if i in case.used else 0 for i in range(case.count)]

    def slope(_, y):
        change, cost = case.field(casadi.vertsplit(y[:-1]), u)
        return casadi.vertcat(*change, cost)

    y = _rk4(slope, casadi.vertcat(x * scale, 0), h)
    step = casadi.Function("step", [x, chosen], casadi.cse([y[:-1] / scale, y[-1] / unit])).map(count)
    states, controls = casadi.SX.sym("X", size, count), casadi.SX.sym("U", len(case.used), count)
    ends, costs = step(casadi.horzcat(np.array(case.start) / scale, states[:, :-1]), controls)
    program = {"x": casadi.veccat(states, controls), "f": casadi.sum2(costs), "g": casadi.vec(ends - states)}
    ceiling = np.full((count, size), np.inf)
    if case.cap:
        ceiling[:, 1] = case.cap / scale[1]
    arguments = {
        "x0": np.append(idle[1:, :-1] / scale, np.zeros(controls.numel())),
        "lbx": np.append(np.full(states.numel(), case.floor), np.zeros(controls.numel())),
        "ubx": np.append(ceiling, np.ones(controls.numel())),
    }
    arguments = {name: casadi.DM(value) for name, value in arguments.items()}
    options = {"print_level": 0, "sb": "yes", "tol": tolerance, "max_iter": 300}
    built = casadi.nlpsol("plan", "ipopt", program, {"print_time": False, "ipopt": options})

    def solve():
        cost = float(built(**arguments, lbg=0, ubg=0)["f"]) * unit
        statistics = built.stats()
        return cost, statistics["iter_count"], statistics["success"]

    return solve
