"""What `jaxepi demo` shows: a real outbreak, and a synthetic city whose known rates are recovered."""

import pandas as pd

from .. import examples, models
from ..backend.batching import Progress
from ..fitting import fit
from . import style
from .fitting.fits import plot_fit, plot_parameter
from .fitting.overview import Exhibits


def demonstration(progress: Progress) -> tuple[Exhibits, list[str], pd.DataFrame]:
    """The tables and figures, the findings, and the boarding school's main estimates."""
    model, waves, names = (
        models.SIR(fatality=0),
        examples.synthetic_waves(),
        ["transmission", "recovery", "S(0)"],
    )
    school = fit(
        model, examples.boarding_school(), observe={"I": "in_bed"}, population=763, initial={"S": "rest"}
    )
    first = school.to_frame().assign(region="boarding school")
    progress(1, 2)
    cases, windows = examples.synthetic_city(), waves[["start", "end"]].to_numpy()
    city = fit(model, cases, observe={"I": "active"}, population=1e6, windows=list(windows), loss="log")
    second = city.to_frame().assign(region="synthetic city")

    recovered = pd.concat(
        waves[["start", "end"]].assign(name=name, true=waves[name], fitted=second[name]) for name in names
    ).sort_index(kind="stable")
    recovered["error %"] = (100 * (recovered["fitted"] / recovered["true"] - 1)).round(1)
    findings = [
        f"Boarding school (real): transmission is {first['transmission'][0]:.2f} a day, recovery "
        f"{first['recovery'][0]:.3f} a day, and R0 {first['r0'][0]:.2f}.",
        f"Synthetic city: {len(city)} waves were fitted in one batch, and every known value was recovered "
        f"to within {recovered['error %'].abs().max():.1f}%.",
    ]
    shown = Exhibits(
        {"fits.csv": pd.concat([first, second]), "recovered.csv": recovered, "synthetic_city.csv": cases}
    )
    figure, (left, right) = style.panels(2, size=(5.2, 3.6))
    style.label(plot_fit(school, level=0.95, ax=left), title="Boarding school, 1978 (real)")
    style.label(plot_fit(city, ax=right), title="City (synthetic)")
    shown.figures["fit.png"] = figure, "Data and fitted curves"
    figure, axes = style.panels(len(names), title="Synthetic city: fitted and true values")
    for name, ax in zip(names, axes, strict=True):
        plot_parameter(city, name, ax=ax)
        ax.hlines(waves[name], waves["start"], waves["end"], color=style.PALETTE[1], label="true", zorder=1)
        style.legend(ax)
    shown.figures["parameters.png"] = figure, "Estimates against the truth"
    return (
        shown,
        findings,
        first.loc[:, ["start", "end", "status", "rmse", "transmission", "recovery", "I(0)", "r0"]],
    )
