"""Two series that need no file: a small real outbreak, and a synthetic city whose parameters are known."""

import numpy as np
import pandas as pd

from .backend.placement import job
from .dynamics.simulate import simulate
from .models import SIR

__all__ = ["boarding_school", "synthetic_city", "synthetic_waves"]


def boarding_school() -> pd.DataFrame:
    """Influenza among the 763 pupils of an English boarding school (BMJ, 4 March 1978): `date`, `in_bed`."""
    in_bed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
    return pd.DataFrame({"date": pd.date_range("1978-01-22", periods=14), "in_bed": np.array(in_bed, float)})


def synthetic_waves() -> pd.DataFrame:
    """What `synthetic_city` is made from: a row for each wave, with its dates, rates and susceptible pool."""
    starts = pd.date_range("2030-01-01", periods=4, freq="120D")
    return pd.DataFrame(
        {
            "start": starts,
            "end": starts + pd.Timedelta(days=119),
            "transmission": [0.22, 0.27, 0.24, 0.34],
            "recovery": [0.10, 0.14, 0.125, 0.20],
            "S(0)": [40e3, 90e3, 60e3, 150e3],
        }
    )


@job
def synthetic_city(*, seed: int = 0) -> pd.DataFrame:
    """Four synthetic waves in a city of a million people: `date`, `active` cases and `new` cases.

    Each wave is an SIR outbreak in a fresh pool of susceptible people, seeded by the cases that the last one
    left. Active cases get 4% noise, and new cases are Poisson counts.

    Args:
        seed: Chooses the noise.
    """
    waves, active, new, infected = synthetic_waves(), [], [0.0], 40.0
    for wave in waves.to_dict("records"):
        model = SIR(transmission=wave["transmission"], recovery=wave["recovery"], fatality=0)
        course = simulate(model, {"S": wave["S(0)"], "I": infected}, np.arange(121))
        *days, infected = np.asarray(course["I"])
        active += days
        new += list(np.diff(np.asarray(course["infection"])))
    random, new[0] = np.random.default_rng(seed), new[1]
    return pd.DataFrame(
        {
            "date": pd.date_range(waves["start"][0], periods=len(active)),
            "active": np.round(active * random.lognormal(0, 0.04, len(active))),
            "new": random.poisson(new[:-1]).astype(float),
        }
    )
