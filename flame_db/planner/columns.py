"""A design matrix that is kept as level codes, and made dense only a chunk at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from flame_db.common.arrays import Floats, Ints

_CHUNK_CELLS = 500_000
_LEAST_CHUNK_ROWS = 1024


@dataclass
class Columns:
    rows: int
    width: int
    # Each row's level, and each level's column; -1 is no column.
    indicators: list[tuple[Ints, Ints]] = field(default_factory=list)
    numbers: list[tuple[int, Floats]] = field(default_factory=list)

    def dense(self, rows: slice = slice(None)) -> Floats:
        """With one row for each column, which is the faster way round to fill."""
        count = len(range(self.rows)[rows])
        matrix, at = np.zeros((self.width + 1, count)), np.arange(count)
        for codes, column_of in self.indicators:
            if len(column_of) <= 2:
                for level in np.flatnonzero(column_of >= 0):
                    matrix[column_of[level]] = codes[rows] == level
            else:
                matrix.put((column_of % (self.width + 1) * count).take(codes[rows]) + at, 1.0)
        for column, values in self.numbers:
            matrix[column] = values[rows]
        return matrix[:-1]

    def chunks(self, first: int = 0, every: int = 1) -> Iterator[tuple[slice, Floats]]:
        step = every * max(_LEAST_CHUNK_ROWS, _CHUNK_CELLS // (self.width + 1))
        for start in range(first, self.rows, step):
            rows = slice(start, start + step, every)
            yield rows, self.dense(rows)

    def times(self, coefficients: Floats) -> Floats:
        padded, total = np.append(coefficients, 0.0), np.zeros(self.rows)
        for codes, column_of in self.indicators:
            total += padded[column_of].take(codes)
        for column, values in self.numbers:
            total += coefficients[column] * values
        return total

    def gram(self, y: Floats, weight: Floats | None = None, first: int = 0, every: int = 1) -> Floats:
        """The weighted products of the columns, then a constant and `y`, with each other."""
        more = [(self.width, np.ones(self.rows)), (self.width + 1, y)]
        wider = Columns(self.rows, self.width + 2, self.indicators, [*self.numbers, *more])
        gram = np.zeros((wider.width, wider.width))
        for rows, chunk in wider.chunks(first, every):
            if weight is not None:
                chunk *= np.sqrt(weight[rows])
            gram += chunk @ chunk.T
        return gram


def centred(gram: Floats, by: Floats) -> Floats:
    """The products of the columns and `y`, less the means in `by`. This leaves the intercept unpenalised."""
    means = by[-2] / by[-2, -2]
    moved = gram - np.outer(means, gram[-2]) - np.outer(gram[-2] - gram[-2, -2] * means, means)
    return np.asarray(np.delete(np.delete(moved, -2, axis=0), -2, axis=1))
