"""Variances of the estimates that use the matching weights as they are: exact matching, and the ridge model.

For a whole run this is Abadie and Imbens' variance for matching with reuse:

    Σ v² (d − estimate)²  +  Σ (w² − v² − q) σ²

A unit has the share v of the target and w of its arm's weight. d is its corrected difference from the other arm of its
main group, q the part of w² that those differences already show, and σ² its variance within that group. The terms for
the ridge model's error and for the cells left unmatched are our own. docs/estimands.md describes them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats
from flame_db.engines.base import TableOrQuery
from flame_db.estimation.influence import MeansCovariance, covariances_of, influence_of
from flame_db.estimation.intervals import freedom
from flame_db.estimation.means import Means
from flame_db.estimation.outcome_model import OutcomeModel
from flame_db.estimation.totals import ESTIMANDS, WEIGHTS, Totals
from flame_db.matching.keys import Mask
from flame_db.matching.streaming import as_arrays

_TARGET_ARMS = {"att": [1], "atc": [0], "ate": [0, 1]}


class MatchedVariance(NamedTuple):
    # None with fewer than two units in an arm.
    variance: float | None
    freedom: float


class _NoiseSums(NamedTuple):
    """One arm's row of `sql/estimation/noise_sums.sql`."""

    # Σ v², Σ v² d and Σ v² d².
    squared_weight: float = 0.0
    difference: float = 0.0
    squared_difference: float = 0.0
    # Sums of σ², over units that are comparisons more than once, and over those that are both target and comparison.
    from_reuse: float = 0.0
    from_both_roles: float = 0.0

    def squares_about(self, effect: float) -> float:
        return self.squared_difference - 2 * effect * self.difference + effect**2 * self.squared_weight


def _by_arm(totals: Totals, model: OutcomeModel, step: str, **names: Any) -> Iterator[dict[str, Floats]]:
    """A query's rows for the sampled controls, then the sampled treated, in the samples' own order."""
    columns = as_arrays(totals.engine.arrow(totals.engine.sql(step, **names)))
    by_unit = np.argsort(columns["unit"])
    for fit in model.fits:
        rows = by_unit[np.searchsorted(columns["unit"], fit.sample.unit, sorter=by_unit)]
        yield {name: values[rows] for name, values in columns.items()}


def matched_variances(
    totals: Totals,
    groups: TableOrQuery,
    model: OutcomeModel | None,
    lone_noise: ByArm[float] | None,
    means: Sequence[Means],
) -> Iterator[MatchedVariance]:
    """Abadie and Imbens' variance for matching with reuse, plus the outcome model's own error.

    `lone_noise` is, by arm, the variance of a unit that is alone in its arm of a group. By default its residual says.
    """
    engine = totals.engine
    noise = engine.sql("estimation/noise", rows=totals.rows, groups=groups, lone_noise=lone_noise)
    by_arm = {
        arm: [value or 0 for value in sums]
        for arm, *sums in engine.rows(engine.sql("estimation/noise_sums", noise=noise))
    }
    sums = ByArm(*(_NoiseSums(*by_arm.get(arm, ())) for arm in (0, 1)))
    sampled = (
        list(_by_arm(totals, model, "estimation/sampled_noise", noise=noise, sampled=model.sampled)) if model else []
    )
    for mean in means:
        at, effect = WEIGHTS.index(mean.estimand), mean.adjusted[1] - mean.adjusted[0]
        target_arms = _TARGET_ARMS[mean.estimand]
        comparison_arms = [1 - arm for arm in target_arms]
        variance = max(sum(sums[arm].squares_about(effect) for arm in target_arms), 0.0)
        variance += sum(sums[arm].from_reuse for arm in comparison_arms)
        if mean.estimand == "ate":
            variance += 2 * sum(of_arm.from_both_roles for of_arm in sums)
        variance /= mean.target_weight**2
        if model:
            variance += sum(_model_variance(totals, model, mean, arm, sampled[arm]) for arm in comparison_arms)
        fewest = totals.count[0, :, at].min()
        degrees = freedom(totals.weight_squared[0, :, at].sum(), totals.weight_fourth[0, :, at].sum(), fewest)
        yield MatchedVariance(variance * fewest / (fewest - 1) if fewest > 1 else None, degrees)


def _model_variance(totals: Totals, model: OutcomeModel, mean: Means, arm: int, rows: dict[str, Floats]) -> float:
    """What the error of one arm's ridge model adds. `rows` are those that it was fitted on."""
    fit = model.fits[arm]
    left_out = (rows["residual"] / (1 - fit.leverage)) ** 2
    weight = rows[mean.estimand] / mean.target_weight
    implied = fit.implied_weights(mean.imbalance(totals, model, arm))
    through_the_fit = max(0.0, float(implied**2 @ left_out + 2 * (weight * implied) @ rows["noise"]))
    # A unit alone in its arm of a group has only its residual to show its noise, and the fit shrinks that.
    extra = rows["reuse"] + (2 * rows["att"] * rows["atc"] if mean.estimand == "ate" else 0)
    shrunk = (rows["alone"] * extra) @ (left_out - rows["residual"] ** 2) / mean.target_weight**2
    return float(through_the_fit + shrunk)


def leftover_variances(totals: Totals, mask: Mask, means: Sequence[Means]) -> Iterator[float]:
    """Where effects vary, it matters which cells happen to be left unmatched. `mask` is the last round's."""
    sums = np.zeros((totals.subgroups, 2, 3))
    for subgroup, arm, spared, *moments in totals.engine.rows(
        totals.engine.sql("estimation/leftovers", rows=totals.rows, mask=mask)
    ):
        sums[subgroup, arm] += [spared * (moment or 0) for moment in moments]
    for mean in means:
        effect, target_sums = (
            mean.adjusted[1] - mean.adjusted[0],
            sums[mean.subgroup, _TARGET_ARMS[mean.estimand]].sum(axis=0),
        )
        yield max(float(target_sums @ [effect**2, -2 * effect, 1]), 0.0) / mean.target_weight**2


def ridge_covariances(totals: Totals, model: OutcomeModel, means: Sequence[Means]) -> Iterator[MeansCovariance]:
    """Sandwich covariances, with the sampled units' influence through the ridge model too."""
    engine, influence = totals.engine, influence_of(totals, means)
    shared = {"rows": totals.rows, "cluster": totals.cluster, "sampled": model.sampled}
    sampled = list(_by_arm(totals, model, "estimation/sampled_units", **shared))
    anchors = np.unique(np.concatenate([rows["anchor"] for rows in sampled]))
    places = [np.searchsorted(anchors, rows["anchor"]) for rows in sampled]
    fetched = range(0)
    for mean, direct_part in zip(means, covariances_of(totals, means), strict=True):
        if mean.subgroup not in fetched:
            # Clusters span subgroups, so those come one at a time.
            fetched = range(mean.subgroup, mean.subgroup + 1 if totals.layout.cluster_sql else totals.subgroups)
            query = engine.sql(
                "estimation/sampled_influence", influence=influence, first=fetched[0], last=fetched[-1], **shared
            )
            anchored = as_arrays(engine.arrow(query))
        mine = (anchored["subgroup"] == mean.subgroup) & (anchored["estimand"] == ESTIMANDS.index(mean.estimand))
        direct, fitted, shrunk = np.zeros((2, len(anchors))), np.zeros((2, len(anchors))), np.zeros(2)
        direct[:, np.searchsorted(anchors, anchored["anchor"][mine])] = (
            anchored["on_controls"][mine],
            anchored["on_treated"][mine],
        )
        for arm, (rows, fit) in enumerate(zip(sampled, model.fits, strict=True)):
            implied = fit.implied_weights(mean.imbalance(totals, model, arm))
            fitted[arm] = np.bincount(places[arm], implied * rows["residual"] / (1 - fit.leverage), len(anchors))
            if mean.estimand != ("atc", "att")[arm]:
                weight = np.where(rows["subgroup"] == mean.subgroup, rows[mean.estimand], 0) / mean.arm_weight[arm]
                shrunk[arm] = (weight * rows["residual"]) ** 2 @ (fit.leverage / (1 - fit.leverage))
        yield direct_part.plus(np.diag(shrunk) + (direct + fitted) @ (direct + fitted).T - direct @ direct.T)
