"""How much bias the models may have left, judged by how far the estimate moved as they grew finer.

Where an error halves when the rows are multiplied by four, what is left of it equals that last move.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flame_db.estimation.models.fitting import Fit
from flame_db.estimation.models.learning import Models
from flame_db.estimation.models.trees import regrown_on_a_quarter
from flame_db.planner.columns import Floats

# A term with less evidence would not have been admitted on a quarter of the rows.
_EVIDENCE_ON_A_QUARTER = 4
_MOST_LOG_ODDS = 5.0


def likely_bias(models: Models) -> dict[str, float]:
    """For the ATT and the ATC, with its sign, in the outcome's units. A move within chance counts as none."""
    selection, design = models.selection, models.selection.design
    marginal = {term for term in selection.admitted if term.evidence < _EVIDENCE_ON_A_QUARTER}
    if not (marginal or any(models.trees)):
        return {"att": 0.0, "atc": 0.0}
    arm, boosted = selection.arm, _coarser_trees(models)
    outcome, treatment = (
        replace(fit, penalties={term: own for term, own in fit.penalties.items() if term not in marginal})
        for fit in (selection.outcome, selection.treatment)
    )
    outcome.solve(design.totals(selection.y - boosted[0] - arm * boosted[1]), 1e-9)
    treatment.solve(design.totals(arm), 0.03)
    fine, coarse = _predictions(models, selection.outcome, models.boosted), _predictions(models, outcome, boosted)
    found = {}
    for estimand, lender in (("att", 0), ("atc", 1)):
        change = fine[lender] - coarse[lender]
        odds = np.exp(np.minimum((1 - 2 * lender) * treatment.eta, _MOST_LOG_ODDS))
        shares = [(arm != lender) * models.two_sided * 1.0, (arm == lender) * models.two_sided * odds]
        target, lent = (share / (share.sum() or 1.0) for share in shares)
        move = (target - lent) @ change
        chance = (target - lent) ** 2 @ (change - target @ change) ** 2
        found[estimand] = float((1 - 2 * lender) * np.sign(move) * np.sqrt(max(move**2 - 4 * chance, 0)) * models.scale)
    return found


def _coarser_trees(models: Models) -> Floats:
    selection, fold, boosted = models.selection, models.sample.fold, np.zeros_like(models.boosted)
    for which, trees in enumerate(models.trees):
        if trees:
            rows = np.flatnonzero(selection.arm >= which)
            values = {variable: own[rows] for variable, own in selection.values.items()}
            coarse = regrown_on_a_quarter(trees, values, models.grown_on[which], fold[rows], models.seed)
            boosted[which] = coarse.predict(selection.values, fold)
    return boosted


def _predictions(models: Models, fit: Fit, boosted: Floats) -> Floats:
    """Without treatment and with it, for the sampled rows."""
    selection = models.selection
    without = selection.design.times(selection.without_effect(fit.coefficients)) + boosted[0]
    return np.array([without, without + selection.effects(fit.coefficients) + boosted[1]])
