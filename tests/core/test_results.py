"""Every result has a status, a table and findings, and comes back whole from its file."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxepi as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
MODEL, START, TIMES = je.models.SIQR(), {"S": 4, "I": 3}, np.arange(151)
SCHOOL = {"cases": je.examples.boarding_school(), "observe": {"I": "in_bed"}, "population": 763}


def filtered():
    noise = {"process_noise": 1, "observation_noise": 1, "initial_variance": 1}
    return je.filtering.kalman_filter(MODEL, START, range(4), {"I": [3, 2.5, 3.5, 3]}, **noise)


RESULTS = {
    "trajectory": lambda: je.simulate(MODEL, START, TIMES),
    "paths": lambda: je.simulate_stochastic(MODEL, START, range(3), paths=5),
    "space": lambda: je.simulate_spatial(MODEL, START, [0, 1], grid=je.Grid(3), diffusivity=0),
    "equilibria": lambda: je.equilibria(MODEL),
    "indices": lambda: je.sensitivity_indices(MODEL),
    "map": lambda: je.analysis.parameter_map(MODEL, {"contact": [0.01, 0.4], "isolation": [0, 0.9]}),
    "prcc": lambda: je.analysis.prcc(MODEL, {"contact": (0.1, 0.4), "isolation": (0, 0.9)}, samples=20),
    "scenarios": lambda: je.analysis.scenario_table(MODEL, START, TIMES, {"distancing": [0, 0.4]}),
    "reproduction": lambda: je.analysis.effective_reproduction(MODEL, je.simulate(MODEL, START, TIMES)),
    "lyapunov": lambda: je.analysis.check_lyapunov(MODEL, je.equilibria(MODEL).endemic, samples=50),
    "filtered": filtered,
    "noise": lambda: je.filtering.learn_noise(filtered(), max_steps=2),
    "comparison": lambda: je.control.frontier(**je.control.paper_problem("west-java"), weights=[0.5, 2]),
    "forecast": lambda: je.forecast(je.models.SIR(), **SCHOOL, horizon=2),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_is_described_and_stored(kind, tmp_path):
    result = RESULTS[kind]()
    result.save(tmp_path / "result.npz")
    loaded = type(result).load(tmp_path / "result.npz")
    pd.testing.assert_frame_equal(loaded.to_frame(), result.to_frame())
    assert loaded.findings() == result.findings() and all(each.endswith(".") for each in result.findings())
    assert np.array_equal(loaded.status, result.status) and np.asarray(result.status).dtype.kind == "U"
    with pytest.raises(je.InputError, match="exists"):
        result.save(tmp_path / "result.npz")


BATCHES = {
    "paths": lambda **running: je.simulate_stochastic(MODEL, START, range(3), paths=100, **running),
    "frontier": lambda **running: je.control.frontier(
        **je.control.paper_problem("west-java"), weights=[0.5, 2], **running
    ),
    "forecast": lambda **running: je.forecast(
        je.models.SIR(),
        **SCHOOL | {"cases": pd.concat(SCHOOL["cases"].assign(region=name) for name in "ab")},
        horizon=2,
        **running,
    ),
}


@pytest.mark.parametrize("kind", BATCHES)
def test_every_batch_reports_progress_and_resumes(kind, tmp_path):
    whole = BATCHES[kind](checkpoint=tmp_path, device="cpu")
    next(tmp_path.iterdir()).unlink()
    told = []
    resumed = BATCHES[kind](checkpoint=tmp_path, resume=True, progress=lambda *now: told.append(now))
    pd.testing.assert_frame_equal(resumed.to_frame(), whole.to_frame())
    assert told == [(2, 2)]
    with pytest.raises(je.InputError, match="earlier run"):
        BATCHES[kind](checkpoint=tmp_path)


def test_a_batch_keyword_under_jit_or_misspelt_is_refused():
    with pytest.raises(je.InputError, match="under jit"):
        jax.jit(lambda: BATCHES["paths"](device="cpu").ok)()
    with pytest.raises(je.InputError, match="Did you mean 'device'"):
        BATCHES["forecast"](devise="cpu")
