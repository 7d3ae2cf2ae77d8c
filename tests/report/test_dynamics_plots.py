import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxepi as je
from jaxepi.dynamics import Paths, SpatialTrajectory
from jaxepi.report.simulation.groups import plot_groups
from jaxepi.report.simulation.spatial import plot_growth_rates, plot_map, plot_space_time, plot_surface
from jaxepi.report.simulation.stochastic import plot_extinction, plot_paths

TIMES, NO_FLOWS = np.arange(3.0), je.State({}, "flow")
VALUES = np.random.default_rng(0).poisson(0.7, (41, 3, 2)).astype(float)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_paths_sum_their_groups_before_taking_quantiles():
    paths = Paths(TIMES, je.State({"I": VALUES}), NO_FLOWS, np.ones(41, bool), ("I",))
    median = plot_paths(paths, samples=2).lines[-1].get_ydata()
    np.testing.assert_array_equal(median, np.median(VALUES.sum(-1), axis=0))
    np.testing.assert_allclose(plot_extinction(paths).lines[0].get_ydata(), (VALUES.sum(-1) == 0).mean(0))


def test_space_has_x_across():
    density = np.moveaxis(VALUES, 1, 0)
    result = SpatialTrajectory(TIMES, je.State({"I": density}), je.Grid((41, 2), (4, 1)), 0.1, True)
    np.testing.assert_array_equal(plot_map(result, "I", time=0.9).images[0].get_array(), density[1].T)
    np.testing.assert_array_equal(plot_space_time(result, "I").collections[0].get_array(), density.mean(-1))
    assert plot_surface(result, "I").name == "3d"
    with pytest.raises(je.InputError, match="3-D axes"):
        plot_surface(result, "I", ax=plt.subplots()[1])
    assert list(plot_growth_rates([0, 1], [0.5, -1]).lines[-1].get_ydata()) == [0.5, -1]


def test_groups_have_a_line_each():
    trajectory = je.Trajectory(TIMES, je.State({"I": VALUES[0]}), NO_FLOWS, True)
    lines = plot_groups(trajectory, "I", labels=["young", "old"]).lines
    assert [line.get_label() for line in lines] == ["young", "old"]
    np.testing.assert_array_equal(lines[1].get_ydata(), VALUES[0, :, 1])
    with pytest.raises(je.InputError, match="2 groups"):
        plot_groups(trajectory, "I", labels=["all"])
