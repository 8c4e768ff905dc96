"""Codes for missing, such as -999, that are read as values. The limits are our own heuristics."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from flame_db.common.notes import Notes
from flame_db.common.text import counted, number, spelled
from flame_db.engines.base import Engine, Range, TableOrQuery
from flame_db.sources.coding import Extent, distinct_values
from flame_db.sources.magnitudes import check_range
from flame_db.sources.roles import NUMERIC_KINDS
from flame_db.sources.values import Slot

_CODE_FOR_MISSING = re.compile(r"-[1789]|9|-?9+[789](\.9+)?|-?(7777*|8888*)")
# In ranges of the other values: how far from them a value such as 9999 must lie.
_CODE_GAP = 0.5
# The same for a value that is spelled like no code.
_ANY_GAP = 10.0
# From here, a single 9 or 99 is no longer the tail of a count.
_SHORT_CODE_GAP = 5.0
# From here, a single value of any spelling is no longer the tail of an amount.
_SLIP_GAP = 1000.0
# A tail does not put so many rows on one far value.
_LEAST_TIED = 3
# An honest value seldom lands on a code of three digits.
_LONG_CODE = 100
# With fewer values, a column may be a price list such as 0, 29 and 99.
MANY_VALUES = 10
# Beside a narrower range, -1 may be the lowest step of a scale.
_RANGE_BESIDE_MINUS_ONE = 20
# In a covariate, fewer rows are not worth a word.
_LEAST_CODED = 5
# In ranges of the covariate's other values.
_COVARIATE_GAP = 0.25
# Each takes three columns of a statement.
_SUSPECTS_AT_ONCE = 300
_ROUNDING = 1e-9


def looks_like_missing(value: float) -> bool:
    return bool(_CODE_FOR_MISSING.fullmatch(spelled(float(value))))


def reach_of_code(code: float) -> int:
    """Codes for missing come in runs, such as 997, 998 and 999, or -7, -8 and -9."""
    if abs(code) > 90 or code == -9:
        return 2
    return 0


@dataclass(frozen=True)
class End:
    """An outcome's least or greatest value."""

    value: float
    is_code: bool
    # Values this near count as the same.
    slack: float

    def is_apart(self, low: float, high: float) -> bool:
        """From the range of the other values."""
        if not high > low:
            return False
        if self.is_code and self.value < 0 <= low and (self.value < -1 or high - low > _RANGE_BESIDE_MINUS_ONE):
            return True
        least = _CODE_GAP if self.is_code else _ANY_GAP
        return self._gap(low, high) > max(least * (high - low), 1)

    def is_clearly_no_value(self, rows: int, low: float, high: float, distinct: int) -> bool:
        """For an end that is apart: whether neither a long tail nor a price list explains it."""
        if self.is_code and self.value < -1:
            return True
        is_whole_scale = distinct == high - low + 1
        if self.value > 0 and distinct < MANY_VALUES and not is_whole_scale:
            return False
        gap = self._gap(low, high) / (high - low)
        if rows >= _LEAST_TIED or gap > _SLIP_GAP:
            return True
        return self.is_code and (self.value > _LONG_CODE or gap > _SHORT_CODE_GAP)

    def found(self, name: str, rows: str, low: float, high: float) -> str:
        return f"{name!r} is {spelled(self.value)} in {rows}, and otherwise from {number(low)} to {number(high)}."

    def remedy(self, name: str) -> str:
        value = spelled(self.value)
        return f"If {value} is a code for missing or a slip, give --na {name}={value}."

    def _gap(self, low: float, high: float) -> float:
        return max(low - self.value, self.value - high)


def suspect_ends(low: float, high: float) -> list[End]:
    """Both ends of an outcome, but never a 0."""
    ends, rounding = [], _ROUNDING * max(abs(low), abs(high))
    for value, sign in ((low, -1), (high, 1)):
        is_code = looks_like_missing(value) and sign * value > 0
        reach = reach_of_code(value) if is_code else 0
        if value:
            ends.append(End(float(value), is_code, reach + rounding))
    return ends


def checked_range(engine: Engine, rows: TableOrQuery, amount: Slot, notes: Notes) -> Range:
    """Of a dose, or of a panel's outcome, where one row with a code enters every change that is measured from it."""
    (found,) = engine.ranges(rows, amount.value(engine))
    check_range(amount.name, found.low, found.high, "the source")
    _check_ends(engine, rows, amount, suspect_ends(*found), notes)
    return found


def _check_ends(engine: Engine, rows: TableOrQuery, outcome: Slot, ends: Sequence[End], notes: Notes) -> None:
    if not ends:
        return
    value = outcome.number(engine)
    codes = [(value, end.value, end.slack) for end in ends]
    found = engine.row(engine.sql("sources/apart_from_codes", rows=rows, codes=codes))
    for end, count, low, high in zip(ends, found[::3], found[1::3], found[2::3], strict=True):
        if low is None or not end.is_apart(low, high):
            continue
        within = f"{value} BETWEEN {engine.literal(low)} AND {engine.literal(high)}"
        others = engine.sql("sources/some_rows", rows=rows, where=within)
        distinct = len(distinct_values(engine, others, outcome, MANY_VALUES))
        tell = notes.fail if end.is_clearly_no_value(count, low, high, distinct) else notes.caution
        tell(
            "data",
            f"{end.found(outcome.name, counted(count, 'row'), low, high)} Read as a value, it enters the effects. "
            f"{end.remedy(outcome.name)}",
        )


def check_covariates_for_codes(
    engine: Engine, rows: TableOrQuery, columns: Sequence[tuple[Slot, Extent]], calipered: Collection[str], notes: Notes
) -> None:
    """The rows with a code are compared with each other, as those with a gap would be, so most get only a caution.

    A caliper is different: it leaves out a row with a gap, and a code widens one that is in standard deviations.
    """
    suspects = [
        (slot, end)
        for slot, extent in columns
        if slot.kind in NUMERIC_KINDS and extent.present and extent.high - extent.low > 3
        for end, sign in ((extent.low, -1), (extent.high, 1))
        if looks_like_missing(end) and sign * end > 0
    ]
    for start in range(0, len(suspects), _SUSPECTS_AT_ONCE):
        batch = suspects[start : start + _SUSPECTS_AT_ONCE]
        codes = [(slot.number(engine), float(end), reach_of_code(end)) for slot, end in batch]
        found = engine.row(engine.sql("sources/apart_from_codes", rows=rows, codes=codes))
        for (slot, end), count, low, high in zip(batch, found[::3], found[1::3], found[2::3], strict=True):
            if count < _LEAST_CODED or low is None or high == low:
                continue
            if max(low - float(end), float(end) - high) > max(1, _COVARIATE_GAP * (high - low)):
                code = spelled(float(end))
                tell = notes.fail if slot.name in calipered else notes.caution
                harm = " and upsets its caliper" if slot.name in calipered else ""
                tell(
                    "data",
                    f"{slot.name!r} is {code} in {counted(count, 'row')}, and otherwise from {number(low)} to "
                    f"{number(high)}. That looks like a code for missing, but is read as a value{harm}. If it is "
                    f"one, give --na {slot.name}={code}.",
                )
