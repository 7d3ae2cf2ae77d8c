"""The rule that places work, on a machine whose default backend is CUDA."""

import inspect
import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import jaxepi as je
from jaxepi.backend.placement import job

HERE = Path(__file__).parent
# These use NumPy or pandas alone, or only describe something.
WITHOUT_JAX = {
    *(
        "read_cases",
        "read_matrix",
        "read_populations",
        "rolling",
        "waves",
        "boarding_school",
        "synthetic_waves",
    ),
    *(
        "diseases",
        "parameter",
        "between",
        "levenberg_marquardt",
        "projected_lbfgs",
        "weighted_interval_score",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        "small_work_touches_no_gpu",
        "wide_work_goes_to_both_gpus",
        "a_rolling_fit_on_two_gpus_has_the_cpus_losses",
        "a_named_device_gets_the_table_and_the_refits",
        "jaxs_own_ways_of_choosing_a_device_hold",
    ],
)
def test_on_two_pretend_gpus(case):
    path = os.pathsep.join(filter(None, [str(HERE.parent), os.environ.get("PYTHONPATH")]))
    settings = {key: value for key, value in os.environ.items() if key != "JAX_PLATFORMS"} | {
        "PYTHONPATH": path
    }
    done = subprocess.run(
        [sys.executable, HERE / "placement_cases.py", case], env=settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-4000:]


def test_every_public_function_that_computes_is_a_job():
    public = runpy.run_path(str(HERE.parents[1] / ".ci" / "reference.py"))["public_objects"]()
    wrapper = job(print).__code__
    assert {
        name for _, name, each in public if inspect.isfunction(each) and each.__code__ is not wrapper
    } == WITHOUT_JAX


def test_a_jobs_warning_names_the_users_line():
    with pytest.warns(je.JaxepiWarning, match="paths needed more than") as told:
        je.simulate_stochastic(je.models.SIR(), {"S": 90, "I": 10}, [0, 50], paths=4, max_steps=2)
    assert told[0].filename == __file__
