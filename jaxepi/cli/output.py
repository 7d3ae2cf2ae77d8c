"""What a command leaves behind: files in its output folder, and lines in the terminal."""

import contextlib
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..core.errors import InputError
from ..core.progress import progress_bar as progress_bar
from ..core.results.writing import atomic
from ..core.text import cell_text, csv_text
from .folder_lock import FolderInUse, lock_folder
from .invocation import CLEANUP, command_line

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from ..report.page.html import Picture
    from ..report.summaries.summary import Summary


@dataclasses.dataclass(frozen=True)
class Destination:
    """The options that say where results go."""

    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Folder for the results. By default, a new one named jaxepi-COMMAND."
        ),
    ] = None
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace earlier results in that folder.")
    ] = False

    def open(self, command: str, files: Sequence[str], *, shared: bool = False) -> "Folder":
        """Claim the folder before any work is done, and keep other commands out of it until this one ends.

        Args:
            command: The command's name.
            files: All that the command may write.
            shared: Whether the command is one of several processes of a run, which have all been started.
        """
        folder = Folder(self._lock_together(command) if shared else self._lock(command), self.overwrite)
        folder.claim(*files)
        return folder

    def _lock(self, command: str) -> Path:
        path = self.out or Path(f"jaxepi-{command}")
        if self.out is not None or self.overwrite:
            if any(each.exists() and not each.is_dir() for each in (path, *path.parents)):
                raise InputError(f"{path} cannot be a folder: a file is in the way. Choose another --out.")
            CLEANUP.get().enter_context(lock_folder(path))
            return path
        number = 1
        while True:
            with contextlib.suppress(FolderInUse):
                CLEANUP.get().enter_context(lock_folder(path, new=True))
                return path
            number += 1
            path = Path(f"jaxepi-{command}-{number}")

    def _lock_together(self, command: str) -> Path:
        """Process 0 locks the folder for the whole run, and tells the others its name or why it could not."""
        import numpy as np

        from ..backend.processes import from_all_processes, process_index

        path, refusal = "", ""
        if process_index() == 0:
            try:
                path = str(self._lock(command))
            except (InputError, OSError) as error:
                refusal = str(error)
        path, refusal = from_all_processes({"folder": np.array([path, refusal])})[0]["folder"].tolist()
        if refusal:
            raise InputError(refusal)
        return self.out or Path(path)


@dataclasses.dataclass
class Folder:
    """An output folder. It remembers its tables and pictures, for the report."""

    path: Path
    overwrite: bool
    claimed: tuple[str, ...] = ()
    tables: "dict[str, pd.DataFrame]" = dataclasses.field(default_factory=dict)
    pictures: "dict[str, Picture]" = dataclasses.field(default_factory=dict)
    written: list[str] = dataclasses.field(default_factory=list)

    def claim(self, *names: str) -> None:
        """Reserve files that the command may write, and refuse if that would replace any unasked."""
        taken = [name for name in names if (self.path / name).exists()]
        if taken and not self.overwrite:
            raise InputError(
                f"{self.path} already holds {', '.join(taken)}. Choose another --out, or add --overwrite."
            )
        self.claimed += names

    def file(self, name: str) -> Path:
        """The path of a claimed file, which the caller is about to write."""
        assert name in self.claimed, f"{name} was not claimed, so it may hold the user's work"
        self.written.append(name)
        return self.path / name

    def write(self, name: str, content: str | bytes) -> None:
        with atomic(self.file(name)) as partial:
            # A file's name from the command line can hold bytes that are not UTF-8.
            partial.write_bytes(
                content.encode(errors="backslashreplace") if isinstance(content, str) else content
            )

    def table(self, name: str, frame: "pd.DataFrame") -> None:
        self.tables[name] = frame
        self.write(name, csv_text(frame))

    def figure(self, name: str, figure: "Figure", caption: str) -> None:
        from ..report.page.html import Picture

        self.pictures[name] = Picture.of(figure, caption)
        self.write(name, self.pictures[name].png)

    def report(self, title: str, summary: "Summary") -> None:
        """Write the summary's tables and figures, and then report.html with those and all the earlier ones."""
        from ..report.page.html import html_report

        for name, table in summary.tables.items():
            self.table(name, table)
        earlier, self.pictures = self.pictures, {}
        for name, (draw, caption) in summary.figures.items():
            self.figure(name, draw(), caption)
        self.pictures |= earlier
        summary = dataclasses.replace(summary, title=title)
        self.write("report.html", html_report(summary, self.pictures, self.tables, command_line()))

    def close(self) -> None:
        """Say what was written, and what an earlier run left that could be taken for this one's."""
        print(f"Wrote {', '.join(self.written)} in {self.path}")
        stale = [name for name in self.claimed if name not in self.written and (self.path / name).exists()]
        if stale:
            print(f"Left from an earlier run: {', '.join(stale)}")


def print_table(frame: "pd.DataFrame", *, title: str | None = None, rows: int = 20) -> None:
    """Print the first `rows` rows. Nothing in a cell is read as markup, and no number is cut short."""
    if title:
        print(f"\n{title}")
    print(frame.head(rows).astype(object).map(cell_text).to_string(index=False))
    if len(frame) > rows:
        print(f"... and {len(frame) - rows:,} more rows")


def finish(folder: Folder, title: str, summary: "Summary") -> None:
    """Write the report, and say its answer."""
    folder.report(title, summary)
    print("", *map(cell_text, summary.answer), sep="\n")
    folder.close()
