"""Optimal control: the gradient method against compiled sweeps, a NumPy sweep and CasADi with IPOPT."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

import jaxepi as je
from jaxepi.control import paper_problem
from jaxepi.control.pose import pose
from jaxepi.control.search.rounds import solve_round
from jaxepi.optimize.quasi_newton import projected_lbfgs
from jaxepi.report import style

from .control_peers import CASES, ipopt, numpy_sweep
from .harness import IMAGES, Section, duration, once, timed

GAP = 1e-5
FIXED = (1.0, 0.5, 0.1)
IMAGE = "control-convergence.png"

METHOD = """\
Each problem starts from no control. A time for jaxepi is that of the whole `optimal_control` call, with its
input checks and its accurate solves with and without the plan. The gradient method runs at its defaults. Its
rivals stop early: each compiled sweep has the loosest tolerance that brings it within 1e-5 of the optimum
J\\*, IPOPT has a tolerance of 1e-4, and the NumPy sweep is told J\\* and takes the relaxation that suited the
compiled one best. IPOPT solves the scaled multiple-shooting problem with exact Hessians, as CasADi scalar
expressions. All take one RK4 step an interval, on one core. The gap is (J − J\\*)/J\\*, with the peers' J
from their own steps. In the problems with one
control jaxepi holds the others at 0 by their bounds, and so reuses the full problem's compilation."""


@dataclass
class Run:
    cost: float
    steps: int
    solved: bool
    warm: float
    build: float | None = None
    history: np.ndarray | None = None


def arguments(case):
    problem = paper_problem(case.problem)
    return problem | {"controls": {name: (0, int(name in case.controls)) for name in problem["controls"]}}


def ours(case, **options):
    call = partial(je.optimal_control, **arguments(case) | options)
    plan, cold = once(call)
    warm = timed(call, 30 if plan.steps < 50 else 5)[2] if plan.converged and not case.cap else once(call)[1]
    return Run(
        plan.cost, plan.steps, plan.converged, warm, cold - warm if cold - warm > 0.5 else None, plan.history
    )


def swept(case, relaxation):
    options = {"method": "sweep", "relaxation": relaxation, "max_steps": 500}
    seconds = []
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
        plan, spent = once(partial(je.optimal_control, **arguments(case), **options, tolerance=tolerance))
        seconds.append(spent)
        if not plan.converged or plan.cost <= case.optimum * (1 + GAP):
            break
    run = ours(case, **options, tolerance=tolerance)
    run.build = seconds[0] if seconds[0] > 0.5 else None
    return run


def compare(case):
    """Every method's run on one problem, and the best fixed relaxation."""
    runs, best = {"gradient": ours(case)}, None
    if not case.cap:
        runs |= {f"sweep, {each:g}": swept(case, each) for each in FIXED}
        runs["sweep, adaptive"] = swept(case, "adaptive")
        working = [each for each in FIXED if runs[f"sweep, {each:g}"].solved]
        best = min(working, key=lambda each: runs[f"sweep, {each:g}"].warm, default=FIXED[-1])
        (cost, steps), seconds = once(partial(numpy_sweep, case, best, 2 * GAP))
        runs[f"NumPy sweep, {best:g}"] = Run(cost, steps, cost <= case.optimum * (1 + 2 * GAP), seconds)
    solve, build = once(partial(ipopt, case, 1e-4))
    found, _, warm = timed(solve, 2)
    runs["IPOPT"] = Run(*found, warm, build)
    return runs, best


def memory(problem):
    """The bytes that XLA plans for the kernel's arrays, which optimising its machine code does not change."""
    posed = pose(**problem, terminal=None, budgets=None, guess=None, step=None)
    kernel = partial(solve_round, posed.problem, multipliers=None, static=(projected_lbfgs(), 0, 2000))
    lowered = jax.jit(kernel).lower(posed.guess, np.array([1, 0, 1e-8, 2000]))
    planned = lowered.compile({"xla_backend_optimization_level": 0}).memory_analysis()
    return planned.temp_size_in_bytes + planned.output_size_in_bytes


def growth():
    """Time and memory at ten times the intervals."""
    problems = [paper_problem("semarang") | {"intervals": count} for count in (150, 1500)]
    with ThreadPoolExecutor() as pool:  # Compile side by side, before anything is timed.
        sizes = pool.map(memory, problems)
        je.optimal_control(**problems[-1])
    rows = []
    for problem, size in zip(problems, sizes, strict=True):
        plan, _, warm = timed(partial(je.optimal_control, **problem), 30)
        row = {
            "SIQR, intervals": f"{problem['intervals']:,}",
            "Iterations": plan.steps,
            "Warm": duration(warm),
        }
        rows.append(row | {"Working memory": f"{size / 1e3:,.0f} kB"})
    return rows


def plot(results):
    figure, panels = style.panels(3)
    for ax, name in zip(panels, ("SIQR", "SEQIRD", "SIR"), strict=True):
        style.axes(ax)
        runs = {method: run for method, run in results[name].items() if run.history is not None}
        least = min(np.nanmin(run.history) for run in runs.values())
        for (method, run), colour in zip(runs.items(), style.PALETTE, strict=False):
            gaps = np.maximum(run.history / least - 1, 1e-8)
            ax.loglog(np.arange(1, len(gaps) + 1), gaps, color=colour, label=method, linewidth=1.2)
        style.label(ax, title=name, x="iteration", y="relative gap to the least cost")
    style.legend(panels[0])
    IMAGES.mkdir(parents=True, exist_ok=True)
    figure.savefig(IMAGES / IMAGE, dpi=90)


def run():
    warnings.simplefilter("ignore", je.JaxepiWarning)  # Sweeps that fail are part of the result.
    results, details, ratios, wins = {}, [], [], []
    for name, case in CASES.items():
        runs, best = compare(case)
        results[name], gradient = runs, runs["gradient"].warm
        details += [
            {
                "ControlProblem": name,
                "Method": method,
                "Gap": f"{each.cost / case.optimum - 1:.0e}",
                "Iterations": each.steps,
                "Warm": duration(each.warm) if each.solved else "fails",
                "Compile or build": duration(each.build) if each.build else "",
            }
            for method, each in runs.items()
        ]
        rivals = {"IPOPT": "IPOPT", "Adaptive sweep": "sweep, adaptive"}
        rivals |= {"Best fixed sweep": f"sweep, {best or 0:g}", "NumPy sweep": f"NumPy sweep, {best or 0:g}"}
        row = {"ControlProblem": name, "Gradient method": duration(gradient)}
        for label, method in rivals.items():
            rival = runs.get(method)
            ratio = (
                "cannot" if rival is None else f"{rival.warm / gradient:.3g}x" if rival.solved else "fails"
            )
            row[f"{label} takes"] = ratio
        ratios.append(row)
        faster = [
            m for m, each in runs.items() if m.startswith("sweep") and each.solved and each.warm < gradient
        ]
        if faster:
            wins.append(f"{name} (relaxation {', '.join(each.removeprefix('sweep, ') for each in faster)})")
    plot(results)
    remarks = [
        f"A compiled sweep is faster than the gradient method on: {'; '.join(wins)}."
        if wins
        else "No sweep is faster than the gradient method on any problem.",
        "IPOPT is quicker to build than jaxepi is to compile, so it gives the first answer sooner.",
    ]
    return Section("Optimal control", METHOD, [ratios, details, growth()], remarks, [IMAGE])
