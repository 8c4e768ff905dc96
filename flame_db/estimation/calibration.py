"""Calibrates weights for attrition on the whole table, as a survey's are by regression.

The chance of having an outcome is learned from a sample, and its error does not shrink as the table grows. So in each
arm the weights are multiplied by a line in two predictions, the outcome without treatment and what the treatment adds:

    factor = (all the units' weight ÷ that of those who have the outcome) × (1 + slopes · (predictions − their means))

The slopes give those who have the outcome the same mean predictions as all the units have. The limits are our own.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.engines.base import Engine
from flame_db.estimation.totals import sums_by_arm
from flame_db.matching.cells import Cells

# With fewer of an arm that have the outcome, the slopes would be mostly noise.
_FEWEST_UNITS = 100
# So that no weight is negative, and a few cannot take over.
_FACTORS = (0.2, 5.0)
# A prediction whose variance is a smaller share of its square is constant.
_ROUNDING = 1e-10
# Predictions this near to collinear count as one.
_COLLINEAR = 1e-6


class Attrition(NamedTuple):
    """SQL for an outcome, which is NULL where a unit lacks it, for its two predictions, and for its weight so far."""

    outcome: str
    untreated: str
    lift: str
    weight: str

    def amounts(self, sampling_weight: str) -> list[str]:
        """The units that have the outcome, everyone's totals, and the weighted products among those that have it."""
        terms, has_outcome = ("1", self.untreated, self.lift), f"CASE WHEN {self.outcome} IS NOT NULL THEN 1 END"
        weight = f"{has_outcome} * {sampling_weight} * {self.weight}"
        totals = (f"{sampling_weight} * {term}" for term in terms)
        return [has_outcome, *totals, *(f"{weight} * {one} * {other}" for one, other in product(terms, repeat=2))]


def calibrated_weights(units: Cells, outcomes: Sequence[Attrition]) -> list[str]:
    """SQL for each outcome's, from one scan of the units that they are to stand for."""
    engine, weights = units.engine, []
    amounts = [outcome.amounts(units.layout.weight_sql(engine)) for outcome in outcomes]
    sums = sums_by_arm(units, chain(*amounts))
    for outcome, own in zip(outcomes, amounts, strict=True):
        control, treated = (_factor(engine, outcome, of_arm) for of_arm in np.array([sums[each] for each in own]).T)
        weights.append(f"({outcome.weight} * CASE WHEN arm = 1 THEN {treated} ELSE {control} END)")
    return weights


def _factor(engine: Engine, outcome: Attrition, sums: Floats) -> str:
    having, totals, products = sums[0], sums[1:4], sums[4:].reshape(3, 3)
    if having < _FEWEST_UNITS:
        return engine.literal(1.0)
    moments = products / products[0, 0]
    means, squares = moments[0, 1:], moments.diagonal()[1:]
    covariance = moments[1:, 1:] - np.outer(means, means)
    varies = covariance.diagonal() > _ROUNDING * squares
    scale = np.where(varies, 1 / np.sqrt(np.where(varies, covariance.diagonal(), 1)), 0)
    both = np.outer(scale, scale)
    slopes = np.linalg.pinv(covariance * both, _COLLINEAR, hermitian=True) * both @ (totals[1:] / totals[0] - means)
    line = totals[0] / products[0, 0] * np.array([1 - slopes @ means, *slopes])
    level, on_untreated, on_lift, least, most = (engine.literal(float(value)) for value in (*line, *_FACTORS))
    factor = f"{level} + {on_untreated} * {outcome.untreated} + {on_lift} * {outcome.lift}"
    return f"least(greatest({factor}, {least}), {most})"
