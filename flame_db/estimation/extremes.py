"""The check of an outcome with a few values far from all the others, as a code for missing is."""

from __future__ import annotations

import math

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.common.notes import Notes
from flame_db.common.text import counted, number
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.sources.codes import suspect_ends
from flame_db.sources.values import Outcome

# Fewer other rows give no range to judge by.
_LEAST_ROWS = 30
# In standard errors of the plain weighted difference, which are often twice those of the estimate.
_MOST_HARM = 0.25
_ROUNDING = 1e-12


def warn_of_extremes(
    engine: Engine,
    units: TableOrQuery,
    outcome: Outcome,
    ends: tuple[float, float],
    sampled: Floats,
    notes: Notes,
) -> None:
    """`ends` are its least and greatest value. Only an end that the sample finds far off costs a statement."""
    if outcome.unit != 1:
        return  # No code for missing is so small.
    for end in suspect_ends(*ends):
        rest = sampled[np.abs(sampled - end.value) > end.slack]
        # The sample was centred and moved back, which may leave its zeros a little below 0.
        rest = np.where(np.abs(rest) < _ROUNDING * max(map(abs, ends)), 0.0, rest)
        if len(rest) < _LEAST_ROWS or not end.is_apart(rest.min(), rest.max()):
            continue
        query = engine.sql("estimation/extremes", units=units, outcome=outcome.number(engine), end=end)
        counts, lows, highs, means, others, far_squares, squares = np.array(engine.rows(query), float).reshape(-1, 7).T
        if len(counts) < 2 or not counts.any() or np.isnan(lows).all() or np.isnan(means).any():
            continue
        rows, low, high = int(counts.sum()), float(np.nanmin(lows)), float(np.nanmax(highs))
        if not end.is_apart(low, high):
            continue
        name, is_clear = outcome.slot.name, end.is_clearly_no_value(rows, low, high, len(np.unique(rest)))
        found = end.found(name, counted(rows, "matched row"), low, high)
        if np.isnan(others).any():
            tell = notes.fail if is_clear else notes.caution
            tell("data", f"{found} One arm has no other value, so the effect is made of it. {end.remedy(name)}")
            continue
        without = float(others[1] - others[0])
        moved = float(means[1] - means[0]) - without
        # Codes in both arms may cancel by chance, and still drown the effect in their noise.
        noise = abs(end.value - rest.mean()) * math.sqrt(far_squares.sum())
        harm = max(abs(moved), noise) / (rest.std() * math.sqrt(squares.sum()))
        tell = notes.fail if is_clear and harm > _MOST_HARM else notes.caution
        tell(
            "data",
            f"{found} Those rows widen the interval and move the weighted difference by {number(moved, 3)}: it is "
            f"{number(without, 3)} without them. {end.remedy(name)}",
            float(harm),
            _MOST_HARM,
        )
