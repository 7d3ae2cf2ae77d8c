"""`jaxepi demo`."""

from ..output import Destination, print_table, progress_bar

FILES = ("fits.csv", "recovered.csv", "synthetic_city.csv", "fit.png", "parameters.png", "report.html")


def command(destination: Destination) -> None:
    """Fit a real outbreak and a synthetic city, and show how well the city's known rates are recovered.

    It needs no file and no network.
    """
    folder = destination.open("demo", FILES)
    from ...report.demo import demonstration

    with progress_bar("Compiling and fitting") as progress:
        shown, findings, school = demonstration(progress)
    print_table(school, title="Influenza in a boarding school, 1978 (real)")
    print_table(
        shown.tables["recovered.csv"], title="Four waves in a city (synthetic, from known parameters)"
    )
    print("", *findings, sep="\n")
    folder.add(shown.tables, shown.figures)
    folder.report("jaxepi demo", findings, ["The city is synthetic: it was generated from known parameters."])
    folder.close()
