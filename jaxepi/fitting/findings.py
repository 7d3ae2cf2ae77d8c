"""What a table of fits determines, in plain words."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .table import STATUSES
from .uncertainty.identifiability import Structure
from .uncertainty.plausibility import CAUTIONS
from .uncertainty.quantities import NUMBERS

_TITLES = {"r0": "R0", "r_effective": "The effective reproduction number at the start"}
_MOST_NAMES = 8
_PERSISTENT = 0.5


def findings(table: pd.DataFrame, structure: Structure) -> list[str]:
    """A few sentences on the rows of `table`, however many there are."""
    fitted: Any = table[table["rmse"].notna()]
    total = len(fitted)
    if not total:
        return [f"Nothing is determined, since there is no fit{' in any window' * (len(table) > 1)}."]
    counts = {name: int(fitted[f"{name}_se"].notna().sum()) for name in table if f"{name}_se" in table}
    everywhere, anywhere = ("", "") if total == 1 else (" in every fitted window", " in any window")

    def where(name: str) -> str:
        return everywhere if counts[name] == total else f" in {counts[name]:,} of {total:,} windows"

    def spread(name: str) -> str:
        known = fitted[fitted[f"{name}_se"].notna()]
        if len(known) == 1:
            return f"{known[name].iloc[0]:.3g}, with a standard error of {known[f'{name}_se'].iloc[0]:.2g}"
        return f"from {known[name].min():.3g} to {known[name].max():.3g}"

    combined = [each.name for each in structure.combinations]
    apart = (*structure.confounded, *structure.idle, *combined, *NUMBERS)
    single = [name for name in counts if name not in apart]
    sentences = []
    if always := [name for name in single if counts[name] == total]:
        sentences.append(f"{_are(always)} determined{everywhere}.")
    for each in structure.combinations[:_MOST_NAMES]:
        opening = f"{_are(list(each.weights))} determined only as a {each.kind}"
        if counts[each.name]:
            hedge = "" if counts[each.name] == total or each.product else " at best"
            sentences.append(
                f"{opening}{hedge}: {each.name} is determined{where(each.name)} ({spread(each.name)})."
            )
        else:
            sentences.append(f"{opening} at best, and even that {each.kind} is not determined{anywhere}.")
    joined = {name for each in structure.combinations[:_MOST_NAMES] for name in each.weights}
    if tangled := [name for name in structure.confounded if name not in joined]:
        sentences.append(
            f"{_are(tangled)} not determined: other unknowns can make up exactly for any change."
        )
    if structure.idle:
        subject = "it" if len(structure.idle) == 1 else "they"
        sentences.append(
            f"{_are(structure.idle)} not determined: {subject} cannot affect the observed series."
        )
    if some := [name for name in single if 0 < counts[name] < total]:
        least, most = (pick(counts[name] for name in some) for pick in (min, max))
        many = f"{least:,}" if least == most else f"{least:,} to {most:,}"
        sentences.append(f"{_are(some)} determined in only {many} of {total:,} windows.")
    if never := [name for name in single if not counts[name]]:
        sentences.append(
            f"{_are(never)} not determined{anywhere}: the data allow too wide a range, or the best fit "
            "lies on a bound."
        )
    bounds = fitted["at_bound"].str.split("; ").explode()
    bounds = bounds[(bounds != "") & ~bounds.isin(structure.confounded)].value_counts()
    if len(bounds):
        names = [
            str(name) if total == 1 else f"{name} ({count:,} of {total:,})" for name, count in bounds.items()
        ]
        sentences.append(f"{_are(names)} on a bound, where a value is a limit and not an estimate.")
    for name in NUMBERS:
        # The model may have a parameter of the same name, which need not have the same value.
        title = (
            "The R0 that the flows imply (column r0)"
            if name == "r0" and {"R0", "r0_"} & set(table)
            else _TITLES[name]
        )
        if counts[name]:
            sentences.append(f"{title} is determined{where(name)} ({spread(name)}).")
        elif fitted[list(NUMBERS)].notna().to_numpy().any():
            sentences.append(f"{title} is not determined{anywhere}: it rests on values that are not.")
    if (persistence := float(np.median(fitted["autocorrelation"]))) > _PERSISTENT:
        sentences.append(
            f"The residuals run in streaks (autocorrelation {persistence:.2f}), so the model may miss part "
            "of the pattern. The standard errors are widened for this."
        )
    return sentences


def failures(statuses: np.ndarray) -> list[str]:
    """A sentence for each status but `converged`."""
    counts = collections.Counter(statuses[statuses != "converged"])
    return [
        f"{count:,} window{'s have' if count > 1 else ' has'} the status {status}: {STATUSES[status]}."
        for status, count in counts.most_common()
    ]


def implausible(table: pd.DataFrame) -> list[str]:
    """A sentence for each kind of caution in the table. That of an older file has none."""
    cells: Any = table.get("caution", ())
    counts = collections.Counter(each for cell in cells for each in cell.split("; ") if each)
    return [
        f"{'The' if len(table) == 1 else f'In {count:,} of {len(table):,} windows the'} fit {CAUTIONS[kind]}, so "
        "nothing in it is taken to be determined."
        for kind, count in counts.most_common()
    ]


def _are(names: Sequence[str]) -> str:
    """The names as the subject of a sentence, with its verb."""
    if len(names) > _MOST_NAMES:
        names = sorted(names, key=lambda name: "[" in name)  # Groups and weekdays are the ones to cut.
        names = [*names[: _MOST_NAMES - 1], f"{len(names) - _MOST_NAMES + 1} more"]
    return f"{names[0]} is" if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]} are"
