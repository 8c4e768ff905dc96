"""Columns' exact cut points. In a large table, only the values near each are sorted."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from flame_db.engines.base import Engine, TableOrQuery
from flame_db.sources.tally import MOST_VALUES, Expression, Tally
from flame_db.sources.values import Slot

BRACKETED_ROWS = 150_000
_SAMPLE_ROWS = 40_000
_COLUMNS_AT_ONCE = 250
# Fewer distinct values are all counted.
_LEAST_DISTINCT = 1000
# A bracket reaches this many standard errors to each side of the sample's quantile.
_REACH = 4.0
# Beyond this, a whole number may be rounded on its way to Python.
_LARGEST_WHOLE = 2**53

Bracket = tuple[Any, Any]


@dataclass(frozen=True)
class ToCut:
    """A column of `count` values from `low` to `high`, for so many `bins`. Up to `most` distinct values are few."""

    slot: Slot
    count: int
    low: Any
    high: Any
    bins: int
    most: int

    @property
    def can_be_held(self) -> bool:
        """Whether numpy has its values exactly."""
        if self.slot.kind in ("integer", "boolean"):
            return self.count > 0 and max(-self.low, self.high) < _LARGEST_WHOLE
        return self.count > 0 and self.slot.kind != "decimal"


@dataclass(frozen=True)
class Cuts:
    """The column's own values if it has few, and otherwise its cut points."""

    values: list[Any]
    # None if there are many, and they were not counted.
    distinct: int | None


def cuts_of(tally: Tally, total: int, columns: Sequence[ToCut]) -> dict[Slot, Cuts]:
    """`total` counts the rows."""
    engine, rows = tally.engine, tally.rows
    held, found = [column for column in columns if column.can_be_held], dict[ToCut, Cuts | None]()
    if total < BRACKETED_ROWS:
        for column, values in _values(engine, rows, total, held, 1.0):
            found[column] = _from_every_value(column, *np.unique(values, return_counts=True))
    else:
        share = min(max(_SAMPLE_ROWS, total // 200), 10 * _SAMPLE_ROWS) / total
        samples = _values(engine, rows, total, held, share)
        bracketed = {column: _brackets(engine, np.sort(sample), column) for column, sample in samples}
        for brackets in bracketed.values():
            if brackets.value.expected < MOST_VALUES:
                tally.ask(brackets.value)
        found = {column: _within(brackets, tally, column) for column, brackets in bracketed.items()}
    return {
        column.slot: found.get(column)
        or _sorted_cuts(engine, rows, column.slot, column.count, column.bins, column.most)
        for column in columns
    }


def _from_every_value(column: ToCut, distinct: NDArray[Any], copies: NDArray[Any]) -> Cuts:
    is_few = len(distinct) <= column.most
    return Cuts(distinct.tolist() if is_few else _cuts(distinct, copies, column.bins), len(distinct))


def _values(
    engine: Engine, rows: TableOrQuery, total: int, columns: Sequence[ToCut], share: float
) -> Iterator[tuple[ToCut, NDArray[Any]]]:
    """Each column's values, without its gaps, in a share of the rows."""
    step = int(np.clip(MOST_VALUES / max(total * share, 1), 1, _COLUMNS_AT_ONCE))
    for start in range(0, len(columns), step):
        batch = columns[start : start + step]
        values = [column.slot.value(engine) for column in batch]
        table = engine.arrow(engine.sql("sources/some_values", rows=rows, values=values, share=share))
        for column, read in zip(batch, table.columns, strict=True):
            yield column, _as_numbers(column, pc.drop_null(read).to_numpy())


def _as_numbers(column: ToCut, values: Any) -> NDArray[Any]:
    return np.asarray(values, np.int64 if isinstance(column.low, int) else float)


def _cuts(distinct: NDArray[Any], copies: NDArray[Any], bins: int) -> list[Any]:
    """The first value above each quantile, as `sql/sources/quantiles.sql` finds it."""
    total, below = int(copies.sum()), (np.cumsum(copies) - copies) * bins
    is_cut = np.append(False, below[1:] % total < copies[:-1] * bins)
    # The greatest value may hold a quantile, and has no value above it to cut at.
    is_cut[-1] |= below[-1] < total * (bins - 1)
    return list(distinct[is_cut].tolist())


@dataclass(frozen=True)
class _Brackets:
    # They ascend, and likely hold each quantile and the value after it. There are none where the values are few.
    ranges: list[Bracket]
    # The column's value where that lies in one. All the values between two count as the lower one's end.
    value: Expression


def _brackets(engine: Engine, sample: NDArray[Any], column: ToCut) -> _Brackets:
    distinct, ranges = np.unique(sample), list[Bracket]()
    if len(distinct) <= max(column.most, _LEAST_DISTINCT):
        return _Brackets([], Expression(column.slot.value(engine)))
    for part in range(1, column.bins):
        middle = len(sample) * part / column.bins
        reach = _REACH * math.sqrt(middle * (1 - part / column.bins))
        low, high = (sample[min(max(round(middle + side * reach), 0), len(sample) - 1)].item() for side in (-1, 1))
        high = distinct[min(int(np.searchsorted(distinct, high)) + 2, len(distinct) - 1)].item()
        if ranges and low <= ranges[-1][1]:
            low = ranges.pop()[0]
        ranges.append((low, high))
    inside = sum(np.searchsorted(distinct, high, "right") - np.searchsorted(distinct, low) for low, high in ranges)
    value = engine.sql("sources/bracketed", value=column.slot.value(engine), brackets=ranges, least=column.low).text
    return _Brackets(ranges, Expression(value, expected=int(inside / len(sample) * column.count)))


def _within(brackets: _Brackets, tally: Tally, column: ToCut) -> Cuts | None:
    """None if the sample misled: a cut then falls on a bracket's edge, or outside them all."""
    if brackets.value.expected >= MOST_VALUES:
        near = Slot("", f"({brackets.value.sql})", "integer")
        cuts = _sorted_cuts(tally.engine, tally.rows, near, column.count // 10, column.bins, 0).values
    elif counted := tally.of(brackets.value):
        order = np.argsort(counted.values)
        distinct, copies = _as_numbers(column, counted.values[order]), counted.counts[order]
        if not brackets.ranges:
            return _from_every_value(column, distinct, copies)
        cuts = _cuts(distinct, copies, column.bins)
    else:
        return None
    is_inside = all(any(low < cut < high for low, high in brackets.ranges) for cut in cuts)
    return Cuts(cuts, None) if is_inside else None


def _sorted_cuts(engine: Engine, rows: TableOrQuery, slot: Slot, count: int, bins: int, most: int) -> Cuts:
    part = engine.sorting_part(rows, slot.number(engine), count)
    found = engine.rows(
        engine.sql("sources/quantiles", rows=rows, value=slot.value(engine), bins=bins, most=most, part=part)
    )
    return Cuts(sorted(value for value, _ in found), found[0][1] if found else 0)
