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
from flame_db.sources.values import Slot

BRACKETED_ROWS = 150_000
_SAMPLE_ROWS = 40_000
# The most values that Python holds at once, from up to this many columns. Any more are sorted by the engine.
_MOST_HELD, _COLUMNS_AT_ONCE = 4_000_000, 250
# Fewer distinct values are quick to sort.
_LEAST_DISTINCT = 1000
# A bracket reaches this many standard errors to each side of the sample's quantile.
_REACH = 4.0
# Beyond this, a whole number may be rounded on its way to Python.
_LARGEST_WHOLE = 2**53
_COUNTS_AT_ONCE = 1000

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


def cuts_of(engine: Engine, rows: TableOrQuery, total: int, columns: Sequence[ToCut]) -> dict[Slot, Cuts]:
    """`total` counts the rows."""
    held, found = [column for column in columns if column.can_be_held], dict[ToCut, Cuts]()
    if total < BRACKETED_ROWS:
        for column, values in _values(engine, rows, total, held, 1.0):
            distinct, copies = np.unique(values, return_counts=True)
            is_few = len(distinct) <= column.most
            found[column] = Cuts(distinct.tolist() if is_few else _cuts(distinct, copies, column.bins), len(distinct))
    else:
        share = min(max(_SAMPLE_ROWS, total // 200), 10 * _SAMPLE_ROWS) / total
        bracketed = {
            column: _brackets(np.sort(sample), column) for column, sample in _values(engine, rows, total, held, share)
        }
        found = _within_brackets(
            engine, rows, {column: brackets for column, brackets in bracketed.items() if brackets.ranges}
        )
    return {
        column.slot: found.get(column)
        or _sorted_cuts(engine, rows, column.slot, column.count, column.bins, column.most)
        for column in columns
    }


def _values(
    engine: Engine, rows: TableOrQuery, total: int, columns: Sequence[ToCut], share: float
) -> Iterator[tuple[ToCut, NDArray[Any]]]:
    """Each column's values, without its gaps, in a share of the rows."""
    step = int(np.clip(_MOST_HELD / max(total * share, 1), 1, _COLUMNS_AT_ONCE))
    for start in range(0, len(columns), step):
        batch = columns[start : start + step]
        values = [column.slot.value(engine) for column in batch]
        table = engine.arrow(engine.sql("sources/some_values", rows=rows, values=values, share=share))
        for column, read in zip(batch, table.columns, strict=True):
            yield column, _as_numbers(column, pc.drop_null(read))


def _as_numbers(column: ToCut, values: Any) -> NDArray[Any]:
    return np.asarray(values.to_numpy(), np.int64 if isinstance(column.low, int) else float)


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
    # Of the values, the share that lies in them.
    share: float = 0.0


def _brackets(sample: NDArray[Any], column: ToCut) -> _Brackets:
    distinct, ranges = np.unique(sample), list[Bracket]()
    if len(distinct) <= max(column.most, _LEAST_DISTINCT):
        return _Brackets([])
    for part in range(1, column.bins):
        middle = len(sample) * part / column.bins
        reach = _REACH * math.sqrt(middle * (1 - part / column.bins))
        low, high = (sample[min(max(round(middle + side * reach), 0), len(sample) - 1)].item() for side in (-1, 1))
        high = distinct[min(int(np.searchsorted(distinct, high)) + 2, len(distinct) - 1)].item()
        if ranges and low <= ranges[-1][1]:
            low = ranges.pop()[0]
        ranges.append((low, high))
    inside = sum(np.searchsorted(distinct, high, "right") - np.searchsorted(distinct, low) for low, high in ranges)
    return _Brackets(ranges, float(inside / len(sample)))


def _within_brackets(engine: Engine, rows: TableOrQuery, columns: dict[ToCut, _Brackets]) -> dict[ToCut, Cuts]:
    """A column whose sample misled is left out: one of its cuts then falls on a bracket's edge, or outside them all."""
    held = {
        column: brackets.ranges for column, brackets in columns.items() if brackets.share * column.count <= _MOST_HELD
    }
    conditions = [
        f"{column.slot.value(engine)} < {engine.literal(low)}" for column, ranges in held.items() for low, _ in ranges
    ]
    counts_below: list[int] = []
    for start in range(0, len(conditions), _COUNTS_AT_ONCE):
        counts_below += engine.count_where(rows, *conditions[start : start + _COUNTS_AT_ONCE])
    found = {}
    for column, brackets in columns.items():
        names = {"rows": rows, "value": column.slot.value(engine), "brackets": brackets.ranges}
        if column in held:
            below, counts_below = counts_below[: len(brackets.ranges)], counts_below[len(brackets.ranges) :]
            inside = engine.arrow(engine.sql("sources/in_brackets", **names))
            values, copies = _as_numbers(column, inside["value"]), inside["copies"].to_numpy()
            cuts = _cuts(*_with_the_rest(values, copies, brackets.ranges, below, column), column.bins)
        else:
            near = engine.sql("sources/bracketed", least=column.low, **names)
            cuts = _sorted_cuts(engine, near, Slot("", "value", "integer"), column.count // 10, column.bins, 0).values
        if all(any(low < cut < high for low, high in brackets.ranges) for cut in cuts):
            found[column] = Cuts(cuts, None)
    return found


def _with_the_rest(
    values: NDArray[Any], copies: NDArray[Any], ranges: Sequence[Bracket], below: Sequence[int], column: ToCut
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Distinct values and their copies, where all those between two brackets count as the lower one's end."""
    inside = [int(copies[(values >= low) & (values <= high)].sum()) for low, high in ranges]
    between = np.subtract([*below, column.count], [0, *np.add(below, inside)])
    ends = np.array([column.low, *(high for _, high in ranges)], values.dtype)
    distinct, place = np.unique(np.append(values, ends), return_inverse=True)
    return distinct, np.bincount(place, np.append(copies, between)).astype(np.int64)


def _sorted_cuts(engine: Engine, rows: TableOrQuery, slot: Slot, count: int, bins: int, most: int) -> Cuts:
    part = engine.sorting_part(rows, slot.number(engine), count)
    found = engine.rows(
        engine.sql("sources/quantiles", rows=rows, value=slot.value(engine), bins=bins, most=most, part=part)
    )
    return Cuts(sorted(value for value, _ in found), found[0][1] if found else 0)
