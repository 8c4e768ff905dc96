"""Effects on a ratio of two totals, such as spend for each order, or events for each person-year.

    ratio in arm a = adjusted mean of the numerator N in arm a ÷ adjusted mean of the denominator D in arm a
    effect = ratio with the treatment − ratio without it

The variance is the delta method's. To first order, a unit adds (N − ratio × D) ÷ mean of D to its arm's ratio. So that
value, with its predictions, is estimated as any outcome is, which allows for the weights, the clusters and the models.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.errors import InputError
from flame_db.estimation.corrections import ByBalancing
from flame_db.estimation.effects import Effects, Layer, estimate_effects
from flame_db.estimation.later_treatment import LaterTreatment, rescaled
from flame_db.estimation.layers import LayerColumns, layered_totals, stacked
from flame_db.estimation.means import Means
from flame_db.estimation.weights.inflation import UNINFLATED, Balancing
from flame_db.matching.keys import Field
from flame_db.matching.layout import Layout
from flame_db.sources.screening import ARM_NAMES
from flame_db.sources.values import Ratio

# As a share of the denominator's mean in the other arm, or of its spread: a smaller mean is 0 but for rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Modelled:
    """A numerator or denominator among the scored units."""

    # Its values and predictions are less `centre`, and in multiples of `unit`.
    columns: LayerColumns
    centre: float
    unit: float
    balancing: Balancing
    has_gaps: bool = False

    @classmethod
    def of_match(cls, engine: Engine, layout: Layout, balancing: Balancing | None) -> Modelled | None:
        """The outcome that the matching saw, as the stored units have it."""
        if layout.outcome is None:
            return None
        columns = LayerColumns(layout.outcome_sql(engine), "mu0", "mu1")
        return cls(columns, layout.centre, layout.outcome_unit, balancing or UNINFLATED)

    def uncentred(self, engine: Engine, column: str) -> str:
        return f"({column} + {engine.literal(self.centre)})"


class _Means(NamedTuple):
    """Of one estimand. Each array is indexed [subgroup, arm], and is NaN where there is no estimate."""

    numerator: Floats
    denominator: Floats
    # The difference in the ratio under the groups' own weights, by subgroup.
    unadjusted: Floats

    @classmethod
    def unknown(cls, subgroups: int) -> _Means:
        return cls(np.full((subgroups, 2), np.nan), np.full((subgroups, 2), np.nan), np.zeros(subgroups))

    @property
    def ratio(self) -> Floats:
        return np.asarray(self.numerator / self.denominator)


@dataclass(frozen=True)
class RatioEstimator:
    engine: Engine
    scored: TableOrQuery
    layout: Layout
    # The prefix of the weights that the estimates use.
    kind: str
    estimands: Sequence[str]
    ratio: Ratio
    top: Modelled
    bottom: Modelled
    later_treatment: LaterTreatment

    def effects(self, by: Field | None) -> Effects:
        means = self._means(by)
        columns = [self._linearised(means[name], by) for name in self.estimands]
        layers = [self._layer(name, means[name]) for name in self.estimands]
        rows = stacked(self.engine, self.scored, self.layout, columns, self.kind)
        found = estimate_effects(layered_totals(self.engine, rows, self.layout, by, len(layers)), None, layers)
        effects: Effects = {} if by else {0: {}}
        for name, by_code in zip(self.estimands, found, strict=True):
            for code, of_subgroup in by_code.items():
                effects.setdefault(code, {})
                if effect := of_subgroup.get(name):
                    # The total is over the denominator: what the target units' own orders, or years, add up to.
                    extent = float(means[name].denominator[code, 1]) * self.bottom.unit
                    figures = effect.figures | {
                        "unadjusted": float(means[name].unadjusted[code]),
                        "target_weight": effect.figures["target_weight"] * extent,
                    }
                    effects[code][name] = replace(effect, figures=figures)
        return self._undiluted(effects, means, by)

    def _undiluted(self, effects: Effects, means: Mapping[str, _Means], by: Field | None) -> Effects:
        """The ratio of its parts as each is corrected for the controls that were treated during its window."""
        crossed = [self.later_treatment.crossed(part, by) for part in self.ratio.parts]
        for code, by_estimand in effects.items() if any(crossed) else ():
            factors = [float(each.factors[code]) if each else 1.0 for each in crossed]
            for name, effect in by_estimand.items():
                parts = means[name].numerator[code], means[name].denominator[code]
                top, bottom = (
                    treated - factor * (treated - control)
                    for (control, treated), factor in zip(parts, factors, strict=True)
                )
                if bottom > 0:
                    by_estimand[name] = rescaled(effect, float(means[name].ratio[code, 1] - top / bottom), max(factors))
        return effects

    @property
    def _comparison_factor(self) -> str:
        return (self.top if self.top.has_gaps else self.bottom).columns.comparison_factor

    def _means(self, by: Field | None) -> dict[str, _Means]:
        """Over the units that have both values."""
        has_both = f"{self.top.columns.outcome} IS NOT NULL AND {self.bottom.columns.outcome} IS NOT NULL"
        columns = [
            replace(
                part.columns,
                outcome=f"CASE WHEN {has_both} THEN {part.columns.outcome} END",
                comparison_factor=self._comparison_factor,
            )
            for part in (self.top, self.bottom)
        ]
        rows = stacked(self.engine, self.scored, self.layout, columns, self.kind)
        totals, found = layered_totals(self.engine, rows, self.layout, by, len(columns)), {}
        for name in self.estimands:
            means, at = (
                _Means.unknown(totals.codes),
                totals.weights.index(name),
            )
            for code in range(totals.codes):
                top, bottom = Means.of(totals, code, name), Means.of(totals, totals.codes + code, name)
                if not (top and bottom):
                    continue
                plain_top, plain_bottom = (
                    totals.y[mean.subgroup, :, at] / totals.weight[mean.subgroup, :, at] + part.centre
                    for mean, part in ((top, self.top), (bottom, self.bottom))
                )
                denominator = bottom.adjusted + self.bottom.centre
                least = np.minimum(denominator, plain_bottom)
                is_zero = least <= _ROUNDING * max(np.abs(plain_bottom).max(), abs(self.bottom.centre))
                if is_zero.any() and by is None and name == self.estimands[0]:
                    raise self._over_zero(int(is_zero.argmax()))
                if not is_zero.any():
                    means.numerator[code], means.denominator[code] = top.adjusted + self.top.centre, denominator
                    means.unadjusted[code] = np.diff(plain_top / plain_bottom)[0]
            found[name] = means
        return found

    def _over_zero(self, arm: int) -> InputError:
        return InputError(
            f"--measure {self.ratio.name} divides by {self.ratio.denominator.slot.name!r}, whose total is zero or less "
            f"in the matched {ARM_NAMES[arm]} arm. Check its window and condition, or divide by something else."
        )

    def _linearised(self, means: _Means, by: Field | None) -> LayerColumns:
        """A value whose adjusted mean in each arm is that arm's ratio, and which varies as the ratio does."""
        engine, code, is_known = self.engine, by.code_sql if by else "0", ~np.isnan(means.denominator[:, 0])

        def in_arm(arm: int, top: str, bottom: str) -> str:
            ratio = engine.lookup(np.nan_to_num(means.ratio[:, arm]).tolist(), code)
            mean = engine.lookup(np.nan_to_num(means.denominator[:, arm], nan=1.0).tolist(), code)
            top, bottom = self.top.uncentred(engine, top), self.bottom.uncentred(engine, bottom)
            return f"({ratio} + ({top} - {ratio} * {bottom}) / {mean})"

        top, bottom = self.top.columns, self.bottom.columns
        values = " ".join(f"WHEN {arm} THEN {in_arm(arm, top.outcome, bottom.outcome)}" for arm in (0, 1))
        has_ratio = f"{engine.lookup(is_known.astype(float).tolist(), code)} > 0"
        return LayerColumns(
            outcome=f"CASE WHEN {has_ratio} THEN CASE arm {values} END END",
            mu0=in_arm(0, top.mu0, bottom.mu0),
            mu1=in_arm(1, top.mu1, bottom.mu1),
            comparison_factor=self._comparison_factor,
        )

    def _layer(self, estimand: str, means: _Means) -> Layer:
        """The two models' likely biases pass through the same derivative."""
        bias, is_known = 0.0, ~np.isnan(means.denominator[:, 0])
        if is_known.any():
            numerator, denominator = means.numerator[is_known].mean(), means.denominator[is_known].mean()
            of_top, of_bottom = self.top.balancing.bias[estimand], self.bottom.balancing.bias[estimand]
            bias = float((of_top - numerator / denominator * of_bottom) / denominator)
        correction = ByBalancing(Balancing(self.top.balancing.inflation, {estimand: bias}))
        return Layer(0.0, False, correction, [estimand], unit=self.top.unit / self.bottom.unit)
