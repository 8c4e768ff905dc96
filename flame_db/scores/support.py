"""Overlap, or common support: finds where one arm is all but absent, so that the other has nobody to be compared with.

If an arm is the share p of the sample, then n units all belong to it by chance with probability pⁿ. A level or tail
lacks overlap where that is too small, allowing for the number of places tried. The limits are our own heuristics.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats
from flame_db.scores.regressions import TREATMENT_VARIANCE, Regressions
from flame_db.scores.terms import Coefficients, Levels, Spline, Step, Term, predict
from flame_db.scores.variables import LINEAR_PREDICTOR, Values, Variable, as_category

# How far, in log odds, a unit's propensity may lie beyond the other arm's last: half the width of a block.
_REACH = 0.5
# Units without overlap are left unmatched, so a false alarm must be very rare.
_FALSE_ALARM = 1e-4
# The fewest units that make a level one-sided.
_LEAST_ALONE = 10
# A tail needs more, since its nearer units have close neighbours.
_LEAST_IN_A_TAIL = 25
_BEYOND_ANY_LOG_ODDS = 1e3
# The arms hardly overlap if half of the treated have odds of treatment above this.
_HOPELESS_ODDS = 50
# An instrument shows no tie to the outcome in a test at this level, shared among the covariates.
_IDLE_LEVEL = 0.01
# It is in no product with a χ² above this.
_CLEAR_PRODUCT = 20
# Its part in the log odds of treatment has at least this variance.
_LEAST_INSTRUMENT_VARIANCE = 0.05
# For a numerical derivative, in standard deviations.
_SMALL_STEP = 1e-4


@dataclass(frozen=True)
class Support:
    # A model that is 1 or more wherever one arm is absent, and whether each sampled row is clear of all such places.
    one_sided: Coefficients
    two_sided: NDArray[np.bool_]
    instruments: Collection[Variable] = ()


def sampling_shift(stands_for: ByArm[float]) -> float:
    """Each arm is sampled at its own rate, so the table's log odds of treatment are the sample's plus this."""
    return math.log(stands_for.treated / stands_for.control)


def common_support(regressions: Regressions, covariates: Sequence[Variable], bins: Values) -> Support:
    """`bins` has each binned covariate as a category."""
    arm, values = regressions.arm, regressions.values | bins
    terms = list(_places_to_try(regressions, covariates, bins))
    surprise = math.log(sum(term.size for term in terms) / _FALSE_ALARM + 1)
    enough = ByArm(*(max(_LEAST_ALONE, surprise / -math.log(share)) for share in (1 - arm.mean(), arm.mean())))
    # Where whole clusters are treated, it takes that many clusters.
    counts = regressions.clusters.row_shares if regressions.clusters else np.ones(len(arm))
    # The sample has the controls first.
    first_treated = int(np.sum(arm == 0))
    by_arm = [
        ({variable: column[rows] for variable, column in values.items()}, counts[rows])
        for rows in (slice(first_treated), slice(first_treated, None))
    ]
    one_sided = {}
    for term in terms:
        controls, treated = (term.totals(of_arm, its_counts) for of_arm, its_counts in by_arm)
        alone = ((treated == 0) & (controls >= enough.control)) | ((controls == 0) & (treated >= enough.treated))
        if alone.any():
            one_sided[term] = alone.astype(float)
    return Support(one_sided, predict(one_sided, values) < 0.5)


def _places_to_try(regressions: Regressions, covariates: Sequence[Variable], bins: Values) -> Iterator[Term]:
    """Every level, bin and side of a rule, and each number's tails beyond the range that both arms share."""
    categories = [variable for variable in (*covariates, *regressions.derived) if not variable.ordered]
    yield from (Term((Levels(variable),)) for variable in (*categories, *bins))
    for term in regressions.design.columns:
        is_smooth = LINEAR_PREDICTOR in term.variables or any(isinstance(factor, Spline) for factor in term.factors)
        if not (term.is_main or term.treated_only or is_smooth):
            yield term
    for number in covariates:
        if number.ordered:
            yield from _tails(number, regressions.values[number], regressions.arm)


def _tails(number: Variable, sampled: Floats, arm: Floats) -> Iterator[Term]:
    arms = [sampled[(arm == which) & ~np.isnan(sampled)] for which in (0, 1)]
    if not all(map(len, arms)):
        return
    low, high = max(part.min() for part in arms), min(part.max() for part in arms)
    below, above = sampled[sampled < low], sampled[sampled > high]
    if len(above) >= _LEAST_IN_A_TAIL:
        yield Term((Step(number, float(above.min())),))
    # A missing value is on a step's lower side, so the lower tail needs a spline to tell them apart.
    if len(below) >= _LEAST_IN_A_TAIL:
        yield Term((Spline(number, np.array([below.max(), low]), True),))


def overlap_range(regressions: Regressions, log_odds: Floats, two_sided: NDArray[np.bool_]) -> tuple[float, float]:
    """The log odds of treatment beyond which one arm has run out."""
    is_treated = regressions.arm == 1
    lowest = float(log_odds[two_sided & is_treated].min(initial=_BEYOND_ANY_LOG_ODDS)) - _REACH
    highest = float(log_odds[two_sided & ~is_treated].max(initial=-_BEYOND_ANY_LOG_ODDS)) + _REACH
    if clusters := regressions.clusters:
        # By chance, a few clusters often lie well beyond the other arm's last.
        if clusters.row_shares @ (log_odds < lowest) < _LEAST_ALONE:
            lowest = min(lowest, float(log_odds.min()) - _REACH)
        if clusters.row_shares @ (log_odds > highest) < _LEAST_ALONE:
            highest = max(highest, float(log_odds.max()) + _REACH)
    return lowest, highest


def binned_as_categories(variables: Iterable[Variable]) -> list[Variable]:
    return [as_category(variable.covariate) for variable in variables if variable.ordered and variable.covariate]


def instruments(regressions: Regressions, support: Support, stands_for: ByArm[float]) -> set[Variable]:
    """If the arms hardly overlap: the covariates that predict the treatment and show no tie to the outcome."""
    if not _hardly_overlap(regressions, support, stands_for):
        return set()
    design, outcome, arm = regressions.design, regressions.outcome, regressions.arm
    kept = {name for term in support.one_sided for name in term.covariates}
    for term in design.columns:
        if not term.is_main and regressions.variance_of(outcome, term) * design.rows > _CLEAR_PRODUCT * outcome.noise:
            kept |= term.covariates
    inverse, slope, found = outcome.curvature.inverse(), _slope_of_the_link(regressions), set[Variable]()
    everyone, among_treated = design.totals(np.ones(len(arm))), design.totals(arm)
    for term in regressions.mains:
        if not term.covariates or term in design.wide or term.covariates & kept:
            continue
        at, block = design.columns[term], outcome.curvature.blocks[term]
        coefficients = outcome.coefficients[at] + slope * regressions.linear_predictor.get(term, 0.0)
        wald = coefficients @ np.linalg.solve(inverse[block, block], coefficients) / outcome.noise
        is_idle = wald < chdtri(term.size - 1, _IDLE_LEVEL / len(regressions.mains))
        # Among very many such covariates each has a slight part in the fit, so it is also judged by itself.
        surplus = among_treated[at] - arm.mean() * everyone[at]
        explained_alone = np.sum(surplus**2 / np.maximum(everyone[at], 1)) / arm.var() / len(arm)
        in_log_odds = max(regressions.variance_of(regressions.treatment, term), explained_alone / TREATMENT_VARIANCE)
        if is_idle and in_log_odds > _LEAST_INSTRUMENT_VARIANCE:
            found |= term.variables
    return found


def _hardly_overlap(regressions: Regressions, support: Support, stands_for: ByArm[float]) -> bool:
    arm = regressions.arm
    # Where nearly everyone is treated, high odds are no sign of poor overlap.
    usual = max(math.log(stands_for.treated * arm.sum() / (stands_for.control * np.sum(1 - arm))), 0)
    of_treated = regressions.treatment.eta[support.two_sided & (arm == 1)] + sampling_shift(stands_for) - usual
    return bool(len(of_treated) and np.median(of_treated) >= math.log(_HOPELESS_ODDS))


def _slope_of_the_link(regressions: Regressions) -> float:
    """A covariate reaches the outcome through the linear predictor too, which its own term may only be undoing."""
    fitted, values = regressions.design.split(regressions.outcome.coefficients), regressions.values
    curved = {term: coefficients for term, coefficients in fitted.items() if LINEAR_PREDICTOR in term.variables}
    if not curved:
        return 0.0
    step = _SMALL_STEP * float(values[LINEAR_PREDICTOR].std()) or 1.0
    above, below = (
        predict(curved, values | {LINEAR_PREDICTOR: values[LINEAR_PREDICTOR] + shift}) for shift in (step, -step)
    )
    return float(np.mean(above - below)) / (2 * step)
