"""An estimand's mean outcomes without treatment and with it, corrected by regression (Abadie and Imbens, 2011).

The target is the units that the estimand is about, and μₐ is the model's prediction of the outcome in arm a.

    adjusted mean of arm a = mean of μₐ over the target + weighted mean of (y − μₐ) over arm a
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.estimation.outcome_model import OutcomeModel
from flame_db.estimation.totals import WEIGHTS, Totals, over_targets


@dataclass(frozen=True)
class Means:
    """One estimand in one subgroup. Each array is indexed by the arm, and is of the centred outcome."""

    subgroup: int
    estimand: str
    target_weight: float
    arm_weight: Floats
    # The model's mean prediction for the target units, and its weighted mean residual in each arm.
    predicted: Floats
    residual: Floats
    # The weighted difference in the outcome, by the groups' weights and by those that the estimate uses.
    unadjusted: float
    weighted: float

    @classmethod
    def of(cls, totals: Totals, subgroup: int, estimand: str) -> Means | None:
        """By the balanced weights, if there are any."""
        at, grouped = totals.weights.index(totals.kinds[-1] + estimand), WEIGHTS.index(estimand)
        target, weight = (float(over_targets(totals.weight[subgroup], estimand)), totals.weight[subgroup, :, at])
        if not (target and weight.all() and totals.weight[subgroup, :, grouped].all()):
            return None
        y = totals.y[subgroup, :, at] / weight
        residual = y - np.diagonal(totals.predicted[subgroup, :, at]) / weight
        predicted = over_targets(totals.predicted[subgroup], estimand) / target
        unadjusted = float(np.diff(totals.y[subgroup, :, grouped] / totals.weight[subgroup, :, grouped])[0])
        return cls(subgroup, estimand, target, weight, predicted, residual, unadjusted, float(y[1] - y[0]))

    @property
    def adjusted(self) -> Floats:
        return self.predicted + self.residual

    def imbalance(self, totals: Totals, model: OutcomeModel, arm: int) -> Floats:
        features = totals.features(model.features)[self.subgroup]
        target = over_targets(features, self.estimand) / self.target_weight
        return np.asarray(target - features[arm, WEIGHTS.index(self.estimand)] / self.arm_weight[arm])
