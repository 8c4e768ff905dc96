"""Tilts one arm's weights, as little as it can, until the arm looks like the other on the models' terms."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flame_db.estimation.models.design import Design
from flame_db.estimation.models.fitting import LEAST_PENALTY, Fit, Penalties, exponential_up_to
from flame_db.estimation.models.learning import Models
from flame_db.estimation.models.terms import CONSTANT, Coefficients, Curve, Levels, Term
from flame_db.estimation.models.variables import Values, Variable
from flame_db.planner.columns import Floats

# The modelled outcome without treatment, and with it.
PREDICTIONS = (Variable(None, "mu0", ordered=True), Variable(None, "mu1", ordered=True))
# In units of mean weight, a term is left out of balance by its penalty times its coefficient.
_TIGHT, _TIGHT_FOR_WIDE = 0.05, 0.3
# Where exact balance would leave too few units with any weight, the penalties are multiplied by each of these in turn.
_SLACKS = (1, 20, 400, 1e6)
_LEAST_SHARE_KEPT = 0.2
_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Arm:
    """A sample of one arm's matched units."""

    values: Values
    sampling: Floats
    # Its weight in the arm's own estimand, and the log of the weight that it starts with when lent, or NaN.
    target: Floats
    start: Floats
    stands_for: float


@dataclass(frozen=True)
class Tilt:
    """A lent weight is the sampling weight × `factor` × the link of (start + the terms)."""

    coefficients: Coefficients
    bend: float
    # The most that any sampled row reached. A row unlike all of those gets no more.
    most: float
    factor: float
    # The sampled rows' lent weights.
    lent: Floats
    # False if no weights that are never negative can balance the predicted outcome.
    is_balanced: bool = True


def effective_size(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights or 1.0))


def _penalties(models: Models, lender: int) -> Penalties:
    """Covariates and their bins are balanced tightly, and each further term as far as it bears on the outcome."""
    selection = models.selection
    penalties = {CONSTANT: LEAST_PENALTY}
    for term, penalty in (selection.treatment if models.is_blind else selection.outcome).penalties.items():
        if term.is_main and term.factors:
            penalties[term] = _TIGHT_FOR_WIDE if term in selection.design.wide else _TIGHT
        elif term.factors and (lender or not term.treated_only):
            penalties[Term(term.factors, evidence=term.evidence)] = max(penalty, _TIGHT)
    penalties |= {Term((Levels(bins),)): _TIGHT for bins in models.bins}
    idle = set(models.unbalanced)
    return {term: penalty for term, penalty in penalties.items() if not term.covariates & idle}


def calibrate(models: Models, lender: int, own: Arm, other: Arm) -> Tilt:
    rows = np.flatnonzero(~np.isnan(own.start))
    lent, total = np.zeros(len(own.start)), other.target.sum()
    if not (len(rows) and total):
        return Tilt({}, 0.0, 0.0, 0.0, lent)
    predicted = PREDICTIONS[lender]
    both = np.concatenate([own.values[predicted], other.values[predicted]])
    # Far beyond the sample's range, so that it is a straight line for every row of the table.
    prediction = Term((Curve(predicted, np.unique(both.mean() + 10 * np.ptp(both) * np.array([-1, 1])), False),))
    penalties = _penalties(models, lender)
    weight, start = own.sampling[rows] / own.sampling[rows].mean(), own.start[rows]
    level = -float(start.max() + np.log(np.mean(weight * np.exp(start - start.max()))))
    bend = math.log(max(10.0, math.sqrt(len(rows)) / 2))
    values = {variable: column[rows] for variable, column in own.values.items()}
    design = Design([*penalties, prediction], values, weight * np.exp(np.minimum(start + level, bend)))
    target = design.totals_elsewhere(other.values, other.target * len(rows) / total)
    fit = Fit(design, exponential_up_to(bend), {}, weight=weight, offset=start + level)
    is_balanced = _solve(fit, target, penalties, prediction)
    coefficients = design.split(fit.coefficients)
    coefficients[CONSTANT] = coefficients.get(CONSTANT, np.zeros(1)) + level
    factor = total * other.stands_for / (own.stands_for * (own.sampling[rows] @ fit.mean))
    lent[rows] = factor * own.sampling[rows] * fit.mean
    return Tilt(coefficients, bend, float(fit.eta.max()), factor, lent, is_balanced)


def _solve(fit: Fit, target: Floats, penalties: Mapping[Term, float], prediction: Term) -> bool:
    """The predicted outcome is always balanced, if it can be; the rest, as tightly as leaves enough units."""
    design = fit.design
    before = effective_size(fit.weight * fit.link(np.asarray(fit.offset))[1])
    for slack in _SLACKS:
        fit.penalties = {term: penalty * (slack if term.factors else 1) for term, penalty in penalties.items()}
        fit.penalties[prediction], fit.coefficients = LEAST_PENALTY / 100, np.zeros(0)
        is_solved = fit.solve(target, _TOLERANCE)
        if is_solved and effective_size(fit.weight * fit.mean) >= _LEAST_SHARE_KEPT * before:
            break
    gap = (target - design.totals(fit.weight * fit.mean))[design.columns[prediction]] / design.rows
    if is_solved and abs(gap[-1] - gap[0]) < 1e-3:
        return True
    fit.penalties, fit.coefficients = {CONSTANT: LEAST_PENALTY}, np.zeros(0)
    fit.solve(target, _TOLERANCE)
    return False
