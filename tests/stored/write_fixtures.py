"""Write one small file of every kind of result, and beside it the values that it gives when it is opened.

    python tests/stored/write_fixtures.py FOLDER [NAME ...]

Run it with the release whose format is to be kept. It never replaces a file. All its data are synthetic.
"""

import dataclasses
import functools
import json
import sys
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxepi as je
from jaxepi.control.papers import ClosedSIR
from jaxepi.core.time.schedules import Scaled
from jaxepi.estimation.network import NetworkSchedule
from jaxepi.models.starts import USUAL_STARTS

SIR = je.models.SIR(transmission=0.4, recovery=0.15, fatality=0)
SIQR, SEIR = je.models.SIQR(), je.models.SEIR()
START, SIQR_START = {"S": 990, "I": 10}, {"S": 4, "I": 3}
DATES = pd.date_range("2021-01-04", periods=56)
WAVE = 20 + 300 * np.exp(-(((np.arange(56) - 30) / 14) ** 2))
REGIONS = pd.concat(
    pd.DataFrame({"date": DATES, "region": name, "new": np.random.default_rng(k).poisson(k * WAVE)})
    for k, name in enumerate(["north", "south"], 1)
)
NORTH = REGIONS.query("region == 'north'").drop(columns="region")
ILL = pd.DataFrame({"date": DATES[:14], "ill": [12, 14, 21, 24, 33, 38, 52, 60, 79, 91, 108, 131, 149, 170]})
FEW = pd.DataFrame({"date": range(10), "ill": [2, 3, 3, 6, 7, 10, 12, 15, 14, 17]})
OF_ILL = {"observe": {"I": "ill"}, "population": 1000, "initial": {"S": "rest"}}
OF_FEW = {"observe": {"I": "ill"}, "initial": {"S": 58, "I": 2}, "loss": "poisson"}
OF_NEW = {"observe": "new", "disease": "covid-19", "population": 1e6}
OF_ONSETS = {"observe": {"onset": "new"}, "loss": "poisson", "disease": "covid-19"}
PROBLEM = {
    "horizon": 14,
    "intervals": 2,
    "controls": {"distancing": (0, 0.7)},
    "cost": lambda t, x, u: x.I + 30 * u.distancing**2,
}


class Seasonal(je.Model):
    """A user's own model, whose code is not stored."""

    compartments, infected = ("S", "I", "R"), ("I",)
    transmission: float = je.parameter(0.3)
    recovery: float = je.parameter(0.15, fit=False)

    def flows(self, t, x):
        force = self.transmission * (1 + 0.2 * jnp.cos(t / 5)) * x.I / (x.S + x.I + x.R)
        return {
            "infection": je.Flow("S", "I", force * x.S),
            "recovery": je.Flow("I", "R", self.recovery * x.I),
        }


class Laplace:
    """A user's own prior, which is stored as a table."""

    def log_prob(self, value):
        return -np.sqrt(1 + ((np.asarray(value) - 12) / 4) ** 2)


@functools.cache
def fits():
    return je.fit(SIR, ILL, **OF_ILL, loss="poisson", priors={"recovery": je.priors.between(0.1, 0.2)})


def fits_with_every_prior():
    priors = {
        "transmission": je.priors.Gamma(4, 10),
        "1/recovery": je.priors.Normal(7, 1),
        "fatality": je.priors.Exponential(100),
        "vaccination": je.priors.Beta(1, 200),
        "mortality": je.priors.Uniform(0, 0.01),
        "r0": je.priors.LogNormal(2.5, 0.3),
        "I(0)": Laplace(),
    }
    return je.fit(SIR, ILL, **OF_ILL, loss="poisson", priors=priors)


def rolling_fits(**running):
    return je.fit(SIR, ILL, **OF_ILL, fixed=["recovery"], windows=je.rolling(12), **running)


@functools.cache
def plan():
    return je.optimal_control(je.Outbreak(SEIR, START, "2021-03-01"), **PROBLEM, caps={"I": 60})


def draws(count):
    now = je.Outbreak(SEIR, {"S": 1e5, "E": 300, "I": 200}, "2021-03-01")
    return je.Outbreak.stack([now.replace(transmission=each) for each in np.linspace(0.2, 0.3, count)])


def plan_with_every_model():
    """A plan has room for any outbreaks. These have each model of the catalogue, and each kind of schedule."""
    outbreaks = [je.Outbreak(kind(), start) for kind, start in USUAL_STARTS.items()]
    ages = je.models.AgeSEIR(contacts=np.array([[8.0, 2.0], [2.0, 4.0]]))
    outbreaks.append(je.Outbreak(ages, {"S": [600, 390], "I": [10, 0]}))
    steps = je.Piecewise([0, 5], [0.4, 0.2])
    schedules = [
        steps,
        Scaled(steps, np.asarray(0.5)),
        je.Spline([0, 5, 10], [0.4, 0.2, 0.3]),
        je.Spline(["2021-01-01", "2021-01-04", "2021-01-14"], [0.4, 0.2, 0.3]),
        NetworkSchedule(*map(np.asarray, (0.4, [0.2], [-1.0], [0.5])), (0.0, np.inf)),
    ]
    outbreaks += [
        je.Outbreak(SIR.replace(transmission=each), START, "2021-01-03", epoch="2021-01-01")
        for each in schedules
    ]
    covariates = {"transmission": pd.Series([0.4, 0.1], DATES[[0, 9]])}
    outbreaks.append(je.Outbreak(SIR, START, DATES[0], covariates=covariates))
    return dataclasses.replace(plan(), _outbreaks=tuple(outbreaks))


def fractional_plan():
    outbreak = je.Outbreak(SEIR, START, "2021-03-01", order=0.9)
    return je.optimal_control(je.optimal_control(outbreak, **PROBLEM).at("2021-03-08"), **PROBLEM)


@functools.cache
def filtered():
    noise = {"process_noise": 1, "observation_noise": 1, "initial_variance": 1}
    return je.filtering.kalman_filter(SIQR, SIQR_START, range(4), {"I": [3, 2.5, 3.5, 3]}, **noise)


RESULTS = {
    "trajectory": lambda: je.simulate(je.Outbreak(SIR, START, "2021-03-01"), times=range(5)),
    "paths": lambda: je.simulate_stochastic(SIR, START, range(3), paths=4),
    "spatial": lambda: je.simulate_spatial(SIR, START, [0, 1], grid=je.Grid(3), diffusivity=0.1),
    "equilibria": lambda: je.equilibria(SIQR),
    "indices": lambda: je.sensitivity_indices(SIQR),
    "map": lambda: je.analysis.parameter_map(SIQR, {"contact": [0.01, 0.4], "isolation": [0, 0.9]}),
    "prcc": lambda: je.analysis.prcc(SIQR, {"contact": (0.1, 0.4), "isolation": (0, 0.9)}, samples=20),
    "scenarios": lambda: je.analysis.scenario_table(SIQR, SIQR_START, range(4), {"distancing": [0, 0.4]}),
    "reproduction": lambda: je.analysis.effective_reproduction(SIR, je.simulate(SIR, START, range(5))),
    "lyapunov": lambda: je.analysis.check_lyapunov(SIQR, je.equilibria(SIQR).endemic, samples=20),
    "plan": plan,
    "plan_models": plan_with_every_model,
    "plan_draws": lambda: je.optimal_control(draws(8), **PROBLEM),
    "plan_fractional": fractional_plan,
    "plan_paper": lambda: je.optimal_control(ClosedSIR(), {"S": 0.99, "I": 0.01}, **PROBLEM),
    "comparison": lambda: je.control.plan_each(
        {"slow": je.Outbreak(SEIR, START), "fast": je.Outbreak(SEIR.replace(transmission=0.6), START)},
        **PROBLEM,
    ),
    "trial": lambda: je.control.closed_loop(
        draws(16), observe="onset", paths=4, caps={"I": 2000}, risk=0.3, **PROBLEM
    ),
    "filtered": filtered,
    "noise": lambda: je.filtering.learn_noise(filtered(), max_steps=2),
    "tracking_renewal": lambda: je.track(NORTH[:35], **OF_NEW),
    "tracking_ekf": lambda: je.track(SIR, ILL, observe={"I": "ill"}, population=1000),
    "forecast": lambda: je.forecast(NORTH[:35], **OF_NEW, horizon=7),
    "backtest": lambda: je.backtest(NORTH, **OF_NEW, horizons=[7], first=DATES[41], step=7),
    "fits": fits,
    "fits_priors": fits_with_every_prior,
    "fits_disease": lambda: je.fit(SEIR, NORTH[:28], **OF_ONSETS),
    "fits_weak_priors": lambda: je.fit(
        je.models.SIRS(),
        ILL,
        observe={"I": "ill"},
        loss="poisson",
        disease=je.Disease("flu", 4.0),
        free=["waning", "R(0)"],
    ),
    "fits_rates": lambda: je.fit(
        SEIR, NORTH[:28], **OF_ONSETS | {"disease": None}, priors={"generation_time": je.priors.between(4, 6)}
    ),
    "fits_pooled": lambda: je.fit(
        SEIR, REGIONS, **OF_ONSETS, windows=[(DATES[0], DATES[20])], pooled=["transmission"]
    ),
    "fits_varying": lambda: je.fit(
        SIR.replace(vaccination=je.Piecewise(["2021-01-01", "2021-01-10"], [0, 0.01])),
        ILL.assign(deaths=np.linspace(0.001, 0.002, 14)),
        **OF_ILL,
        fixed=["recovery"],
        varying={"transmission": je.Varying(7)},
        covariates={"fatality": "deaths"},
    ),
    "fits_network": lambda: je.fit(
        SIR, ILL, **OF_ILL, fixed=["recovery"], varying={"transmission": je.Network(14)}
    ),
    "fits_own_model": lambda: je.fit(Seasonal(), ILL, **OF_ILL),
    "fits_markov": lambda: je.fit(SIR, FEW, **OF_FEW, fixed=["recovery"], process="markov", particles=300),
    "window_fit": lambda: rolling_fits()[1],
    "posterior": lambda: fits().sample(draws=200, warmup=300),
    "surrogate": lambda: je.fitting.train_surrogate(fits()[0], width=3, depth=1, points=12, max_steps=5),
    "particles": lambda: je.particle_filter(SIR, FEW, **OF_FEW, particles=200),
}
# The files that do not say how to rebuild their model.
MODELS = {"fits_own_model": Seasonal(), "plan_paper": ClosedSIR()}


def open_fixture(folder, name):
    """A stored result, opened by the class that the values beside it name."""
    kind = je
    for part in json.loads((folder / f"{name}.json").read_text(encoding="utf-8"))["class"]:
        kind = getattr(kind, part)
    return kind.load(folder / f"{name}.npz", MODELS.get(name))


def rates_table(outbreaks):
    """Each flow of some outbreaks' models on a few days."""
    rows = [
        (type(each.model).__name__, t, name, float(np.sum(flow.rate)))
        for each in outbreaks
        for t in (0.0, 6.5)
        for name, flow in each.model.at(t).flows(t, each.state).items()
    ]
    return pd.DataFrame(rows, columns=["model", "time", "flow", "rate"])


def priors_table(fits):
    """The priors that the intervals, refits and samples of some fits would use."""
    rows = [(each.name, each.on, repr(each.prior), each.weak) for each in fits._study.objective.beliefs]
    return pd.DataFrame(rows, columns=["name", "on", "prior", "weak"])


def onward(outbreak):
    """The next days of an outbreak, or of its first draw."""
    return je.simulate(outbreak if outbreak.draws is None else outbreak.draw(0), times=[0, 3]).to_frame()


def readings(name, result):
    """What can be read from a result besides its table, as functions that give tables."""
    if name == "plan_models":
        return {"rates": lambda: rates_table(result._outbreaks)}
    if isinstance(result, je.Plan):
        return {
            "curves": lambda: result.trajectory.to_frame(flows=True),
            "baseline": result.baseline.to_frame,
            "onward": lambda: onward(result.at()),
        }
    if name == "fits_markov":
        return {"intervals": result.intervals, "curves": result[0].to_frame}
    if isinstance(result, je.Fits):
        return {
            "priors": lambda: priors_table(result),
            "curves": result[0].to_frame,
            "intervals": result.intervals,
            "bands": result.bands,
        }
    return {
        "window_fit": {"intervals": lambda: result.intervals()},
        "posterior": {"bands": lambda: result.bands(), "priors": lambda: priors_table(result.fits)},
        "particles": {"summary": lambda: result.summary(), "forecast": lambda: result.forecast(2)},
        "tracking_ekf": {"errors": lambda: result.errors(), "onward": lambda: onward(result.at())},
        "tracking_renewal": {"errors": lambda: result.errors()},
        "forecast": {"quantiles": lambda: result.to_hubverse()},
        "backtest": {"quantiles": lambda: result.to_hubverse()},
        "filtered": {"errors": lambda: result.errors()},
        "surrogate": {"errors": lambda: result.errors()},
        "comparison": {"curves": lambda: result["fast"].trajectory.to_frame()},
        "trial": {"curves": lambda: result.plan.trajectory.to_frame()},
    }.get(name, {})


def plain_columns(table):
    """A table as lists of JSON values: numbers to ten digits, None where missing, and all else as text."""

    def plain(cell):
        if np.ndim(cell) == 0 and pd.isna(cell):
            return None
        return float(f"{cell:.10g}") if isinstance(cell, float | np.floating) else str(cell)

    return {str(name): [plain(cell) for cell in column] for name, column in table.items()}


def public_path(kind):
    """The attributes that lead from `jaxepi` to a result's class, or to its nearest public base."""
    homes = [
        [],
        *([name] for name in ("dynamics", "analysis", "fitting", "filtering", "forecasting", "control")),
    ]
    return next(
        [*home, base.__name__]
        for base in kind.__mro__
        for home in homes
        if getattr(functools.reduce(getattr, home, je), base.__name__, None) is base
    )


def write_json(path, values):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in values.items()]
    with path.open("x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


def write_fixture(folder, name):
    if name == "blocks":
        table = rolling_fits(checkpoint=folder / "blocks").to_frame()
        write_json(folder / "blocks.json", {"table": plain_columns(table)})
        return
    result, path = RESULTS[name](), folder / f"{name}.npz"
    about = {"class": public_path(type(result))}
    result.save(path)
    loaded = type(result).load(path, MODELS.get(name))
    tables = {"table": loaded.to_frame} | readings(name, loaded)
    write_json(
        path.with_suffix(".json"), about | {key: plain_columns(read()) for key, read in tables.items()}
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", je.JaxepiWarning)
    for name in sys.argv[2:] or [*RESULTS, "blocks"]:
        write_fixture(Path(sys.argv[1]), name)
