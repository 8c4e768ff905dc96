"""Refuses new rows that a run's models cannot speak for, so that they never replace good predictions.

A number is far outside the run's range if it lies beyond it by more than the range's own width. The range leaves out
the rarest values, so that one outlier in the run does not widen it. The limits are our own heuristics.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.common.notes import Notes
from flame_db.common.text import counted, number, share
from flame_db.decisions.new_rows import FEWEST_FAULTY_ROWS, MOST_CASES, MOST_UNKNOWN
from flame_db.engines.base import Engine, Scratch, Table
from flame_db.errors import InputError
from flame_db.matching.keys import Field
from flame_db.matching.layout import Layout
from flame_db.matching.rules import level_values
from flame_db.matching.sample import Sample
from flame_db.sources.roles import INDEX_DATE, NUMERIC_KINDS
from flame_db.sources.values import Slot, with_values

# The range leaves out this share of the run's values at each end.
_RAREST = 0.001
# A positive number is also far outside if the range starts at this many times as much, as after a change of unit.
_TIMES_SMALLER = 5
# Up to this share of a column's values may be far outside. They are outliers, and the rest are scored well.
_MOST_FAR_OUTSIDE = 0.1
# A column that the run had for all but this share of its units is one that new rows should have too.
_SELDOM_MISSING = 0.1


@dataclass(frozen=True)
class _SeenRange:
    low: float
    high: float
    # 0 is the same in every unit of measure. So if the run saw it, it is left out of the range and of the shares.
    has_zero: bool

    def is_judged(self, value: str) -> str:
        return f"{value} <> 0" if self.has_zero else f"{value} IS NOT NULL"

    def is_far_outside(self, engine: Engine, value: str) -> str:
        width = self.high - (min(self.low, 0) if self.has_zero else self.low)
        least, most = self.low - width, self.high + width
        if self.low > 0:
            least = max(least, self.low / _TIMES_SMALLER)
        return f"{self.is_judged(value)} AND {value} NOT BETWEEN {engine.literal(least)} AND {engine.literal(most)}"


def without_infinities(
    engine: Engine, scratch: Scratch, rows: Table, slots: Mapping[str, Slot], layout: Layout, notes: Notes
) -> Table:
    """An infinite number becomes missing, unless the run had it as a category."""
    floats = [
        slots[field.name]
        for field in layout.covariates
        if field.name in slots and slots[field.name].kind == "float" and not {"inf", "-inf"} & set(field.labels)
    ]
    if not floats:
        return rows
    tests = [f"abs({slot.number(engine)}) = {engine.literal(math.inf)}" for slot in floats]
    counts = engine.count_where(rows, *tests)
    if not any(counts):
        return rows
    values = {}
    for slot, is_infinite, count in zip(floats, tests, counts, strict=True):
        if count:
            notes.warn(f"{slot.name!r} is infinite in {counted(count, 'row')}, where it is read as missing.")
            values[slot.sql] = f"CASE WHEN {is_infinite} THEN NULL ELSE {slot.sql} END"
    return scratch.materialise(with_values(engine, rows, values))


def check_values(
    engine: Engine, rows: Table, slots: Mapping[str, Slot], layout: Layout, sample: Sample, notes: Notes
) -> None:
    """`sample` is of the run's units."""
    fields = [field for field in layout.covariates if field.name in slots and field.name != INDEX_DATE]
    if not fields:
        return
    for field in fields:
        _check_kind(engine, rows, slots[field.name], field.slot)
    ranges = {field.name: _range(field, slots[field.name], sample) for field in fields}
    tests = []
    for field in fields:
        slot, known = slots[field.name], ranges[field.name]
        tests.append(f"{slot.value(engine)} IS NULL")
        if known:
            tests += [known.is_judged(slot.number(engine)), known.is_far_outside(engine, slot.number(engine))]
    counts = iter(engine.count_where(rows, *tests))
    faults = []
    for field in fields:
        missing, known = next(counts), ranges[field.name]
        if missing >= FEWEST_FAULTY_ROWS and missing > MOST_UNKNOWN * rows.rows and _was_filled(field, layout, sample):
            faults.append(f"{field.name!r} is empty in {counted(missing, 'row')} ({share(missing, rows.rows)}).")
        if not known:
            continue
        judged, outside = next(counts), next(counts)
        found = (
            f"{field.name!r} is far outside the run's range of {number(known.low)} to {number(known.high)} in "
            f"{counted(outside, 'row')} ({share(outside, rows.rows)})."
        )
        if outside >= FEWEST_FAULTY_ROWS and outside > _MOST_FAR_OUTSIDE * judged:
            faults.append(found)
        elif outside:
            notes.warn(f"{found} Their predictions are guesses.")
    if faults:
        raise InputError(
            f"The new rows are unlike the run's, so their predictions would be wrong. {' '.join(faults)} Give each "
            "column its values in the units that the run had, or leave those rows out with --query."
        )


def _check_kind(engine: Engine, rows: Table, new: Slot, old: Slot) -> None:
    """An empty column may have any type."""
    if not new.is_comparable_with(old) and engine.count_where(rows, f"{new.value(engine)} IS NOT NULL")[0]:
        raise InputError(f"{new.name!r} is {new.kind} in the new rows, but the run had {old.kind}. Convert it.")


def _range(field: Field, slot: Slot, sample: Sample) -> _SeenRange | None:
    """None for a category. Dates have none either, since new rows are bound to have later ones."""
    if not {slot.kind, field.slot.kind} <= set(NUMERIC_KINDS):
        return None
    if not field.binned and len(field.labels) > MOST_CASES:
        return None
    values = _numbers(field, sample)
    values = values[np.isfinite(values)]
    if not len(values) or values.min() == values.max():
        return None
    others = values[values != 0]
    low = np.quantile(others, _RAREST, method="lower")
    high = np.quantile(others, 1 - _RAREST, method="higher")
    return _SeenRange(float(low), float(high), has_zero=len(others) < len(values))


def _numbers(field: Field, sample: Sample) -> Floats:
    if field.binned:
        return sample.numbers[field.name]
    # The code after the last level means missing.
    return np.array([*map(float, level_values(field)), np.nan])[sample.codes(field)]


def _was_filled(field: Field, layout: Layout, sample: Sample) -> bool:
    if layout.dating and field.name in layout.dating.measures:
        # A measure is missing where a unit has no event, which is usual for new ones.
        return False
    if layout.imputed:
        return not field.has_missing
    return bool(np.mean(sample.codes(field) == len(field.labels)) < _SELDOM_MISSING)
