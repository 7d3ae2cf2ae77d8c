"""The folder in which the command keeps traced and compiled programs."""

import contextlib
import logging
import os
import re
from pathlib import Path

MOST_BYTES = 256 * 2**20
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '([\w.<> -]+)'")
_UNWRITABLE = "Error writing persistent compilation cache entry"
_MATPLOTLIB_UNWRITABLE = re.compile(
    "mkdir -p failed|is not a writable directory|created a temporary|Could not save font_manager cache"
)


def own_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jaxepi"


def use_cache() -> None:
    """Point JAX to the folder, unless the user chose one, and keep it within its size."""
    with contextlib.suppress(OSError):  # Without a cache the command only compiles again.
        own_folder().mkdir(parents=True, exist_ok=True)
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(own_folder()))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        os.environ.setdefault("JAXEPI_TRACES", str(own_folder()))
        trim(own_folder(), MOST_BYTES)


def trim(folder: Path, most: int) -> None:
    """Delete the programs that were used longest ago, until the others take `most` bytes."""
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    for about, path in sorted(entries, key=lambda each: -max(each[0].st_atime, each[0].st_mtime)):
        most -= about.st_size
        if most < 0:
            path.unlink(missing_ok=True)


def drop_if_damaged(warning: str) -> bool:
    """If JAX warns that it cannot read a program, delete its entries, which JAX itself would never replace."""
    if not (match := _DAMAGED.match(warning)):
        return False
    # The warning names the function but not the entry, so those for other shapes go too.
    with contextlib.suppress(OSError):
        for path in Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or own_folder()).glob(
            f"{match[1]}-*-cache"
        ):
            path.unlink(missing_ok=True)
    return True


def unwritable_note(warning: str) -> str | None:
    """A plain note in place of JAX's warning that it cannot store a program, or None for any other warning."""
    if not warning.startswith(_UNWRITABLE):
        return None
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or own_folder()
    return (
        f"The compilation cache in {folder} cannot be written to, so every run compiles again. Check its "
        "permissions and the free space, or set JAX_COMPILATION_CACHE_DIR to another folder."
    )


def silence_font_cache() -> None:
    """Drop Matplotlib's several log lines about a cache that it cannot write. It only lists its fonts again."""
    for name in ("matplotlib", "matplotlib.font_manager"):
        logging.getLogger(name).addFilter(lambda line: not _MATPLOTLIB_UNWRITABLE.search(line.getMessage()))
