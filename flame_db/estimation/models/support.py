"""Where one arm is all but absent, so that the other has nobody to be compared with."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from scipy.special import chdtri, expit

from flame_db.estimation.models.selection import Selection
from flame_db.estimation.models.terms import Coefficients, Curve, Levels, Step, Term
from flame_db.estimation.models.variables import INDEX, Values, Variable, as_category
from flame_db.planner.columns import Floats

# How far, in log odds, a unit's propensity may lie beyond the other arm's last.
REACH = 0.5
_FALSE_ALARM = 1e-4
_LEAST_ALONE = 10
# Below this share of the smaller arm, the effective size of the weighted controls leaves no useful comparison.
_LEAST_OVERLAP = 0.03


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
        own = values[variable]
        arms = [own[(arm == which) & ~np.isnan(own)] for which in (0, 1)]
        if all(map(len, arms)):
            low, high = max(part.min() for part in arms), min(part.max() for part in arms)
            above = own[own > high]
            terms += [Term((Step(variable, float(above.min())),))] if len(above) else []
            # A gap is on a step's lower side, so the lower tail needs a curve to tell them apart.
            if (own < low).any():
                terms.append(Term((Curve(variable, np.array([own[own < low].max(), low]), True),)))
    surprise = math.log(sum(term.size for term in terms) / _FALSE_ALARM + 1)
    enough = [max(_LEAST_ALONE, surprise / -math.log(share)) for share in (1 - arm.mean(), arm.mean())]
    found = {}
    for term in terms:
        matrix = term.matrix(values)
        controls, treated = matrix.T @ (1 - arm), matrix.T @ arm
        alone = ((treated == 0) & (controls >= enough[0])) | ((controls == 0) & (treated >= enough[1]))
        if alone.any():
            found[term] = alone.astype(float)
    return found


def binned_as_categories(variables: Iterable[Variable]) -> list[Variable]:
    return [as_category(variable.covariate) for variable in variables if variable.ordered and variable.covariate]


def _overlap(selection: Selection, rows: Floats) -> float:
    """The harmonic mean, over the treated, of the controls available to each: 1 where the arms are alike."""
    arm = selection.arm
    chance = expit(selection.treatment.eta - math.log(arm.mean() / (1 - arm.mean())))[rows & (arm == 1)]
    return float(1 / np.mean(chance / (1 - chance + 1e-12))) if len(chance) else 1.0


def instruments(selection: Selection, one_sided: Coefficients, rows: Floats) -> set[Variable]:
    """If the arms hardly overlap among `rows`: the covariates that part them and show no tie to the outcome."""
    if _overlap(selection, rows) >= _LEAST_OVERLAP:
        return set()
    outcome, found = selection.outcome, set()
    inverse, kept = outcome.curvature.inverse(), {name for term in one_sided for name in term.covariates}
    for term in selection.design.columns:
        if not term.is_main and selection.spread(outcome, term) * selection.design.rows > 20 * outcome.noise:
            kept |= term.covariates
    for term in selection.mains:
        if term not in selection.design.wide and not term.covariates & kept:
            block, own = outcome.curvature.blocks[term], outcome.coefficients[selection.design.columns[term]]
            score = own @ np.linalg.solve(inverse[block, block], own) / outcome.noise
            is_idle = score < chdtri(term.size - 1, 0.01 / len(selection.mains))
            if is_idle and selection.spread(selection.treatment, term) > 0.05:
                found |= term.variables
    return found
