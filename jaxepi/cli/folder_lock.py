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
_ATTEMPTS = 10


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
    """The descriptor of the locked file. A command that is just ending may delete the file or the folder."""
    path = folder / LOCK_FILE
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            folder.mkdir(parents=True, exist_ok=not new)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except FileExistsError:
            if new:
                break
            raise
        except FileNotFoundError:
            if attempt == _ATTEMPTS:
                raise
            continue
        locked = _try_lock(descriptor)
        with contextlib.suppress(FileNotFoundError):
            if locked and os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)
        if not locked:
            break
    raise FolderInUse(folder)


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
