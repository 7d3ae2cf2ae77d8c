"""A forecast as a hub takes it, by the hub's own `tasks.json` (the hubverse's schema)."""

import dataclasses
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..core.errors import InputError, require_names, warn
from ..core.time.calendar import parse_day
from ..data.names import listed
from .scores import LEVELS

_DAY = np.timedelta64(1, "D")
UNITS = {"day": 1, "week": 7}
_ORIGINS = ("reference_date", "origin_date", "forecast_date")
_ENDS = ("target_end_date", "target_date")
_TEAM = re.compile(r"[A-Za-z0-9_+]+-[A-Za-z0-9_+]+")


def _allowed(values: Mapping[str, Any] | None) -> list[Any]:
    return [*(values.get("required") or ()), *(values.get("optional") or ())] if values else []


@dataclasses.dataclass(frozen=True)
class HubTask:
    """One target of one round, for data that end on a certain date.

    Attributes:
        ids: The task's `task_ids`.
        quantile: Its entry for quantiles in `output_type`.
        about: The target's metadata.
        origin: The name of the task id from which horizons count.
        date: That date.
        round_id: What the file's name begins with.
        last: The last date of the data.
    """

    ids: Mapping[str, Any]
    quantile: Mapping[str, Any]
    about: Mapping[str, Any]
    origin: str
    date: np.datetime64
    round_id: str
    last: np.datetime64

    @classmethod
    def of(cls, tasks: Any, last: Any, target: str | None = None, reference_date: Any = None) -> "HubTask":
        """`tasks` is the path of the file, or its contents."""
        if np.asarray(last).dtype.kind != "M" and not isinstance(last, pd.Timestamp):
            raise InputError("A hub needs dates, and these data count time in numbers.")
        try:
            contents = (
                tasks if isinstance(tasks, Mapping) else json.loads(Path(os.fspath(tasks)).read_bytes())
            )
            found = _quantile_tasks(contents, np.datetime64(last, "D"), reference_date)
        except OSError as error:
            raise InputError(
                f"{tasks} cannot be read: {error.strerror}. Give the hub's tasks.json."
            ) from None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                "This is not a hub's tasks.json. It is in the hub's folder hub-config."
            ) from None
        if target is not None:
            require_names("target", [target], dict.fromkeys(each.target for each in found), "the hub's round")
        # Of several targets, counts are what a table of cases usually holds.
        found = [each for each in found if target in (None, each.target)]
        found = [each for each in found if each.counts] or found
        if len(names := dict.fromkeys(each.target for each in found)) > 1:
            raise InputError(
                f"The hub takes {listed(list(names), 'or')}. Choose one with target= (--target)."
            )
        return min(found, key=lambda each: each.date)

    @property
    def target(self) -> str:
        return self.about["target_id"]

    @property
    def counts(self) -> bool:
        return self.quantile["value"].get("type") == "integer" or self.about.get("target_units") == "count"

    @property
    def unit(self) -> int:
        return UNITS[self.about["time_unit"]]

    def horizons(self) -> dict[int, np.datetime64]:
        """The hub's horizons that lie after the data, and their dates."""
        ends = [each for name in _ENDS for each in _allowed(self.ids.get(name))]
        dates = {h: self.date + h * self.unit * _DAY for h in sorted(_allowed(self.ids["horizon"]))}
        found = {h: date for h, date in dates.items() if date > self.last and (not ends or str(date) in ends)}
        if (lacking := set(self.ids["horizon"].get("required") or ()) - set(found)) or not found:
            raise InputError(
                f"For {self.date} the hub wants the horizon {min(lacking or dates)}, which is not a date that it takes "
                f"after the data's last, {self.last}. Choose an earlier origin, or a later reference date."
            )
        return found

    @property
    def days_ahead(self) -> int:
        """How far beyond the data the forecast must reach."""
        if (self.date - self.last).astype(int) % self.unit:
            raise InputError(
                f"The hub's weeks end on a {pd.Timestamp(self.date):%A}, and the data on a "
                f"{pd.Timestamp(self.last):%A}. Sum daily data into its weeks, as with --sum-into week "
                "--week-system mmwr, or see --dated-by."
            )
        return int((max(self.horizons().values()) - self.last).astype(int))

    def file_name(self, team: str) -> str:
        if not _TEAM.fullmatch(team):
            raise InputError(
                f"A hub names a model TEAM-MODEL, in letters, digits and underscores with one hyphen, not {team!r}."
            )
        return f"{self.round_id}-{team}.csv"

    def table(self, forecasts: Any, quantiles: np.ndarray) -> pd.DataFrame:
        """The rows of the file, from a `Forecast`'s."""
        if forecasts["target"].nunique() > 1:
            raise InputError(
                "A hub's target is one series, and this forecast has several. Observe only that one."
            )
        if (step := forecasts["horizon"].min()) != self.unit:
            raise InputError(
                f"The hub counts by the {self.about['time_unit']}, and the reports are {step:g} days apart. Sum them "
                "into its periods, as with --sum-into week --week-system mmwr."
            )
        if forecasts["horizon"].max() < self.days_ahead:
            raise InputError(f"The hub needs a forecast {self.days_ahead} days ahead. Give that horizon.")
        ends = np.datetime_as_string(forecasts["target_end_date"].to_numpy(), "D")
        horizons: Any = pd.Series(ends).map({str(date): h for h, date in self.horizons().items()})
        locations = forecasts["location"].map(self._locations(list(forecasts["location"].unique())))
        kept = horizons.notna().to_numpy() & locations.notna().to_numpy()
        known = {
            self.origin: str(self.date),
            "horizon": horizons[kept].to_numpy(int),
            "location": locations[kept].to_numpy(),
            **dict.fromkeys(_ENDS, ends[kept]),
            **(self.about.get("target_keys") or {}),
        }
        keys = pd.DataFrame(
            {name: known[name] if name in known else self._only_value(name) for name in self.ids}
        )
        levels, values = self._values(quantiles[kept])
        rows = keys.iloc[np.repeat(np.arange(len(keys)), len(levels))].reset_index(drop=True)
        return rows.assign(
            output_type="quantile", output_type_id=np.tile(levels, len(keys)), value=values.ravel()
        )

    def _only_value(self, name: str) -> Any:
        if len(values := _allowed(self.ids[name])) > 1:
            raise InputError(
                f"The hub also splits this target by {name}, which a forecast does not know. Forecast one such part "
                f"at a time, with a copy of tasks.json that allows only its {name}."
            )
        return values[0] if values else "NA"

    def _locations(self, regions: list[str]) -> dict[str, str]:
        """The hub's code for each region that it takes. A spreadsheet may have dropped leading zeros."""
        allowed = [str(each) for each in _allowed(self.ids.get("location"))]
        if regions == ["all"] and len(allowed) <= 1:
            return {"all": (allowed or ["NA"])[0]}
        loose = {each.lstrip("0").casefold(): each for each in allowed}
        found = {name: loose[key] for name in regions if (key := name.lstrip("0").casefold()) in loose}
        if not found or len(set(found.values())) < len(found):
            raise InputError(
                f"The hub's locations are {listed(allowed or ['none'])}, and the data's {listed(regions)}. Name the "
                "column that has each of its codes once, with --region."
            )
        if lacking := [
            each for each in self.ids["location"].get("required") or () if each not in found.values()
        ]:
            raise InputError(f"The hub requires a forecast for {listed(lacking)}. Add the data.")
        if others := [name for name in regions if name not in found]:
            warn(f"The hub does not take {listed(others)}, so its file leaves that out.")
        return found

    def _values(self, quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The hub's levels and the values at them. Between ours they are linear on the normal scale."""
        ids, limits = self.quantile["output_type_id"], self.quantile["value"]
        levels = np.unique(np.asarray(ids.get("required") or ids.get("optional"), float))
        if levels[0] < LEVELS[0] or levels[-1] > LEVELS[-1]:
            raise InputError(
                f"The hub wants quantiles beyond ours, which run from {LEVELS[0]} to {LEVELS[-1]}."
            )
        values = np.array([np.interp(ndtri(levels), ndtri(LEVELS), each) for each in quantiles])
        lowest, highest = limits.get("minimum", -np.inf), limits.get("maximum", np.inf)
        if np.any(quantiles[:, len(LEVELS) // 2] > highest):
            raise InputError(
                f"The hub takes {self.target!r} up to {highest:g}, as a {self.about.get('target_units')}, and the "
                "forecast is above that. Check the column and its unit."
            )
        values = np.clip(values, lowest, highest)
        return levels, np.rint(values).astype(np.int64) if self.counts else values


def _quantile_tasks(contents: Mapping[str, Any], last: np.datetime64, reference_date: Any) -> list[HubTask]:
    """Each target that takes quantiles some days or weeks ahead, in its first round after the data."""
    found, dates_seen = [], []
    for each in contents["rounds"]:
        for task in each["model_tasks"]:
            ids, quantile = task["task_ids"], task["output_type"].get("quantile")
            origin = next((name for name in (each["round_id"], *_ORIGINS) if name in ids), None)
            horizons = _allowed(ids.get("horizon"))
            for about in task["target_metadata"] if quantile and origin and horizons else ():
                if about.get("time_unit") not in UNITS:
                    continue
                dates = np.sort(np.array(_allowed(ids[origin]), "datetime64[D]"))
                dates_seen += list(dates)
                if reference_date is None:
                    # A hub with a horizon 0 asks for its reference date itself, so that lies after the data.
                    dates = dates[
                        (dates >= last + int(min(horizons) <= 0) * _DAY) & (dates <= last + 14 * _DAY)
                    ]
                else:
                    dates = dates[dates == np.datetime64(int(parse_day(reference_date, True)), "D")]
                for date in dates[:1]:
                    name = str(date) if each.get("round_id_from_variable") else each["round_id"]
                    if not re.fullmatch(r"[\w-]+", name):
                        raise InputError(f"The round's id {name!r} cannot be part of a file's name.")
                    found.append(HubTask(ids, quantile, about, str(origin), date, name, last))
    if not dates_seen:
        raise InputError(
            "This hub takes no quantiles some days or weeks ahead, which is what a forecast gives."
        )
    if not found:
        when = (
            f"in the two weeks after the data end, on {last}"
            if reference_date is None
            else f"on {reference_date}"
        )
        raise InputError(
            f"The hub has no round {when}. Its rounds lie between {min(dates_seen)} and {max(dates_seen)}. Update the "
            "data or tasks.json, or choose a round with reference_date= (--reference-date)."
        )
    return found
