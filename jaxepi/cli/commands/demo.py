"""`jaxepi demo`."""

from ..output import Destination, print_table, progress_bar

FILES = ("fits.csv", "recovered.csv", "synthetic_city.csv", "fit.png", "parameters.png", "report.html")


def command(destination: Destination) -> None:
    """Fit a real outbreak and a synthetic city, and show how well the city's known rates are recovered.

    It needs no file and no network.
    """
    folder = destination.open("demo", FILES)
    import pandas as pd

    from ... import examples, fit, models
    from ...report import style
    from ...report.fitting.fits import plot_fit, plot_parameter

    model, waves, names = (
        models.SIR(fatality=0),
        examples.synthetic_waves(),
        ["transmission", "recovery", "S(0)"],
    )
    with progress_bar("Compiling and fitting") as progress:
        pupils = examples.boarding_school()
        school = fit(model, pupils, observe={"I": "in_bed"}, population=763, initial={"S": "rest"})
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
    columns = ["start", "end", "status", "rmse", "transmission", "recovery", "I(0)", "r0"]
    print_table(first.loc[:, columns], title="Influenza in a boarding school, 1978 (real)")
    print_table(recovered, title="Four waves in a city (synthetic, from known parameters)")
    print("", *findings, sep="\n")

    folder.table("fits.csv", pd.concat([first, second]))
    folder.table("recovered.csv", recovered)
    folder.table("synthetic_city.csv", cases)
    figure, (left, right) = style.panels(2, size=(5.2, 3.6))
    style.label(plot_fit(school, level=0.95, ax=left), title="Boarding school, 1978 (real)")
    style.label(plot_fit(city, ax=right), title="City (synthetic)")
    folder.figure("fit.png", figure, "Data and fitted curves")
    figure, axes = style.panels(len(names), title="Synthetic city: fitted and true values")
    for name, ax in zip(names, axes, strict=True):
        plot_parameter(city, name, ax=ax)
        ax.hlines(waves[name], waves["start"], waves["end"], color=style.PALETTE[1], label="true", zorder=1)
        style.legend(ax)
    folder.figure("parameters.png", figure, "Estimates against the truth")
    folder.report("jaxepi demo", findings, ["The city is synthetic: it was generated from known parameters."])
    folder.close()
