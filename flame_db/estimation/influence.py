"""The sandwich covariance of an estimand's two adjusted means, from each unit's or cluster's influence on them.

With v a unit's share of the target, w its share of its arm's weight and e = y − μₐ, its influence on arm a's mean is

    v × (μₐ − the mean of μₐ) + w × (e − the mean of e) × factor

The covariance is the sum of the influences' products, over units or over clusters, times k / (k − 1) for the k of them
in the smaller arm. The factor is our own allowance for the outcome model's error, from `weights/inflation.py`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats
from flame_db.engines.base import Statement
from flame_db.estimation.intervals import freedom
from flame_db.estimation.means import Means
from flame_db.estimation.totals import ESTIMANDS, Totals, summed
from flame_db.estimation.weights.inflation import Inflation

# The treated arm's mean less the control arm's.
DIFFERENCE = np.array([-1.0, 1.0])
# The columns of `sql/estimation/influence_parts.sql`.
_PARTS = ("target", "target_control", "target_treated", "target_residual", "comparison", "comparison_residual")


@dataclass(frozen=True)
class MeansCovariance:
    # Of the two adjusted means, or None with fewer than two independent units in an arm.
    covariance: Floats | None
    freedom: float
    correction: float

    def along(self, gradient: Floats) -> float | None:
        """The variance of a function of the two means, by the delta method."""
        return None if self.covariance is None else max(float(gradient @ self.covariance @ gradient), 0.0)

    def plus(self, more: Floats) -> MeansCovariance:
        """`more` is a sum over units or clusters, like the covariance before its correction for their number."""
        return self if self.covariance is None else replace(self, covariance=self.covariance + self.correction * more)


def _factors(totals: Totals, mean: Means, inflations: Sequence[Inflation]) -> ByArm[float]:
    return inflations[mean.subgroup // totals.codes][mean.estimand] if inflations else ByArm(1.0, 1.0)


def _targets(mean: Means) -> ByArm[bool]:
    """Whether the estimand is about each arm."""
    return ByArm(control=mean.estimand != "att", treated=mean.estimand != "atc")


def influence_of(totals: Totals, means: Sequence[Means], inflations: Sequence[Inflation] = ()) -> Statement:
    """Under the balanced weights, if there are any. Each layer has its inflation."""
    engine, listed = totals.engine, []
    for mean in means:
        targets, factors = _targets(mean), _factors(totals, mean, inflations)
        row = {
            "subgroup": mean.subgroup,
            "estimand": ESTIMANDS.index(mean.estimand),
            "target_weight": mean.target_weight,
        }
        row |= {"targets_controls": int(targets.control), "targets_treated": int(targets.treated)}
        for arm, name in enumerate(ByArm._fields):
            row[f"{name}_weight"], row[f"{name}_inflation"] = float(mean.arm_weight[arm]), factors[arm]
            row[f"{name}_predicted"], row[f"{name}_residual"] = float(mean.predicted[arm]), float(mean.residual[arm])
        listed.append({name: engine.literal(value) for name, value in row.items()})
    names = {"rows": totals.rows, "cluster": totals.cluster, "kind": totals.kinds[-1]}
    by_unit = engine.sql("estimation/influence", means=listed, **names)
    return engine.sql("estimation/cluster_influence", influence=by_unit) if totals.layout.cluster_sql else by_unit


def covariances_of(
    totals: Totals, means: Sequence[Means], inflations: Sequence[Inflation] = ()
) -> list[MeansCovariance]:
    by = _sums_over_clusters if totals.layout.cluster_sql else _sums_over_units
    covariances = []
    for sums in by(totals, means, inflations):
        correction = sums.fewest / max(sums.fewest - 1, 1)
        covariance = sums.products * correction if sums.fewest > 1 else None
        covariances.append(
            MeansCovariance(covariance, freedom(sums.squared_shares, sums.fourth_shares, sums.fewest), correction)
        )
    return covariances


class _Sums(NamedTuple):
    """Over the independent units or clusters."""

    # Of their influences on the two means.
    products: Floats
    # Of their shares of their arms' weights.
    squared_shares: float
    fourth_shares: float
    # How many have any weight in the smaller arm.
    fewest: int


def _sums_over_clusters(totals: Totals, means: Sequence[Means], inflations: Sequence[Inflation]) -> Iterator[_Sums]:
    query = totals.engine.sql("estimation/influence_sums", influence=influence_of(totals, means, inflations))
    sums = {(subgroup, ESTIMANDS[at]): rest for subgroup, at, *rest in totals.engine.rows(query)}
    for mean in means:
        control, treated, difference, squares, fourths, *sizes = sums[mean.subgroup, mean.estimand]
        both = (control + treated - difference) / 2
        yield _Sums(np.array([[control, both], [both, treated]]), squares, fourths, min(sizes))


def _sums_over_units(totals: Totals, means: Sequence[Means], inflations: Sequence[Inflation]) -> Iterator[_Sums]:
    """A unit's influence is linear in a few parts, so one scan for their products serves every estimand."""
    engine, (first, second) = totals.engine, np.triu_indices(len(_PARTS))
    rows = engine.sql("estimation/influence_parts", rows=totals.rows, kind=totals.kinds[-1])
    terms = [f"{_PARTS[one]} * {_PARTS[other]}" for one, other in zip(first, second, strict=True)]
    terms += [
        f"({weight} * {weight}) * ({weight} * {weight})" for weight in ("target", "comparison", "(target + comparison)")
    ]
    sums = summed(engine, rows, terms, totals.subgroups)
    products = np.zeros((totals.subgroups, 2, len(_PARTS), len(_PARTS)))
    products[..., first, second] = products[..., second, first] = sums[..., : len(first)]
    for mean in means:
        found, fourths, targets = np.zeros((2, 2)), 0.0, _targets(mean)
        for arm in (0, 1):
            influence = _influence_by_part(mean, arm, _factors(totals, mean, inflations)[arm])
            found += influence @ products[mean.subgroup, arm] @ influence.T
            as_target, as_comparison, as_both = sums[mean.subgroup, arm, len(first) :]
            fourths += (as_both if all(targets) else as_target if targets[arm] else as_comparison) / mean.arm_weight[
                arm
            ] ** 4
        at = (mean.subgroup, slice(None), totals.weights.index(totals.kinds[-1] + mean.estimand))
        squares = float(totals.weight_squared[at] @ mean.arm_weight**-2)
        yield _Sums(found, squares, fourths, int(totals.count[at].min()))


def _influence_by_part(mean: Means, arm: int, factor: float) -> Floats:
    """[mean, part] for one arm's units: the two terms of `sql/estimation/influence.sql`, multiplied out."""
    influence, targets = np.zeros((2, len(_PARTS))), _targets(mean)

    def add(of_mean: int, weight: str, value: str, centre: float, times: float) -> None:
        """times × weight × (value − centre)"""
        influence[of_mean, _PARTS.index(f"{weight}_{value}")] += times
        influence[of_mean, _PARTS.index(weight)] -= times * centre

    if targets[arm]:
        add(0, "target", "control", mean.predicted[0], 1 / mean.target_weight)
        add(1, "target", "treated", mean.predicted[1], 1 / mean.target_weight)
        add(arm, "target", "residual", mean.residual[arm], factor / mean.arm_weight[arm])
    if targets[1 - arm]:
        add(arm, "comparison", "residual", mean.residual[arm], factor / mean.arm_weight[arm])
    return influence
