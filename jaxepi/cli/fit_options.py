"""The options of `jaxepi fit`, turned into the arguments of `fit`."""

import dataclasses
import re
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..core.errors import InputError, require_names
from .groups import option
from .modelling import Modelling, assignments, interval, number, number_or_interval, numbers

if TYPE_CHECKING:
    from ..core.model import Model

WINDOWS, UNKNOWNS, SEARCH, HARDWARE = "Windows", "What is estimated", "The search", "Hardware"


@dataclasses.dataclass(frozen=True)
class Windowing:
    window: Annotated[
        list[str] | None, option(WINDOWS, "A date range, both ends included. Repeatable.", "START:END")
    ] = None
    rolling: Annotated[int | None, option(WINDOWS, "Rolling windows of this length.", "DAYS")] = None
    step: Annotated[int | None, option(WINDOWS, "Days between rolling windows; 1 by default.", "DAYS")] = None
    waves: Annotated[
        bool, typer.Option("--waves", help="One window for each wave.", rich_help_panel=WINDOWS)
    ] = False

    def windows(self) -> Any:
        from ..data import rolling, waves

        if bool(self.window) + (self.rolling is not None) + self.waves > 1:
            raise InputError("Choose only one of --window, --rolling and --waves.")
        if self.rolling is not None:
            return rolling(self.rolling, step=1 if self.step is None else self.step)
        if self.step is not None:
            raise InputError(
                "--step spaces rolling windows, so it needs --rolling. The solver's is --solver-step."
            )
        for text in self.window or ():
            if not re.fullmatch("[^:]+:[^:]+", text):
                raise InputError(f"--window takes START:END, such as 2021-01-01:2021-03-31, not {text!r}.")
        return waves() if self.waves else [text.split(":") for text in self.window or ()] or None


def _names(texts: list[str] | None, flag: str, read: Any) -> dict[str, Any]:
    """Repeated NAME or NAME=VALUE options, with None where there is no value."""
    plain = dict.fromkeys(text.strip() for text in texts or () if "=" not in text)
    return plain | assignments([text for text in texts or () if "=" in text], flag, read)


@dataclasses.dataclass(frozen=True)
class Estimating:
    fix: Annotated[
        list[str] | None, option(UNKNOWNS, "Hold a parameter or compartment. Repeatable.", "NAME[=VALUE]")
    ] = None
    free: Annotated[
        list[str] | None, option(UNKNOWNS, "Estimate one, or bound it. Repeatable.", "NAME[=LOW:HIGH]")
    ] = None
    varying: Annotated[
        list[str] | None,
        option(UNKNOWNS, "Let a parameter change, with knots this far apart; 14 by default.", "NAME[=DAYS]"),
    ] = None
    piecewise: Annotated[
        bool,
        typer.Option("--piecewise", help="Vary it in steps, not along a spline.", rich_help_panel=UNKNOWNS),
    ] = False
    penalty: Annotated[float, option(UNKNOWNS, "The price of roughness in a varying parameter.")] = 1.0
    order: Annotated[
        str | None, option(UNKNOWNS, "A fractional order, or bounds to estimate it in.", "ORDER|LOW:HIGH")
    ] = None
    loss: Annotated[str, option(UNKNOWNS, "squared, log, huber, poisson or negative-binomial.", "NAME")] = (
        "squared"
    )
    starts: Annotated[int | None, option(SEARCH, "Starting points a window; 8, or 2 with --varying.")] = None
    seed: Annotated[int, option(SEARCH, "Chooses the starting points.")] = 0
    optimizer: Annotated[str, option(SEARCH, "lm (Levenberg-Marquardt), lbfgs or adam.", "NAME")] = "lm"
    max_steps: Annotated[int | None, option(SEARCH, "Steps for each start; 500 for lm, or 5,000.")] = None
    tolerance: Annotated[float, option(SEARCH, "Stop when the loss changes by less than this share.")] = 1e-6
    solver_step: Annotated[
        float, option(SEARCH, "The solver's first step. It is refined as needed.", "DAYS")
    ] = 1.0

    def arguments(self, modelling: Modelling, model: "Model") -> dict[str, Any]:
        import optax

        from ..core.parameters import declared
        from ..estimation.varying import Varying

        require_names("optimizer", [self.optimizer], ("lm", "lbfgs", "adam"))
        others = {"lbfgs": optax.lbfgs, "adam": lambda: optax.adam(optax.exponential_decay(0.05, 1500, 0.3))}
        free, spacings = _names(self.free, "--free", interval), _names(self.varying, "--varying", number)
        held = [
            name for name in modelling.values() if name in declared(model) and name not in free | spacings
        ]
        return {
            "fixed": dict.fromkeys(held)
            | _names(self.fix, "--fix", lambda text, flag: text if text == "rest" else numbers(text, flag)),
            "free": free,
            "initial": modelling.given_start(words=("rest",)),
            "varying": {
                name: Varying(
                    14 if days is None else round(days), smooth=not self.piecewise, penalty=self.penalty
                )
                for name, days in spacings.items()
            },
            "order": None if self.order is None else number_or_interval(self.order, "--order"),
            "loss": self.loss.replace("-", "_"),
            "optimizer": others[self.optimizer]() if self.optimizer in others else None,
            "step": self.solver_step,
            **{name: getattr(self, name) for name in ("starts", "seed", "max_steps", "tolerance")},
        }


@dataclasses.dataclass(frozen=True)
class Running:
    device: Annotated[
        str | None, option(HARDWARE, "cpu, gpu or gpu:N. By default, all of JAX's.", "NAME")
    ] = None
    precision: Annotated[str | None, option(HARDWARE, "float64, the default, or float32.", "NAME")] = None
    distributed: Annotated[
        bool,
        typer.Option("--distributed", help="Share the work in a Slurm or MPI job.", rich_help_panel=HARDWARE),
    ] = False
    coordinator: Annotated[
        str | None,
        option(HARDWARE, "Share the work with other processes; process 0 listens here.", "HOST:PORT"),
    ] = None
    processes: Annotated[int | None, option(HARDWARE, "How many processes share it.")] = None
    process_id: Annotated[int | None, option(HARDWARE, "Which of them this is, from 0.")] = None

    @property
    def shared(self) -> bool:
        return self.distributed or (self.coordinator, self.processes, self.process_id) != (None, None, None)

    def start(self) -> int:
        """Join the other processes, if there are any, and return this one's number."""
        if not self.shared:
            return 0
        from ..backend.processes import join_cluster

        return join_cluster(self.coordinator, self.processes, self.process_id)

    def arguments(self) -> dict[str, Any]:
        return {"device": self.device, "precision": self.precision, "distributed": self.shared}
