"""How often 95% intervals hold the truth, on synthetic outbreaks."""

import warnings

import numpy as np
import pandas as pd
from scipy.integrate import odeint

import jaxepi as je

from .harness import Section

OUTBREAKS, DAYS, PEOPLE, SAMPLES = 300, 90, 1e5, 80
NAMES = ("transmission", "recovery", "r0")


def outbreaks(count, rng):
    """True values by region, the number infected on each day, and each day's new infections."""
    recovery, r0, seeds = (
        rng.uniform(0.15, 0.3, count),
        rng.uniform(1.8, 3, count),
        rng.uniform(20, 100, count),
    )

    def change(y, _):
        infections = r0 * recovery * y[:count] * y[count:] / PEOPLE
        return np.concatenate([-infections, infections - recovery * y[count:]])

    course = odeint(change, np.concatenate([PEOPLE - seeds, seeds]), np.arange(DAYS + 1), rtol=1e-10).T
    truth = pd.DataFrame({"transmission": r0 * recovery, "recovery": recovery, "r0": r0})
    return truth.set_axis([f"r{k:04}" for k in range(count)]), course[count:, :-1], -np.diff(course[:count])


def persistent(shape, rho, rng):
    """Standard normal noise whose correlation from one day to the next is `rho`."""
    noise = rng.standard_normal(shape)
    for day in range(1, shape[1]):
        noise[:, day] = rho * noise[:, day - 1] + np.sqrt(1 - rho**2) * noise[:, day]
    return noise


def fitted(truth, values, observed="I", loss="squared"):
    dates = pd.date_range("2020-01-01", periods=DAYS)
    cases = pd.DataFrame(
        {"region": truth.index.repeat(DAYS), "date": np.tile(dates, len(truth)), "count": values.ravel()}
    )
    model = je.models.SIR(transmission=0.5, recovery=0.2, fatality=0)
    options = {"population": PEOPLE, "initial": {"S": "rest"}, "loss": loss, "starts": 4}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There are negative values")  # Added noise makes some.
        return je.fit(model, cases, observe={observed: "count"}, **options)


def coverage(intervals, truth):
    """The share of intervals that hold the truth, by name. A missing interval counts as a miss."""
    found = {}
    for name, rows in intervals.groupby("name"):
        rows = rows.set_index("region").reindex(truth.index)
        found[name] = float(((rows["lower"] <= truth[name]) & (truth[name] <= rows["upper"])).mean())
    return found


def run():
    rng = np.random.default_rng(0)
    truth, infected, new = outbreaks(OUTBREAKS, rng)
    peak = infected.max(axis=1, keepdims=True)
    studies = {
        "independent, 3% of the peak": (infected + 0.03 * peak * persistent(infected.shape, 0, rng),),
        "autocorrelated (0.7), 3% of the peak": (
            infected + 0.03 * peak * persistent(infected.shape, 0.7, rng),
        ),
        "autocorrelated (0.7), 10% of each value": (
            infected * (1 + 0.1 * persistent(infected.shape, 0.7, rng)),
        ),
        "negative binomial daily counts (size 10)": (
            rng.negative_binomial(10, 10 / (10 + new)),
            "infection",
            "negative_binomial",
        ),
    }
    rows, shares = [], []
    for noise, data in studies.items():
        fits = fitted(truth, *data)
        for method in ("curvature", "profile", "bootstrap"):
            names = NAMES[:2] if method == "profile" else NAMES
            found = coverage(fits.intervals(names, method=method, samples=SAMPLES), truth)
            shares += found.values()
            cells = {name: f"{found[name]:.1%}" if name in found else "" for name in NAMES}
            rows.append({"Noise": noise, "Method": method, **cells})
    return Section(
        "Coverage of 95% intervals",
        f"{OUTBREAKS} SIR outbreaks of {DAYS} days with random rates and seeds are solved by SciPy, given "
        "each kind of noise and fitted. The first three kinds are added to the number infected and fitted by "
        "least squares. The fit is told nothing of the noise's size or persistence. The bootstrap takes "
        f"{SAMPLES} samples. An outbreak without an interval counts as a miss.",
        [rows],
        [f"Coverage runs from {min(shares):.1%} to {max(shares):.1%}."],
    )
