import warnings

import pytest

from jaxepi import JaxepiWarning, read_cases


@pytest.fixture(autouse=True)
def only_our_warnings():
    """Notes are checked through `attrs`. Any other warning would reach the user as a stray note."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", JaxepiWarning)
        yield


@pytest.fixture
def read(tmp_path):
    """`read_cases` on a file with this text or these bytes."""

    def run(content, **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_cases(path, **options)

    return run


@pytest.fixture
def notes():
    """All the notes of a table, as one text."""
    return lambda cases: " ".join(cases.attrs["notes"])
