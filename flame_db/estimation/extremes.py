"""A warning for an outcome with a few values far from all the others, as a code for missing is."""

from __future__ import annotations

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.common.notes import Notes
from flame_db.common.text import counted, number, spelled
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.sources.mistakes import looks_like_missing, reach_of_code
from flame_db.sources.values import Outcome

# The gap to the other values, as a multiple of their range: for a value such as 9999, and for any other.
_CODE_GAP, _ANY_GAP = 0.5, 10.0
# Fewer other rows give no range to judge by.
_LEAST_ROWS = 30
_ROUNDING = 1e-9


def warn_of_extremes(
    engine: Engine,
    units: TableOrQuery,
    weight: str,
    outcome: Outcome,
    ends: tuple[float, float],
    sampled: Floats,
    notes: Notes,
) -> None:
    """`ends` are its least and greatest value. Only an end that the sample finds far off costs a statement."""
    if outcome.unit != 1:
        return  # No code for missing is so small.
    for end, side in zip(ends, ("<=", ">="), strict=True):
        is_code = looks_like_missing(end) and (end > 0) == (side == ">=")
        slack = (reach_of_code(end) if is_code else 0) + _ROUNDING * max(map(abs, ends))
        rest, least = sampled[np.abs(sampled - end) > slack], _CODE_GAP if is_code else _ANY_GAP
        if not end or len(rest) < _LEAST_ROWS or not _is_apart(end, rest.min(), rest.max(), least):
            continue
        beyond = f"{side} {engine.literal(end - slack if side == '>=' else end + slack)}"
        query = engine.sql(
            "estimation/extremes", units=units, weight=weight, outcome=outcome.number(engine), beyond=beyond
        )
        counts, lows, highs, means, others = np.array(engine.rows(query), float).reshape(-1, 5).T
        if (
            len(counts) < 2
            or not counts.any()
            or np.isnan(others).any()
            or not _is_apart(end, lows.min(), highs.max(), least)
        ):
            continue
        name, value, whole, without = outcome.slot.name, spelled(end), means[1] - means[0], others[1] - others[0]
        notes.warn(
            f"{name!r} is {value} in {counted(int(counts.sum()), 'matched row')}, and otherwise from "
            f"{number(float(lows.min()))} to {number(float(highs.max()))}. Those rows move the weighted difference by "
            f"{number(float(whole - without), 3)}: it is {number(float(without), 3)} without them. If {value} "
            f"is a code for missing or a slip, give --na {name}={value}."
        )


def _is_apart(end: float, low: float, high: float, gaps: float) -> bool:
    return bool(high > low and max(low - end, end - high) > max(gaps * (high - low), 1))
