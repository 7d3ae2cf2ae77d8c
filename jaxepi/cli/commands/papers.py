"""`jaxepi papers`."""

from pathlib import Path
from typing import Annotated

import typer

from ...core.errors import InputError, require_names
from ..options.hardware import DeviceChoice
from ..output import Destination, print_table, progress_bar


def command(
    destination: Destination,
    device: DeviceChoice,
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="PAPER",
            help="semarang, central-java, west-java, fractional or spatial. By default, all five.",
        ),
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Folder with semarang.csv, central_java.csv and west_java.csv. By default, data.",
        ),
    ] = None,
) -> None:
    """Recompute the five papers' tables and principal figures, and set the printed values beside ours.

    Parts that need a real file are skipped without it, and the command says which.

    Example: jaxepi papers west-java --data data --out west-java
    """
    from ...papers import PAPERS
    from ...papers.sources import CREDITS, Sources
    from ...report.summaries.summary import Summary

    device.place_command()
    names = list(dict.fromkeys(names or PAPERS))
    require_names("paper", names, PAPERS)
    if data is not None and not data.is_dir():
        raise InputError(f"{data} is not a folder. Give --data the folder that holds the real files.")
    files = [f"{name}-{file}" for name in names for file in ("values.csv", *PAPERS[name].FILES)]
    folder, sources = destination.open("papers", [*files, "report.html"]), Sources(data or Path("data"))

    records = {}
    with progress_bar("Recomputing") as progress:
        for name in names:
            records[name] = PAPERS[name].reproduce(sources)
            progress(len(records), len(names))

    findings, cautions = [], []
    for name, record in records.items():
        citation, values = PAPERS[name].CITATION, record.to_frame()
        print_table(values.drop(columns="reason"), title=citation, rows=12)
        findings.append(
            f"{citation}: {record.agreement()} {name}-values.csv gives the reason for each difference."
        )
        cautions += [f"{citation}: {each}" for each in record.cautions]
        for file, table in {"values.csv": values, **record.tables}.items():
            folder.table(f"{name}-{file}", table)
        for file, (figure, caption) in record.figures.items():
            folder.figure(f"{name}-{file}", figure, f"{citation}. {caption}")
    findings += [f"The data in {file} are from {CREDITS[file]}." for file in sorted(sources.used)]
    print("", *findings, *cautions, sep="\n")
    folder.report(
        "The papers, recomputed",
        Summary.of(findings, cautions, next(iter(folder.pictures), ""), len(records)),
    )
    folder.close()
