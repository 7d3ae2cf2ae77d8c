"""Files of format version 2, as release 35694b3 wrote them with `write_fixtures.py`. Never write them again."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxepi as je
from jaxepi.estimation.knowledge.priors import Normal
from jaxepi.fitting.knowledge import choose_beliefs
from jaxepi.fitting.knowledge.weak_priors import WeakPriors

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
FOLDER = Path(__file__).with_name("format_2")
SCRIPT = runpy.run_path(str(Path(__file__).with_name("write_fixtures.py")))
NAMES = sorted(path.stem for path in FOLDER.glob("*.npz"))
# These are read from the file. All other readings compile a program.
QUICK = {"class", "table", "priors", "errors", "summary", "quantiles", "baseline", "curves", "rates"}


def expected(name):
    return json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))


def assert_same_table(table, released, tolerance=1e-8):
    """A table may have gained columns since the release."""
    columns = SCRIPT["plain_columns"](table)
    for name, cells in released.items():
        close = [pytest.approx(x, rel=tolerance, abs=1e-12) if isinstance(x, float) else x for x in cells]
        assert columns[name] == close, name


def check_readings(name, result, wanted, tolerance):
    readings = {"table": result.to_frame} | SCRIPT["readings"](name, result)
    for key, released in expected(name).items():
        if key != "class" and key in wanted:
            assert_same_table(readings[key](), released, tolerance)


@pytest.mark.parametrize("name", NAMES)
def test_a_released_file_opens_with_its_tables_and_curves(name):
    result = SCRIPT["open_fixture"](FOLDER, name)
    check_readings(name, result, QUICK, 1e-8)
    assert result.findings() and isinstance(result.cautions(), list)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_released_file_gives_its_intervals_even_when_saved_again(name, tmp_path):
    SCRIPT["open_fixture"](FOLDER, name).save(tmp_path / f"{name}.npz")
    shutil.copy(FOLDER / f"{name}.json", tmp_path)
    check_readings(name, SCRIPT["open_fixture"](tmp_path, name), expected(name), 1e-5)


@pytest.mark.slow
def test_a_run_that_the_release_finished_is_resumed_with_no_new_fit(tmp_path):
    blocks = shutil.copytree(FOLDER / "blocks", tmp_path / "blocks")
    before = set(blocks.iterdir())
    fits = SCRIPT["rolling_fits"](checkpoint=blocks, resume=True)
    assert set(blocks.iterdir()) == before
    assert_same_table(fits.to_frame(), expected("blocks")["table"], 1e-5)


@pytest.fixture
def other_defaults(monkeypatch):
    """A later release, with other weak priors and other defaults."""
    changed = WeakPriors(*(Normal(0, 3 + k) for k in range(len(WeakPriors._fields))))
    monkeypatch.setattr(choose_beliefs, "DEFAULT_WEAK_PRIORS", changed)
    monkeypatch.setattr("jaxepi.estimation.knowledge.diseases.MOST_LATENT", 0.2)
    monkeypatch.setattr(je.Disease.__init__, "__defaults__", (None, None, 0.5, ""))
    return changed


def test_released_fits_keep_their_priors_when_the_defaults_change(other_defaults):
    seen = set()
    for name in ("fits_disease", "fits_weak_priors", "fits_rates"):
        fits = SCRIPT["open_fixture"](FOLDER, name)
        check_readings(name, fits, ["priors"], 0)
        seen |= set(expected(name)["priors"]["prior"])
    assert set(map(repr, fits._study.knowledge.weak_priors)) <= seen, "each weak prior needs a fixture"


def test_a_released_fit_keeps_the_rates_on_which_its_priors_are_centred(request):
    before = SCRIPT["open_fixture"](FOLDER, "fits_disease")._study.objective.model
    request.getfixturevalue("other_defaults")
    after = SCRIPT["open_fixture"](FOLDER, "fits_disease")._study.objective.model
    np.testing.assert_array_equal([after.progression, after.recovery], [before.progression, before.recovery])


def test_fits_of_format_1_gain_no_priors(other_defaults):
    fits = je.Fits.load(FOLDER.parents[1] / "fitting" / "fits_version_1.npz")
    assert fits._study.objective.beliefs == ()


def test_a_new_fit_keeps_the_weak_priors_that_it_was_made_with(other_defaults, monkeypatch, tmp_path):
    fits = SCRIPT["open_fixture"](FOLDER, "fits_disease")
    old = fits._study
    # The study that `fit` would build with these defaults.
    fits._source = type(old).of(
        old.objective.model, old.request, old.panel, (old.region, old.first, old.last)
    )
    made_with = SCRIPT["priors_table"](fits)
    assert repr(other_defaults.latent_apart) in set(made_with["prior"])
    fits.save(tmp_path / "fits.npz")
    monkeypatch.undo()
    assert SCRIPT["priors_table"](je.Fits.load(tmp_path / "fits.npz")).equals(made_with)
