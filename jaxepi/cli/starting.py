"""The options that say where a simulation, a plan or an analysis starts: on a date, or from a fit."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from ..core.errors import InputError, SolveError
from .modelling import Modelling

if TYPE_CHECKING:
    from ..core.model import Model
    from ..core.outbreak import Outbreak
    from ..fitting import WindowFit


class Start(NamedTuple):
    """An outbreak, and the fitted window that it comes from, if any."""

    outbreak: "Outbreak"
    window: "WindowFit | None" = None


@dataclasses.dataclass(frozen=True)
class Starting:
    fit: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The fits.npz of a fit, to start from one of its windows."),
    ] = None
    row: Annotated[
        int | None, typer.Option(min=0, help="Which window of --fit: its row in fits.csv, counted from 0.")
    ] = None
    at: Annotated[
        str | None,
        typer.Option(
            metavar="DATE",
            help="The date to start on. With --fit it may be 'end', and by default it is that of the initial state.",
        ),
    ] = None
    epoch: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="The date on which the model's t is 0. By default, the start."),
    ] = None

    @property
    def dated(self) -> bool:
        return (self.at, self.epoch, self.row) != (None, None, None)

    def outbreak(self, modelling: Modelling, model: "Model | None" = None, initial: Any = None) -> Start:
        """The start. Without --fit it is of `model` and `initial`, by default those of the options."""
        from ..core.outbreak import Outbreak

        if self.fit is not None:
            return self._fitted(self.fit, modelling)
        if self.row is not None:
            raise InputError("--row picks a window of a fit. Give --fit too, or leave it out.")
        model = modelling.build() if model is None else model
        return Start(Outbreak(model, initial or modelling.start(model), self.at, epoch=self.epoch))

    def _fitted(self, path: Path, modelling: Modelling) -> Start:
        from ..core.outbreak import Outbreak
        from ..fitting import Fits

        if self.epoch is not None:
            raise InputError("A fit has its own clock. Leave out --epoch.")
        fits = Fits.load(path, modelling.build() if modelling.asked else None)
        if (self.row is None and len(fits) > 1) or (self.row or 0) >= len(fits):
            raise InputError(
                f"{path} holds {len(fits)} window(s). Choose one with --row, from 0 to {len(fits) - 1}."
            )
        window = fits[self.row or 0]
        if window.status != "converged":
            where = f"{window.region} {window.start} to {window.end}".strip()
            raise SolveError(
                f"The fit of {where} did not converge ({window.status}). Refit it, or choose another --row."
            )
        outbreak = window.at(window.origin if self.at is None else None if self.at == "end" else self.at)
        if changes := modelling.given_start():
            if outbreak.order is not None and self.at is not None:
                raise InputError(
                    "A fractional fit remembers its past, so --initial cannot change it on a later date."
                )
            outbreak = Outbreak(
                outbreak.model, {**outbreak.state, **changes}, outbreak.date, order=outbreak.order
            )
        return Start(outbreak.replace(**modelling.values()), window)
