"""Allows for controls that are treated during their own window.

They stay controls, since leaving them out would choose the controls by their future. But their outcomes then hold some
of the effect, which dilutes the difference between the arms. Suppose that they gain as much in each day of treatment as
the treated do, and let f be the weighted share of the controls' window that follows their own treatment. Then

    difference between the arms = effect × (1 − f),    so    effect = difference ÷ (1 − f)

This is the instrumental-variable correction for a control arm that crosses over, with treatment on the index date as
the instrument. If there is no effect it adds no bias. It suits a sum or a count, whose effect builds up day by day, and
other measures are left as they are. The variance takes f as known, since f varies far less than the outcome does.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.estimation.effects import Effect, Effects
from flame_db.estimation.intervals import Estimate
from flame_db.estimation.totals import summed
from flame_db.matching.keys import Subgrouping
from flame_db.matching.layout import Layout
from flame_db.options.measures import Window
from flame_db.record.effects import Crossover
from flame_db.sources.values import DAY, Outcome, Slot

_BUILDS_UP = ("sum", "count")
# Past this share, too little is left to rescale.
MOST_OF_THE_WINDOW = 0.8


class Crossed(NamedTuple):
    """Each array has a value for every subgroup."""

    controls: Floats
    treated_later: Floats
    share_of_window: Floats
    builds_up: bool

    @property
    def factors(self) -> Floats:
        """What each subgroup's difference is multiplied by."""
        is_corrected = (self.share_of_window < MOST_OF_THE_WINDOW) & self.builds_up
        return np.asarray(1 / (1 - np.where(is_corrected, self.share_of_window, 0.0)))


def treated_share_sql(engine: Engine, index: Slot, treated_later: Slot, window: Window) -> str:
    """For a control, the share of the window's days from its own treatment on."""
    unit, first = DAY if index.is_date else 1, max(window.first or 0, 0)
    day = f"floor({treated_later.number(engine)} / {unit}) - floor({index.number(engine)} / {unit})"
    return engine.sql("estimation/treated_share", day=day, first=first, last=window.last).text


@dataclass(frozen=True)
class LaterTreatment:
    engine: Engine
    units: TableOrQuery
    layout: Layout
    # The column of the ATT's weights.
    weight: str
    # By the outcome's name.
    windows: Mapping[str, Window]

    def crossed(self, outcome: Outcome, by: Subgrouping | None) -> Crossed | None:
        """Among the matched controls that have the outcome. None if it has no window that they could cross over in."""
        engine, index, later = self.engine, self.layout.index_date, self.layout.treated_later
        window = self.windows.get(outcome.slot.name)
        if not (index and later and window) or window.is_before:
            return None
        subgroup = by.code_sql if by else "0"
        taking_part = engine.sql("estimation/taking_part", units=self.units, layout=self.layout, subgroup=subgroup)
        where = f"arm = 0 AND {self.weight} > 0 AND {outcome.number(engine)} IS NOT NULL"
        part = treated_share_sql(engine, index, later, window)
        terms = ["1", f"CASE WHEN {part} > 0 THEN 1 END", self.weight, f"{self.weight} * {part}"]
        rows = engine.sql("sources/some_rows", rows=taking_part, where=where)
        controls, treated, weight, weighted = summed(engine, rows, terms, by.size if by else 1)[:, 0].T
        return Crossed(controls, treated, weighted / np.where(weight > 0, weight, 1), window.function in _BUILDS_UP)

    def corrected(self, outcome: Outcome, by: Subgrouping | None, effects: Effects) -> Effects:
        if not (crossed := self.crossed(outcome, by)):
            return effects
        found: Effects = {code: {} for code in effects}
        for code, by_estimand in effects.items():
            for estimand, effect in by_estimand.items():
                factor = float(crossed.factors[code])
                found[code][estimand] = rescaled(effect, effect.difference.value * factor, factor)
        return found

    def described(self, outcomes: list[Outcome]) -> dict[str, Crossover]:
        """The record's `later_treatment`."""
        return {
            outcome.slot.name: Crossover(
                controls=int(crossed.controls[0]),
                treated_later=int(crossed.treated_later[0]),
                share_of_window=float(crossed.share_of_window[0]),
                factor=float(crossed.factors[0]),
            )
            for outcome in outcomes
            if (crossed := self.crossed(outcome, None))
        }


def rescaled(effect: Effect, value: float, factor: float) -> Effect:
    """With `value` for its difference, and errors `factor` times as large. The treated's own mean stays."""
    if factor == 1 or effect.means is None:
        return effect
    difference, (control, treated) = effect.difference, effect.means
    untreated = Estimate(treated.value - value, None, control.freedom)
    if not (difference.variance is None or control.variance is None or treated.variance is None):
        # The new control mean is factor × the old one + (1 − factor) × the treated mean.
        covariance = (control.variance + treated.variance - difference.variance) / 2
        variance = factor**2 * control.variance + (1 - factor) ** 2 * treated.variance
        untreated = replace(untreated, variance=max(variance + 2 * factor * (1 - factor) * covariance, 0.0))
    figures = effect.figures | {"control_mean": untreated.value}
    figures |= {name: figures[name] * factor for name in ("bias", "weighted") if name in figures}
    ratios, risks = {}, (untreated.value, treated.value)
    for name, ratio in effect.ratios.items() if 0 < min(risks) <= max(risks) < 1 else ():
        without, with_it = (math.log(risk / (1 - risk) if name == "odds_ratio" else risk) for risk in risks)
        ratios[name] = _scaled(ratio, with_it - without, factor)
    means = ByArm(untreated, treated)
    return replace(effect, difference=_scaled(difference, value, factor), means=means, figures=figures, ratios=ratios)


def _scaled(estimate: Estimate, value: float, factor: float) -> Estimate:
    return Estimate(value, estimate.variance and estimate.variance * factor**2, estimate.freedom)
