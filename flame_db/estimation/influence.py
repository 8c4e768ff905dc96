"""The covariance of an estimand's two means, from each unit's or cluster's influence on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flame_db.engines.base import Statement
from flame_db.estimation.intervals import freedom
from flame_db.estimation.means import Means
from flame_db.estimation.totals import ESTIMANDS, Totals
from flame_db.estimation.weights.widening import Widening
from flame_db.planner.columns import Floats

# Of the (control, treated) means.
DIFFERENCE = np.array([-1.0, 1.0])


@dataclass(frozen=True)
class Spread:
    # Of the two adjusted means, or None with fewer than two independent units in an arm.
    covariance: Floats | None
    freedom: float
    correction: float

    def along(self, gradient: Floats) -> float | None:
        """The variance of a function of the two means, by the delta method."""
        return None if self.covariance is None else float(gradient @ self.covariance @ gradient)

    def plus(self, more: Floats) -> Spread:
        """`more` is a sum over units or clusters, like the covariance before its correction for their number."""
        return self if self.covariance is None else replace(self, covariance=self.covariance + self.correction * more)


def influence_of(totals: Totals, means: Sequence[Means], widenings: Sequence[Widening] = ()) -> Statement:
    """Under the balanced weights, if there are any. Each layer has its widening."""
    engine, listed = totals.engine, []
    for mean in means:
        targets = int(mean.estimand != "att"), int(mean.estimand != "atc")
        factors = widenings[mean.subgroup // totals.codes][mean.estimand] if widenings else (1, 1)
        parts = map(float, [mean.target_weight, *mean.arm_weight, *mean.predicted, *mean.residual, *factors])
        listed.append(list(map(engine.literal, (mean.subgroup, ESTIMANDS.index(mean.estimand), *targets, *parts))))
    names = {"rows": totals.rows, "cluster": totals.cluster, "kind": totals.kinds[-1]}
    by_unit = engine.sql("estimation/influence", means=listed, **names)
    return engine.sql("estimation/cluster_influence", influence=by_unit) if totals.layout.cluster_sql else by_unit


def spreads_of(totals: Totals, means: Sequence[Means], influence: Statement) -> list[Spread]:
    found = totals.engine.rows(totals.engine.sql("estimation/influence_sums", influence=influence))
    sums, spreads = {(subgroup, ESTIMANDS[at]): rest for subgroup, at, *rest in found}, []
    for mean in means:
        control, treated, difference, squares, fourths, *sizes = sums[mean.subgroup, mean.estimand]
        both, fewest = (control + treated - difference) / 2, min(sizes)
        correction = fewest / max(fewest - 1, 1)
        covariance = np.array([[control, both], [both, treated]]) * correction if fewest > 1 else None
        spreads.append(Spread(covariance, freedom(squares, fourths, fewest), correction))
    return spreads
