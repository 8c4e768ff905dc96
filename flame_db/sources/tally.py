"""Counts the rows at each value of several expressions. Those that are asked for beforehand share one scan."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flame_db.common.arrays import Ints
from flame_db.engines.base import Engine, TableOrQuery

# The most values that Python holds at once.
MOST_VALUES = 4_000_000
# Spark allows 64 sets.
_MOST_AT_ONCE = 48


class Expression(NamedTuple):
    sql: str
    # Any other is read as a double.
    is_text: bool = False
    # About how many values it has, if they are many.
    expected: int = 0


class ValueCounts(NamedTuple):
    """In no order, and without NULL."""

    values: NDArray[Any]
    counts: Ints


class Tally:
    def __init__(self, engine: Engine, rows: TableOrQuery) -> None:
        self.engine, self.rows = engine, rows
        self._waiting: list[Expression] = []
        self._found: dict[Expression, ValueCounts | None] = {}

    def ask(self, expression: Expression) -> None:
        self._waiting.append(expression)

    def of(self, expression: Expression) -> ValueCounts | None:
        """None if it has too many values to hold."""
        if expression not in self._found:
            batch = [expression]
            for other in self._waiting:
                fits = sum(each.expected for each in (*batch, other)) < MOST_VALUES and len(batch) < _MOST_AT_ONCE
                if fits and other not in batch:
                    batch.append(other)
            self._waiting = [other for other in self._waiting if other not in batch]
            self._count(batch)
        return self._found.pop(expression)

    def _count(self, batch: list[Expression]) -> None:
        table = self.engine.arrow(self.engine.sql("sources/tally", rows=self.rows, expressions=batch, most=MOST_VALUES))
        if table.num_rows < MOST_VALUES:
            self._found |= {each: _counts_of(table, at, each.is_text) for at, each in enumerate(batch)}
        elif len(batch) == 1:
            self._found[batch[0]] = None
        else:
            for expression in batch:
                self._count([expression])


def _counts_of(table: pa.Table, at: int, is_text: bool) -> ValueCounts:
    rows = table.filter(pc.equal(table["expression"], at))
    return ValueCounts(np.asarray(rows["label" if is_text else "number"]), rows["copies"].to_numpy())
