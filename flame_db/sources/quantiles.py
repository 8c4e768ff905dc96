"""A column's exact cut points. In a large table, only the values near each are sorted."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass
from typing import Any

from flame_db.engines.base import Engine
from flame_db.sources.values import Slot

BRACKETED_ROWS = 150_000
_SAMPLE_ROWS = 20_000
# Fewer distinct values are quick to sort.
_LEAST_DISTINCT = 1000
# A bracket reaches this many standard errors to each side of the sample's quantile.
_REACH = 4.0


@dataclass(frozen=True)
class Cuts:
    """The column's own values if it has few, and otherwise its cut points."""

    values: list[Any]
    # None if there are many, and they were not counted.
    distinct: int | None


def cuts_of(engine: Engine, rows: object, slot: Slot, count: int, least: Any, bins: int, most: int) -> Cuts:
    """Of `count` values, from `least` up. Up to `most` distinct ones are few."""
    value = slot.value(engine)
    if count >= BRACKETED_ROWS and slot.kind != "decimal":
        share = min(max(_SAMPLE_ROWS, count // 500), 10 * _SAMPLE_ROWS) / count
        query = engine.sql("sources/some_values", rows=rows, value=value, share=share)
        sample = sorted(engine.arrow(query).column(0).to_pylist())
        # Arrow rounds the widest whole numbers.
        if (brackets := _brackets(sample, bins, most)) and type(sample[0]) is type(least):
            near = engine.sql("sources/bracketed", rows=rows, value=value, brackets=brackets, least=least)
            found = _sorted_cuts(engine, near, Slot(slot.name, "value", "integer"), count // 10, bins, most=0).values
            # A sample can mislead, and then a cut falls on a bracket's edge.
            if all(any(low < cut < high for low, high in brackets) for cut in found):
                return Cuts(found, None)
    return _sorted_cuts(engine, rows, slot, count, bins, most)


def _sorted_cuts(engine: Engine, rows: object, slot: Slot, count: int, bins: int, most: int) -> Cuts:
    part = engine.sorting_part(rows, slot.number(engine), count)
    found = engine.rows(
        engine.sql("sources/quantiles", rows=rows, value=slot.value(engine), bins=bins, most=most, part=part)
    )
    return Cuts(sorted(value for value, _ in found), found[0][1] if found else 0)


def _brackets(sample: list[Any], bins: int, most: int) -> list[tuple[Any, Any]]:
    """Ranges that ascend, and likely hold each quantile and the value after it. None where the values are few."""
    distinct, brackets = list(dict.fromkeys(sample)), list[tuple[Any, Any]]()
    if len(distinct) <= max(most, _LEAST_DISTINCT):
        return []
    for part in range(1, bins):
        middle = len(sample) * part / bins
        reach = _REACH * math.sqrt(middle * (1 - part / bins))
        low, high = (sample[min(max(round(middle + side * reach), 0), len(sample) - 1)] for side in (-1, 1))
        high = distinct[min(bisect_left(distinct, high) + 2, len(distinct) - 1)]
        if brackets and low <= brackets[-1][1]:
            low = brackets.pop()[0]
        brackets.append((low, high))
    return brackets
