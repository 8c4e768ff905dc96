"""Effects as the summary has them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from flame_db.common.arms import ByArm
from flame_db.estimation import intervals
from flame_db.estimation.effects import Effect, Effects
from flame_db.estimation.intervals import Estimate
from flame_db.estimation.totals import ESTIMANDS
from flame_db.matching.keys import Field
from flame_db.matching.layout import Scale

_RATIOS = {"number": (), "binary": ("risk_ratio", "odds_ratio"), "time": ("risk_ratio", "hazard_ratio"), "ratio": ()}
_IN_OUTCOME_UNITS = (
    "estimate",
    "std_error",
    "ci_low",
    "ci_high",
    "unadjusted",
    "treated_mean",
    "control_mean",
    "bias",
    "outcome_sd",
    "before_matching",
)
# The relative error of a sum of doubles, and of the root of a difference between sums of their squares.
_ROUNDING, _ROUNDING_OF_SQUARES = 1e-14, 1e-6
# As a share of the outcome's size: a mean that is nearer to 0 is 0, and nothing is relative to it.
_ROUNDING_OF_MEANS = 1e-9
Figures = dict[str, dict[str, Any]]


def as_json(effects: Mapping[str, Effect], scale: Scale) -> Figures:
    return {estimand: _effect_json(effects.get(estimand), scale) for estimand in ESTIMANDS}


def subgroups_json(by: Field, effects: Effects, scale: Scale) -> list[dict[str, Any]]:
    return [
        {"by": by.name, "subgroup": by.all_labels[code], "binned": by.binned, "effects": as_json(found, scale)}
        for code, found in effects.items()
    ]


def add_joint_intervals(family: Iterable[Figures]) -> None:
    """Šidák's intervals, which hold together in 95% of studies however the estimates are correlated."""
    family = list(family)
    for effects in ([outcome[estimand] for outcome in family] for estimand in ESTIMANDS):
        count = sum(effect["ci_low"] is not None for effect in effects)
        for effect in effects:
            level = intervals.LEVEL ** (1 / max(count, 1))
            ends = intervals.interval_of(effect["estimate"], effect["std_error"], effect["degrees_of_freedom"], level)
            effect["joint_ci_low"], effect["joint_ci_high"] = ends or (None, None)


def _interval_json(estimate: Estimate | None, transform: Callable[[float], float] = float) -> dict[str, float | None]:
    low, high = map(transform, estimate.interval) if estimate and estimate.interval else (None, None)
    if low == high:
        low = high = None
    return {"estimate": transform(estimate.value) if estimate else None, "ci_low": low, "ci_high": high}


def _without_rounding(effect: Effect, scale: Scale) -> Effect:
    """Where the outcomes show no noise, the sums leave a variance that is only rounding error."""
    figures = effect.figures
    per_unit = _ROUNDING_OF_SQUARES / math.sqrt(figures["effective_treated"] + figures["effective_control"])
    size = max(abs(figures["treated_mean"]), abs(figures["control_mean"]))
    # Times are squared as they are, and other outcomes about their centre.
    spread = size if scale == "time" else effect.outcome_sd
    rounding = per_unit * spread + _ROUNDING * size
    return replace(
        effect,
        difference=effect.difference.without_noise_below(rounding),
        means=effect.means and ByArm(*(mean.without_noise_below(rounding) for mean in effect.means)),
        ratios={name: ratio.without_noise_below(per_unit) for name, ratio in effect.ratios.items()},
        risk_difference=effect.risk_difference and effect.risk_difference.without_noise_below(per_unit),
    )


def _in_other_terms(effect: Effect | None) -> dict[str, Any]:
    """The effect as a share and as a total, and the outcome with the treatment and without."""
    if effect is None or effect.means is None:
        unknown = _interval_json(None)
        means = {"with_treatment": unknown, "without_treatment": dict(unknown)}
        return _flattened("relative", unknown) | _flattened("total", unknown) | means
    difference, (control, treated), unit = effect.difference, effect.means, effect.unit
    relative = _interval_json(None)
    if abs(control.value) > _ROUNDING_OF_MEANS * max(abs(treated.value), effect.outcome_sd):
        low, high = intervals.relative_interval(difference, control, treated) or (None, None)
        relative = {"estimate": difference.value / control.value, "ci_low": low, "ci_high": high}
    total = _interval_json(difference, lambda value: value * unit * effect.figures["target_weight"])
    if not all(math.isfinite(figure or 0) for figure in total.values()):
        total = _interval_json(None)
    return {
        **_flattened("relative", relative),
        **_flattened("total", total),
        "with_treatment": _interval_json(treated, lambda value: value * unit),
        "without_treatment": _interval_json(control, lambda value: value * unit),
    }


def _flattened(name: str, interval: Mapping[str, float | None]) -> dict[str, float | None]:
    return {name: interval["estimate"], f"{name}_ci_low": interval["ci_low"], f"{name}_ci_high": interval["ci_high"]}


def _effect_json(effect: Effect | None, scale: Scale) -> dict[str, Any]:
    effect = effect and _without_rounding(effect, scale)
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
    elif effect and effect.outcome_sd and scale == "number":
        strengths = intervals.e_values(effect.difference, effect.outcome_sd)
    found["e_value"], found["e_value_ci"] = strengths
    found["bias"] = effect.figures.get("bias") if effect else None
    found["outcome_sd"] = effect.outcome_sd if effect else None
    found["before_matching"] = effect.figures.get("before_matching") if effect else None
    if effect:
        found |= {name: found[name] * effect.unit for name in _IN_OUTCOME_UNITS if found[name] is not None}
    found |= _in_other_terms(effect)
    if scale == "time":
        found["censoring_correction"] = effect.figures.get("censoring_correction") if effect else None
        ends = (("estimate", "estimate"), ("ci_low", "ci_high"), ("ci_high", "ci_low"))
        found["time_lost"] = {key: None if found[other] is None else -found[other] for key, other in ends}
    if scale == "ratio":
        found["rate_ratio"] = {
            key: None if found[name] is None else 1 + found[name]
            for key, name in (("estimate", "relative"), ("ci_low", "relative_ci_low"), ("ci_high", "relative_ci_high"))
        }
    elif scale != "number":
        found["risk_difference"] = _interval_json(effect.risk_difference if effect and scale == "time" else difference)
    return found | {name: _interval_json(ratios.get(name), lambda x: math.exp(min(x, 700))) for name in _RATIOS[scale]}
