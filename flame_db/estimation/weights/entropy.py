"""Entropy balancing (Hainmueller, 2012), starting from the groups' own weights.

The weights that are nearest to the groups' in relative entropy, and that give one arm the other's means, are

    weight = group weight × exp(Σ coefficient × term).

The terms are the scores, each number, and each covariate's levels or bins. The coefficients are solved for on a sample,
so as to close the gaps that the whole table shows. These departures from the paper are our own:

- a slight ridge penalty, which is raised where exact balance would leave too few units with any weight;
- the exponential goes on as a straight line past a bend, so that no weight runs away;
- where exact balance would take the weights far from the groups', each level need only come within a tolerance;
- a covariate of very many levels is raked level by level, and only part of the way.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.scores.design import MOST_DENSE_LEVELS, Design
from flame_db.scores.fitting import LEAST_PENALTY, Fit, exponential_up_to
from flame_db.scores.terms import CONSTANT, Coefficients, Spline, Term, predict
from flame_db.scores.variables import Values
from flame_db.sources.roles import NUMERIC_KINDS

# In units of mean weight, a term is left out of balance by its penalty times its coefficient. The prediction carries
# the estimate's correction, so it is held tightest; a level, of which there are many, least tightly.
_LEVEL_PENALTY = 0.05
_LINE_PENALTY = 1e-3
_PREDICTION_PENALTY = 1e-6
# The effective sample must keep this share of the groups'.
_LEAST_SHARE_KEPT = 0.2
# Until it does, the penalties rise by each factor in turn. The model corrects what is then left out of balance, at less
# cost in variance.
_SLACKS = (1, 20, 400, 1e6, 1e9)
# The bend is at √n / 2 times the mean weight, so that one unit adds at most a quarter to the variance; and at least
# at this multiple of it.
_LEAST_BEND = 10.0
# The weights should stay those of the groups that we show, with at least this correlation.
_LEAST_CORRELATION = 0.9
# Below that, a level may be left out of balance by this standardised difference. The customary limit is 0.1.
_ALLOWED_DIFFERENCE = 0.016
# That is a penalty on each coefficient's size. Reweighted ridge fits approach it, until they are within this factor.
_NEAR_ENOUGH = 1.15
_SMALL_COEFFICIENT = 0.01
_FEWEST_REWEIGHTINGS = 4
_MOST_REWEIGHTINGS = 16
# One of very many levels is raked as if both arms had this many more units in it, so that a small level moves little.
_RAKING_UNITS = 20.0
# It is still raked to within this standardised difference.
_LEFT_BY_RAKING = 0.012
# The greatest factor of one pass.
_MOST_RAKED = 20.0
# Newton's method stops when a step would gain less. That leaves each mean within about a tenth of its standard error.
_TOLERANCE = 1e-2
# The predicted outcome counts as balanced within this share of its range. A last step then closes the rest.
_BALANCED = 1e-2
# A column with less variance is a constant, which any weights balance.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class ArmSample:
    """One arm's cells that stand in for the other arm or, in a large table, a sample of them."""

    values: Values
    # How many sampled units each stands for, and their sampling weight.
    units: Floats
    sampling: Floats
    # The log of its matching weight, for each unit of sampling weight.
    start: Floats
    # How many units with no such weight a sample of all the arm's would have had beside these.
    left_out: float


class Shares(NamedTuple):
    """At each place of a term: the share of the reweighted arm's weight, and of the units that it should resemble."""

    reweighted: Floats
    target: Floats


def is_raked(term: Term) -> bool:
    return term.size > MOST_DENSE_LEVELS


class EntropyBalancer:
    """One arm's weights, up to a common factor: the sampling weight × the link of (start + the terms)."""

    def __init__(self, arm: ArmSample, terms: Sequence[Term], prediction: Term) -> None:
        """`prediction` is the term for the arm's predicted outcome, which is balanced if it can be."""
        self.terms, self._prediction, self._arm = [*terms, prediction], prediction, arm
        self._total = float(arm.units.sum())
        self._weight = arm.units * arm.sampling / np.average(arm.sampling, weights=arm.units)
        highest = arm.start.max()
        self._level = -float(highest + np.log(self._weight @ np.exp(arm.start - highest) / self._total))
        self._start = arm.start + self._level
        self.bend = math.log(max(_LEAST_BEND, math.sqrt(self._total) / 2))
        self._link = exponential_up_to(self.bend)
        self._grouped = self._weight * self._link(self._start)[1]
        together = [CONSTANT, *(term for term in self.terms if not is_raked(term))]
        self._design = Design(together, arm.values, self._grouped)
        self._solved = np.zeros(self._design.width)
        self._raked: Coefficients = {}
        self._slacks = list(_SLACKS)
        # False if no weights that are never negative can balance the predicted outcome.
        self.is_balanced = True
        # Until then, the weights are the groups' own.
        self.has_moved = False

    @property
    def coefficients(self) -> Coefficients:
        constant = self._solved[self._design.columns[CONSTANT]] + self._level
        return self._design.split(self._solved) | self._raked | {CONSTANT: constant}

    @property
    def _offset(self) -> Floats:
        return self._start + predict(self._raked, self._design.values)

    @property
    def _exponent(self) -> Floats:
        return self._offset + self._design.times(self._solved)

    @property
    def most(self) -> float:
        """The greatest exponent of any sampled row, or the bend. A row unlike all of those gets no more."""
        return max(float(self._exponent.max()), self.bend)

    @property
    def _reweighted(self) -> Floats:
        return self._link(self._exponent)[1] if self.has_moved else np.exp(self._start)

    def _rake(self, term: Term, shares: Shares, target_units: float) -> None:
        padding = _RAKING_UNITS / target_units
        allowed = _LEFT_BY_RAKING * np.sqrt(shares.target * (1 - shares.target).clip(min=0))
        wanted = shares.reweighted * (shares.target + padding) / (shares.reweighted + padding)
        wanted = np.where(shares.target > 0, wanted.clip(shares.target - allowed, shares.target + allowed), wanted)
        with np.errstate(over="ignore"):  # A level may have next to no weight. The factor is bounded below.
            factor = np.divide(wanted, shares.reweighted, out=np.ones(term.size), where=shares.reweighted > 0)
        self._raked[term] = self._raked.get(term, 0.0) + np.log(factor.clip(1 / _MOST_RAKED, _MOST_RAKED))

    def close(self, shares: Mapping[Term, Shares], target_units: float) -> float:
        """Move the sample's shares by the whole table's gaps: in a term that is raked, or in all the others, or both.

        Returns the greatest gap of the others, in standard deviations.
        """
        if not self.is_balanced:
            return 0.0
        design, weights, self.has_moved = self._design, self._weight * self._reweighted, True
        for term in filter(is_raked, shares):
            self._rake(term, shares[term], target_units)
        if self._prediction not in shares:
            return 0.0
        sampled, greatest_gap = design.totals(weights / weights.sum()), 0.0
        wanted, variances = sampled.copy(), self._variances()
        for term in design.columns.keys() - {CONSTANT}:
            at, gaps = design.columns[term], shares[term].target - shares[term].reweighted
            if _is_line(term):
                wanted[at], variance = sampled[at] + gaps, variances[at]
            else:
                wanted[at] = _in_proportion(sampled[at], shares[term])
                variance = shares[term].target * (1 - shares[term].target)
            varies = variance > _ROUNDING
            greatest_gap = float(np.max(np.abs(gaps[varies]) / np.sqrt(variance[varies]), initial=greatest_gap))
        self.is_balanced = self._solve(wanted * self._total)
        if not self.is_balanced:
            self._solved, self._raked = np.zeros(design.width), {}
        return greatest_gap

    def _variances(self) -> Floats:
        """Of the dense columns, under the groups' weights."""
        gram = self._design.gram
        return np.pad(np.diagonal(gram) / gram[0, 0] - (gram[0] / gram[0, 0]) ** 2, (self._design.first_dense, 0))

    def _solve(self, target: Floats) -> bool:
        """The predicted outcome is balanced if it can be; the rest, as tightly as leaves enough units."""
        design = self._design
        enough = _LEAST_SHARE_KEPT * self._effective_size(self._grouped)
        while True:
            penalties = {
                term: self._slacks[0] * (_LINE_PENALTY if _is_line(term) else _LEVEL_PENALTY) for term in design.columns
            }
            penalties |= {CONSTANT: LEAST_PENALTY, self._prediction: _PREDICTION_PENALTY}
            fit = Fit(design, self._link, penalties, self._solved, self._weight, self._offset)
            is_solved = fit.solve(target, _TOLERANCE)
            if (is_solved and self._effective_size(self._weight * fit.mean) >= enough) or len(self._slacks) == 1:
                break
            self._slacks.pop(0)
        if is_solved and self._correlation(self._weight * fit.mean) < _LEAST_CORRELATION:
            fit = self._relaxed(fit, target)
        self._solved = fit.coefficients
        left = (target - design.totals(self._weight * fit.mean))[design.columns[self._prediction]] / self._total
        return is_solved and bool(np.abs(left).max() < _BALANCED)

    def _effective_size(self, weights: Floats) -> float:
        """The weights are those of whole cells."""
        return float(weights.sum() ** 2 / (weights @ (weights / self._arm.units) or 1.0))

    def _correlation(self, balanced: Floats) -> float:
        """With the groups' weights, over all of the arm's matched units."""
        weights, units = np.array([balanced, self._grouped]), self._total + self._arm.left_out
        means = weights.sum(axis=1) / units
        covariance = weights @ (weights / self._arm.units).T / units - np.outer(means, means)
        spread = np.prod(covariance.diagonal().clip(min=0))
        return float(covariance[0, 1] / np.sqrt(spread)) if spread > 0 else 1.0

    def _relaxed(self, exact: Fit, target: Floats) -> Fit:
        """The least change that brings each level within the allowed difference. Numbers stay balanced exactly."""
        design, fit = self._design, exact
        allowed = np.zeros(design.width)
        for term, columns in design.columns.items():
            if term.factors and not (_is_line(term) or term in design.wide):
                allowed[columns] = self._total * _allowed_gaps(term, (target[columns] / self._total).clip(0, 1))
        for done in range(1, _MOST_REWEIGHTINGS + 1):
            by_level = allowed / (np.abs(fit.coefficients) + _SMALL_COEFFICIENT)
            fit = replace(fit, by_level=by_level)
            if not fit.solve(target, _TOLERANCE):
                break
            # A level is left out of balance by its penalty times its coefficient.
            if done >= _FEWEST_REWEIGHTINGS and (by_level * np.abs(fit.coefficients) <= _NEAR_ENOUGH * allowed).all():
                return fit
        return exact


def _in_proportion(sampled: Floats, shares: Shares) -> Floats:
    """The sample's share of each level, moved by the factor that the table needs.

    A rare level may have far more or less of the sample than of the table, so the same difference would overshoot.
    """
    wanted = np.divide(
        sampled * shares.target, shares.reweighted, out=shares.target.copy(), where=shares.reweighted > 0
    )
    return np.asarray(wanted / wanted.sum())


def _allowed_gaps(term: Term, shares: Floats) -> Floats:
    """How far each level's share may be from its target. Those of a number must also keep its mean that near."""
    allowed = _ALLOWED_DIFFERENCE * np.sqrt(shares * (1 - shares))
    field = term.factors[0].variable.covariate
    if field is None or field.binned or field.slot.kind not in NUMERIC_KINDS or len(field.labels) <= 2:
        return allowed
    numbers, known = np.array(field.labels, float), shares[: len(field.labels)]
    if not (np.isfinite(numbers).all() and known.any()):
        return allowed
    distances = np.abs(numbers - np.average(numbers, weights=known))
    most_for_mean = _ALLOWED_DIFFERENCE * np.sqrt(known.sum() * (known @ distances**2))
    if (at_worst := allowed[: len(numbers)] @ distances) > most_for_mean:
        allowed *= most_for_mean / at_worst
    return allowed


def _is_line(term: Term) -> bool:
    return any(isinstance(factor, Spline) for factor in term.factors)
