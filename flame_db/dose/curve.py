"""The mean outcome had everyone got each level of a dose, and the slope through those means.

A level is a treatment like any other (Imbens, 2000), and its units are matched to those of all the other levels. With
μ the model of the outcome at that level, and w a unit's weight for itself and for the others that it stands in for,

    mean at the level = everyone's mean of μ + Σ w × (outcome − μ) ÷ Σ w, over the level's own units

The slope is that of the least-squares line through the levels' means, each weighted by its share of the units. So it is
a sum of those means times factors, and a unit's influence on it is the same sum of its influences on them. The factors
depend on the levels' mean doses, which are estimates too, so a unit's influence on those is added by the delta method.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.engines.base import TableOrQuery
from flame_db.estimation.effects import Effect
from flame_db.estimation.figures import plain_figures
from flame_db.estimation.influence import Part, influences_of
from flame_db.estimation.intervals import Estimate
from flame_db.estimation.measures import Measure
from flame_db.estimation.measuring import Cohort, measure
from flame_db.estimation.roles import COMPARISON, TARGET
from flame_db.estimation.weights.inflation import Balancing
from flame_db.matching.cells import Cells
from flame_db.record.effects import EffectFigures
from flame_db.sources.values import Slot

# Under its weights, everyone is a target.
_FOR_EVERYONE = "ate"
_AT_THE_LEVEL = np.array([0.0, 1.0])
# The others count only by their predictions at the level.
_ZEROS_IN_SLOPE: ByArm[Collection[Part]] = ByArm(
    control=(Part(TARGET, "mu0"), Part(TARGET, "residual"), Part(COMPARISON, "residual")),
    treated=(Part(TARGET, "mu0"),),
)


@dataclass(frozen=True)
class LevelMean:
    # The level's units and the others, weighted for everyone.
    cohort: Cohort
    effect: Effect
    # What the models may have left, and the factor on the residuals for their own error.
    bias: float
    inflation: float
    dose: float
    # Its own units' share of everyone.
    share: float

    @property
    def estimate(self) -> Estimate:
        return self.effect.means.treated.plus_square_of(self.bias)

    @property
    def figures(self) -> EffectFigures:
        effect, of_level = self.effect, self.effect.figures
        return replace(
            plain_figures(self.estimate, effect.unit),
            treated=round(of_level.treated),
            control=round(of_level.control),
            effective_treated=of_level.effective_treated,
            bias=self.bias * effect.unit,
            outcome_sd=effect.outcome_sd * effect.unit,
        )


def mean_at_level(matched: Cohort, dose: Slot, sampled_share: float) -> LevelMean:
    """The treated are the level's own units."""
    engine, layout, balancing = matched.engine, matched.layout, matched.balancing
    units = engine.sql(
        "dose/for_everyone", units=matched.units, layout=layout, columns=layout.unit_columns, share=sampled_share
    )
    inflation = balancing.inflation["atc"].treated if balancing else 1.0
    cohort = replace(matched, units=units, balancing=Balancing({_FOR_EVERYONE: ByArm(1.0, inflation)}, {}))
    (effects,) = measure(cohort, [Measure.of(cohort.first, [_FOR_EVERYONE])])
    mean_dose, share = engine.row(engine.sql("dose/dose_and_share", units=units, dose=dose.number(engine)))
    bias = (1 - share) * balancing.bias.get("atc", 0.0) if balancing else 0.0
    return LevelMean(cohort, effects[0][_FOR_EVERYONE], bias, inflation, mean_dose, share)


class _PartInSlope(NamedTuple):
    units: TableOrQuery
    total_weight: float
    factor: float
    mean: float
    inflation: float
    dose: float
    # The slope's derivative in that mean dose.
    pull: float


def slope_through(levels: Sequence[LevelMean], dose: Slot) -> EffectFigures:
    if len(levels) < 2:
        return EffectFigures()
    engine, layout = levels[0].cohort.engine, levels[0].cohort.layout
    doses, shares = np.array([[level.dose, level.share] for level in levels]).T
    # In the doses' own range, so that tiny or huge ones have squares.
    span = float(np.ptp(doses))
    from_middle = (doses - np.average(doses, weights=shares)) / span
    factors = shares * from_middle / (shares @ from_middle**2)
    means = np.array([level.estimate.value for level in levels])
    value = float(factors @ means)
    pulls = shares * (means - np.average(means, weights=shares)) / (shares @ from_middle**2) - 2 * value * factors
    parts = [
        _PartInSlope(
            units=level.cohort.units,
            total_weight=level.effect.figures.target_weight / layout.weight_unit,
            # The stack's mean is over its levels, where the slope is a sum.
            factor=float(factor) * len(levels),
            mean=level.estimate.value - layout.centre,
            inflation=level.inflation,
            dose=level.dose,
            pull=float(pull) * len(levels),
        )
        for level, factor, pull in zip(levels, factors, pulls, strict=True)
    ]
    query = engine.sql(
        "dose/slope",
        parts=parts,
        cluster=layout.cluster_sql or "unit",
        outcome=layout.outcome_sql(engine),
        dose=dose.number(engine),
        span=span,
    )
    cells = Cells.of_units(engine, layout, query)
    (influences,) = influences_of(cells, [_FOR_EVERYONE], True, [""], {}, _ZEROS_IN_SLOPE).values()
    bias = float(factors @ [level.bias for level in levels])
    slope = influences.means(_FOR_EVERYONE).estimate(value, _AT_THE_LEVEL).plus_square_of(bias)
    unit = layout.outcome_unit / span
    units = sum(round(level.effect.figures.treated) for level in levels)
    return replace(plain_figures(slope, unit), bias=bias * unit, treated=units)
