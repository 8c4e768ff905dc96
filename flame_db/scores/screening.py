"""Score tests of a model's residuals against products of two and of three variables, all at once.

Each variable has a few shapes f. A product of two shapes is tested by

    χ² = (Σ residual × f₁ × f₂)² / Σ noise × f₁² × f₂²

where noise is a row's own variance. Those of a pair of variables are summed, and held against a Bonferroni limit for
the number of tests. The choice of shapes and of the rate of false alarms is our own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from flame_db.common.arrays import NEAR_ZERO_SINGLE, Floats, Ints
from flame_db.scores.thresholds import Scanner
from flame_db.scores.variables import ARM, LINEAR_PREDICTOR, Values, Variable

LevelEffects = Callable[[Variable], Floats]
# In a product, a category keeps this many levels apart: enough for the hours of a day.
MOST_PLACES = 24
# A number's shapes are polynomials of its rank, up to this degree.
_DEGREES = 4
# A shape needs the worth of this many rows.
_LEAST_SQUARES = 5
# The chance that a screen admits anything where there is nothing. An idle term costs only a little variance.
_FALSE_ALARM = 0.01
# The same for each thing that may change the effect.
_FALSE_MODIFIER = 0.02
# These bound the work: the shapes in pairs, the variables in triples, and the multiplications of one screen.
_MOST_FEATURES = 400
_MOST_IN_TRIPLES = 24
_MOST_PRODUCTS = 4e9
_CHUNK_ROWS = 1024
# Only to save time: no pair passes its test unless its χ² is this far above its mean.
_WORTH_TESTING = 3
# Or else its plainest product's χ² must be this.
_PLAIN_WORTH_TESTING = 5
# Level effects that vary less are all the same.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Lead:
    variables: tuple[Variable, ...]
    # χ² beyond its mean, and how much of that would have been enough.
    excess: float
    needed: float


def needed_excess(freedom: float, tests: float, chance: float = _FALSE_ALARM) -> float:
    return float(chdtri(freedom, chance / tests) - freedom)


def common_places(variable: Variable, codes: Floats) -> Ints:
    """For each level its rank by count; the rarest share the last place."""
    return _places_by_count(np.bincount(codes.astype(int), minlength=variable.levels))


def _places_by_count(counts: Ints) -> Ints:
    return np.minimum(np.argsort(np.argsort(-counts, kind="stable")), MOST_PLACES - 1)


def _features(variable: Variable, values: Floats, scanner: Scanner, effects: LevelEffects) -> NDArray[np.float32]:
    """A few uncorrelated shapes of one variable with mean 0 and variance 1, the plainest first. One to a row."""
    if not variable.ordered:
        codes = values.astype(np.intp)
        counts = np.bincount(codes, minlength=variable.levels)
        return _orthonormal(_shapes_of_levels(variable, counts, effects), counts).take(codes, axis=1)
    order, _, starts = scanner.sorted(variable)
    ends = np.concatenate([[0], starts, [len(order)]])
    rank, is_missing = np.zeros(len(values)), np.isnan(values)
    rank[order] = np.repeat((ends[:-1] + ends[1:]) / max(len(order), 1) - 1, np.diff(ends))
    shapes = [rank, is_missing.astype(float)] if is_missing.any() else [rank]
    # Legendre's polynomials of the rank, by Bonnet's recursion.
    before, latest = np.ones(len(rank)), rank
    for degree in range(2, min(_DEGREES, len(starts)) + 1):
        before, latest = latest, ((2 - 1 / degree) * rank * latest - (1 - 1 / degree) * before)
        shapes.append(np.where(is_missing, 0.0, latest))
    return _orthonormal(shapes, np.ones(len(values)))


def _shapes_of_levels(variable: Variable, counts: Ints, effects: LevelEffects) -> list[Floats]:
    places = _places_by_count(counts)
    rows, last = int(counts.sum()), int(places[counts > 0].max())
    # Two rarer levels seldom meet, and their product would only repeat each one's own residuals.
    common = max(1, int(np.sum(np.bincount(places, counts)[:last] >= math.sqrt(rows))))
    shapes = [(places == place).astype(float) for place in range(min(common, last))]
    if last > 1 and (spread := math.sqrt(np.cov(effects(variable), fweights=counts, bias=True))) > _ROUNDING:
        shapes.insert(0, effects(variable) / spread)
    return shapes


def _orthonormal(shapes: Sequence[Floats], counts: Floats | Ints) -> NDArray[np.float32]:
    """By Gram and Schmidt, where each place stands for so many rows. A shape that is left with few rows is dropped."""
    kept, rows = list[Floats](), counts.sum()
    for shape in shapes:
        left = shape - counts @ shape / rows
        for earlier in kept:
            left -= earlier * ((earlier * counts) @ left / rows)
        if (squares := (left * counts) @ left) > _LEAST_SQUARES:
            kept.append(left / math.sqrt(squares / rows))
    return np.array(kept, np.float32).reshape(len(kept), len(counts))


@cache
def _triples(count: int) -> Ints:
    return np.array(list(combinations(range(count), 3)))


class Screen:
    def __init__(
        self,
        variables: Sequence[Variable],
        values: Values,
        scanner: Scanner,
        effects: LevelEffects,
        earlier: Screen | None = None,
    ) -> None:
        """`variables` come in order of importance, since only so many are screened. An `earlier` screen of the same
        rows supplies the shapes that do not depend on the outcome."""
        # The last variable may pass the bound. Room that is never written to takes no memory.
        room, sizes = np.empty((_MOST_FEATURES + MOST_PLACES, len(values[ARM])), np.float32), list[int]()
        self.variables: list[Variable] = []
        for variable in (ARM, *variables):
            if (filled := sum(sizes)) >= _MOST_FEATURES:
                break
            shapes = earlier._shapes(variable) if earlier else None
            shapes = _features(variable, values[variable], scanner, effects) if shapes is None else shapes
            if len(shapes):
                self.variables.append(variable)
                room[filled : filled + len(shapes)] = shapes
                sizes.append(len(shapes))
        self._sizes = np.array(sizes, int)
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._features = room[: sum(sizes)]

    def _shapes(self, variable: Variable) -> NDArray[np.float32] | None:
        if (
            variable not in self.variables
            or variable is LINEAR_PREDICTOR
            or not (variable.ordered or variable.levels <= 2)
        ):
            return None
        at = self.variables.index(variable)
        return self._features[self._starts[at] : self._starts[at] + self._sizes[at]]

    def plainest(self, variable: Variable) -> Floats:
        return np.asarray(self._features[self._starts[self.variables.index(variable)]], float)

    def _chunks(self, products: float) -> Iterator[slice]:
        """Evenly spread rows, as many as the work allows."""
        rows = self._features.shape[1]
        every = int(np.ceil(rows * products / _MOST_PRODUCTS)) or 1
        return (slice(start, start + _CHUNK_ROWS * every, every) for start in range(0, rows, _CHUNK_ROWS * every))

    def explain(self, amounts: Floats) -> tuple[Ints, Floats]:
        """Some rows, and the part of their amounts that products of two covariates' shapes explain."""
        owner = np.repeat(np.arange(len(self.variables)), self._sizes)
        is_covariate = np.array([variable.covariate is not None for variable in self.variables], bool)[owner]
        owner, chunks = owner[is_covariate], list(self._chunks(3 * len(owner) ** 2))
        sums, sizes = np.zeros((2, len(owner), len(owner)))
        for rows in chunks:
            shapes = self._features[is_covariate, rows]
            sums += (shapes * amounts[rows].astype(np.float32)) @ shapes.T
            sizes += shapes**2 @ (shapes**2).T
        slopes = (sums / (sizes + NEAR_ZERO_SINGLE) * (owner[:, None] < owner)).astype(np.float32)
        parts = [
            np.sum(slopes @ shapes * shapes, axis=0)
            for rows in chunks
            for shapes in [self._features[is_covariate, rows]]
        ]
        used, explained = np.r_[tuple(chunks)], np.concatenate(parts).astype(float)
        used = used[used < len(amounts)]
        # Correlated products count the same part several times.
        return used, explained * (explained @ amounts[used]) / (explained @ explained or 1.0)

    def pairs(self, residual: Floats, noise: Floats) -> list[Lead]:
        width = len(self._features)
        sums, spreads = np.zeros((2, width, width))
        for rows in self._chunks(2 * width**2):
            shapes = self._features[:, rows]
            sums += (shapes * residual[rows].astype(np.float32)) @ shapes.T
            squares = shapes**2 * np.sqrt(noise[rows]).astype(np.float32)
            spreads += squares @ squares.T
        scores = sums**2 / (spreads + NEAR_ZERO_SINGLE)
        by_pair = np.add.reduceat(np.add.reduceat(scores, self._starts, 0), self._starts, 1)
        freedom, count, leads = np.outer(self._sizes, self._sizes), len(self.variables), []
        plain = scores[np.ix_(self._starts, self._starts)]
        for a, b in zip(
            *np.nonzero(np.triu((by_pair > freedom + _WORTH_TESTING) | (plain > _PLAIN_WORTH_TESTING), 1)), strict=True
        ):
            tests, chance = (
                (1, _FALSE_MODIFIER) if self.variables[a] is ARM else (count * (count - 1) / 2, _FALSE_ALARM)
            )
            # A plain product can stand out by itself and yet be lost among all the pair's shapes.
            tried = [(by_pair[a, b], freedom[a, b]), (plain[a, b], 1)]
            found = [(score - degrees, needed_excess(degrees, 2 * tests, chance)) for score, degrees in tried]
            excess, needed = max(found, key=lambda pair: pair[0] / pair[1])
            if excess > needed:
                whole = max(excess for excess, _ in found)
                leads.append(Lead((self.variables[a], self.variables[b]), whole, needed * whole / excess))
        return leads

    def triples(self, residual: Floats, noise: Floats) -> list[Lead]:
        count = min(len(self.variables), _MOST_IN_TRIPLES)
        if count < 3:
            return []
        # Two of any three lie in the same half, so only the products within each half are formed.
        half = count // 2
        pairs = [*combinations(range(half), 2), *combinations(range(half, count), 2)]
        sums, spreads = np.zeros((2, len(pairs), count))
        for rows in self._chunks(count**3):
            shapes = self._features[self._starts[:count], rows]
            products = np.concatenate(
                [part[at] * part[at + 1 :] for part in np.split(shapes, [half]) for at in range(len(part))]
            )
            sums += products @ (shapes * residual[rows].astype(np.float32)).T
            products *= products
            spreads += products @ (shapes**2 * noise[rows].astype(np.float32)).T
        scores, (first, second) = np.zeros((count, count, count)), np.transpose(pairs)
        scores[first, second] = sums**2 / (spreads + NEAR_ZERO_SINGLE)
        triples = _triples(count)
        low, middle, high = triples.T
        excess = np.where((low < half) == (middle < half), scores[low, middle, high], scores[middle, high, low]) - 1
        needed = needed_excess(1, len(triples))
        return [
            Lead(tuple(self.variables[at] for at in triple), float(triple_excess), needed)
            for triple, triple_excess in zip(triples[excess > needed], excess[excess > needed], strict=True)
        ]
