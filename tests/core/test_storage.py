import errno
import os

import numpy as np
import pytest

import jaxepi as je
from jaxepi.backend.batching import Runner
from jaxepi.core.results import storage
from jaxepi.core.results.checkpoints import Checkpoint
from jaxepi.core.results.writing import atomic


def test_a_file_is_not_overwritten_unasked(tmp_path):
    storage.save(tmp_path / "a.npz", "fits", {"x": 1}, {"v": [1]})
    with pytest.raises(je.InputError, match="overwrite"):
        storage.save(tmp_path / "a.npz", "fits", {"x": 2}, {"v": [2]})
    record, arrays = storage.load(tmp_path / "a.npz", "fits")
    assert (record["x"], record["format_version"], arrays["v"]) == (1, 2, 1)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(tmp_path / "a") as partial:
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


def test_any_damaged_byte_gives_one_error_or_the_stored_values(tmp_path):
    # NumPy would not read to the end of the long array if its header were to give a shorter shape.
    arrays = {"which": np.arange(3), "long": np.arange(2999.0), "last": np.ones(2)}
    storage.save(path := tmp_path / "a.npz", "block", {"x": 1}, arrays)
    whole, refused = path.read_bytes(), 0
    values = whole.index(arrays["long"].tobytes())
    places = [*range(values + 8), *range(values + arrays["long"].nbytes - 8, len(whole))]
    changes = [
        (place, whole[place] ^ bits) for place in places for bits in (1, 0x82) if whole[place] != ord(" ")
    ]
    # This length of a comment covers exactly the next entry in the zip's directory.
    changes.append((whole.rindex(b"long.npy") - 14, 46 + len("last.npy")))
    for place, byte in changes:
        path.write_bytes(whole[:place] + bytes([byte]) + whole[place + 1 :])
        try:
            record, loaded = storage.load(path, "block")
        except je.InputError as error:
            assert f"{path} is damaged" in str(error)
            refused += 1
        else:
            assert record["x"] == 1
            np.testing.assert_equal(loaded, arrays)
    assert refused > len(changes) / 2


def test_a_file_that_is_cut_short_or_is_a_folder_is_one_error(tmp_path):
    storage.save(path := tmp_path / "a.npz", "fits", {}, {"v": [1]})
    whole = path.read_bytes()
    for length in range(0, len(whole), 7):
        path.write_bytes(whole[:length])
        assert storage.kind_of(path) is None
        with pytest.raises(je.InputError, match="is damaged"):
            storage.load(path, "fits")
    with pytest.raises(je.InputError, match="cannot be read"):
        storage.load(tmp_path, "fits")


def test_an_error_on_writing_names_the_file_and_leaves_nothing(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    (tmp_path / "folder").mkdir()
    for path in (tmp_path / "file" / "a.npz", tmp_path / "file" / "deep" / "a.npz", tmp_path / "folder"):
        with pytest.raises(OSError, match="Choose another place") as caught:
            storage.save(path, "fits", {}, {}, overwrite=True)
        assert caught.value.filename == str(path)

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left on device\. Make room") as caught:
        storage.save(tmp_path / "a.npz", "fits", {}, {})
    assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(tmp_path / "a.npz"))
    assert {path.name for path in tmp_path.iterdir()} == {"file", "folder"}


def squares(folder, identity):
    """The squares of 0 to 5 in three blocks, and the numbers that had to be computed."""
    checkpoint, computed = Checkpoint(folder, identity, 0), []

    def work(which):
        computed.extend(which)
        return {"square": which**2}

    checkpoint.require_same_run()
    return Runner(store=checkpoint, resume=True).gathered(work, 6, 2)["square"].tolist(), sorted(computed)


@pytest.mark.parametrize("damage", ["empty", "cut", "array"])
def test_only_a_damaged_block_is_computed_again(tmp_path, damage):
    whole, _ = squares(tmp_path, {"seed": 0})
    block = next(path for path in tmp_path.iterdir() if 4 in storage.load(path, "block")[1]["which"])
    content, stored = block.read_bytes(), np.array([16, 25]).tobytes()
    block.write_bytes(
        {"empty": b"", "cut": content[:500], "array": content.replace(stored, stored[::-1])}[damage]
    )
    with pytest.warns(je.JaxepiWarning, match=f"{block.name} is damaged") as notes:
        assert squares(tmp_path, {"seed": 0}) == (whole, [4, 5])
    assert len(notes) == 1


def test_damaged_blocks_of_another_run_are_still_refused(tmp_path):
    squares(tmp_path, {"seed": 0})
    for path in tmp_path.iterdir():
        path.write_bytes(b"")
    with pytest.raises(je.InputError, match="other data or settings"):
        squares(tmp_path, {"seed": 1})


def test_a_users_file_is_not_taken_for_a_block(tmp_path):
    squares(tmp_path, {"seed": 0})
    (tmp_path / "processed.npz").write_text("mine")
    Checkpoint(tmp_path, {}, 0).clear(overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["processed.npz"]
