"""Finds weighted sums of many numbers along which the outcome bends, as it does with embeddings or sensor readings.

Such a shape spreads over so many products of two numbers that none stands out. The residual's principal Hessian
directions, the eigenvectors of the mean of residual × x xᵀ, show whether there is one and span it.
Projection pursuit regression then turns them into the sums themselves:

    residual ≈ Σₖ gₖ(wₖ · x),  where each gₖ is straight between a few knots.

It is fitted by Levenberg and Marquardt's damped least squares. Any rotation of the directions fits the quadratic part
of the shape alike, which can trap that search, so we also start it from the directions that best fit the rest. That
start, and the limits below, are our own heuristics.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from flame_db.common.arrays import Floats
from flame_db.common.parallel import each_in_parallel, stop_if_cancelled
from flame_db.scores.derived import Direction, StandardScore
from flame_db.scores.variables import ARM, Values, Variable

# With fewer numbers, or a shape that lies in fewer of their pairs, the search for products does as well.
_FEWEST_NUMBERS = 6
_FEWEST_PAIRS = 10
# These bound the work.
_MOST_NUMBERS = 64
_MOST_DIRECTIONS = 8
# The directions are first found on so many rows, and then refined on all.
_ROUGH_ROWS = 12_000
_TRIAL_STEPS = 3
_ROUGH_STEPS = 20
_FINE_STEPS = 3
# So many rows of the Jacobian stay within the processor's cache.
_ROWS_AT_ONCE = 3000
# How many random directions are tried for a start. In six dimensions, one of them is within about 20° of any other.
_TRIED_DIRECTIONS = 800
# An eigenvalue counts if it passes this multiple of the largest that chance gives.
_BEYOND_CHANCE = 1.3
# It must also reach this share of the largest.
_LEAST_SHARE = 0.12
# In standard deviations. Values farther out would decide a direction by themselves.
_KNOTS = np.array([-1.5, -0.75, 0, 0.75, 1.5], np.float32)
_FARTHEST = 4.0
# A direction is used only with this many rows for each of its parameters.
_ROWS_PER_PARAMETER = 8
# A step that lowers the sum of squares by less than this many residual variances ends the fit.
_TOLERANCE = 1.0
_FIRST_DAMPING = 1e-3
_DAMPING_FACTOR = 5.0
_MOST_DAMPING = 1e2
# Keeps columns that repeat each other from making a matrix singular, relative to its diagonal.
_JITTER = 1e-5
# Whitening stops at directions with this variance, or it would blow up the noise between numbers that nearly repeat.
_LEAST_SPREAD = 0.01


def directions_called_for(
    numbers: Sequence[Variable], values: Values, residual: Floats, observed: Floats
) -> list[Direction]:
    """`numbers` come in order of importance. Only the rows that are `observed` count."""
    scaled = [found for number in numbers[:_MOST_NUMBERS] if (found := _standardised(number, values[number]))]
    if len(scaled) < _FEWEST_NUMBERS:
        return []
    # Shuffled, since the sample has the controls first.
    rows = np.random.default_rng(0).permutation(np.flatnonzero(observed))
    x = np.array([each.compute(values) for each in scaled], np.float32).T[rows]
    y = (residual[rows] / residual[rows].std()).astype(np.float32)
    start = _principal_hessian_directions(x, y)
    if start is None:
        return []
    # The residual lacks each number's own spline and the treatment's effect, so the sums must be free of them too.
    others = np.column_stack([np.ones(len(y)), values[ARM][rows], x, x**2]).astype(np.float32)
    rough = _Pursuit(x[:_ROUGH_ROWS], others[:_ROUGH_ROWS], y[:_ROUGH_ROWS])
    starts = (start, _beyond_the_quadratic(rough.x, rough.y, start))
    fit = min((rough.improved(each, _TRIAL_STEPS) for each in starts), key=lambda fit: fit.squares)
    fit = rough.improved(fit.weights, _ROUGH_STEPS)
    weights = _Pursuit(x, others, y).improved(fit.weights, _FINE_STEPS).weights
    return [Direction(tuple(scaled), column.astype(float)) for column in weights.T]


def _standardised(number: Variable, values: Floats) -> StandardScore | None:
    known = values[~np.isnan(values)]
    if not len(known) or not (sd := float(known.std())):
        return None
    mean = float(known.mean())
    return StandardScore(number, mean, sd, (mean - _FARTHEST * sd, mean + _FARTHEST * sd))


def _principal_hessian_directions(x: Any, y: Any) -> Any:
    """One to a column, or None if there is no shape that needs them."""
    rows, width = x.shape
    spreads, axes = np.linalg.eigh(x.T @ x / rows)
    whitening = axes / np.sqrt(np.maximum(spreads, _LEAST_SPREAD)) @ axes.T

    def hessian(amounts: Any) -> tuple[Floats, Floats]:
        bends, directions = np.linalg.eigh(whitening @ ((x * amounts[:, None]).T @ x / rows) @ whitening)
        # Each number's own spline has taken the diagonal out, which shifts every eigenvalue alike.
        return bends - np.median(bends), directions

    bends, directions = hessian(y)
    by_chance, _ = hessian(y * np.random.default_rng(0).choice(np.array([-1, 1], np.float32), rows))
    least = max(_BEYOND_CHANCE * np.abs(by_chance).max(), _LEAST_SHARE * np.abs(bends).max())
    most = min(_MOST_DIRECTIONS, rows // (_ROWS_PER_PARAMETER * (width + len(_KNOTS))))
    chosen = [at for at in np.argsort(-np.abs(bends))[:most] if abs(bends[at]) > least]
    if not chosen:
        return None
    by_pair = np.triu(directions[:, chosen] * bends[chosen] @ directions[:, chosen].T, 1) ** 2
    if by_pair.sum() ** 2 < _FEWEST_PAIRS * np.sum(by_pair**2):
        return None
    return (whitening @ directions[:, chosen]).astype(np.float32)


def _beyond_the_quadratic(x: Any, y: Any, span: Any) -> Any:
    """As many directions within a span, chosen one by one for the kinks that no quadratic in it can follow."""
    inside, count = x @ span, span.shape[1]
    first, second = np.triu_indices(count)
    quadratic = np.column_stack([np.ones(len(y), np.float32), inside, inside[:, first] * inside[:, second]])
    tried = np.random.default_rng(0).standard_normal((count, _TRIED_DIRECTIONS), np.float32)
    tried /= np.linalg.norm(tried, axis=0)
    kinks = np.abs(inside @ tried)
    kinks -= quadratic @ _solve(quadratic.T @ quadratic, quadratic.T @ kinks, _JITTER)
    sums, sizes, chosen = y @ kinks, np.einsum("rk,rk->k", kinks, kinks), []
    taken: list[Floats] = []
    for _ in range(count):
        best = int(np.argmax(sums**2 / (sizes + _JITTER * len(y))))
        # What each kink shares with the best one, beyond what it shares with those chosen before.
        shared = kinks[:, best] @ kinks - sum(earlier * earlier[best] for earlier in taken)
        shared /= np.sqrt(max(sizes[best], _JITTER))
        sums, sizes = sums - shared * sums[best] / (shared[best] or 1), np.maximum(sizes - shared**2, 0)
        chosen.append(best)
        taken.append(shared)
    return span @ tried[:, chosen]


@dataclass(frozen=True)
class _PursuitFit:
    # [number, direction], and the change of slope at each knot: [direction, knot].
    weights: Any
    heights: Any
    columns: Any
    left: Any

    @property
    def squares(self) -> float:
        return float(self.left @ self.left)


@dataclass(frozen=True)
class _Pursuit:
    x: Any
    others: Any
    y: Any

    def _fitted(self, weights: Any) -> _PursuitFit:
        """The best splines along some directions."""
        sums = self.x @ weights
        spreads, hinges = sums.std(axis=0), len(_KNOTS) * weights.shape[1]
        columns = np.empty((len(self.y), hinges + self.others.shape[1]), np.float32)

        def filled(rows: slice) -> Any:
            beyond = np.repeat(sums[rows] / spreads, len(_KNOTS), axis=1) - np.tile(_KNOTS, len(spreads))
            columns[rows, :hinges], columns[rows, hinges:] = np.maximum(beyond, 0), self.others[rows]
            return columns[rows]

        coefficients = _solve(*_normal_equations(filled, self.y), _JITTER)
        heights = coefficients[:hinges].reshape(-1, len(_KNOTS))
        return _PursuitFit(weights / spreads, heights, columns, self.y - columns @ coefficients)

    def _linearised(self, fit: _PursuitFit) -> tuple[Floats, Floats]:
        """The normal equations for a step: in each direction's weights in turn, and then in the splines."""
        sums = self.x @ fit.weights
        slopes = np.sum([(sums > knot) * change for knot, change in zip(_KNOTS, fit.heights.T, strict=True)], axis=0)
        slopes -= slopes.mean(axis=0)

        def jacobian(rows: slice) -> Any:
            return np.hstack([*(self.x[rows] * slope[:, None] for slope in slopes[rows].T), fit.columns[rows]])

        return _normal_equations(jacobian, fit.left)

    def improved(self, weights: Any, steps: int) -> _PursuitFit:
        fit, damping = self._fitted(weights), _FIRST_DAMPING
        for _ in range(steps):
            stop_if_cancelled()
            curvature, gradient = self._linearised(fit)
            while True:
                step = _solve(curvature, gradient, damping)[: fit.weights.size]
                tried = self._fitted(fit.weights + step.reshape(-1, len(fit.weights)).T)
                if tried.squares < fit.squares:
                    break
                if (damping := damping * _DAMPING_FACTOR) > _MOST_DAMPING:
                    return fit
            gain, fit, damping = fit.squares - tried.squares, tried, max(damping / _DAMPING_FACTOR, _JITTER)
            if gain < _TOLERANCE:
                break
        return fit


def _normal_equations(columns_at: Callable[[slice], Any], y: Any) -> tuple[Floats, Floats]:
    """XᵀX and Xᵀy, from a few rows of X at a time."""

    def products(start: int) -> tuple[Any, Any]:
        rows = slice(start, start + _ROWS_AT_ONCE)
        columns = columns_at(rows)
        return columns.T @ columns, y[rows] @ columns

    matrices, vectors = zip(*each_in_parallel(products, range(0, len(y), _ROWS_AT_ONCE)), strict=True)
    return np.sum(matrices, axis=0, dtype=float), np.sum(vectors, axis=0, dtype=float)


def _solve(matrix: Any, vector: Any, damping: float) -> Any:
    damped = matrix.astype(float) + np.diag(damping * np.diagonal(matrix) + _JITTER)
    return linalg.lu_solve(linalg.lu_factor(damped), vector).astype(np.float32)
