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
from flame_db.matching.keys import Field, Mask

_RATIOS = ("risk_ratio", "odds_ratio")
_DIFFERENCE = np.array([-1.0, 1.0])


@dataclass(frozen=True)
class Effect:
    difference: Estimate
    # By name, on the log scale; only those that are defined.
    ratios: dict[str, Estimate]
    # The figures that need no interval.
    figures: dict[str, float]
    outcome_sd: float


# By subgroup code (0 overall), then estimand. An effect that cannot be estimated is absent.
Effects = dict[int, dict[str, Effect]]


def estimate_effects(
    totals: Totals,
    groups: object | None,
    model: OutcomeModel | Balancing,
    estimands: Sequence[str],
    used_up_without: Sequence[str],
) -> Effects:
    """`groups` is None where the weights do not come from the groups.

    For rounds without replacement, `used_up_without` names the covariates that the last round dropped.
    """
    layout = totals.layout
    present = [subgroup for subgroup in range(totals.subgroups) if totals.count[subgroup].any()]
    means = [m for subgroup in present for name in estimands if (m := Means.of(totals, subgroup, name))]
    effects: Effects = {subgroup: {} for subgroup in present}
    if not means:
        return effects
    spreads, variances = _variances(totals, groups, model, means)
    if used_up_without and (totals.count[:, :, 0] > totals.count[:, :, WEIGHTS.index("ate")]).any():
        extras = leftover_variances(totals, Mask.of(layout.covariates, used_up_without), means)
        variances = [
            (None if own is None else own + extra, freedom)
            for (own, freedom), extra in zip(variances, extras, strict=True)
        ]
    weight, total, squares = (sums[:, :, 0].sum() for sums in (totals.weight, totals.y, totals.y_squared))
    outcome_sd = math.sqrt(max(squares / weight - (total / weight) ** 2, 0.0))
    for mean, spread, variance in zip(means, spreads, variances, strict=True):
        control, treated = (mean.adjusted + layout.centre).tolist()
        at = (mean.subgroup, slice(None), WEIGHTS.index(mean.estimand))
        used, effective = totals.count[at], totals.weight[at] ** 2 / totals.weight_squared[at]
        difference = Estimate(float(mean.adjusted @ _DIFFERENCE), *variance)
        checks = {}
        if isinstance(model, Balancing):
            bias = model.bias[mean.estimand]
            checks = {"weighted": mean.weighted, "bias": bias}
            if difference.variance is not None:
                difference = replace(difference, variance=difference.variance + bias**2)
            if spread and spread.covariance is not None:
                # The bias belongs to the mean that is not observed.
                shares = {"att": [1, 0], "ate": [0.5, 0.5], "atc": [0, 1]}[mean.estimand] * _DIFFERENCE * bias
                spread = replace(spread, covariance=spread.covariance + np.outer(shares, shares))
        effects[mean.subgroup][mean.estimand] = Effect(
            difference=difference,
            ratios=_ratios(control, treated, spread) if spread and layout.binary_outcome else {},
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
            outcome_sd=outcome_sd,
        )
    return effects


def _variances(
    totals: Totals, groups: object | None, model: OutcomeModel | Balancing, means: list[Means]
) -> tuple[Sequence[Spread | None], list[tuple[float | None, float]]]:
    """The two means' spread, where it is needed, and their difference's variance and degrees of freedom."""
    if isinstance(model, Balancing):
        spreads = spreads_of(totals, means, influence_of(totals, means, model.widening))
    elif totals.by or totals.layout.cluster or groups is None:
        # Clusters and subgroups cut across the matched groups, whose variance formula then does not hold.
        spreads = list(influence_spreads(totals, model, means))
    else:
        for_ratios = influence_spreads(totals, model, means) if totals.layout.binary_outcome else [None] * len(means)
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
                defined = [name for name in _RATIOS if all(name in effect.ratios for effect in each)]
                pooled[subgroup][estimand] = Effect(
                    difference=intervals.pool([effect.difference for effect in each]),
                    ratios={name: intervals.pool([effect.ratios[name] for effect in each]) for name in defined},
                    figures={
                        name: fmean(effect.figures[name] for effect in each)
                        for name in each[0].figures
                        if all(name in effect.figures for effect in each)
                    },
                    outcome_sd=each[0].outcome_sd,
                )
    return pooled


def as_json(effects: dict[str, Effect], binary: bool) -> dict[str, dict[str, Any]]:
    return {estimand: _effect_json(effects.get(estimand), binary) for estimand in ESTIMANDS}


def subgroups_json(by: Field, effects: Effects, binary: bool) -> list[dict[str, Any]]:
    return [
        {"by": by.name, "subgroup": by.all_labels[code], "binned": by.binned, "effects": as_json(found, binary)}
        for code, found in effects.items()
    ]


def _interval_json(estimate: Estimate | None, transform: Any = float) -> dict[str, float | None]:
    low, high = map(transform, estimate.interval) if estimate and estimate.interval else (None, None)
    return {"estimate": transform(estimate.value) if estimate else None, "ci_low": low, "ci_high": high}


def _effect_json(effect: Effect | None, binary: bool) -> dict[str, Any]:
    difference, ratios = (effect.difference, effect.ratios) if effect else (None, {})
    found: dict[str, Any] = {"estimate": None, "std_error": difference.std_error if difference else None}
    found |= _interval_json(difference)
    names = ("unadjusted", "treated_mean", "control_mean", "effective_treated", "effective_control")
    found |= {name: effect.figures[name] if effect else None for name in names}
    found |= {name: round(effect.figures[name]) if effect else 0 for name in ("treated", "control")}
    found["degrees_of_freedom"] = difference.freedom if difference else None
    strengths: tuple[float | None, float | None] = (None, None)
    if "risk_ratio" in ratios:
        strengths = intervals.e_values(ratios["risk_ratio"])
    elif effect and effect.outcome_sd and not binary:
        strengths = intervals.e_values(effect.difference, effect.outcome_sd)
    found["e_value"], found["e_value_ci"] = strengths
    found["bias"] = effect.figures.get("bias") if effect else None
    if binary:
        found["risk_difference"] = _interval_json(difference)
        found |= {name: _interval_json(ratios.get(name), lambda x: math.exp(min(x, 700))) for name in _RATIOS}
    return found
