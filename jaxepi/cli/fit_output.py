"""What `jaxepi fit` writes and prints. This is imported only once the command runs."""

import collections

import numpy as np

from ..core.errors import SolveError
from ..fitting.fits import Fits
from ..fitting.table import STATUSES
from ..report import style
from ..report.fitting.fits import plot_fit, plot_over_time, plot_parameter
from .output import Folder, print_table

MOST_REGIONS = 9
MOST_PANELS = 9
MOST_OVER_TIME = 1000


def _outcome(fits: Fits) -> str:
    model, regions = type(fits._study.problem.model).__name__, len(fits._study.panel.regions)
    where = f" in {regions:,} regions" if regions > 1 else ""
    rmse = (
        f" Their median RMSE is {np.median(fits.rmse[fits.converged]):.4g}." if fits.converged.any() else ""
    )
    return f"{model}: {fits.converged.sum():,} of {len(fits):,} windows{where} converged.{rmse}"


def _failures(fits: Fits) -> list[str]:
    counts = collections.Counter(fits.status[~fits.converged])
    return [
        f"{count:,} window{'s have' if count > 1 else ' has'} the status {status}: {STATUSES[status]}."
        for status, count in counts.most_common()
    ]


def _estimated(fits: Fits) -> list[str]:
    """The table's columns for the model's own scalar unknowns."""
    unknowns = fits._study.problem.unknowns
    return [u.name for u in unknowns if u.role in ("parameter", "order") and u.name in fits._table]


def write_results(fits: Fits, folder: Folder, source: str) -> None:
    table = fits.to_frame()
    folder.table("fits.csv", table)
    fits.save(folder.file("fits.npz"), overwrite=True)
    cautions = [*fits.record["notes"], *_failures(fits)]
    findings = [_outcome(fits)]
    if np.isfinite(fits.rmse).any():
        findings += fits.findings()
        cautions += _plot(fits, folder)
    if undetermined := np.count_nonzero(table["undetermined"].to_numpy() != ""):
        cautions.append(
            f"In {undetermined:,} of {len(fits):,} windows some values are not determined by the data. The "
            "column 'undetermined' names them: other values fit as well, so do not quote them."
        )
    folder.report(f"Fits to {source}", findings, cautions)


def _plot(fits: Fits, folder: Folder) -> list[str]:
    """Draw the regions with the most cases, and say what is left out."""
    study, answered = fits._study, np.isfinite(fits.rmse)
    sizes = np.fmax.reduce(study.reported(0), axis=1)
    order = sorted(set(study.region[answered]), key=lambda region: -sizes[region])
    shown = [study.panel.regions[region] for region in order[:MOST_REGIONS]]
    pairs = [(region, series) for region in shown for series in study.panel.columns][:MOST_PANELS]
    figure, axes = style.panels(len(pairs))
    for (region, series), ax in zip(pairs, axes, strict=True):
        plot_fit(fits, region=region, series=series, ax=ax)
    folder.figure("fit.png", figure, "Data and fitted curves")

    # A product or sum stands in for its members, whose own values are arbitrary.
    combinations = fits._structure.combinations
    alone = [name for name in _estimated(fits) if not any(name in each.weights for each in combinations)]
    names = [*[*(each.name for each in combinations), *alone][: MOST_PANELS - 2], "r0", "r_effective"]
    figure, axes = style.panels(len(names), title=shown[0] or None)
    for name, ax in zip(names, axes, strict=True):
        plot_parameter(fits, name, region=shown[0], ax=ax)
    # Fixed margins: working them out for this many panels would take longer than the fit.
    width, height = figure.get_size_inches()
    figure.set_layout_engine(None)
    figure.subplots_adjust(0.75 / width, 0.5 / height, 1 - 0.15 / width, 1 - 0.65 / height, 0.27, 0.4)
    folder.figure("parameters.png", figure, "Estimates from window to window")

    left_out = []
    if study.request.varying:
        if len(fits) <= MOST_OVER_TIME:
            folder.table("over_time.csv", fits.over_time())
        else:
            left_out.append(
                f"over_time.csv is written for up to {MOST_OVER_TIME:,} windows. Use Fits.over_time."
            )
        latest = fits[int(np.flatnonzero(answered & (study.region == order[0]))[-1])]
        names = [name.removesuffix("_se") for name in latest.over_time() if name.endswith("_se")]
        figure, axes = style.panels(len(names), columns=1, size=(7.5, 2.8), title=shown[0] or None)
        for name, ax in zip(names, axes, strict=True):
            plot_over_time(latest, name, ax=ax)
        folder.figure("over_time.png", figure, "Change within the latest window")
    if len(order) > 1:
        drawn = len({region for region, _ in pairs})
        left_out.append(
            f"Curves are drawn for the {drawn} regions with the largest counts, of {len(order):,}, and "
            f"estimates for {shown[0]}. fits.csv has them all."
        )
    return left_out


def summarise(fits: Fits, folder: Folder) -> None:
    """Print the summary. A batch in which no window converged is an error."""
    table = fits.to_frame()
    names = [*_estimated(fits), "r0"] if np.isfinite(fits.rmse).any() else []
    shown = table.loc[
        :, ["region"] * any(table["region"]) + ["start", "end", "status", "n", "rmse", *names]
    ].head(12)
    for name in names:
        doubtful = [name in str(each).split("; ") for each in table["undetermined"].head(12)]
        shown[name] = [
            "" if np.isnan(value) else f"{value:.3g}{'?' if doubt else ' '}"
            for value, doubt in zip(shown[name], doubtful, strict=True)
        ]
    print_table(shown)
    if len(table) > len(shown):
        print(f"... and {len(table) - len(shown):,} more rows")
    if names:
        print("? marks a value that the data do not determine.")
    print(f"\n{_outcome(fits)} Device: {fits.record['device']}.")
    print(*_failures(fits), *(fits.findings() if names else ()), sep="\n")
    folder.close()
    if not fits.converged.any():
        raise SolveError(f"No window converged. {_failures(fits)[0]}")
