"""The ATT, ATE and ATC, overall and for subgroups, by bias-corrected matching (Abadie and Imbens, 2011).

    estimate = adjusted mean of the treated arm − adjusted mean of the control arm

`means.py` defines those means, and the estimator's `Correction` gives their variance. We add two allowances of our own
to that variance: one for rare events, and the square of the bias that the models may have left. Risk ratios and odds
ratios get their variances by the delta method.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats
from flame_db.engines.base import TableOrQuery
from flame_db.estimation import intervals
from flame_db.estimation.corrections import Correction, Uncertainty
from flame_db.estimation.influence import DIFFERENCE, MeansCovariance
from flame_db.estimation.intervals import Estimate
from flame_db.estimation.means import Means
from flame_db.estimation.rare_events import variance_of_pseudo_events
from flame_db.estimation.totals import ESTIMANDS, WEIGHTS, Totals
from flame_db.estimation.variance import leftover_variances
from flame_db.matching.keys import Mask
from flame_db.matching.layout import Layout

_ROUNDING = 1e-12
# The share of an estimand's bias that lies in each arm's mean. It is in the mean that the estimand does not observe.
_UNOBSERVED = {"att": ByArm(1.0, 0.0), "ate": ByArm(0.5, 0.5), "atc": ByArm(0.0, 1.0)}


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
    # What the difference, the means and the deviation are multiples of.
    unit: float = 1.0
    # The target units' mean outcome without the treatment and with it.
    means: ByArm[Estimate] | None = None


# By subgroup code (0 overall), then estimand. An effect that cannot be estimated is absent.
Effects = dict[int, dict[str, Effect]]


@dataclass(frozen=True)
class Layer:
    """One outcome among some totals. Only one with balanced weights can be one of several."""

    centre: float
    binary: bool
    correction: Correction
    estimands: Sequence[str]
    # Whether the outcome's least value is 0, as for a count or an amount.
    starts_at_zero: bool = False
    unit: float = 1.0

    @classmethod
    def of(cls, layout: Layout, correction: Correction, estimands: Sequence[str]) -> Layer:
        """For a run's first outcome."""
        return cls(
            layout.centre, layout.binary_outcome, correction, estimands, layout.starts_at_zero, layout.outcome_unit
        )


def estimate_effects(
    totals: Totals, groups: TableOrQuery | None, layers: Sequence[Layer], used_up_without: Sequence[str] = ()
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
    corrections = [layer.correction for layer in layers]
    found = corrections[0].uncertainties(totals, groups, means, corrections)
    if used_up_without and (totals.count[:, :, 0] > totals.count[:, :, WEIGHTS.index("ate")]).any():
        extras = leftover_variances(totals, Mask.of(totals.layout.covariates, used_up_without), means)
        found = [
            each if each.variance is None else each._replace(variance=each.variance + extra)
            for each, extra in zip(found, extras, strict=True)
        ]
    for mean, uncertainty in zip(means, found, strict=True):
        at, code = divmod(mean.subgroup, totals.codes)
        effects[at][code][mean.estimand] = _effect(totals, layers[at], mean, uncertainty)
    return effects


def _effect(totals: Totals, layer: Layer, mean: Means, uncertainty: Uncertainty) -> Effect:
    first = mean.subgroup - mean.subgroup % totals.codes
    weight, total, squares = (
        sums[first : first + totals.codes, :, 0].sum() for sums in (totals.weight, totals.y, totals.y_squared)
    )
    outcome_variance = max(squares / weight - (total / weight) ** 2, 0.0)
    control, treated = (mean.adjusted + layer.centre).tolist()
    # The weights behind the estimate.
    at = (mean.subgroup, slice(None), totals.weights.index(totals.kinds[-1] + mean.estimand))
    used, effective = totals.count[at], totals.weight[at] ** 2 / totals.weight_squared[at]

    of_means, checks, added = uncertainty.of_means, {}, np.zeros(2)
    difference = Estimate(float(mean.adjusted @ DIFFERENCE), uncertainty.variance, uncertainty.freedom)
    if layer.binary or layer.starts_at_zero:
        observed, overall = totals.y[at] / totals.weight[at] + layer.centre, total / weight + layer.centre
        added = variance_of_pseudo_events(observed, effective, overall, outcome_variance, layer.binary)
        difference = difference.plus_square_of(math.sqrt(added.sum()))
    if balancing := layer.correction.balancing:
        bias = balancing.bias[mean.estimand]
        checks = {"weighted": mean.weighted, "bias": bias}
        difference = difference.plus_square_of(bias)
        if of_means.covariance is not None:
            shares = np.array(_UNOBSERVED[mean.estimand]) * DIFFERENCE * bias
            of_means = replace(of_means, covariance=of_means.covariance + np.outer(shares, shares))
    if (sampled := totals.weight[mean.subgroup, :, 0]).all():
        checks["before_matching"] = float(totals.y[mean.subgroup, :, 0] / sampled @ DIFFERENCE)
    return Effect(
        difference=difference,
        ratios=_ratios(control, treated, of_means) if layer.binary else {},
        figures={
            "unadjusted": mean.unadjusted,
            "treated_mean": treated,
            "control_mean": control,
            "treated": float(used[1]),
            "control": float(used[0]),
            "effective_treated": float(effective[1]),
            "effective_control": float(effective[0]),
            "target_weight": mean.target_weight * totals.layout.weight_unit,
            **checks,
        },
        outcome_sd=math.sqrt(outcome_variance),
        unit=layer.unit,
        means=_means(ByArm(control, treated), of_means, added, difference),
    )


def _means(values: ByArm[float], of_means: MeansCovariance, added: Floats, difference: Estimate) -> ByArm[Estimate]:
    """`added` is each arm's allowance for rare events. The covariance is scaled to give the difference's variance."""
    if of_means.covariance is None or difference.variance is None:
        return ByArm(*(Estimate(value, None, difference.freedom) for value in values))
    covariance = of_means.covariance + np.diag(added)
    of_difference = float(DIFFERENCE @ covariance @ DIFFERENCE)
    variances = np.diagonal(covariance) * (difference.variance / of_difference if of_difference > 0 else 1.0)
    return ByArm(*(Estimate(values[arm], float(variances[arm]), difference.freedom) for arm in (0, 1)))


def _ratios(control: float, treated: float, of_means: MeansCovariance) -> dict[str, Estimate]:
    """By the delta method. A risk that is 0 or 1 up to rounding has no ratio."""
    risks, ratios = np.array([control, treated]), {}
    if risks.min() > _ROUNDING and risks.max() < 1 + _ROUNDING:
        variance = of_means.along(DIFFERENCE / risks)
        ratios["risk_ratio"] = Estimate(float(np.log(risks) @ DIFFERENCE), variance, of_means.freedom)
        if risks.max() < 1 - _ROUNDING:
            variance = of_means.along(DIFFERENCE / (risks * (1 - risks)))
            odds = float(np.log(risks / (1 - risks)) @ DIFFERENCE)
            ratios["odds_ratio"] = Estimate(odds, variance, of_means.freedom)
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
                means = [effect.means for effect in each if effect.means]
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
                    unit=each[0].unit,
                    means=ByArm(*map(intervals.pool, zip(*means, strict=True))) if means else None,
                )
    return pooled
