"""The variance of the two means under the balanced weights, from each unit's or cluster's influence on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flame_db.estimation.intervals import freedom
from flame_db.estimation.totals import ESTIMANDS, Totals
from flame_db.estimation.variance import Means, Spread
from flame_db.estimation.weights.widening import Widening


@dataclass(frozen=True)
class Balancing:
    """What the estimates need, besides the unit table, where that has balanced weights. By estimand."""

    widening: Widening
    bias: dict[str, float]


def balanced_spreads(totals: Totals, means: Sequence[Means], widening: Widening) -> list[Spread]:
    engine, cluster = totals.engine, totals.layout.cluster
    listed = []
    for mean in means:
        whole = [
            mean.subgroup,
            ESTIMANDS.index(mean.estimand),
            int(mean.estimand != "att"),
            int(mean.estimand != "atc"),
        ]
        parts = [mean.target_weight, *mean.arm_weight, *mean.predicted, *mean.residual, *widening[mean.estimand]]
        listed.append([engine.literal(value) for value in (*whole, *map(float, parts))])
    names = {"rows": totals.rows, "cluster": cluster.sql if cluster else "unit", "clustered": bool(cluster)}
    found = engine.rows(engine.sql("estimation/weights/sandwich", means=listed, **names))
    sums, spreads = {(subgroup, ESTIMANDS[at]): rest for subgroup, at, *rest in found}, []
    for mean in means:
        control, treated, difference, squares, fourths, *sizes = sums[mean.subgroup, mean.estimand]
        both, fewest = (control + treated - difference) / 2, min(sizes)
        covariance = np.array([[control, both], [both, treated]]) * fewest / (fewest - 1) if fewest > 1 else None
        spreads.append(Spread(covariance, freedom(squares, fourths, fewest)))
    return spreads
