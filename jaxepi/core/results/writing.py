"""Writing a file: all of it or nothing, with errors that name it."""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

# A full disk, a full quota, and a limit on the size of a file.
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def write_error(error: OSError, path: str | Path) -> OSError:
    """The same kind of error, about `path` and with a remedy. The system's names a temporary file, or none."""
    remedy = "Make room, or write elsewhere" if error.errno in NO_ROOM else "Choose another place to write"
    return OSError(error.errno, f"{error.strerror or error}. {remedy}", str(path))


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that replaces `path` once the block ends, so a kill never leaves half a file."""
    partial = path.parent / f".{uuid.uuid4().hex}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        os.replace(partial, path)
    except OSError as error:
        raise write_error(error, path) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
