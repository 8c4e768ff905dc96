"""How much bias the models may have left. Bias is what both the outcome model and the weights missed."""

from __future__ import annotations

import numpy as np

from flame_db.estimation.models.learning import Models
from flame_db.planner.columns import Floats

_MOST_LOG_ODDS = 4.0
_LEAST_SIGNIFICANCE = 3.0


def likely_bias(models: Models) -> dict[str, float]:
    """For the ATT and the ATC, with its sign, in the outcome's units."""
    biases = _beyond_the_trees(models) + _in_faint_products(models)
    return dict(zip(("att", "atc"), (biases * models.scale).tolist(), strict=True))


def _signed_weights(models: Models, lender: int) -> Floats:
    """Plain weights by the odds: those of the treated add up to 1, and those of the controls to −1."""
    arm, log_odds = models.selection.arm, models.selection.treatment.eta
    weight = models.two_sided * np.where(
        arm == lender, np.exp(np.minimum((1 - 2 * lender) * log_odds, _MOST_LOG_ODDS)), 1
    )
    totals = np.bincount(arm.astype(int), weight)
    return np.asarray((2 * arm - 1) * weight / np.where(totals > 0, totals, 1)[arm.astype(int)])


def _in_faint_products(models: Models) -> Floats:
    """Products that are each too faint to be admitted can add up, if they sway both treatment and outcome.

    So the residuals are summed against the part of the weights that all the screen's products together explain.
    """
    screen, residual, found = models.selection.screen, models.residual, np.zeros(2)
    if screen is None or residual.std() <= 1e-4:
        return found
    for lender in (0, 1):
        weights = _signed_weights(models, lender)
        rows, explained = screen.explain(weights)
        parts = explained * residual[rows]
        if parts.sum() ** 2 > _LEAST_SIGNIFICANCE**2 * (parts @ parts):
            found[lender] = parts.sum() * len(residual) / len(rows)
    return found


def _beyond_the_trees(models: Models) -> Floats:
    """A table that needs trees has a shape that more rows go on resolving.

    What the trees have yet to explain is taken to confound as much, for its size, as what they did explain.
    """
    found = np.zeros(2)
    for lender in (0, 1):
        weights = _signed_weights(models, lender)
        # The effect's trees play no part in the outcome without treatment.
        for trees, predicted in list(zip(models.trees, models.boosted, strict=True))[: 1 + lender]:
            if trees and weights.any():
                centred = predicted - np.average(predicted, weights=np.abs(weights))
                corrected, by_chance = float(weights @ centred), float(weights**2 @ centred**2)
                found[lender] += np.sign(corrected) * np.sqrt(max(corrected**2 - by_chance, 0)) * trees.unresolved
    return found
