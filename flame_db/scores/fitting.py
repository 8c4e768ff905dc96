"""Ridge regression through any link, for the outcome, the treatment and the balanced weights alike.

Each fit minimises, by Newton's method with conjugate gradients,

    Σ weight × A(η) − target · β + Σ penalty × βᵀ precision β / 2,    where η = offset + Xβ.

A′ is the inverse link: A(η) = η² / 2 gives least squares, log(1 + exp η) logistic regression, and exp η Poisson
regression or, with other targets, entropy balancing. Each term's penalty is chosen by empirical Bayes, in the
fixed-point form: noise × the term's effective parameters ÷ βᵀ precision β.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, sparse

from flame_db.common.arrays import NEAR_ZERO, Floats
from flame_db.common.parallel import stop_if_cancelled
from flame_db.scores.design import Design
from flame_db.scores.terms import Term

# From η: A, the mean A', and the curvature A''.
Link = Callable[[Floats], tuple[Floats, Floats, Floats]]
Penalties = dict[Term, float]
# A penalty counts as so many rows. The least only keeps the equations solvable.
LEAST_PENALTY = 1e-4
# Tuning starts from one row.
FIRST_PENALTY = 1.0
# With this, a term is all but left out.
MOST_PENALTY = 1e5
# A residual this small, in standard deviations of the outcome, means that the model is exact.
NO_NOISE = 1e-4
# Tolerances, in the gain of one more step. Least squares is solved in one step, so it may as well be exact.
EXACT = 1e-12
NEARLY_EXACT = 1e-9
# For the other links, in log likelihood: while the penalties are tuned, and at the end. Both are well within the noise.
_WHILE_TUNING = 0.3
_AFTER_TUNING = 0.03
# How far conjugate gradients go for least squares.
_EXACT_STEP = 1e-8
# The same for a Newton step that another will follow.
_ROUGH_STEP = 1e-2
# A step that does not lower the objective is cut by this factor, until it is this short.
_BACKTRACKING = 3
_SHORTEST_STEP = 1e-9
# Bounds on the work. A category of very many levels is tuned level by level, which is cheap.
_NEWTON_STEPS = 40
_CONJUGATE_STEPS = 40
_TUNING_STEPS = 4
_WIDE_TUNING_STEPS = 12
# A step of tuning costs the cube of the columns, so a fit with more than this takes half as many.
_MANY_COLUMNS = 700
_LEAST_NOISE = 1e-12
_LEAST_FREEDOM = 1e-9
_MOST_EXPONENT = 700.0
# Added to the diagonal, as a share of it, so that rounding cannot make a matrix indefinite.
_JITTER = 1e-11
# However many columns there are, this share of the rows is taken to be left for measuring the noise.
_LEAST_SPARE_SHARE = 0.05
# An amount gets the log link if its standard deviation is over this share of its mean.
_LEAST_VARIATION_FOR_LOGS = 0.5
# The exponential turns straight a little past this quantile of the outcome.
_BEND_QUANTILE = 0.999


def identity(eta: Floats) -> tuple[Floats, Floats, Floats]:
    return eta**2 / 2, eta, np.ones(len(eta))


def logistic(eta: Floats) -> tuple[Floats, Floats, Floats]:
    # Several times quicker than scipy's expit. Past this, the exponential would overflow.
    chance = 1 / (1 + np.exp(np.minimum(-eta, _MOST_EXPONENT)))
    return np.maximum(eta, 0) - np.log(np.maximum(chance, 1 - chance)), chance, chance * (1 - chance)


def exponential_up_to(bend: float) -> Link:
    """exp(η) as far as `bend`, and a straight line from there, so that no row's mean runs away."""

    def link(eta: Floats) -> tuple[Floats, Floats, Floats]:
        slope, beyond = np.exp(np.minimum(eta, bend)), np.maximum(eta - bend, 0)
        return slope * (1 + beyond + beyond**2 / 2), slope * (1 + beyond), slope

    return link


def link_for(outcome: Floats) -> tuple[Link | None, float]:
    """Chances add on the scale of log odds, and amounts that are never negative often on that of logs.

    Also what to divide the outcome by.
    """
    mean = float(outcome.mean())
    if np.isin(outcome, (0, 1)).all() and 0 < mean < 1:
        return logistic, 1.0
    if outcome.min() >= 0 and outcome.std() > mean * _LEAST_VARIATION_FOR_LOGS > 0:
        return exponential_up_to(float(np.log(np.quantile(outcome[outcome > 0] / mean, _BEND_QUANTILE))) + 1), mean
    return None, 1.0


def _block_diagonal(blocks: Sequence[Floats]) -> sparse.coo_array:
    starts = np.cumsum([0, *map(len, blocks)])
    places = [np.nonzero(block) for block in blocks]
    values = np.concatenate([block[at] for block, at in zip(blocks, places, strict=True)])
    rows, columns = np.hstack([np.add(at, start) for at, start in zip(places, starts, strict=False)])
    return sparse.coo_array((values, (rows, columns)), shape=(starts[-1], starts[-1]))


class Curvature:
    """Nearly the objective's second derivatives: the design's Gram matrix, scaled to the rows' own curvatures."""

    def __init__(
        self, design: Design, penalties: Mapping[Term, float], by_row: Floats, by_level: Floats | None = None
    ) -> None:
        self.design, self.by_row, self._by_level = design, by_row, by_level
        self.dense_terms = [term for term in penalties if term not in design.wide]
        self.dense = design.places(self.dense_terms)
        # Only the wide terms need their own counts.
        self.counts = design.totals(by_row) if design.wide else np.zeros(0)
        # One scale for all the columns keeps sums of columns that cancel exactly from seeming to matter.
        scale = float(by_row.sum() / design.gram_weight.sum())
        in_gram = self.dense - design.first_dense
        self.gram = design.gram.take(in_gram, axis=0).take(in_gram, axis=1) * scale
        ends = np.cumsum([term.size for term in self.dense_terms])
        self.blocks = {term: slice(end - term.size, end) for term, end in zip(self.dense_terms, ends, strict=True)}
        self._wide_terms = [term for term in penalties if term in design.wide]
        self._precision = _block_diagonal([term.precision for term in self.dense_terms])
        self.penalise(penalties)

    def penalise(self, penalties: Mapping[Term, float]) -> None:
        self.penalties, sizes = dict(penalties), [term.size for term in self.dense_terms]
        self._row_penalties = np.repeat([penalties[term] for term in self.dense_terms], sizes)
        if self._by_level is not None:
            self._row_penalties = self._row_penalties + self._by_level[self.dense]
        matrix, precision = self.gram.copy(), self._precision
        matrix[precision.row, precision.col] += self._row_penalties[precision.row] * precision.data
        matrix[np.diag_indices_from(matrix)] *= 1 + _JITTER
        self._factor = linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    def solve_dense(self, vector: Floats) -> Floats:
        return np.asarray(linalg.cho_solve(self._factor, vector, check_finite=False))

    def inverse(self) -> Floats:
        lower = np.tril(linalg.lapack.dpotri(self._factor[0], lower=True)[0])
        return np.asarray(lower + np.tril(lower, -1).T)

    def inverse_blocks(self) -> dict[Term, Floats]:
        """Each term's own part of the inverse, which takes half the work of the whole."""
        root = linalg.lapack.dtrtri(self._factor[0], lower=True)[0]
        columns = {term: np.tril(root[block.start :, block]) for term, block in self.blocks.items()}
        return {term: part.T @ part for term, part in columns.items()}

    def penalty_times(self, coefficients: Floats) -> Floats:
        product = np.zeros(len(coefficients))
        product[self.dense] = self._row_penalties * (self._precision @ coefficients[self.dense])
        for term in self._wide_terms:
            product[self.design.columns[term]] = self.penalties[term] * coefficients[self.design.columns[term]]
        return product

    def guess(self, gradient: Floats) -> Floats:
        step = np.zeros(len(gradient))
        step[self.dense] = self.solve_dense(gradient[self.dense])
        for term in self._wide_terms:
            at = self.design.columns[term]
            step[at] = gradient[at] / (self.counts[at] + self.penalties[term])
        return step

    def solve(self, gradient: Floats, precision: float) -> Floats:
        """Against the true second derivatives, by conjugate gradients."""
        step, left = np.zeros(len(gradient)), gradient.copy()
        direction = self.guess(left)
        size = first = left @ direction
        for _ in range(_CONJUGATE_STEPS):
            if size <= precision * first or size <= 0:
                break
            bent = self.design.totals(self.by_row * self.design.times(direction)) + self.penalty_times(direction)
            length = size / (direction @ bent)
            step += length * direction
            left -= length * bent
            guess = self.guess(left)
            size, before = left @ guess, size
            direction = guess + size / before * direction
        return step


@dataclass
class Fit:
    """Only the terms that have a penalty take part."""

    design: Design
    link: Link
    penalties: Penalties
    coefficients: Floats = field(default_factory=lambda: np.zeros(0))
    weight: Floats | float = 1.0
    offset: Floats | float = 0.0
    # A further penalty for each column, which must be 0 but for the dense terms of levels.
    by_level: Floats | None = None

    def solve(self, target: Floats, tolerance: float) -> bool:
        """Newton's method, until a step would gain less than `tolerance`. False if it never does."""
        design = self.design
        start, taking_part = np.zeros(design.width), design.places(self.penalties)
        known = taking_part[taking_part < len(self.coefficients)]
        start[known] = self.coefficients[known]
        self.coefficients, self.eta = start, self.offset + design.times(start)
        area, self.mean, bend = self.link(self.eta)
        self.curvature = curvature = Curvature(design, self.penalties, self.weight * bend, self.by_level)
        for _ in range(_NEWTON_STEPS):
            stop_if_cancelled()
            pull = target - curvature.penalty_times(self.coefficients)
            self.gradient = pull - design.totals(self.weight * self.mean)
            if self.gradient @ curvature.guess(self.gradient) <= tolerance:
                return True
            step = curvature.solve(self.gradient, _EXACT_STEP if self.link is identity else _ROUGH_STEP)
            moved, length, stiffness = design.times(step), 1.0, step @ curvature.penalty_times(step)
            while True:
                new_area, mean, bend = self.link(self.eta + length * moved)
                change = np.sum(self.weight * (new_area - area)) - length * (pull @ step) + length**2 * stiffness / 2
                if change <= 0 or self.link is identity:
                    break
                if (length := length / _BACKTRACKING) < _SHORTEST_STEP:
                    return False
            self.coefficients, self.eta = self.coefficients + length * step, self.eta + length * moved
            area, self.mean, curvature.by_row = new_area, mean, self.weight * bend
            if design.wide:
                curvature.counts = design.totals(curvature.by_row)
        return False

    def learn(self, y: Floats, caps: Mapping[Term, float], passes: int) -> None:
        """Fit `y`, with each term's penalty at most its cap and otherwise as the data suggest."""
        target = self.design.totals(self.weight * y)
        for _ in range(passes):
            self.solve(target, NEARLY_EXACT if self.link is identity else _WHILE_TUNING)
            self._tune(self._noise(y), caps)
        self.solve(target, EXACT if self.link is identity else _AFTER_TUNING)
        self.noise = self._noise(y)

    def unexplained(self, column: Floats) -> Floats:
        """Nearly what least squares on the same terms leaves of a column."""
        return column - self.design.times(self.curvature.guess(self.design.totals(column)))

    def _noise(self, y: Floats) -> float:
        if self.link is logistic:
            return 1.0
        curvature = self.curvature
        used = sum(
            np.sum(counts / (counts + self.penalties[term]))
            for term in self.design.wide & set(self.penalties)
            for counts in [curvature.counts[self.design.columns[term]]]
        )
        rows = len(y) * np.mean(self.weight)
        spare = max(rows - used - min(len(curvature.dense), rows / 2) / 2, rows * _LEAST_SPARE_SHARE)
        squares = np.sum(self.weight * (y - self.mean) ** 2)
        return max(float(squares / (curvature.by_row.sum() / rows) / spare), _LEAST_NOISE)

    def _tune(self, noise: float, caps: Mapping[Term, float]) -> None:
        curvature, penalties = self.curvature, self.penalties
        pull = self.gradient + curvature.penalty_times(self.coefficients)
        dense_target = pull[curvature.dense] + curvature.gram @ self.coefficients[curvature.dense]

        def retuned(term: Term, freedom: float, size: float) -> float:
            wanted = noise * max(freedom, _LEAST_FREEDOM) / max(size, NEAR_ZERO)
            return float(np.clip(wanted, LEAST_PENALTY, caps.get(term, MOST_PENALTY)))

        for step in range(_TUNING_STEPS if len(curvature.dense) <= _MANY_COLUMNS else _TUNING_STEPS // 2):
            if step:
                curvature.penalise(penalties)
            inverses, coefficients = curvature.inverse_blocks(), curvature.solve_dense(dense_target)
            for term, block in curvature.blocks.items():
                if term.factors:
                    freedom = term.size - penalties[term] * np.sum(inverses[term] * term.precision)
                    size = float(coefficients[block] @ term.precision @ coefficients[block])
                    penalties[term] = retuned(term, freedom, size)
        for term in self.design.wide & set(penalties):
            at = self.design.columns[term]
            counts = curvature.counts[at]
            sums = pull[at] + counts * self.coefficients[at]
            for _ in range(_WIDE_TUNING_STEPS):
                shrunk = counts + penalties[term]
                penalties[term] = retuned(term, np.sum(counts / shrunk), np.sum((sums / shrunk) ** 2))
