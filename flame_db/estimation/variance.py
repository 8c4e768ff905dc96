"""Variances of the corrected estimates. docs/estimands.md derives them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flame_db.estimation.intervals import freedom
from flame_db.estimation.outcome_model import OutcomeModel
from flame_db.estimation.totals import ESTIMANDS, WEIGHTS, Totals, over_targets
from flame_db.matching.keys import Mask
from flame_db.matching.streaming import as_arrays, in_draw_order
from flame_db.planner.columns import Floats, Ints

_TARGET_ARMS = {"att": [1], "atc": [0], "ate": [0, 1]}


@dataclass(frozen=True)
class Means:
    """One estimand in one subgroup. Pairs are (control, treated), on the centred outcome."""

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


@dataclass(frozen=True)
class Spread:
    # Of the two adjusted means, or None with fewer than two independent units in an arm.
    covariance: Floats | None
    freedom: float


def _by_arm(totals: Totals, step: str, **names: object) -> Iterator[dict[str, Floats]]:
    """A query's rows for the sampled controls, then the sampled treated, in the samples' own order."""
    columns = in_draw_order(as_arrays(totals.engine.arrow(totals.engine.sql(step, **names))))
    for arm in (0, 1):
        rows = columns["arm"] == arm
        yield {name: values[rows] for name, values in columns.items()}


def matched_variances(
    totals: Totals, groups: object, model: OutcomeModel, means: list[Means]
) -> Iterator[tuple[float | None, float]]:
    """Abadie and Imbens' variance for matching with reuse, plus the outcome model's own error."""
    engine = totals.engine
    noise = engine.sql("estimation/noise", rows=totals.rows, groups=groups)
    sums = np.zeros((2, 5))
    for arm, *values in engine.rows(engine.sql("estimation/noise_sums", noise=noise)):
        sums[arm] = [value or 0 for value in values]
    sampled = list(_by_arm(totals, "estimation/sampled_noise", noise=noise, sampled=model.sampled))
    for mean in means:
        at, effect = WEIGHTS.index(mean.estimand), mean.adjusted[1] - mean.adjusted[0]
        own = _TARGET_ARMS[mean.estimand]
        lent = [1 - arm for arm in own]
        variance = max(float(sums[own, :3].sum(axis=0) @ [effect**2, -2 * effect, 1]), 0.0)
        variance += sums[lent, 3].sum() + (2 * sums[:, 4].sum() if mean.estimand == "ate" else 0)
        variance /= mean.target_weight**2
        for arm in lent:
            rows, fit = sampled[arm], model.fits[arm]
            left_out = (rows["e"] / (1 - fit.leverage)) ** 2
            weight = rows[mean.estimand] / mean.target_weight
            implied = fit.implied_weights(mean.imbalance(totals, model, arm))
            variance += max(0.0, implied**2 @ left_out + 2 * (weight * implied) @ rows["noise"])
            # A unit alone in its arm of a group has only its residual to show its noise, and the fit shrinks that.
            extra = rows["reuse"] + (2 * rows["att"] * rows["atc"] if mean.estimand == "ate" else 0)
            variance += (rows["alone"] * extra) @ (left_out - rows["e"] ** 2) / mean.target_weight**2
        fewest = totals.count[0, :, at].min()
        degrees = freedom(totals.weight_squared[0, :, at].sum(), totals.weight_fourth[0, :, at].sum(), fewest)
        yield (variance * fewest / (fewest - 1) if fewest > 1 else None), degrees


def leftover_variances(totals: Totals, mask: Mask, means: list[Means]) -> Iterator[float]:
    """Where effects vary, it matters which cells happen to be left unmatched. `mask` is the last round's."""
    sums = np.zeros((totals.subgroups, 2, 3))
    for subgroup, arm, spared, *moments in totals.engine.rows(
        totals.engine.sql("estimation/leftovers", rows=totals.rows, mask=mask)
    ):
        sums[subgroup, arm] += [spared * (moment or 0) for moment in moments]
    for mean in means:
        effect, own = mean.adjusted[1] - mean.adjusted[0], sums[mean.subgroup, _TARGET_ARMS[mean.estimand]].sum(axis=0)
        yield max(float(own @ [effect**2, -2 * effect, 1]), 0.0) / mean.target_weight**2


def influence_spreads(totals: Totals, model: OutcomeModel, means: list[Means]) -> Iterator[Spread]:
    """Sandwich covariances, from each unit's or cluster's influence on the two adjusted means."""
    engine, cluster = totals.engine, totals.layout.cluster
    constants = np.zeros((len(ESTIMANDS), 7, totals.subgroups))
    for mean in means:
        inverses = 1 / np.array([mean.target_weight, *mean.arm_weight])
        constants[ESTIMANDS.index(mean.estimand), :, mean.subgroup] = [*inverses, *mean.predicted, *mean.residual]
    shared = {"rows": totals.rows, "cluster": cluster, "sampled": model.sampled, "estimands": ESTIMANDS}
    influence = engine.sql("estimation/influence", constants=constants.tolist(), **shared)
    sums = {
        row[0]: np.array(row[1:], float)
        for row in engine.rows(engine.sql("estimation/influence_sums", influence=influence, **shared))
    }
    sampled = list(_by_arm(totals, "estimation/sampled_units", **shared))
    anchors = np.unique(np.concatenate([rows["anchor"] for rows in sampled]))
    places = [np.searchsorted(anchors, rows["anchor"]) for rows in sampled]
    for subgroup in sorted({mean.subgroup for mean in means}):
        if subgroup == means[0].subgroup or cluster:
            anchored = _anchored(totals, influence, subgroup if cluster else None)
        mine = anchored["subgroup"] == subgroup
        at: Ints = np.searchsorted(anchors, anchored["anchor"][mine])
        for mean in (mean for mean in means if mean.subgroup == subgroup):
            own, fitted, shrunk = np.zeros((2, len(anchors))), np.zeros((2, len(anchors))), np.zeros(2)
            for arm, (rows, fit) in enumerate(zip(sampled, model.fits, strict=True)):
                own[arm, at] = anchored[f"{mean.estimand}{arm}"][mine]
                implied = fit.implied_weights(mean.imbalance(totals, model, arm))
                fitted[arm] = np.bincount(places[arm], implied * rows["e"] / (1 - fit.leverage), len(anchors))
                if mean.estimand != ("atc", "att")[arm]:
                    weight = rows[mean.estimand] * (rows["subgroup"] == subgroup) / mean.arm_weight[arm]
                    shrunk[arm] = (weight * rows["e"]) ** 2 @ (fit.leverage / (1 - fit.leverage))
            v0, v1, both, squares, fourths, *sizes = sums[subgroup].reshape(3, -1)[ESTIMANDS.index(mean.estimand)]
            covariance = np.array([[v0, both], [both, v1]]) + np.diag(shrunk)
            covariance += (own + fitted) @ (own + fitted).T - own @ own.T
            fewest = min(sizes)
            yield Spread(covariance * fewest / (fewest - 1) if fewest > 1 else None, freedom(squares, fourths, fewest))


def _anchored(totals: Totals, influence: object, subgroup: int | None) -> dict[str, Floats]:
    """The influence of the sampled units' clusters. Clusters span subgroups, so those come one at a time."""
    query = totals.engine.sql("estimation/sampled_influence", influence=influence, subgroup=subgroup)
    return as_arrays(totals.engine.arrow(query))
