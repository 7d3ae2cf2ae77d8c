"""`jaxepi demo`."""

from ..options.hardware import DeviceChoice
from ..output import Destination, progress_bar

FILES = (
    *("synthetic_city.csv", "schedule.csv", "fits.csv", "recovered.csv", "report.html"),
    *("answers.png", "residuals.png", "plan.png", "fit.png", "parameters.png"),
)


def command(destination: Destination, device: DeviceChoice) -> None:
    """Go from a synthetic city's cases to R, a forecast and a plan, and check the fits against known rates.

    It needs no file and no network.
    """
    device.place_command()
    folder = destination.open("demo", FILES)
    with progress_bar("Compiling and running") as progress:
        from ...report.demo import demonstration

        summary = demonstration(progress)
        folder.report("jaxepi demo", summary)
    print(*summary.answer, "", *summary.trust[:2], "", *summary.details, "", sep="\n")
    folder.close()
