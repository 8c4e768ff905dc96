"""Overlap, or common support: finds where one arm is all but absent, so that the other has nobody to be compared with.

If an arm is the share p of the sample, then n units all belong to it by chance with probability pⁿ. A level or tail
lacks overlap where that is too small, allowing for the number of places tried. The limits are our own heuristics.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from flame_db.estimation.models.selection import Selection
from flame_db.estimation.models.terms import Coefficients, Curve, Levels, Step, Term, predict
from flame_db.estimation.models.variables import INDEX, Values, Variable, as_category
from flame_db.planner.columns import Floats

# How far, in log odds, a unit's propensity may lie beyond the other arm's last.
_REACH = 0.5
_FALSE_ALARM = 1e-4
# The fewest units that make a level one-sided, and a tail, whose nearer units have close neighbours.
_LEAST_ALONE, _LEAST_IN_A_TAIL = 10, 25
# The arms hardly overlap if half of the treated have odds of treatment above this.
_HOPELESS_ODDS = 50


def one_sided_places(selection: Selection, variables: Iterable[Variable], codes: Values) -> Coefficients:
    """1 at each level, tail or side of a rule that holds too many of one arm for the other's absence to be chance.

    `codes` has each binned covariate as a category.
    """
    arm, values = selection.arm, selection.values | codes
    terms = [Term((Levels(v),)) for v in variables if not v.ordered] + [Term((Levels(v),)) for v in codes]
    terms += [
        term
        for term in selection.design.columns
        if not (term.is_main or term.treated_only or INDEX in term.variables)
        and not any(isinstance(factor, Curve) for factor in term.factors)
    ]
    for variable in (variable for variable in variables if variable.ordered):
        sampled = values[variable]
        arms = [sampled[(arm == which) & ~np.isnan(sampled)] for which in (0, 1)]
        if all(map(len, arms)):
            low, high = max(part.min() for part in arms), min(part.max() for part in arms)
            above = sampled[sampled > high]
            terms += [Term((Step(variable, float(above.min())),))] if len(above) >= _LEAST_IN_A_TAIL else []
            # A gap is on a step's lower side, so the lower tail needs a curve to tell them apart.
            if np.sum(sampled < low) >= _LEAST_IN_A_TAIL:
                terms.append(Term((Curve(variable, np.array([sampled[sampled < low].max(), low]), True),)))
    surprise = math.log(sum(term.size for term in terms) / _FALSE_ALARM + 1)
    enough = [max(_LEAST_ALONE, surprise / -math.log(share)) for share in (1 - arm.mean(), arm.mean())]
    # Where whole clusters are treated, it takes that many clusters.
    shares, found = selection.clusters.row_shares if selection.clusters else np.ones(len(arm)), {}
    # The sample has the controls first.
    arm_rows = slice(int(np.sum(arm == 0))), slice(int(np.sum(arm == 0)), None)
    by_arm = [({variable: column[rows] for variable, column in values.items()}, shares[rows]) for rows in arm_rows]
    for term in terms:
        controls, treated = (term.totals(of_arm, counts) for of_arm, counts in by_arm)
        alone = ((treated == 0) & (controls >= enough[0])) | ((controls == 0) & (treated >= enough[1]))
        if alone.any():
            found[term] = alone.astype(float)
    return found


def overlap_range(selection: Selection, log_odds: Floats, two_sided: NDArray[np.bool_]) -> tuple[float, float]:
    """The log odds of treatment beyond which one arm has run out."""
    is_treated = selection.arm == 1
    lowest = float(log_odds[two_sided & is_treated].min(initial=1e3)) - _REACH
    highest = float(log_odds[two_sided & ~is_treated].max(initial=-1e3)) + _REACH
    if clusters := selection.clusters:
        # By chance, a few clusters often lie well beyond the other arm's last.
        if clusters.row_shares @ (log_odds < lowest) < _LEAST_ALONE:
            lowest = min(lowest, float(log_odds.min()) - _REACH)
        if clusters.row_shares @ (log_odds > highest) < _LEAST_ALONE:
            highest = max(highest, float(log_odds.max()) + _REACH)
    return lowest, highest


def binned_as_categories(variables: Iterable[Variable]) -> list[Variable]:
    return [as_category(variable.covariate) for variable in variables if variable.ordered and variable.covariate]


def instruments(selection: Selection, one_sided: Coefficients, treated_log_odds: Floats) -> set[Variable]:
    """If the arms hardly overlap: the covariates that part them and show no tie to the outcome."""
    if not len(treated_log_odds) or np.median(treated_log_odds) < math.log(_HOPELESS_ODDS):
        return set()
    outcome, found = selection.outcome, set[Variable]()
    inverse, kept = outcome.curvature.inverse(), {name for term in one_sided for name in term.covariates}
    for term in selection.design.columns:
        if not term.is_main and selection.spread(outcome, term) * selection.design.rows > 20 * outcome.noise:
            kept |= term.covariates
    share, slope = selection.arm.mean(), _slope_on_the_index(selection)
    everyone, among_treated = (selection.design.totals(rows) for rows in (np.ones(len(selection.arm)), selection.arm))
    for term in selection.mains:
        if term.covariates and term not in selection.design.wide and not term.covariates & kept:
            at, block = selection.design.columns[term], outcome.curvature.blocks[term]
            coefficients = outcome.coefficients[at] + slope * selection.index.get(term, 0.0)
            score = coefficients @ np.linalg.solve(inverse[block, block], coefficients) / outcome.noise
            is_idle = score < chdtri(term.size - 1, 0.01 / len(selection.mains))
            # Among very many such covariates, each has a slight part in the fit.
            surplus = among_treated[at] - share * everyone[at]
            apart = np.sum(surplus**2 / np.maximum(everyone[at], 1)) / selection.arm.var() / len(selection.arm)
            if is_idle and max(selection.spread(selection.treatment, term), 4 * apart) > 0.05:
                found |= term.variables
    return found


def _slope_on_the_index(selection: Selection) -> float:
    """A covariate reaches the outcome through the index too, which its own term may only be undoing."""
    fitted, values = selection.design.split(selection.outcome.coefficients), selection.values
    curved = {term: coefficients for term, coefficients in fitted.items() if INDEX in term.variables}
    if not curved:
        return 0.0
    step = 1e-4 * float(values[INDEX].std()) or 1.0
    above, below = (predict(curved, values | {INDEX: values[INDEX] + shift}) for shift in (step, -step))
    return float(np.mean(above - below)) / (2 * step)
