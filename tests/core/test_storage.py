import numpy as np
import pytest

import jaxepi as je
from jaxepi.core.results import storage


def test_a_file_is_not_overwritten_unasked(tmp_path):
    storage.save(tmp_path / "a.npz", "fits", {"x": 1}, {"v": [1]})
    with pytest.raises(je.InputError, match="overwrite"):
        storage.save(tmp_path / "a.npz", "fits", {"x": 2}, {"v": [2]})
    record, arrays = storage.load(tmp_path / "a.npz", "fits")
    assert (record["x"], record["format_version"], arrays["v"]) == (1, 2, 1)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), storage.atomic(tmp_path / "a") as partial:
        partial.write_text("ha")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_pickles_other_kinds_and_newer_formats_are_refused(tmp_path, monkeypatch):
    np.savez(tmp_path / "pickle.npz", __record__=np.array([{}], object))
    storage.save(tmp_path / "plan.npz", "plan", {}, {})
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 99)
        storage.save(tmp_path / "new.npz", "fits", {}, {})
    for name, message in {
        "pickle": "not saved by",
        "plan": "holds 'plan'",
        "new": "Upgrade",
        "none": "no file",
    }.items():
        with pytest.raises(je.InputError, match=message):
            storage.load(tmp_path / f"{name}.npz", "fits")
