"""Finds the stretches of days in which a count falls abruptly, and far below its level on both sides.

A stretch grows from its first day for as long as a cumulative sum of the shortfall does. It is kept if its Poisson
deviance is large, after allowing for how much the counts vary from week to week anyway. The limits are our own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from flame_db.common.arrays import Floats

WEEK = 7
# The level is that of the second quietest of so many weeks, so that neither a sale nor a billing day raises it.
_NEARBY_WEEKS = 5
_NEARBY_DAYS = _NEARBY_WEEKS * WEEK
# It is at most a multiple of the median of a year's weeks, so that the end of a high season is no drop.
_WEEKS_OF_A_YEAR = 52
_HIGH_SEASON = 1.5
# A day may have this much more of the level than a whole stretch may, and still lengthen it.
_LEEWAY = 0.1
# A stretch is over once the days after it have this many events to spare.
_RECOVERY = 10
# Half the deviance. Chance gives an empty stretch with as much about once in 500 million tries.
_STRONG_EVIDENCE = 20
# The median of a chi-squared variable with one degree of freedom.
_MEDIAN_CHI_SQUARED = 0.455


@dataclass(frozen=True)
class Drop:
    # Places in the counts, as in a slice.
    start: int
    stop: int
    # The count that one unit of exposure has on both sides.
    level: float

    @property
    def days(self) -> slice:
        return slice(self.start, self.stop)


def find_drops(counts: Floats, exposure: Floats, most_left: float) -> list[Drop]:
    """`counts` has every day, and is usually in proportion to `exposure`. A drop leaves at most `most_left` of it."""
    ceiling = most_left + _LEEWAY
    # Once a drop is found, its days say nothing of the level before the next.
    rates = _weekly_rates(counts, exposure)
    drops: list[Drop] = []
    resume = 1
    for start in map(int, np.flatnonzero(counts < ceiling * _highest_before(counts, exposure, rates) * exposure)):
        if start < resume:
            continue
        level = _level_before(counts, exposure, rates, start)
        if counts[start] >= ceiling * level * exposure[start]:
            continue
        stop = start + _length(ceiling * level * exposure[start:] - counts[start:])
        # The busiest week, since another drop may follow soon.
        after = rates[stop + WEEK - 1 :: WEEK][:_NEARBY_WEEKS]
        if np.isfinite(after).any():
            level = min(level, float(np.nanmax(after)))
        elif start < _NEARBY_DAYS and counts[start:stop].any():
            # The first weeks may have been a launch, and this the usual level.
            continue
        found, expected = counts[start:stop].sum(), level * exposure[start:stop].sum()
        if not expected or found > most_left * expected:
            continue
        nearby = level * (exposure[:start][-_NEARBY_DAYS:].sum() + exposure[stop:][:_NEARBY_DAYS].sum())
        if nearby and _evidence(found, expected, nearby) >= _STRONG_EVIDENCE * _dispersion(
            counts, exposure, start, stop
        ):
            drops.append(Drop(start, stop, level))
            if stop - start > 1:
                rates[start : stop + WEEK - 1] = level
            resume = stop
    return drops


def _evidence(found: float, expected: float, nearby: float) -> float:
    """Half the deviance of one rate for both the stretch and the `nearby` events, since those are few at times."""
    pooled = (found + nearby) / (expected + nearby)
    evidence = -nearby * math.log(pooled)
    if found:
        evidence += found * math.log(found / (expected * pooled))
    return evidence


def _weekly_rates(counts: Floats, exposure: Floats) -> Floats:
    """For the week that ends on each day. It is NaN for a week that is not whole, or has no exposure."""
    rates = np.full(len(counts), np.nan)
    if len(counts) >= WEEK:
        found, exposed = (np.convolve(values, np.ones(WEEK), "valid") for values in (counts, exposure))
        np.divide(found, exposed, out=rates[WEEK - 1 :], where=exposed > 0)
    return rates


def _highest_before(counts: Floats, exposure: Floats, rates: Floats) -> Floats:
    """A bound on each day's level, which spares most days a closer look."""
    so_far = np.cumsum(counts) / np.maximum(np.cumsum(exposure), np.finfo(float).eps)
    bound = np.fmax.accumulate(np.fmax(rates, so_far))
    return np.concatenate([[0], bound[:-1]])


def _level_before(counts: Floats, exposure: Floats, rates: Floats, start: int) -> float:
    weeks = rates[start - 1 :: -WEEK][:_WEEKS_OF_A_YEAR]
    weeks = weeks[np.isfinite(weeks)]
    if not len(weeks):
        return float(counts[:start].sum() / exposure[:start].sum())
    nearby = np.sort(weeks[:_NEARBY_WEEKS])
    quiet = nearby[1] if len(nearby) == _NEARBY_WEEKS else nearby[0]
    return float(min(quiet, _HIGH_SEASON * np.sort(weeks)[len(weeks) // 2]))


def _length(shortfall: Floats) -> int:
    """How many days make the greatest sum, before it is clearly lost again."""
    total = np.cumsum(shortfall)
    is_over = (total < 0) | (np.maximum.accumulate(total) - total > _RECOVERY)
    if is_over.any():
        total = total[: is_over.argmax()]
    return int(total.argmax()) + 1


def _dispersion(counts: Floats, exposure: Floats, start: int, stop: int) -> float:
    """How many times more than Poisson counts they vary, as when an order has many rows. Days a week apart tell."""
    before = np.arange(max(start - _NEARBY_DAYS, WEEK), start)
    after = np.arange(stop + WEEK, min(stop + WEEK + _NEARBY_DAYS, len(counts)))
    now = np.concatenate([before, after])
    then = now - WEEK
    variance = exposure[now] * exposure[then] * (counts[now] + counts[then])
    squares = (counts[now] * exposure[then] - counts[then] * exposure[now]) ** 2
    is_known = variance > 0
    if not is_known.any():
        return 1.0
    return max(1.0, float(np.median(squares[is_known] / variance[is_known])) / _MEDIAN_CHI_SQUARED)
