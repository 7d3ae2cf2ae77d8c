"""Keeping an output folder for one command at a time.

The lock is the operating system's, on a file in the folder. So it ends with the process, even if that is killed.
"""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from ..core.errors import InputError
from ..core.results.writing import write_error

LOCK_FILE = ".jaxepi-lock"
_RETRIES = 10


class FolderInUse(InputError):
    """Another command has the folder."""

    def __init__(self, folder: Path) -> None:
        super().__init__(f"Another command is writing to {folder}. Wait for it, or choose another --out.")


@contextlib.contextmanager
def lock_folder(folder: Path, *, new: bool = False) -> Iterator[None]:
    """Create a folder and hold it. Folders that this created are removed at the end if they are empty.

    Args:
        folder: The folder.
        new: Count it as in use if it exists at all.
    """
    created = [each for each in (folder, *folder.parents) if not os.path.lexists(each)]
    try:
        descriptor = _acquire(folder, new)
    except OSError as error:
        _remove_if_empty(created)
        raise write_error(error, folder) from None
    try:
        yield
    finally:
        _release(descriptor, folder / LOCK_FILE)
        _remove_if_empty(created)


def _acquire(folder: Path, new: bool) -> int:
    """The descriptor of the locked file."""
    path = folder / LOCK_FILE
    if new:
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            raise FolderInUse(folder) from None
    # A command that is just ending may delete the file or the folder between any two of these steps.
    for _ in range(_RETRIES):
        with contextlib.suppress(FileNotFoundError, FileExistsError), contextlib.ExitStack() as on_failure:
            descriptor = _open_and_lock(path)
            on_failure.callback(os.close, descriptor)
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                on_failure.pop_all()
                return descriptor
    return _open_and_lock(path)  # Some network drives give a file no constant identity.


def _open_and_lock(path: Path) -> int:
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    if not _try_lock(descriptor):
        os.close(descriptor)
        raise FolderInUse(path.parent)
    return descriptor


def _try_lock(descriptor: int) -> bool:
    """Lock a file, and return false if another command holds it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error comes from a file system without locks, as on some clusters. Commands must still run there.
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def _release(descriptor: int, path: Path) -> None:
    # Windows deletes no open file. Elsewhere it must go while it is locked, or it could be the next command's by then.
    if sys.platform == "win32":
        os.close(descriptor)
    with contextlib.suppress(OSError):
        path.unlink()
    if sys.platform != "win32":
        os.close(descriptor)


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()
