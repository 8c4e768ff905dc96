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

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flame_db.common.arms import ByArm, Counts
from flame_db.common.arrays import Floats, Ints
from flame_db.common.binning import quantile_bins
from flame_db.engines.base import Engine, Table
from flame_db.estimation.totals import ESTIMANDS
from flame_db.matching.layout import Layout
from flame_db.matching.sample import fitting_rows, read_columns, sample_from
from flame_db.scores.contract import Models
from flame_db.scores.variables import Values

# The factors, by estimand.
Inflation = dict[str, ByArm[float]]
# A variance with fewer degrees of freedom than this is raised, the more the fewer it has.
_STEADY_FREEDOM = 20
# The noise of like units is measured in bins of the prediction. A fourth moment needs some hundreds of units.
_MOST_NOISE_BINS, _UNITS_PER_NOISE_BIN = 10, 200
# Equal predictions must share a bin on every engine.
_DIGITS_OF_PREDICTIONS = 6
# By estimand, the arms that stand in for the other.
_COMPARISON_ARMS = {"att": [0], "ate": [0, 1], "atc": [1]}


@dataclass(frozen=True)
class Balancing:
    """What the estimates need, besides the unit table, where that has balanced weights. It is kept in the manifest."""

    inflation: Inflation
    # By estimand.
    bias: dict[str, float]


UNINFLATED = Balancing(dict.fromkeys(ESTIMANDS, ByArm(1.0, 1.0)), dict.fromkeys(ESTIMANDS, 0.0))


@dataclass(frozen=True)
class Weighted:
    """A sample of one arm's matched units, which holds every matched unit of the models' own."""

    # Each unit's row in the models' sample or −1, and the values of those that have none.
    model_row: Ints
    others: Values
    # Its weight in the arm's own estimand, and in the other arm's.
    target: Floats
    comparison: Floats
    predicted: Floats
    residual: Floats
    stands_for: float


def weighted_samples(engine: Engine, layout: Layout, units: Table, sizes: Counts, models: Models) -> ByArm[Weighted]:
    """Of each arm's matched units, with their stored weights."""
    more = ["balanced_att", "balanced_atc", "mu0", "mu1"]
    sampled = read_columns(engine, units, layout, sizes, fitting_rows(layout, sizes), "status = 'matched'", more)
    fitted_units = models.training.sample.unit
    by_unit = np.argsort(fitted_units)

    def weighted(arm: int, target: str, comparison: str) -> Weighted:
        columns = sampled[arm]
        nearest = by_unit[np.searchsorted(fitted_units[by_unit], columns["unit"]).clip(max=len(by_unit) - 1)]
        model_row = np.where(fitted_units[nearest] == columns["unit"], nearest, -1)
        others, predicted = sample_from(columns, layout, np.flatnonzero(model_row < 0)), columns[f"mu{arm}"]
        return Weighted(
            model_row=model_row,
            others=models.sampling_error.values_of(others, arm),
            target=columns[target],
            comparison=columns[comparison],
            predicted=predicted,
            residual=columns["outcome"] - predicted,
            stands_for=sizes[arm] / len(predicted),
        )

    return ByArm(weighted(0, "balanced_atc", "balanced_att"), weighted(1, "balanced_att", "balanced_atc"))


def variance_inflation(models: Models, arms: ByArm[Weighted]) -> Inflation:
    error, (controls, treated) = models.sampling_error, arms
    # Both of these go by the comparison arm: first the ATT, and then the ATC.
    signed = [ByArm(-controls.comparison, treated.target), ByArm(-controls.target, treated.comparison)]
    implied = [_implied_weights(models, arms, weights, arm) for arm, weights in enumerate(signed)]
    target_sizes = [float(arm.target.sum() * arm.stands_for) for arm in (treated, controls)]
    importance = sum(
        np.abs(_on_model_rows(models, arms, weights)) / (size or 1)
        for weights, size in zip(signed, target_sizes, strict=True)
    )
    squares = error.residual**2
    noise, cluster_noise_kept = squares / error.noise_kept(np.asarray(importance)), error.cluster_noise_kept
    found = {}
    for estimand, parts in _COMPARISON_ARMS.items():
        weights = [np.sum([signed[part][arm] for part in parts], axis=0) for arm in (0, 1)]
        plain = _on_model_rows(models, arms, weights)
        added = (plain + np.sum([implied[part] for part in parts], axis=0)) ** 2 * noise - plain**2 * squares
        factors = []
        for arm in (0, 1):
            base = arms[arm].stands_for * (weights[arm] ** 2 @ arms[arm].residual ** 2)
            extra = added[models.training.arm == arm].sum() / base if base > 0 else 0.0
            extra += _unseen_tails(arms[arm], weights[arm])
            factors.append(float(np.sqrt(max(1 + extra, 0.0) / cluster_noise_kept)))
        found[estimand] = ByArm(*factors)
    return found


def _on_model_rows(models: Models, arms: ByArm[Weighted], amounts: Sequence[Floats]) -> Floats:
    """An unmatched row has none."""
    placed = np.zeros(len(models.training.sample))
    for arm, by_unit in zip(arms, amounts, strict=True):
        is_known = arm.model_row >= 0
        placed[arm.model_row[is_known]] = by_unit[is_known]
    return placed


def _implied_weights(models: Models, arms: ByArm[Weighted], signed: ByArm[Floats], comparison_arm: int) -> Floats:
    amounts = [weights * arm.stands_for for arm, weights in zip(arms, signed, strict=True)]
    elsewhere = [
        (arm.others, by_unit[arm.model_row < 0])
        for arm, by_unit in zip(arms, amounts, strict=True)
        if (arm.model_row < 0).any()
    ]
    return models.sampling_error.implied_weights(_on_model_rows(models, arms, amounts), elsewhere, comparison_arm)


def _unseen_tails(arm: Weighted, weights: Floats) -> float:
    """The share to add to Σ weight² × residual². Only a sample that is the whole arm can tell."""
    squares = arm.residual**2
    seen = float(weights**2 @ squares)
    if arm.stands_for > 1 or seen <= 0 or arm.residual.std() == 0:
        return 0.0
    count = int(np.clip(len(squares) // _UNITS_PER_NOISE_BIN, 1, _MOST_NOISE_BINS))
    predicted = (arm.predicted / (arm.predicted.std() + arm.residual.std())).round(_DIGITS_OF_PREDICTIONS)
    _, bins = np.unique(quantile_bins(predicted, count), return_inverse=True)
    noise, fourths = ((np.bincount(bins, powers) / np.bincount(bins))[bins] for powers in (squares, squares**2))
    expected, its_variance = float(weights**2 @ noise), float(weights**4 @ (fourths - noise**2))
    if its_variance <= 0:
        return 0.0
    # Satterthwaite's, for a sum of squares with these tails.
    freedom = 2 * expected**2 / its_variance
    return max(1 - freedom / _STEADY_FREEDOM, 0.0) * max(expected / seen - 1, 0.0)
