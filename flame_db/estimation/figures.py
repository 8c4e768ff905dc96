"""Effects as the record has them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from flame_db.common.arms import ByArm
from flame_db.estimation import intervals
from flame_db.estimation.compliers import effect_on_compliers, interval_for_compliers
from flame_db.estimation.effects import Effect
from flame_db.estimation.intervals import Estimate
from flame_db.estimation.roles import ESTIMANDS
from flame_db.matching.layout import Scale
from flame_db.record.effects import ITT, LATE, TAKE_UP, ByEstimand, EffectFigures, Interval

# The relative error of a sum of doubles.
_ROUNDING = 1e-14
# That of the root of a difference between sums of their squares.
_ROUNDING_OF_SQUARES = 1e-6
# As a share of the outcome's size: a mean that is nearer to 0 is 0, and nothing is relative to it.
_ROUNDING_OF_MEANS = 1e-9
# Its exponential is still a double.
_MOST_LOG_RATIO = 700


def figures_by_estimand(effects: Mapping[str, Effect], scale: Scale, has_instrument: bool = False) -> ByEstimand:
    if not has_instrument:
        return {estimand: figures_of(effects.get(estimand), scale) for estimand in ESTIMANDS}
    itt, take_up = figures_of(effects.get(ITT), scale), figures_of(effects.get(TAKE_UP), "number")
    # Nobody asks whether hidden confounding could explain the take-up.
    take_up = replace(take_up, e_value=None, e_value_ci=None)
    return {LATE: effect_on_compliers(itt, take_up), ITT: itt, TAKE_UP: take_up}


def with_joint_intervals(effects: ByEstimand, family: Sequence[ByEstimand]) -> ByEstimand:
    """Šidák's intervals. Those of the family hold together in 95% of studies, however its estimates are correlated."""
    joint = {}
    for name, effect in effects.items():
        count = sum(member[name].ci_low is not None for member in family)
        level, ends = intervals.LEVEL ** (1 / max(count, 1)), None
        if name == LATE:
            ends = interval_for_compliers(effects[ITT], effects[TAKE_UP], level)
        elif effect.estimate is not None and effect.degrees_of_freedom is not None:
            ends = intervals.interval_of(effect.estimate, effect.std_error, effect.degrees_of_freedom, level)
        low, high = ends or (None, None)
        joint[name] = replace(effect, joint_ci_low=low, joint_ci_high=high)
    return joint


def figures_of(effect: Effect | None, scale: Scale) -> EffectFigures:
    if effect is None:
        return _with_figures_of_scale(EffectFigures(), None, scale)
    effect = _without_rounding(effect, scale)
    figures = _in_other_terms(_difference(effect, scale), effect)
    return _with_figures_of_scale(figures, effect, scale)


def _interval(estimate: Estimate | None, transform: Callable[[float], float] = float) -> Interval:
    if estimate is None:
        return Interval()
    low, high = map(transform, estimate.interval) if estimate.interval else (None, None)
    if low == high:
        low = high = None
    return Interval(estimate=transform(estimate.value), ci_low=low, ci_high=high)


def _without_rounding(effect: Effect, scale: Scale) -> Effect:
    """Where the outcomes show no noise, the sums leave a variance that is only rounding error."""
    figures = effect.figures
    per_unit = _ROUNDING_OF_SQUARES / math.sqrt(figures.effective_treated + figures.effective_control)
    size = max(abs(figures.treated_mean), abs(figures.control_mean))
    # Times are squared as they are, and other outcomes about their centre.
    spread = size if scale == "time" else effect.outcome_sd
    rounding = per_unit * spread + _ROUNDING * size
    return replace(
        effect,
        difference=effect.difference.without_noise_below(rounding),
        means=ByArm(*(mean.without_noise_below(rounding) for mean in effect.means)),
        ratios={name: ratio.without_noise_below(per_unit) for name, ratio in effect.ratios.items()},
        risk_difference=effect.risk_difference and effect.risk_difference.without_noise_below(per_unit),
    )


def plain_figures(estimate: Estimate, unit: float) -> EffectFigures:
    """An estimate with its interval, in the outcome's own units."""
    scaled = _interval(estimate, lambda value: value * unit)
    return EffectFigures(
        estimate=scaled.estimate,
        std_error=None if estimate.std_error is None else estimate.std_error * unit,
        ci_low=scaled.ci_low,
        ci_high=scaled.ci_high,
        degrees_of_freedom=estimate.freedom,
    )


def _difference(effect: Effect, scale: Scale) -> EffectFigures:
    def in_own_units(figure: float | None) -> float | None:
        return None if figure is None else figure * effect.unit

    figures = effect.figures
    e_values: tuple[float | None, float | None] = (None, None)
    if "risk_ratio" in effect.ratios:
        e_values = intervals.e_values(effect.ratios["risk_ratio"])
    elif effect.outcome_sd and scale == "number":
        e_values = intervals.e_values(effect.difference, effect.outcome_sd)
    return replace(
        plain_figures(effect.difference, effect.unit),
        unadjusted=in_own_units(figures.unadjusted),
        treated_mean=in_own_units(figures.treated_mean),
        control_mean=in_own_units(figures.control_mean),
        effective_treated=figures.effective_treated,
        effective_control=figures.effective_control,
        treated=round(figures.treated),
        control=round(figures.control),
        e_value=e_values[0],
        e_value_ci=e_values[1],
        bias=in_own_units(figures.bias),
        outcome_sd=in_own_units(effect.outcome_sd),
        before_matching=in_own_units(figures.before_matching),
        censoring_correction=figures.censoring_correction,
        habit_correction=in_own_units(figures.habit_correction),
        correlation_with_itt=figures.correlation,
    )


def _in_other_terms(figures: EffectFigures, effect: Effect) -> EffectFigures:
    """With the effect as a share and as a total, and the outcome with the treatment and without."""
    difference, (control, treated), unit = effect.difference, effect.means, effect.unit
    if effect.has_origin and abs(control.value) > _ROUNDING_OF_MEANS * max(abs(treated.value), effect.outcome_sd):
        low, high = intervals.relative_interval(difference, control, treated) or (None, None)
        figures = replace(
            figures, relative=difference.value / control.value, relative_ci_low=low, relative_ci_high=high
        )
    total = _interval(difference, lambda value: value * unit * effect.figures.target_weight)
    if all(math.isfinite(figure or 0) for figure in (total.estimate, total.ci_low, total.ci_high)):
        figures = replace(figures, total=total.estimate, total_ci_low=total.ci_low, total_ci_high=total.ci_high)
    return replace(
        figures,
        with_treatment=_interval(treated, lambda value: value * unit),
        without_treatment=_interval(control, lambda value: value * unit),
    )


def _with_figures_of_scale(figures: EffectFigures, effect: Effect | None, scale: Scale) -> EffectFigures:
    def ratio(name: str) -> Interval:
        logarithm = effect.ratios.get(name) if effect else None
        return _interval(logarithm, lambda value: math.exp(min(value, _MOST_LOG_RATIO)))

    if scale == "binary":
        risk_difference = _interval(effect.difference if effect else None)
        return replace(
            figures, risk_difference=risk_difference, risk_ratio=ratio("risk_ratio"), odds_ratio=ratio("odds_ratio")
        )
    if scale == "time":
        lost, low, high = (None if end is None else -end for end in (figures.estimate, figures.ci_high, figures.ci_low))
        return replace(
            figures,
            time_lost=Interval(estimate=lost, ci_low=low, ci_high=high),
            risk_difference=_interval(effect.risk_difference if effect else None),
            risk_ratio=ratio("risk_ratio"),
            hazard_ratio=ratio("hazard_ratio"),
        )
    if scale == "ratio":
        lifts = (figures.relative, figures.relative_ci_low, figures.relative_ci_high)
        rate_ratio, low, high = (None if lift is None else 1 + lift for lift in lifts)
        return replace(figures, rate_ratio=Interval(estimate=rate_ratio, ci_low=low, ci_high=high))
    return figures
