"""Finds where a residual jumps: at a threshold on one number, or where conditions on several hold together.

Each threshold is judged by the score test of its centred indicator z, χ² = (Σ residual × z)² / Σ noise × z², and
running sums give that for every threshold in one pass. Joining the conditions by coordinate ascent is our own
heuristic.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from flame_db.common.arrays import NEAR_ZERO, Floats, Ints
from flame_db.scores.sorted_spline import SortedSpline
from flame_db.scores.terms import Levels, Spline, Step
from flame_db.scores.variables import LINEAR_PREDICTOR, Values, Variable

Condition = Step | Levels
# Each side of a threshold needs this many rows for its χ² to hold.
_LEAST_SIDE = 12
# Each condition is improved this often. The second sweep corrects the first guesses.
_SWEEPS = 2
# Values that differ by a smaller share are one value.
_ROUNDING = 1e-11


class Box(NamedTuple):
    # The χ² of the conditions' joint effect.
    score: float
    conditions: tuple[Condition, ...]


class Scanner:
    """Tries every distinct value as a threshold, so that a rule is placed as exactly as the sample allows."""

    def __init__(self, values: Values) -> None:
        self._values = values
        self._sorted: dict[Variable, tuple[Ints, Floats, Ints]] = {}
        self._bases: dict[Spline, SortedSpline] = {}

    def on(self, values: Values) -> Scanner:
        """For the same covariates and another linear predictor."""
        scanner = Scanner(values)
        scanner._sorted = {
            variable: found for variable, found in self._sorted.items() if variable is not LINEAR_PREDICTOR
        }
        scanner._bases = self._bases
        return scanner

    def ascending(self, variable: Variable) -> Floats:
        return self.sorted(variable)[1]

    def sorted(self, variable: Variable) -> tuple[Ints, Floats, Ints]:
        """The rows that have a value in its order, those values, and the places where a new value starts."""
        if variable not in self._sorted:
            column = self._values[variable]
            order = np.argsort(column)[: np.count_nonzero(~np.isnan(column))].astype(np.int32)
            ascending = column[order]
            starts = np.flatnonzero(np.diff(ascending) > _ROUNDING * np.abs(ascending[1:])).astype(np.int32) + 1
            self._sorted[variable] = (
                order,
                ascending,
                starts[(starts >= _LEAST_SIDE) & (starts <= len(order) - _LEAST_SIDE)],
            )
        return self._sorted[variable]

    def step(self, variable: Variable, start: int) -> Step:
        ascending = self.ascending(variable)
        return Step(variable, float(ascending[start - 1] / 2 + ascending[start] / 2))

    def jump(self, spline: Spline, residual: Floats, noise: Floats) -> tuple[float, Step | None]:
        """The likeliest jump that a fitted spline has smoothed over, and its χ²."""
        order, ascending, starts = self.sorted(spline.variable)
        if len(starts) < len(spline.knots):
            return 0.0, None
        if spline not in self._bases:
            self._bases[spline] = SortedSpline(spline.knots, ascending)
        basis, residual, noise = self._bases[spline], residual.take(order), noise.take(order)
        above = np.cumsum(basis.unexplained(residual)[::-1])[::-1]
        # The noise between the two knots about each row, and between their neighbours.
        between = basis.by_run(noise)
        between = np.append(between[:-2], between[-2:].sum())
        padded = np.pad(between, 1, "edge")
        nearby = np.pad(padded[:-2] + 2 * between + padded[2:], (0, 1), "edge").repeat(basis.counts)
        start = int(starts[np.argmax((above**2 / (nearby + NEAR_ZERO)).take(starts))])
        shape = basis.unexplained((np.arange(len(order)) >= start).astype(float))
        if shape @ shape <= 1:
            return 0.0, None
        return float((shape @ residual) ** 2 / (shape**2 @ noise)), self.step(spline.variable, start)

    def box(self, variables: Sequence[Variable], starts: Sequence[Floats], residual: Floats, noise: Floats) -> Box:
        """A condition on each variable, whose joint effect best explains the residual.

        Each is improved in turn, given the others. `starts` are first guesses of their centred indicators.
        """
        sides, conditions, score = list(starts), dict[int, Condition](), 0.0
        for at in list(range(len(variables))) * _SWEEPS:
            others = reduce(np.multiply, (side for place, side in enumerate(sides) if place != at))
            score, condition = self._split(variables[at], residual * others, noise * others**2)
            if condition is None:
                return Box(0.0, ())
            conditions[at], sides[at] = condition, self.centred(condition)
        return Box(score, tuple(conditions.values()))

    def centred(self, condition: Condition) -> Floats:
        inside = condition.entries(self._values)[0][0]
        return np.asarray(inside - inside.mean())

    def _split(self, variable: Variable, amounts: Floats, noise: Floats) -> tuple[float, Condition | None]:
        if variable.ordered:
            order, _, starts = self.sorted(variable)
            sums, spreads = (np.cumsum(part.take(order)[::-1])[::-1].take(starts) for part in (amounts, noise))
            counts = len(order) - starts
        else:
            codes = self._values[variable].astype(np.int32)
            by_level: list[Any] = [np.bincount(codes, part, variable.levels) for part in (amounts, noise, None)]
            order = np.argsort(-by_level[0] / (by_level[1] + NEAR_ZERO), kind="stable")
            sums, spreads, counts = (np.cumsum(part[order])[:-1] for part in by_level)
        share = counts / len(amounts)
        variance = spreads * (1 - share) ** 2 + (noise.sum() - spreads) * share**2
        scores = (sums - share * amounts.sum()) ** 2 / (variance + NEAR_ZERO)
        scores[(counts < _LEAST_SIDE) | (counts > len(amounts) - _LEAST_SIDE)] = 0
        if not scores.any():
            return 0.0, None
        best = int(np.argmax(scores))
        if variable.ordered:
            return float(scores[best]), self.step(variable, starts[best])
        inside = np.isin(np.arange(variable.levels), order[: best + 1])
        return float(scores[best]), Levels(variable, inside.astype(int) if variable.levels > 2 else None)
