"""Variance inflation: how much the outcome model's own error adds, as a factor on each arm's residuals.

A sandwich variance, Σ weight² × residual², takes the model as known. But a fit shrinks its own rows' residuals; and
where the weights leave a term out of balance, the noise in that term's coefficient reaches the estimate. So

    factor² = Σ (weight + implied weight)² × residual² / (1 − leverage)  ÷  Σ weight² × residual²

where `scores/sampling_error.py` gives the implied weights and the leverages.

The factor also allows for heavy tails under heavy weights. A variance that rests on a few units is too small whenever
none of them drew a large outcome, and the estimate is then off as well. So it is raised toward what units with the
same prediction show. That part is our own heuristic.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats
from flame_db.common.binning import quantile_bins
from flame_db.estimation.roles import COMPARISON, ESTIMANDS, arms_with
from flame_db.estimation.weighted_sample import MatchedSample
from flame_db.scores.contract import Models

# The factors, by estimand.
Inflation = dict[str, ByArm[float]]
# A variance with fewer degrees of freedom than this is raised, the more the fewer it has.
_STEADY_FREEDOM = 20
# The noise of like units is measured in bins of the prediction. A fourth moment needs some hundreds of units.
_MOST_NOISE_BINS = 10
_UNITS_PER_NOISE_BIN = 200
# Equal predictions must share a bin on every engine.
_DIGITS_OF_PREDICTIONS = 6


@dataclass(frozen=True)
class Balancing:
    """What the estimates need to know of an outcome's model. It is kept in the manifest."""

    inflation: Inflation
    # By estimand. It is empty where the groups are exact, and so leave no bias.
    bias: dict[str, float]


def variance_inflation(models: Models, matched: MatchedSample) -> Inflation:
    """The sample must hold every matched unit of the models' own. A unit that lacks the outcome has no weight in it."""
    error, training, is_treated = models.sampling_error, models.training, matched.arm == 1
    by_unit = np.argsort(training.sample.unit)
    nearest = by_unit[np.searchsorted(training.sample.unit[by_unit], matched.sample.unit).clip(max=len(by_unit) - 1)]
    is_fitted = training.sample.unit[nearest] == matched.sample.unit
    others = matched.take(np.flatnonzero(~is_fitted))
    other_values = error.values_of(others.sample)

    def on_model_rows(amounts: Floats) -> Floats:
        """An unmatched row has none."""
        return np.bincount(nearest[is_fitted], amounts[is_fitted], len(by_unit)).astype(float)

    # Both lists go by the comparison arm: first the ATT, and then the ATC.
    signed = [np.where(is_treated, weights, -weights) for weights in (matched.att, matched.atc)]
    implied, importance = [], np.zeros(len(by_unit))
    for comparison_arm, weights in enumerate(signed):
        in_table = weights * matched.stands_for
        elsewhere = (other_values, in_table[~is_fitted])
        implied.append(error.implied_weights(on_model_rows(in_table), elsewhere, comparison_arm))
        importance += np.abs(on_model_rows(weights)) / (abs(in_table[matched.arm != comparison_arm].sum()) or 1)
    squares = error.residual**2
    noise, cluster_noise_kept = squares / error.noise_kept(importance), error.cluster_noise_kept
    predicted = np.where(is_treated, matched.mu1, matched.mu0)
    residual, found = matched.sample.y - predicted, {}
    for estimand in ESTIMANDS:
        comparison_arms = arms_with(COMPARISON, estimand)
        weights, through_the_fit = (
            np.sum([each[arm] for arm in comparison_arms], axis=0) for each in (signed, implied)
        )
        plain = on_model_rows(weights)
        added = (plain + through_the_fit) ** 2 * noise - plain**2 * squares
        factors = []
        for arm in (0, 1):
            rows = matched.arm == arm
            base = (matched.stands_for * weights**2 * residual**2)[rows].sum()
            extra = added[training.arm == arm].sum() / base if base > 0 else 0.0
            # Only a sample that is the whole arm can tell what its tails lack.
            if (matched.stands_for[rows] <= 1).all():
                extra += _unseen_tails(predicted[rows], residual[rows], weights[rows])
            factors.append(float(np.sqrt(max(1 + extra, 0.0) / cluster_noise_kept)))
        found[estimand] = ByArm(*factors)
    return found


def _unseen_tails(predicted: Floats, residual: Floats, weights: Floats) -> float:
    """The share to add to one arm's Σ weight² × residual²."""
    squares = residual**2
    seen = float(weights**2 @ squares)
    if seen <= 0 or residual.std() == 0:
        return 0.0
    count = int(np.clip(len(squares) // _UNITS_PER_NOISE_BIN, 1, _MOST_NOISE_BINS))
    predicted = (predicted / (predicted.std() + residual.std())).round(_DIGITS_OF_PREDICTIONS)
    _, bins = np.unique(quantile_bins(predicted, count), return_inverse=True)
    noise, fourths = ((np.bincount(bins, powers) / np.bincount(bins))[bins] for powers in (squares, squares**2))
    expected, its_variance = float(weights**2 @ noise), float(weights**4 @ (fourths - noise**2))
    if its_variance <= 0:
        return 0.0
    # Satterthwaite's, for a sum of squares with these tails.
    freedom = 2 * expected**2 / its_variance
    return max(1 - freedom / _STEADY_FREEDOM, 0.0) * max(expected / seen - 1, 0.0)
