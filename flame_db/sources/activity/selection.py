"""What the events around the index dates show of how units came to be treated. The limits are our own heuristics."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flame_db.common.arrays import Floats
from flame_db.sources.activity.profile import WEEKS_OF_A_BLOCK, Profile

# A spike is this many times the usual share, and beyond that by so many of its standard errors.
_SPIKE = 2.0
_CLEAR_SPIKE = 5.0
# In standard errors: the gap in a block that the treatment may have looked at.
_CLEAR_GAP = 3.5
# A fixed habit leaves about two thirds of a block's gap in the one before it, and one that wanders over a third.
_LEAST_LEFT_BY_A_HABIT = 0.2
# The latest weeks predict a habit that wanders better than the rest of their block does.
_RECENT_WEEKS = 4
# Amounts are held to this quantile, so that a few large ones do not hide a gap.
_MOST_QUANTILE = 0.995
_MOST_LEVELS = 12
_LEAST_ROWS_PER_COLUMN = 10


class Spike(NamedTuple):
    """Shares of the treated."""

    on_the_day: float
    usual: float


def spike_on(profile: Profile, days: Sequence[int]) -> Spike | None:
    """Whether far more of the treated have an event on the first day than on the others, and than the controls have."""
    is_active = np.column_stack([profile.is_active[day] for day in days])
    treated, controls = is_active[profile.is_treated], is_active[~profile.is_treated]
    if not (len(treated) and len(controls)):
        return None
    on_the_day, *on_others = treated.mean(axis=0)
    usual = max(*on_others, controls[:, 0].mean())
    noise = math.sqrt((usual + 1 / len(treated)) / len(treated))
    return Spike(on_the_day, usual) if on_the_day > _SPIKE * usual + _CLEAR_SPIKE * noise else None


def blocks_looked_at(profile: Profile) -> int:
    """How many blocks of the past decided who was treated, as under a rule about the last half year's spend.

    Given the later blocks, a habit leaves a gap between the arms in every earlier one. Such a rule leaves a gap in the
    blocks that it read, and then none. That gap is mostly chance, which does not come again, so it must be matched on
    and not subtracted. With no such edge in sight, this is 1.
    """
    weeks = -profile.first_day // profile.step
    count = round(weeks / WEEKS_OF_A_BLOCK)
    if count < 3:
        return 1
    known = [_capped(profile.total(-_RECENT_WEEKS, -1))]
    gaps = []
    for block in range(count):
        first, last = max(-(block + 1) * WEEKS_OF_A_BLOCK, -weeks), -block * WEEKS_OF_A_BLOCK - 1
        amount = _capped(profile.total(first, last))
        gaps.append(_gap(profile, amount, known) if block else (0.0, 1.0))
        known.append(amount)
    for block in range(count - 2, 0, -1):
        (gap, std_error), (earlier_gap, _) = gaps[block], gaps[block + 1]
        if abs(gap) > _CLEAR_GAP * std_error and earlier_gap / gap < _LEAST_LEFT_BY_A_HABIT:
            return block + 1
    return 1


def _capped(amounts: Floats) -> Floats:
    """In multiples of their mean size, so that a season or a short block does not change a gap."""
    seen = amounts[~np.isnan(amounts)]
    if not seen.any():
        return amounts
    low, high = np.quantile(seen[seen != 0], [1 - _MOST_QUANTILE, _MOST_QUANTILE])
    return np.asarray(amounts.clip(min(low, 0), max(high, 0)) / np.abs(seen).mean())


def _gap(profile: Profile, amount: Floats, known: list[Floats]) -> tuple[float, float]:
    """What being treated adds in a regression on the later blocks and the covariates, and its standard error."""
    rows = ~np.isnan([amount, *known]).any(axis=0)
    columns = [np.ones(len(amount)), *known, *(np.sqrt(np.abs(block)) for block in known)]
    columns += [column for covariate in profile.covariates for column in _columns_of(covariate)]
    x, both = np.column_stack(columns)[rows], np.column_stack([profile.is_treated, amount])[rows]
    if len(x) < _LEAST_ROWS_PER_COLUMN * len(columns):
        return 0.0, 1.0
    arm, left = (both - x @ np.linalg.lstsq(x.T @ x, x.T @ both)[0]).T
    if not arm.any():
        return 0.0, 1.0
    gap = float(arm @ left / (arm @ arm))
    return gap, float(np.linalg.norm(arm * (left - gap * arm)) / (arm @ arm))


def _columns_of(covariate: NDArray[Any]) -> list[Floats]:
    """A number's rank and its square, or a category's commonest levels."""
    if covariate.dtype.kind != "f":
        commonest = np.argsort(-np.bincount(covariate), kind="stable")[:_MOST_LEVELS]
        return [(covariate == level).astype(float) for level in commonest]
    rank = np.searchsorted(np.sort(covariate), covariate) / len(covariate)
    return [rank, rank**2]
