import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.report.control import plot_controls, plot_plan

STORED = Path(__file__).with_name("plan_format_1.npz")


def test_a_plan_survives_saving(tank, tmp_path):
    plan = je.optimal_control(**tank(xx=1.0, uu=1.0))
    plan = dataclasses.replace(plan, members=(plan.trajectory, plan.baseline))
    plan.save(tmp_path / "plan.npz")
    loaded = je.Plan.load(tmp_path / "plan.npz")
    assert (repr(loaded), loaded.parts, loaded.settings) == (repr(plan), plan.parts, plan.settings)
    pd.testing.assert_frame_equal(loaded.to_frame(), plan.to_frame())
    pd.testing.assert_frame_equal(loaded.members[1].to_frame(flows=True), plan.baseline.to_frame(flows=True))
    np.testing.assert_array_equal(loaded.costates["X"], plan.costates["X"])
    with pytest.raises(je.InputError, match="exists"):
        plan.save(tmp_path / "plan.npz")


def test_format_version_1_still_loads(replay):
    plan = je.Plan.load(STORED)
    assert plan.converged and plan.edges.tolist() == [0, 7, 14, 21]
    assert plan.settings["caps"] == {"I": 30} and plan.settings["bounds"] == {"distancing": [0, 0.8]}
    model = je.models.SEIR(distancing=je.Piecewise(plan.edges[:-1], plan.controls["distancing"]))
    course = replay(model, {"S": 990, "I": 10}, plan.trajectory.times)
    np.testing.assert_allclose(plan.trajectory["I"], course["I"], rtol=1e-6)
    assert plan.outcomes()["infections"] == pytest.approx(float(course["infection"][-1]), rel=1e-6)


def test_plots_draw_the_plan():
    plan = je.Plan.load(STORED)
    np.testing.assert_array_equal(
        plot_controls(plan).patches[0].get_data().values, plan.controls["distancing"]
    )
    planned, idle, cap = (line.get_ydata() for line in plot_plan(plan, ["I"]).lines)
    np.testing.assert_array_equal([planned, idle], [plan.trajectory["I"], plan.baseline["I"]])
    assert list(cap) == [30, 30]
