"""ATT, ATE and ATC, overall and for subgroups."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

import numpy as np

from flame_db.estimation import intervals
from flame_db.estimation.influence import Spread, influence_of, spreads_of
from flame_db.estimation.intervals import Estimate
from flame_db.estimation.means import Means
from flame_db.estimation.outcome_model import OutcomeModel
from flame_db.estimation.totals import ESTIMANDS, WEIGHTS, Totals
from flame_db.estimation.variance import influence_spreads, leftover_variances, matched_variances
from flame_db.estimation.weights.widening import Balancing
from flame_db.matching.keys import Mask

_DIFFERENCE = np.array([-1.0, 1.0])


@dataclass(frozen=True)
class Effect:
    difference: Estimate
    # By name, on the log scale; only those that are defined.
    ratios: dict[str, Estimate]
    # The figures that need no interval.
    figures: dict[str, float]
    outcome_sd: float
    # For a time to an event.
    risk_difference: Estimate | None = None


# By subgroup code (0 overall), then estimand. An effect that cannot be estimated is absent.
Effects = dict[int, dict[str, Effect]]


@dataclass(frozen=True)
class Layer:
    """One outcome among some totals. Only the default models can be one of several."""

    centre: float
    binary: bool
    model: OutcomeModel | Balancing
    estimands: Sequence[str]


def estimate_effects(
    totals: Totals, groups: object | None, layers: Sequence[Layer], used_up_without: Sequence[str] = ()
) -> list[Effects]:
    """For each layer. `groups` is None where the weights do not come from the groups.

    For rounds without replacement, `used_up_without` names the covariates that the last round dropped.
    """
    effects: list[Effects] = [{} for _ in layers]
    means = []
    for subgroup in (subgroup for subgroup in range(totals.subgroups) if totals.count[subgroup].any()):
        at, code = divmod(subgroup, totals.codes)
        effects[at][code] = {}
        means += [mean for name in layers[at].estimands if (mean := Means.of(totals, subgroup, name))]
    if not means:
        return effects
    spreads, variances = _variances(totals, groups, layers, means)
    if used_up_without and (totals.count[:, :, 0] > totals.count[:, :, WEIGHTS.index("ate")]).any():
        extras = leftover_variances(totals, Mask.of(totals.layout.covariates, used_up_without), means)
        variances = [
            (None if own is None else own + extra, freedom)
            for (own, freedom), extra in zip(variances, extras, strict=True)
        ]
    for mean, spread, variance in zip(means, spreads, variances, strict=True):
        at, code = divmod(mean.subgroup, totals.codes)
        difference = Estimate(float(mean.adjusted @ _DIFFERENCE), *variance)
        effects[at][code][mean.estimand] = _effect(totals, layers[at], mean, spread, difference)
    return effects


def _effect(totals: Totals, layer: Layer, mean: Means, spread: Spread | None, difference: Estimate) -> Effect:
    first = mean.subgroup - mean.subgroup % totals.codes
    weight, total, squares = (
        sums[first : first + totals.codes, :, 0].sum() for sums in (totals.weight, totals.y, totals.y_squared)
    )
    control, treated = (mean.adjusted + layer.centre).tolist()
    at = (mean.subgroup, slice(None), WEIGHTS.index(mean.estimand))
    used, effective = totals.count[at], totals.weight[at] ** 2 / totals.weight_squared[at]
    checks = {}
    if isinstance(layer.model, Balancing):
        bias = layer.model.bias[mean.estimand]
        checks = {"weighted": mean.weighted, "bias": bias}
        difference = difference.widened(bias)
        if spread and spread.covariance is not None:
            # The bias belongs to the mean that is not observed.
            shares = {"att": [1, 0], "ate": [0.5, 0.5], "atc": [0, 1]}[mean.estimand] * _DIFFERENCE * bias
            spread = replace(spread, covariance=spread.covariance + np.outer(shares, shares))
    return Effect(
        difference=difference,
        ratios=_ratios(control, treated, spread) if spread and layer.binary else {},
        figures={
            "unadjusted": mean.unadjusted,
            "treated_mean": treated,
            "control_mean": control,
            "treated": float(used[1]),
            "control": float(used[0]),
            "effective_treated": float(effective[1]),
            "effective_control": float(effective[0]),
            **checks,
        },
        outcome_sd=math.sqrt(max(squares / weight - (total / weight) ** 2, 0.0)),
    )


def _variances(
    totals: Totals, groups: object | None, layers: Sequence[Layer], means: list[Means]
) -> tuple[Sequence[Spread | None], list[tuple[float | None, float]]]:
    """The two means' spread, where it is needed, and their difference's variance and degrees of freedom."""
    model = layers[0].model
    if isinstance(model, Balancing):
        widenings = [layer.model.widening for layer in layers if isinstance(layer.model, Balancing)]
        spreads = spreads_of(totals, means, influence_of(totals, means, widenings))
    elif totals.by or totals.layout.cluster_sql or groups is None:
        # Clusters and subgroups cut across the matched groups, whose variance formula then does not hold.
        spreads = list(influence_spreads(totals, model, means))
    else:
        for_ratios = influence_spreads(totals, model, means) if layers[0].binary else [None] * len(means)
        return list(for_ratios), list(matched_variances(totals, groups, model, means))
    return spreads, [(_along(spread, _DIFFERENCE), spread.freedom) for spread in spreads]


def _along(spread: Spread, gradient: Any) -> float | None:
    return None if spread.covariance is None else float(gradient @ spread.covariance @ gradient)


def _ratios(control: float, treated: float, spread: Spread) -> dict[str, Estimate]:
    """By the delta method. A risk that is 0 or 1 up to rounding has no ratio."""
    risks, ratios = np.array([control, treated]), {}
    if risks.min() > 1e-12 and risks.max() < 1 + 1e-12:
        variance = _along(spread, _DIFFERENCE / risks)
        ratios["risk_ratio"] = Estimate(float(np.log(risks) @ _DIFFERENCE), variance, spread.freedom)
        if risks.max() < 1 - 1e-12:
            variance = _along(spread, _DIFFERENCE / (risks * (1 - risks)))
            odds = float(np.log(risks / (1 - risks)) @ _DIFFERENCE)
            ratios["odds_ratio"] = Estimate(odds, variance, spread.freedom)
    return ratios


def pool_effects(imputed: Sequence[Effects]) -> Effects:
    """An effect is pooled only if every imputation gives it."""
    pooled: Effects = {}
    for subgroup in dict.fromkeys(subgroup for effects in imputed for subgroup in effects):
        pooled[subgroup] = {}
        for estimand in ESTIMANDS:
            each = [effects[subgroup][estimand] for effects in imputed if estimand in effects.get(subgroup, {})]
            if len(each) == len(imputed):
                defined = [name for name in each[0].ratios if all(name in effect.ratios for effect in each)]
                risks = [effect.risk_difference for effect in each if effect.risk_difference]
                pooled[subgroup][estimand] = Effect(
                    difference=intervals.pool([effect.difference for effect in each]),
                    ratios={name: intervals.pool([effect.ratios[name] for effect in each]) for name in defined},
                    figures={
                        name: fmean(effect.figures[name] for effect in each)
                        for name in each[0].figures
                        if all(name in effect.figures for effect in each)
                    },
                    outcome_sd=each[0].outcome_sd,
                    risk_difference=intervals.pool(risks) if risks else None,
                )
    return pooled
