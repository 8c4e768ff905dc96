"""A spline's columns on rows that are sorted by its number. The rows between two knots are then one run."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from flame_db.common.arrays import Floats


class SortedSpline:
    """Every array of amounts has one for each of the `ascending` values, which lie between the outer knots."""

    def __init__(self, knots: Floats, ascending: Floats) -> None:
        # The last knot has a run too, of the rows that are at it.
        self._starts = np.searchsorted(ascending, knots)
        self.counts = np.diff(self._starts, append=len(ascending))
        steepness = np.append(1 / np.diff(knots), 0.0)
        # Each row's share of the way to the next knot.
        self._share = (ascending - knots.repeat(self.counts)) * steepness.repeat(self.counts)

    def by_run(self, amounts: Floats) -> Floats:
        sums, has_rows = np.zeros(len(self.counts)), self.counts > 0
        sums[has_rows] = np.add.reduceat(amounts, self._starts[has_rows])
        return sums

    def totals(self, amounts: Floats) -> Floats:
        """Each column's products with the amounts."""
        to_next = self.by_run(amounts * self._share)
        return self.by_run(amounts) - to_next + _to_next_knot(to_next)

    def squared_totals(self, amounts: Floats) -> Floats:
        """The same for the columns' squares."""
        return self.by_run(amounts * (1 - self._share) ** 2) + _to_next_knot(self.by_run(amounts * self._share**2))

    @cached_property
    def _inverse_gram(self) -> Floats:
        shared = self.by_run(self._share * (1 - self._share))[:-1]
        gram = np.diag(self.squared_totals(np.ones(len(self._share)))) + np.diag(shared, 1) + np.diag(shared, -1)
        return np.asarray(np.linalg.pinv(gram, hermitian=True), float)

    def unexplained(self, amounts: Floats) -> Floats:
        """What least squares on the spline leaves of the amounts."""
        heights = self._inverse_gram @ self.totals(amounts)
        rises = np.diff(heights, append=heights[-1])
        return np.asarray(amounts - heights.repeat(self.counts) - rises.repeat(self.counts) * self._share)


def _to_next_knot(by_run: Floats) -> Floats:
    return np.append(0.0, by_run[:-1])
