"""A model is a sum of terms. A term is a table of coefficients with one axis for each of its factors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from flame_db.estimation.models.variables import ARM, Values, Variable
from flame_db.planner.columns import Floats, Ints

# For each row, the few places on an axis that it touches, and its share in each.
Entries = list[tuple[Ints, Floats | float]]
_ENTRIES_AT_ONCE, _ROWS_AT_ONCE = 16, 8192
_TAIL_ROWS = 15
_SMOOTH_REACH = 0.3


@dataclass(frozen=True, eq=False)
class Curve:
    """Straight between its knots and flat beyond them. A gap has the place after the last knot."""

    variable: Variable
    knots: Floats
    has_gap: bool

    @classmethod
    def through(cls, variable: Variable, ascending: Floats, count: int, has_gap: bool) -> Curve:
        """Knots at quantiles that crowd toward both ends, where a few rows can weigh a great deal."""
        rows = len(ascending)
        if not rows:
            return cls(variable, np.zeros(1), has_gap)
        distinct = ascending[np.append(True, np.diff(ascending) > 0)]
        if len(distinct) <= count:
            return cls(variable, distinct, has_gap)
        reach = min(math.sqrt(2 * math.log(max(rows / _TAIL_ROWS, 2))) - 0.6, 0.45 * math.sqrt(count) + 0.5)
        shares = ndtr(np.linspace(-reach, reach, count - 2)) if count > 4 else np.linspace(0, 1, count)
        # Where many rows tie, as at a spend of 0, the knots are spread over the rest.
        ranks = (shares * (rows - 1)).round().astype(int)
        knots = np.unique(ascending[[0, *ranks, -1]])
        if len(knots) < 0.7 * count:
            spread = np.linspace(0, len(distinct) - 1, count - len(knots) + 2).round().astype(int)
            knots = np.union1d(knots, distinct[spread])
        return cls(variable, knots, has_gap)

    @classmethod
    def spread_over(cls, variable: Variable, ascending: Floats, mass: Floats, count: int, has_gap: bool) -> Curve:
        """Knots with the same mass between each two. Tied rows count as one share at most."""
        starts = np.flatnonzero(np.diff(ascending, prepend=-np.inf) > 0)
        if len(starts) <= count:
            return cls.through(variable, ascending, count, has_gap)
        running = np.cumsum(np.minimum(np.add.reduceat(mass, starts), mass.sum() / count))
        inner = np.searchsorted(running, np.arange(1, count - 1) / (count - 1) * running[-1])
        return cls(variable, np.unique(ascending[starts[[0, *inner, -1]]]), has_gap)

    @property
    def size(self) -> int:
        return len(self.knots) + self.has_gap

    @property
    def gap_place(self) -> int:
        """A gap that the sample never showed is taken for a middling value."""
        return len(self.knots) if self.has_gap else len(self.knots) // 2

    def entries(self, values: Values) -> Entries:
        inside = values[self.variable].clip(self.knots[0], self.knots[-1])
        # With so few knots, counting those that each value has passed is quicker than a search.
        passed = np.zeros(len(inside), np.min_scalar_type(len(self.knots)))
        for knot in self.knots[1:]:
            passed += (inside >= knot).view(np.uint8)
        place: Ints = passed.astype(np.intp)
        share: Floats = (inside - self.knots.take(place)) * np.append(1 / np.diff(self.knots), 0.0).take(place)
        if (is_gap := np.isnan(inside)).any():
            place[is_gap], share[is_gap] = self.gap_place, 0.0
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
        line /= max(1.0, np.abs(line).max() / 30)
        apart = np.abs(order[:, None] - order) / _SMOOTH_REACH
        prior = np.eye(self.size) + 1.0
        prior[:count, :count] = 1 + 3 * np.outer(line, line) + (1 + apart) * np.exp(-apart) + 0.003 * np.eye(count)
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
    """Place 1 is at or above the threshold. Place 0 is below it, or a gap."""

    variable: Variable
    threshold: float
    size = 2

    def entries(self, values: Values) -> Entries:
        return [((values[self.variable] >= self.threshold).astype(np.int32), 1.0)]

    @property
    def prior(self) -> Floats:
        return np.eye(2)


Factor = Curve | Levels | Step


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
    # A few columns and a few thousand rows at a time are turned within the processor's cache.
    for first, start in product(range(0, len(entries), _ENTRIES_AT_ONCE), range(0, rows, _ROWS_AT_ONCE)):
        columns, part = slice(first, first + _ENTRIES_AT_ONCE), slice(start, start + _ROWS_AT_ONCE)
        for target, side in ((places, 0), (shares, 1)):
            tile = np.empty(target[part, columns].shape[::-1], target.dtype)
            for line, entry in zip(tile, entries[columns], strict=True):
                values: Any = entry[side]
                line[:] = values[part] if np.size(values) > 1 else values
            target[part, columns] = tile.T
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
