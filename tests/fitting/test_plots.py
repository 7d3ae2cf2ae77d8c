import io

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.core.errors import InputError, SolveError
from jaxepi.report import style
from jaxepi.report.fitting.fits import plot_fit, plot_over_time, plot_parameter
from jaxepi.report.fitting.uncertainty import (
    plot_boxes,
    plot_correlation,
    plot_pairs,
    plot_profile,
    plot_search,
)

IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
REGION = r"$\school$"


@pytest.fixture(scope="module")
def fits():
    """In each of two regions: the whole outbreak, its start, and a window too short to fit."""
    cases = pd.DataFrame({"date": pd.date_range("1978-01-22", periods=14), "bed": IN_BED})
    cases = pd.concat([cases.assign(region=REGION), cases.assign(region="other")])
    model = je.models.SIR(transmission=1.5, recovery=0.4, fatality=0)
    windows = [("1978-01-22", end) for end in ("1978-02-04", "1978-01-26", "1978-01-23")]
    return je.fit(model, cases, observe={"I": "bed"}, population=763, initial={"S": "rest"}, windows=windows)


def window(fits, days):
    return next(each for each in fits if each.days == days and each.region == REGION)


@pytest.fixture
def ax():
    figure, (ax,) = style.panels()
    yield ax
    figure.savefig(io.BytesIO(), format="png", dpi=40)  # Text is parsed only when it is drawn.


def line(ax, label):
    return next(each for each in ax.lines if each.get_label().startswith(label))


def test_a_fit_is_drawn_over_its_data(fits, ax):
    whole = window(fits, 13)
    assert plot_fit(whole, level=0.9, ax=ax) is ax
    np.testing.assert_array_equal(line(ax, "data").get_ydata(), IN_BED)
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 1], whole.to_frame()["fitted"])
    assert "90% band of the curve" in ax.get_legend_handles_labels()[1]


def test_a_regions_windows_share_one_plot(fits, ax):
    plot_fit(fits, region=REGION, level=0.95, ax=ax)
    assert sorted(map(len, ax.collections[0].get_segments())) == [5, 14]
    assert len(line(ax, "data").get_ydata()) == 14


def test_an_undetermined_value_is_marked_and_has_no_interval(fits, ax):
    plot_parameter(fits, "r0", region=REGION, ax=ax)
    assert np.isfinite(line(ax, "determined").get_ydata()).sum() == 1
    assert len(line(ax, "not determined").get_ydata()) == 1
    drawn = [each[:, 1] for each in ax.collections[0].get_segments() if len(each) == 2]
    np.testing.assert_allclose(drawn, window(fits, 13).intervals("r0")[["lower", "upper"]])


@pytest.mark.parametrize(("days", "label", "bands"), [(13, "determined", 1), (4, "not determined", 0)])
def test_the_effective_number_has_a_band_only_if_determined(fits, ax, days, label, bands):
    plot_over_time(window(fits, days), ax=ax)
    np.testing.assert_allclose(line(ax, label).get_ydata(), window(fits, days).over_time()["r_effective"])
    assert len(ax.collections) == bands


def test_boxes_leave_out_what_is_undetermined(fits, ax):
    plot_boxes(fits.bootstrap(20), "r0", ax=ax)
    assert len(ax.patches) == len(line(ax, "not determined").get_xdata()) == 2


def test_the_correlation_matrix_is_shown(fits, ax):
    plot_correlation(window(fits, 13), ax=ax)
    np.testing.assert_allclose(ax.images[0].get_array(), window(fits, 13).correlation())
    assert [each.get_text() for each in ax.get_yticklabels()][1:3] == ["recovery", "I(0) †"]


def test_pairs_show_every_sample(fits, ax):
    samples = window(fits, 13).bootstrap(30)
    plot_pairs(samples, ["transmission", "I(0)"], ax=ax)
    np.testing.assert_array_equal(ax.child_axes[1].lines[0].get_xydata(), samples[["transmission", "I(0)"]])
    assert "not determined" in ax.child_axes[1].get_ylabel()


def test_a_profile_shows_its_threshold(fits, ax):
    plot_profile(window(fits, 4), "recovery", ax=ax)
    assert line(ax, "95%").get_ydata()[0] == pytest.approx(3.841, abs=1e-3)
    assert "not determined" in ax.get_title(loc="left")


def test_the_best_search_stands_out(fits, ax):
    path = window(fits, 13).search_path()
    plot_search(path, ax=ax)
    assert line(ax, "best").get_ydata()[-1] == path["loss"].min()


def test_mistakes_are_named(fits, ax):
    with pytest.raises(InputError, match="2 regions"):
        plot_fit(fits, ax=ax)
    with pytest.raises(InputError, match="Did you mean 'recovery'"):
        plot_parameter(fits, "recover", region="other", ax=ax)
    with pytest.raises(InputError, match="one window"):
        plot_correlation(fits, ax=ax)
    with pytest.raises(InputError, match="one window"):
        plot_pairs(fits.bootstrap(2), ax=ax)
    with pytest.raises(SolveError, match="no fit"):
        plot_over_time(window(fits, 1), ax=ax)
