"""Models beside the main two: the usual sampling weight, the chance of having an outcome, its mean, and a rate.

Each is an additive regression on the covariates, fitted in each arm by itself. Its penalties are tuned, so a covariate
that has no bearing is all but left out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Bools, Floats
from flame_db.scores.design import Design
from flame_db.scores.fitting import FIRST_PENALTY, LEAST_PENALTY, Fit, Link, exponential_up_to, identity, logistic
from flame_db.scores.main_terms import main_terms
from flame_db.scores.terms import CONSTANT, Coefficients, Spline, Term
from flame_db.scores.thresholds import Scanner
from flame_db.scores.variables import ARM, Values, Variable
from flame_db.scores.writer import ScoreWriter

_TUNING_PASSES = 3
# No unit stands for more than so many times as many as is usual in its arm, so that a few cannot take over.
MOST_STOOD_FOR = 20.0
# In log likelihood: what the covariates must gain over a constant in all, and for each term, to be more than chance.
_CLEAR_GAIN = 4.0
_GAIN_BY_CHANCE = 0.5
# A χ², which chance seldom gives at the best of a thousand thresholds.
_CLEAR_JUMP = 20.0
# In log odds. Postgres refuses an exponential that underflows.
_CERTAIN = 30.0
# Of the events that one unit is expected to have.
_MOST_LOG_EVENTS = 3.0


@dataclass(frozen=True)
class UsualWeight:
    """The mean sampling weight of the units that have the same arm and covariates."""

    logs: ByArm[Coefficients]
    # The least and the greatest log, which are those of the sampled weights.
    ends: tuple[float, float]
    # Each sampled row's weight over its usual one. They average 1, and are all 1 if the covariates fix the weights.
    relative: Floats

    def sql(self, writer: ScoreWriter) -> str:
        low, high = map(writer.number, self.ends)
        return f"exp(least(greatest({by_arm_sql(writer, self.logs)}, {low}), {high}))"


@dataclass(frozen=True)
class Response:
    """The chance that a unit has its outcome, given its arm and its covariates."""

    log_odds: ByArm[Coefficients]
    # The greatest log odds against having it that count.
    most_against: ByArm[float]
    # Each sampled row's chance, were it in each arm; and the inverse of that in its own arm.
    chances: ByArm[Floats]
    weights: Floats
    follows_covariates: bool

    def weight_sql(self, writer: ScoreWriter) -> str:
        """How many units one that has the outcome stands for."""
        control, treated = map(writer.number, self.most_against)
        most = f"CASE WHEN arm = 1 THEN {treated} ELSE {control} END"
        return f"(1 + exp(greatest(least(-{by_arm_sql(writer, self.log_odds)}, {most}), {writer.number(-_CERTAIN)})))"


def usual_weight(variables: Sequence[Variable], values: Values, weight: Floats) -> UsualWeight:
    mean, design = float(weight.mean()), _additive_design(variables, values)
    ends = math.log(weight.min()), math.log(weight.max())
    link = exponential_up_to(ends[1] - math.log(mean) + 1)
    fits = ByArm(*(_fitted(design, link, weight / mean, values[ARM] == arm) for arm in (0, 1)))
    logs = np.where(values[ARM] == 1, fits.treated.eta, fits.control.eta) + math.log(mean)
    relative = weight / np.exp(logs.clip(*ends))
    by_term = ByArm(*(design.split(fit.coefficients) for fit in fits))
    for coefficients in by_term:
        coefficients[CONSTANT] = coefficients.get(CONSTANT, np.zeros(1)) + math.log(mean)
    return UsualWeight(by_term, ends, relative / relative.mean())


def response_of(variables: Sequence[Variable], values: Values, has_outcome: Bools) -> Response:
    design, gain = _with_jumps(_additive_design(variables, values), has_outcome), 0.0
    log_odds, sampled, most_against = [], [], []
    for arm in (0, 1):
        rows = values[ARM] == arm
        share = float(has_outcome[rows].mean())
        if 0 < share < 1:
            fit = _fitted(design, logistic, has_outcome.astype(float), rows)
            log_odds.append(design.split(fit.coefficients))
            sampled.append(fit.eta)
            gain += _log_likelihood(fit.eta[rows], has_outcome[rows])
            gain -= _log_likelihood(np.full(rows.sum(), math.log(share / (1 - share))), has_outcome[rows])
        else:
            # Where no sampled row has it, the few that do stand for themselves.
            log_odds.append({CONSTANT: np.array([_CERTAIN])})
            sampled.append(np.full(len(rows), _CERTAIN))
        most_against.append(math.log(MOST_STOOD_FOR / (share or 1.0) - 1))
    against = [np.minimum(-of_arm, most) for of_arm, most in zip(sampled, most_against, strict=True)]
    return Response(
        log_odds=ByArm(*log_odds),
        most_against=ByArm(*most_against),
        chances=ByArm(*(logistic(of_arm)[1] for of_arm in sampled)),
        weights=1 + np.exp(np.where(values[ARM] == 1, against[1], against[0])),
        follows_covariates=gain > _CLEAR_GAIN + _GAIN_BY_CHANCE * len(design.columns),
    )


def outcome_means(variables: Sequence[Variable], values: Values, outcome: Floats) -> ByArm[Coefficients]:
    """In standard deviations from its mean. The outcome is NaN where a row lacks it."""
    design, has_outcome = _additive_design(variables, values), ~np.isnan(outcome)
    known = outcome[has_outcome] / (np.abs(outcome[has_outcome]).max() or 1.0)
    standardised = np.zeros(len(outcome))
    standardised[has_outcome] = (known - known.mean()) / (known.std() or 1.0)
    fits = (_fitted(design, identity, standardised, has_outcome & (values[ARM] == arm)) for arm in (0, 1))
    return ByArm(*(design.split(fit.coefficients) for fit in fits))


def log_rates(
    variables: Sequence[Variable], values: Values, has_event: Bools, exposure: Floats, weight: Floats
) -> tuple[ByArm[Coefficients], Floats]:
    """Poisson regressions of events for each unit of exposure; and what they give each sampled row in its own arm."""
    design, link = _additive_design(variables, values), exponential_up_to(_MOST_LOG_EVENTS)
    offset, weight = np.log(np.where(exposure > 0, exposure, 1.0)), (exposure > 0) * weight / weight.mean()
    fits = ByArm(
        *(_fitted(design, link, has_event.astype(float), weight * (values[ARM] == arm), offset) for arm in (0, 1))
    )
    sampled = np.where(values[ARM] == 1, fits.treated.eta, fits.control.eta) - offset
    return ByArm(*(design.split(fit.coefficients) for fit in fits)), sampled


def _additive_design(variables: Sequence[Variable], values: Values) -> Design:
    return Design([CONSTANT, *main_terms(variables, values, Scanner(values), None)], values)


def _with_jumps(design: Design, happened: Bools) -> Design:
    """A spline smooths over a rule, such as an age below which few are followed, so each may gain a step."""
    if happened.all() or not happened.any():
        return design
    chance = _fitted(design, logistic, happened.astype(float), np.ones(len(happened))).mean
    scanner, residual = Scanner(design.values), happened - chance
    splines = [factor for term in design.columns for factor in term.factors if isinstance(factor, Spline)]
    jumps = (scanner.jump(spline, residual, chance * (1 - chance)) for spline in splines)
    steps = [Term((step,)) for score, step in jumps if step and score > _CLEAR_JUMP]
    return Design([*design.columns, *steps], design.values) if steps else design


def _fitted(design: Design, link: Link, y: Floats, weight: Floats | Bools, offset: Floats | float = 0.0) -> Fit:
    penalties = dict.fromkeys(design.columns, FIRST_PENALTY) | {CONSTANT: LEAST_PENALTY}
    fit = Fit(design, link, penalties, weight=weight.astype(float), offset=offset)
    fit.learn(y, {}, _TUNING_PASSES)
    return fit


def _log_likelihood(log_odds: Floats, happened: Bools) -> float:
    return -float(np.logaddexp(0, np.where(happened, -log_odds, log_odds)).sum())


def by_arm_sql(writer: ScoreWriter, coefficients: ByArm[Coefficients]) -> str:
    return f"(CASE WHEN arm = 1 THEN {writer.sum(coefficients.treated)} ELSE {writer.sum(coefficients.control)} END)"
