"""Reads the profile of a sample of the units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from flame_db.common.arms import ByArm
from flame_db.common.arrays import as_arrays
from flame_db.engines.base import Engine, Scratch
from flame_db.options.measures import Window
from flame_db.sources.activity.drops import WEEK
from flame_db.sources.activity.feed import Feed
from flame_db.sources.activity.profile import WEEKS_OF_A_BLOCK, Profile
from flame_db.sources.activity.windows import DatedUnits, aggregate, placed_events
from flame_db.sources.values import DRAWS, Slot, draw_of

_MOST_UNITS = ByArm(control=40_000, treated=20_000)
_MOST_COVARIATES = 20
_MOST_BLOCKS = 5
_MOST_WEEKS_AFTER = 26
# Day 0 is held against the next two, and against the same day of the next week. So is day -1, looking back.
DAYS_FROM_ZERO = (0, 1, 2, WEEK)
DAYS_FROM_THE_EVE = tuple(-1 - day for day in DAYS_FROM_ZERO)
_SINGLE_DAYS = (*DAYS_FROM_ZERO, *DAYS_FROM_THE_EVE)


def read_profile(
    engine: Engine, dated: DatedUnits, feed: Feed, measure: Window, block: int, history: int, covariates: Sequence[Slot]
) -> Profile:
    """`measure` is a sum or a count. The past is `history` days long, and is read in blocks of `block` days."""
    step = WEEK * math.ceil(block / (WEEK * WEEKS_OF_A_BLOCK))
    before = min(history // step, _MOST_BLOCKS * WEEKS_OF_A_BLOCK)
    after = int(np.clip(math.ceil((measure.last + 1) / step), 2, _MOST_WEEKS_AFTER))
    conditions, covariates = [measure.condition] if measure.condition else [], covariates[:_MOST_COVARIATES]
    with engine.scratch() as scratch:
        sampled = _sampled(engine, scratch, dated)
        ends = (feed.first_day, feed.last_day)
        units = engine.arrow(engine.sql("sources/activity/profiled", dated=sampled, ends=ends, covariates=covariates))
        query = engine.sql(
            "sources/activity/weeks",
            placed=placed_events(engine, sampled, feed, conditions),
            amount=aggregate(engine, feed, measure, "flame_meets0" if conditions else "TRUE"),
            week=step,
            days=_SINGLE_DAYS,
            first=-before * step,
            last=after * step - 1,
        )
        weeks = as_arrays(engine.arrow(query))
    unit, is_treated, first_seen, last_seen = (column.to_numpy() for column in units.columns[:4])
    row, amounts = np.searchsorted(unit, weeks["unit"]), np.zeros((len(unit), before + after))
    amounts[row, weeks["week"].astype(int) + before] = np.nan_to_num(weeks["amount"])
    starts = step * np.arange(-before, after)
    amounts[(starts < first_seen[:, None]) | (starts + step - 1 > last_seen[:, None])] = np.nan
    return Profile(
        measure=measure,
        unit=unit,
        is_treated=is_treated == 1,
        covariates=[_as_numbers(column) for column in units.columns[4:]],
        step=step,
        first_day=-before * step,
        amounts=amounts,
        is_active={day: np.bincount(row, weeks[f"on_day{at}"], len(unit)) > 0 for at, day in enumerate(_SINGLE_DAYS)},
    )


def _sampled(engine: Engine, scratch: Scratch, dated: DatedUnits) -> DatedUnits:
    sizes = engine.count_where(dated.rows, *(f"{dated.where} AND {dated.is_treated} = {arm}" for arm in (0, 1)))
    bounds = [DRAWS * most // max(size, most) for size, most in zip(sizes, _MOST_UNITS, strict=True)]
    where = dated.where
    if min(bounds) < DRAWS:
        draw = draw_of(engine, dated.ids, "profile")
        where += f" AND {draw} < CASE WHEN {dated.is_treated} = 1 THEN {bounds[1]} ELSE {bounds[0]} END"
    rows = scratch.materialise(engine.sql("sources/some_rows", rows=dated.rows, where=where))
    return replace(dated, rows=rows, where="TRUE")


def _as_numbers(column: pa.ChunkedArray) -> NDArray[Any]:
    if pa.types.is_floating(column.type):
        return np.asarray(column.to_numpy())
    return np.unique(column.cast(pa.string()).fill_null("").to_numpy(), return_inverse=True)[1]
