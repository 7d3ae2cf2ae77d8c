"""What makes up the format: the classes' stored names and their fields."""

import dataclasses
import functools
import importlib
import json
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.control.papers import ClosedSIR
from jaxepi.core.results import storage, stored_names
from jaxepi.core.results.encoding import decode, encode
from jaxepi.core.results.result import Result
from jaxepi.core.results.stored_names import is_ours, is_storable, storable
from jaxepi.core.time.schedules import Schedule
from jaxepi.estimation.knowledge.priors import Prior

HERE = Path(__file__).parent
FOLDER = HERE / "format_2"


@pytest.fixture(scope="module")
def registered():
    """Every stored name, with all of the package imported."""
    for module in pkgutil.walk_packages(je.__path__, "jaxepi."):
        if not module.name.endswith(("__main__", "_script")):
            importlib.import_module(module.name)
    return dict(stored_names._CLASSES)


def subclasses(kind):
    return {each for child in kind.__subclasses__() for each in (child, *subclasses(child))}


def test_every_stored_class_is_in_a_fixture(registered):
    names, kinds = set(), set()
    for path in HERE.glob("format_*/*.npz"):
        kinds.add(kind := storage.kind_of(path))
        names |= set(re.findall(r'"(?:class|model)": "(\w+)"', json.dumps(storage.load_record(path, kind))))
    as_files = {
        name for name, kind in registered.items() if issubclass(kind, Result) and kind._file_kind() in kinds
    }
    assert set(registered) - names - as_files == set()


def test_every_result_model_schedule_and_prior_has_a_stored_name(registered):
    bases = {"Simulation", "_QuantileResult", "Tabulated", "_Bell"}
    saved_as_fits = {"MarkovFits", "WindowFit", "MarkovWindowFit"}
    never_in_a_file = {"Function", "_Held"}
    unnamed = {
        kind.__name__
        for base in (Result, je.Model, Schedule, Prior)
        for kind in subclasses(base)
        if is_ours(kind)
        and not is_storable(kind)
        and getattr(sys.modules[kind.__module__], kind.__name__, None) is kind
    }
    assert unnamed == bases | saved_as_fits | never_in_a_file


def test_renaming_a_class_does_not_change_the_format(request, tmp_path):
    for kind in (je.Plan, je.Trajectory, je.Outbreak, je.models.SEIR):
        request.addfinalizer(functools.partial(setattr, kind, "__name__", kind.__name__))
        kind.__name__ = f"New{kind.__name__}"
    je.Plan.load(FOLDER / "plan.npz", je.models.SEIR()).save(tmp_path / "plan.npz")
    before, after = (storage.load_record(folder / "plan.npz", "plan") for folder in (FOLDER, tmp_path))
    assert after["contents"] == before["contents"]
    assert encode(je.with_stages(je.models.SEIR(), E=7), {})["model"] == "StagedSEIR"


def test_a_name_or_a_class_is_registered_once():
    with pytest.raises(ValueError, match="already stored as 'Piecewise'"):
        storable("Piecewise")(type("Piecewise", (), {}))
    with pytest.raises(ValueError, match="already stored as 'Piecewise'"):
        storable("Steps")(je.Piecewise)


def test_one_of_our_classes_without_a_stored_name_is_not_saved(tmp_path):
    plan = je.Plan.load(FOLDER / "plan.npz")
    plan.settings["how"] = je.Varying(7)
    with pytest.raises(je.InputError, match="Varying has no stored name"):
        plan.save(tmp_path / "plan.npz")
    with pytest.raises(je.InputError, match="Fresh has no stored name"):
        dataclasses.dataclass(type("Fresh", (Result,), {"__module__": "jaxepi.fresh"}))().save(
            tmp_path / "a.npz"
        )
    assert not list(tmp_path.iterdir())


def test_another_librarys_object_is_stored_by_name_with_a_warning():
    with pytest.warns(je.JaxepiWarning, match="Timestamp cannot be stored"):
        assert decode(encode(pd.Timestamp(0), {}), {}) == "Timestamp"


def test_the_papers_model_is_rebuilt():
    arrays = {}
    model = decode(encode(ClosedSIR(transmission=0.7), arrays), arrays)
    assert (type(model), model.transmission) == (ClosedSIR, 0.7)


def test_a_file_opens_before_the_classes_in_it_are_imported():
    code = """import sys
from jaxepi.core.results.stored_names import stored_class
print(*(stored_class(name).__name__ for name in ("SIR", "NetworkSchedule", "ClosedSIR")))"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout == "SIR NetworkSchedule ClosedSIR\n"


def without(name, steps, folder):
    """A copy of a fixture that lacks the item to which some keys lead in its record."""
    kind = storage.kind_of(FOLDER / f"{name}.npz")
    record, arrays = storage.load(FOLDER / f"{name}.npz", kind)
    parent = record
    for step in steps[:-1]:
        parent = parent[step]
    if "dict" in parent:
        parent["dict"].remove(next(pair for pair in parent["dict"] if pair[0] == steps[-1]))
    else:
        del parent[steps[-1]]
    storage.save(folder / "part.npz", kind, record, arrays)
    return folder / "part.npz"


@pytest.mark.parametrize(
    ("kind", "name", "steps"),
    [
        (je.Trajectory, "trajectory", ["contents", "_day"]),
        (je.Plan, "plan", ["contents", "paths"]),
        (je.Plan, "plan", ["contents", "baseline", "fields", "infected"]),
        (je.Fits, "fits", ["contents", "model", "parameters", "fatality"]),
        (je.Fits, "fits", ["contents", "lead_rows"]),
        (je.Fits, "fits", ["contents", "data", "months"]),
        (je.Fits, "fits", ["contents", "results", "rmse"]),
        (je.Fits, "fits", ["settings", "observe", "I", "fraction"]),
        (je.Fits, "fits", ["priors"]),
    ],
)
def test_a_missing_field_is_an_error_and_not_its_default(kind, name, steps, tmp_path):
    with pytest.raises(je.InputError, match=rf"part\.npz lacks part .* has no '?{steps[-1]}"):
        kind.load(without(name, steps, tmp_path))


def test_a_users_subclass_is_stored_under_its_own_name(tmp_path):
    def define(*fields):
        return dataclasses.make_dataclass("MyPlan", fields, bases=(je.Plan,), frozen=True, eq=False)

    first, plan = define(("author", str, "")), je.Plan.load(FOLDER / "plan.npz")
    fields = {each.name: getattr(plan, each.name) for each in dataclasses.fields(plan)}
    first(**fields, author="me").save(path := tmp_path / "mine.npz")
    loaded = first.load(path)
    assert (type(loaded), loaded.author, storage.kind_of(path)) == (first, "me", "my_plan")
    np.testing.assert_array_equal(loaded.controls["distancing"], plan.controls["distancing"])
    with pytest.warns(je.JaxepiWarning, match="stored without year"):
        assert define(("author", str, ""), ("year", int, 2021)).load(path).year == 2021
