"""A model is a sum of terms. A term is a table of coefficients, with one axis for each of its factors.

A factor is a linear spline of a number, the levels of a category, or a step at a threshold. A term's columns are the
tensor product of its factors' columns, and the covariance of its Gaussian prior is the Kronecker product of theirs. The
placing of the knots and the shape of a spline's prior are our own heuristics.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from flame_db.common.arrays import Floats, Ints
from flame_db.common.parallel import each_in_parallel
from flame_db.scores.variables import ARM, Values, Variable

# For each row, the few places on an axis that it touches, and its share in each.
Entries = list[tuple[Ints, Floats | float]]
_ENTRIES_AT_ONCE = 16
_ROWS_AT_ONCE = 8192
# Knots lie at evenly spaced normal scores. Those reach to about where this many rows are left in each tail, which is
# √(2 log(rows ÷ tail rows)) less a correction; but with few knots only to 0.45 √knots + 0.5, or the middle would be
# bare.
_TAIL_ROWS = 15
_TAIL_CORRECTION = 0.6
_REACH_PER_ROOT = 0.45
_LEAST_REACH = 0.5
# Up to this many knots lie at evenly spaced quantiles instead.
_FEW_KNOTS = 4
# Where ties leave a smaller share of the knots, as at a spend of 0, more are spread over the distinct values.
_LEAST_SHARE_OF_KNOTS = 0.7
# The variances in a spline's prior: its level and its smooth part have 1, a straight line has more so that it is
# barely shrunk, and each knot has a little of its own.
_LINE_VARIANCE = 3
_KNOT_VARIANCE = 0.003
# The smooth part is a Matérn process, correlated over this share of the knots.
_SMOOTH_REACH = 0.3
# The line is scaled by the inner knots' range, and then down if an outlier would take it further than this.
_MOST_LINE = 30


@dataclass(frozen=True, eq=False)
class Spline:
    """Straight between its knots and flat beyond them. A missing value has the place after the last knot."""

    variable: Variable
    knots: Floats
    has_missing: bool

    @classmethod
    def through(cls, variable: Variable, ascending: Floats, count: int, has_missing: bool) -> Spline:
        """Knots at quantiles that crowd toward both ends, where a few rows can weigh a great deal."""
        rows = len(ascending)
        if not rows:
            return cls(variable, np.zeros(1), has_missing)
        distinct = ascending[np.append(True, np.diff(ascending) > 0)]
        if len(distinct) <= count:
            return cls(variable, distinct, has_missing)
        reach = min(
            math.sqrt(2 * math.log(max(rows / _TAIL_ROWS, 2))) - _TAIL_CORRECTION,
            _REACH_PER_ROOT * math.sqrt(count) + _LEAST_REACH,
        )
        shares = ndtr(np.linspace(-reach, reach, count - 2)) if count > _FEW_KNOTS else np.linspace(0, 1, count)
        ranks = (shares * (rows - 1)).round().astype(int)
        knots = np.unique(ascending[[0, *ranks, -1]])
        if len(knots) < _LEAST_SHARE_OF_KNOTS * count:
            spread = np.linspace(0, len(distinct) - 1, count - len(knots) + 2).round().astype(int)
            knots = np.union1d(knots, distinct[spread])
        return cls(variable, knots, has_missing)

    @classmethod
    def spread_over(cls, variable: Variable, ascending: Floats, mass: Floats, count: int, has_missing: bool) -> Spline:
        """Knots with the same mass between each two. Tied rows count as one share at most."""
        starts = np.flatnonzero(np.diff(ascending, prepend=-np.inf) > 0)
        if len(starts) <= count:
            return cls.through(variable, ascending, count, has_missing)
        running = np.cumsum(np.minimum(np.add.reduceat(mass, starts), mass.sum() / count))
        inner = np.searchsorted(running, np.arange(1, count - 1) / (count - 1) * running[-1])
        return cls(variable, np.unique(ascending[starts[[0, *inner, -1]]]), has_missing)

    @property
    def size(self) -> int:
        return len(self.knots) + self.has_missing

    @property
    def missing_place(self) -> int:
        """A missing value that the sample never showed is taken for a middling value."""
        return len(self.knots) if self.has_missing else len(self.knots) // 2

    def entries(self, values: Values) -> Entries:
        inside = values[self.variable].clip(self.knots[0], self.knots[-1])
        # With so few knots, counting those that each value has passed is quicker than a search.
        passed = np.zeros(len(inside), np.min_scalar_type(len(self.knots)))
        for knot in self.knots[1:]:
            passed += (inside >= knot).view(np.uint8)
        place: Ints = passed.astype(np.intp)
        share: Floats = (inside - self.knots.take(place)) * np.append(1 / np.diff(self.knots), 0.0).take(place)
        if (is_missing := np.isnan(inside)).any():
            place[is_missing], share[is_missing] = self.missing_place, 0.0
        place = place.astype(np.int32)
        if not share.any():
            return [(place, 1.0)]
        return [(place, 1 - share), (np.minimum(place + 1, self.size - 1), share)]

    @cached_property
    def prior(self) -> Floats:
        """How the coefficients are expected to vary together: a level, a line, and a smooth departure from it."""
        count = len(self.knots)
        order = np.linspace(0, 1, count)
        line = (self.knots - self.knots[count // 2]) / (np.ptp(self.knots[count // 5 : count - count // 5]) or 1.0)
        line /= max(1.0, np.abs(line).max() / _MOST_LINE)
        apart = np.abs(order[:, None] - order) / _SMOOTH_REACH
        prior = np.eye(self.size) + 1.0
        smooth = (1 + apart) * np.exp(-apart)
        prior[:count, :count] = 1 + _LINE_VARIANCE * np.outer(line, line) + smooth + _KNOT_VARIANCE * np.eye(count)
        return prior


@dataclass(frozen=True, eq=False)
class Levels:
    """A place for each code, or for each set of codes that `places` puts together."""

    variable: Variable
    places: Ints | None = None

    @property
    def size(self) -> int:
        return self.variable.levels if self.places is None else int(self.places.max()) + 1

    def entries(self, values: Values) -> Entries:
        codes = values[self.variable].astype(np.intp, copy=False)
        return [(codes if self.places is None else self.places[codes], 1.0)]

    @property
    def prior(self) -> Floats:
        return np.eye(self.size)


@dataclass(frozen=True, eq=False)
class Step:
    """Place 1 is at or above the threshold. Place 0 is below it, or a missing value."""

    variable: Variable
    threshold: float
    size = 2

    def entries(self, values: Values) -> Entries:
        return [((values[self.variable] >= self.threshold).astype(np.int32), 1.0)]

    @property
    def prior(self) -> Floats:
        return np.eye(2)


@dataclass(frozen=True, eq=False)
class Number:
    """One column that holds a number as it is."""

    variable: Variable
    size = 1

    def entries(self, values: Values) -> Entries:
        column = values[self.variable]
        return [(np.zeros(len(column), np.int32), column)]

    @property
    def prior(self) -> Floats:
        return np.eye(1)


Factor = Spline | Levels | Step | Number


@dataclass(frozen=True, eq=False)
class Term:
    factors: tuple[Factor, ...]
    # It is part of the treatment's effect, and 0 for controls.
    treated_only: bool = False
    # How many times over it passed the test that admitted it. A covariate's own term needs none.
    evidence: float = math.inf

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(factor.size for factor in self.factors)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def variables(self) -> frozenset[Variable]:
        return frozenset(factor.variable for factor in self.factors)

    @property
    def covariates(self) -> frozenset[str]:
        return frozenset(name for variable in self.variables for name in variable.covariates)

    @property
    def is_main(self) -> bool:
        return math.isinf(self.evidence) and not self.treated_only

    @property
    def is_exact(self) -> bool:
        """Whether it has a place for every combination of its variables' values."""
        return all(isinstance(factor, Levels) and factor.places is None for factor in self.factors)

    @cached_property
    def precision(self) -> Floats:
        inverses: list[Any] = [np.linalg.inv(factor.prior) for factor in self.factors]
        return np.asarray(reduce(np.kron, inverses) if inverses else np.ones((1, 1)))

    def entries(self, values: Values) -> Entries:
        if len(self.factors) == 1 and not self.treated_only:
            return self.factors[0].entries(values)
        entries: Entries = [(np.zeros(1, np.int32), values[ARM] if self.treated_only else 1.0)]
        for factor in self.factors:
            of_factor = factor.entries(values)
            entries = [
                (at * factor.size + place, weight * share) for at, weight in entries for place, share in of_factor
            ]
        return entries

    def matrix(self, values: Values) -> sparse.csr_array:
        return sparse_rows(self.entries(values), len(values[ARM]), self.size)

    def totals(self, values: Values, amounts: Floats) -> Floats:
        """Each column's products with one amount a row."""
        sums = np.zeros(self.size)
        for at, share in self.entries(values):
            shared = amounts if isinstance(share, float) else amounts * share
            sums += np.bincount(at, shared, self.size) if self.factors else shared.sum()
        return sums


def sparse_rows(entries: Entries, rows: int, width: int, offsets: Sequence[int] = ()) -> sparse.csr_array:
    """Each entry's places are moved up by its offset, if there are any."""
    places, shares = np.empty((rows, len(entries)), np.int32), np.empty((rows, len(entries)))

    def fill(start: int) -> None:
        part = slice(start, start + _ROWS_AT_ONCE)
        for first in range(0, len(entries), _ENTRIES_AT_ONCE):
            columns = slice(first, first + _ENTRIES_AT_ONCE)
            for target, side in ((places, 0), (shares, 1)):
                tile = np.empty(target[part, columns].shape[::-1], target.dtype)
                for line, entry in zip(tile, entries[columns], strict=True):
                    values: Any = entry[side]
                    line[:] = values[part] if np.size(values) > 1 else values
                target[part, columns] = tile.T

    # A few columns and a few thousand rows at a time are turned within the processor's cache.
    each_in_parallel(fill, range(0, rows, _ROWS_AT_ONCE))
    if len(offsets):
        places += np.array(offsets, np.int32)
    starts = np.arange(rows + 1, dtype=np.int32) * len(entries)
    return sparse.csr_array((shares.ravel(), places.ravel(), starts), (rows, width))


CONSTANT = Term(())
MEAN_EFFECT = Term((), treated_only=True)
# A model: each term's coefficients.
Coefficients = dict[Term, Floats]


def predict(coefficients: Coefficients, values: Values) -> Floats:
    parts = (table[at] * share for term, table in coefficients.items() for at, share in term.entries(values))
    return sum(parts, np.zeros(len(values[ARM])))
