"""Validation errors from matched pairs (Gao, Hastie and Tibshirani, 2021).

    error of a model = mean over pairs of (treated outcome − control outcome − predicted effect)²

The intervals for differences between models, which are clustered by both units of a pair, are our own.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from flame_db.assessment.flow import Edges
from flame_db.common.arrays import Floats, Ints
from flame_db.decisions.uplift import uplift_of
from flame_db.errors import InputError
from flame_db.estimation.intervals import Estimate
from flame_db.record.decisions import UpliftCurve
from flame_db.record.effects import Contrast


class ModelScore(NamedTuple):
    error: float
    behind_the_best: Contrast
    uplift: UpliftCurve


def check_outcome(y: Floats, family: str) -> None:
    if family == "binary" and not np.isin(y, (0, 1)).all():
        raise InputError("--family binary needs an outcome of 0 and 1. Use gaussian or count.")
    if family == "count" and not ((y >= 0) & (y == np.round(y))).all():
        raise InputError("--family count needs an outcome of whole numbers from 0 up. Use gaussian.")


def pair_losses(treated: Floats, control: Floats, effect: Floats, family: str) -> Floats:
    """Squared error, or minus the log-likelihood of a pair's outcomes given their sum, less a constant.

    Given the sum, the treated unit's count is binomial with log-odds `effect`, whatever the baseline.
    For binary outcomes only a pair that disagrees tells anything.
    """
    if family == "gaussian":
        return (treated - control - effect) ** 2
    informative = 1 if family == "count" else treated != control
    return np.asarray(informative * (treated * np.logaddexp(0, -effect) + control * np.logaddexp(0, effect)))


def mean_over_pairs(values: Floats, pairs: Edges) -> Estimate:
    """Pairs that share a unit are dependent, so the variance is clustered on both of a pair's units."""

    def clustered(units: Ints) -> float:
        return float(np.sum(np.bincount(units, centred) ** 2))

    centred, fewest = values - values.mean(), min(len(np.unique(units)) for units in (pairs.treated, pairs.control))
    by_treated, by_control = clustered(pairs.treated), clustered(pairs.control)
    # Two-way clustering can fall below either one-way variance by chance.
    total = max(by_treated + by_control - float(centred @ centred), by_treated, by_control)
    variance = total / len(values) ** 2 * fewest / (fewest - 1) if fewest > 1 else None
    return Estimate(float(values.mean()), variance, max(fewest - 1, 1))


def rank_models(y: Floats, predictions: Mapping[str, Floats], pairs: Edges, family: str) -> dict[str, ModelScore]:
    """The best comes first."""
    losses = {
        name: pair_losses(y[pairs.treated], y[pairs.control], predicted[pairs.treated], family)
        for name, predicted in predictions.items()
    }
    ranking = sorted(losses, key=lambda name: (losses[name].mean(), name))
    gaps = y[pairs.treated] - y[pairs.control]

    def weighted_sum(values: Floats) -> Estimate:
        return mean_over_pairs(values * (gaps - gaps.mean()), pairs)

    scores = {}
    for name in ranking:
        behind = mean_over_pairs(losses[name] - losses[ranking[0]], pairs)
        low, high = behind.interval or (None, None)
        scores[name] = ModelScore(
            error=float(losses[name].mean()),
            behind_the_best=Contrast(estimate=behind.value, std_error=behind.std_error, ci_low=low, ci_high=high),
            uplift=uplift_of(predictions[name][pairs.treated], np.ones(len(gaps)), weighted_sum).as_curve(),
        )
    return scores
