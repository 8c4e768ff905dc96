"""How much the outcome model's own error adds to the variance, as a factor on each arm's residuals.

The fit shrinks its own rows' residuals. And where the weights leave a term out of balance, the noise in that term's
coefficient reaches the estimate, as if each sampled outcome had a little more or less weight.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flame_db.estimation.models.learning import Models
from flame_db.estimation.models.variables import ARM
from flame_db.estimation.weights.calibration import Arm
from flame_db.planner.columns import Floats, Ints

# By estimand, for the controls and the treated.
Widening = dict[str, tuple[float, float]]
# The rows of greatest weight get their own leverage, and the rest the mean.
_EXACT_LEVERAGES = 4000
_LEAST_KEPT = 0.02


@dataclass(frozen=True)
class Balancing:
    """What the estimates need, besides the unit table, where that has balanced weights. By estimand."""

    widening: Widening
    bias: dict[str, float]


def widening(
    models: Models, arms: Sequence[Arm], lent: Sequence[Floats], units: Sequence[Ints], residuals: Sequence[Floats]
) -> Widening:
    """`lent`, `units` and `residuals` belong to the matched samples, which hold every matched unit of the models'."""
    selection, design = models.selection, models.selection.design
    sizes = [float(arm.target.sum() * arm.stands_for) for arm in arms]
    # For the ATT and then the ATC: each arm's signed weights, and the weights that the model adds.
    signed, implied = [], []
    for lender in (0, 1):
        own = [(2 * arm - 1) * (lent[arm] if arm == lender else arms[arm].target) for arm in (0, 1)]
        imbalance = sum(
            design.totals_elsewhere(arm.values | {ARM: np.full(len(weights), float(lender))}, weights * arm.stands_for)
            for arm, weights in zip(arms, own, strict=True)
        )
        signed.append(own)
        implied.append(-design.times(selection.outcome.curvature.solve(np.asarray(imbalance), 1e-4)))
    known = np.concatenate(units)
    order = np.argsort(known)
    place = order[np.searchsorted(known, models.sample.unit, sorter=order).clip(max=len(known) - 1)]
    is_matched = known[place] == models.sample.unit
    heaviest = sum(
        np.abs(np.concatenate(own))[place] * is_matched / (size or 1)
        for own, size in zip(signed, sizes[::-1], strict=True)
    )
    squares = (models.residual * models.scale) ** 2
    noise = squares / _kept_by_the_fit(models, np.asarray(heaviest))
    # Beyond the sample, the terms are out of balance by chance.
    by_chance = len(design.gram) / design.rows
    found = {}
    for estimand, parts in (("att", [0]), ("ate", [0, 1]), ("atc", [1])):
        weights = [np.sum([signed[part][arm] for part in parts], axis=0) for arm in (0, 1)]
        plain = np.concatenate(weights)[place] * is_matched
        added = (plain + np.sum([implied[part] for part in parts], axis=0)) ** 2 * noise - plain**2 * squares
        factors = []
        for arm in (0, 1):
            base = arms[arm].stands_for * (weights[arm] ** 2 @ residuals[arm] ** 2)
            extra = added[selection.arm == arm].sum() / base if base > 0 else 0.0
            factors.append(float(np.sqrt(max(1 + extra + by_chance * (arms[arm].stands_for - 1), 0.0))))
        found[estimand] = factors[0], factors[1]
    return found


def _kept_by_the_fit(models: Models, weight: Floats) -> Floats:
    """The share of each row's noise that is left in its squared residual."""
    design, curvature = models.selection.design, models.selection.outcome.curvature
    inverse = np.zeros_like(design.gram)
    own = curvature.dense - design.first_dense
    inverse[np.ix_(own, own)] = curvature.inverse()
    leverage = np.full(design.rows, np.sum(inverse * design.gram) / design.rows)
    heaviest = np.argsort(-weight.round(12), kind="stable")[:_EXACT_LEVERAGES]
    rows = design.dense_rows(heaviest)
    leverage[heaviest] = np.sum(rows @ inverse * rows, axis=1)
    kept = np.maximum(1 - leverage, _LEAST_KEPT)
    for term in design.wide:
        count = term.matrix(design.values) @ curvature.counts[design.columns[term]]
        share = 1 / (count + curvature.penalties[term])
        kept *= 1 - 2 * share + count * share**2
    return kept
