"""`jaxepi doctor`."""

import dataclasses
import math
from typing import TYPE_CHECKING, Annotated

import typer

from ...backend.installation import describe_installation, gpu_plugins
from ...core.errors import SolveError, warn
from ..output import Destination, Folder

if TYPE_CHECKING:
    from ...report.doctor import CheckResult

TABLE = "doctor.csv"
_LINE = "{:<8}{:<16}{:<18}{:<15}{:>11}{:>11}{:>10}"


def command(
    destination: Destination,
    windows: Annotated[int, typer.Option(help="How many synthetic windows to fit and to filter.")] = 4096,
    device: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Check only this device beside the CPU: gpu or gpu:N. By default, each."
        ),
    ] = None,
) -> None:
    """Print versions, the GPU plugin and the driver, and check and time each kind of computation on each device.

    Send doctor.csv with a report of a fault or of a GPU's speed. It holds nothing of your data.

    A GPU needs many windows to show its speed. Example: jaxepi doctor --windows 50000
    """
    about = describe_installation()
    print(f"Python {about['python']}", about["packages"], sep="\n")
    print(f"GPU plugin: {about['plugin']}", f"NVIDIA driver: {about['driver']}", sep="\n", flush=True)
    if sum("cuda" in each for each in gpu_plugins()) > 1:
        print("JAX cannot use two CUDA plugins. Uninstall one, with its jax-cuda12-pjrt or jax-cuda13-pjrt.")
    import pandas as pd

    from ...report.doctor import device_checks, run_checks

    devices = _devices_to_check(device)
    print(
        "Devices:", ", ".join(kind if name == "cpu" else f"{name} ({kind})" for name, kind in devices.items())
    )
    if device is None and list(devices) == ["cpu"] and about["driver"] != "none":
        print(
            'This machine has an NVIDIA driver, but JAX sees no GPU. Install the extra "cuda13" for a driver of '
            'the 580 series or later, and otherwise "cuda12".'
        )
    checks, folder, rows = device_checks(windows), _open_if_writable(destination), []
    print("\n" + _LINE.format("device", "check", "size", "status", "first call", "warm", "agreeing"))
    for row in run_checks(checks, list(devices)):
        print(_format_row(row), flush=True)
        rows.append(row)
    print("The last column is the share of the results that agree with those of JAX on the CPU.")
    for note in dict.fromkeys(row.note for row in rows if row.note):
        print(note)
    table = pd.DataFrame(map(dataclasses.asdict, rows))
    if folder:
        folder.table(TABLE, table.assign(hardware=[devices[row.device] for row in rows], **about))
        folder.close()
    if bad := [f"{row.check} on {row.device}" for row in rows if row.status in ("failed", "differs")]:
        raise SolveError(
            f"Do not rely on: {'; '.join(bad)}. Choose a device and an engine whose status is ok."
        )


def _open_if_writable(destination: Destination) -> Folder | None:
    """The output folder. Unless the user named one, the checks are worth running even where none can be made."""
    try:
        return destination.open("doctor", [TABLE])
    except OSError as error:
        if destination.out is not None:
            raise
        warn(f"{TABLE} will not be written: {error}")
        return None


def _devices_to_check(device: str | None) -> dict[str, str]:
    """The hardware of each device by its name. The CPU is always there, as the reference."""
    from ...backend.devices import describe, device_names, local_devices

    try:
        every = {name: local_devices(name) for name in device_names()}
    except RuntimeError as error:
        raise SolveError(
            f"JAX could not start ({str(error).splitlines()[0]}). Check that the plugin suits the driver, or set "
            "JAX_PLATFORMS=cpu to do without the GPU."
        ) from error
    chosen = None if device is None else local_devices(device)
    return {
        name: describe(own)
        for name, own in every.items()
        if name == "cpu" or chosen is None or own[0] in chosen
    }


def _format_row(row: "CheckResult") -> str:
    figures = (
        "" if math.isnan(value) else form.format(value)
        for form, value in (
            ("{:.1f} s", row.first_call_seconds),
            ("{:,.1f} ms", 1e3 * row.warm_seconds),
            ("{:.1%}", row.agreeing),
        )
    )
    return _LINE.format(row.device, row.check, row.size, row.status, *figures).rstrip()
