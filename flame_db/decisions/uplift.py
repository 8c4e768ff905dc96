"""The uplift curve: what is gained by treating those with the greatest predicted effects first.

    gain(q) = q × (mean effect in the top share q − mean effect in all),    area = ∫ gain(q) dq

This is the Qini curve, for each unit. A ranking that knows nothing has an area of 0. Both figures are weighted sums of
the units' outcomes, so their variances follow as an estimate's does, with the ranking taken as given.

In a match, the effect model is fitted on each half of the units and ranks the other. The halves' results share their
data, so the standard error of their mean is taken as the mean of their standard errors, which is the most it can be.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats, as_arrays, places_among
from flame_db.decisions.effect_model import fit_effect_model
from flame_db.decisions.matched import MatchedUnits
from flame_db.estimation.intervals import Estimate
from flame_db.matching.sample import below
from flame_db.record.decisions import UpliftCurve, UpliftPoint

SHARES = np.linspace(0, 1, 21)
# With fewer matched units in an arm, half of them would show nothing.
FEWEST_UNITS = 500
# For each arm and half. It bounds the time that a report takes.
_FITTING_ROWS = 15_000
# Predictions that differ by less than this share of the greatest are tied.
_ROUNDING = 1e-9


class Uplift(NamedTuple):
    area: Estimate
    gains: Sequence[Estimate]

    def as_curve(self) -> UpliftCurve:
        low, high = self.area.interval or (None, None)
        curve = [
            UpliftPoint(share=float(share), gain=gain.value, std_error=gain.std_error or 0.0)
            for share, gain in zip(SHARES, self.gains, strict=True)
        ]
        return UpliftCurve(area=self.area.value, std_error=self.area.std_error, ci_low=low, ci_high=high, curve=curve)


def uplift_of(predicted: Floats, weight: Floats, weighted_sum: Callable[[Floats], Estimate]) -> Uplift:
    """`weight` is each row's among those who are ranked. `weighted_sum` gives the mean of effect × some value."""
    steps = np.round(predicted / (_ROUNDING * np.abs(predicted).max() or 1.0))
    _, rank = np.unique(-steps, return_inverse=True)
    tied = np.bincount(rank, weight) / weight.sum()
    # Each row's tie takes up a stretch of the ranking.
    width, start = tied[rank], (np.cumsum(tied) - tied)[rank]

    def among_top(share: float) -> Floats:
        return np.asarray(np.clip((share - start) / np.maximum(width, _ROUNDING), 0, 1))

    gains = [weighted_sum(among_top(share) - share if 0 < share < 1 else np.zeros(len(rank))) for share in SHARES]
    return Uplift(weighted_sum((0.5 - start - width / 2).round(12)), gains)


def cross_fitted_uplift(matched: MatchedUnits) -> UpliftCurve:
    halves = [_of_half(matched, half) for half in (0, 1)]

    def mean_of(estimates: Sequence[Estimate]) -> Estimate:
        error = fmean(estimate.std_error or 0.0 for estimate in estimates)
        return Estimate(fmean(estimate.value for estimate in estimates), error**2, estimates[0].freedom)

    gains = [mean_of(both) for both in zip(*(half.gains for half in halves), strict=True)]
    return Uplift(mean_of([half.area for half in halves]), gains).as_curve()


def can_be_ranked(matched: MatchedUnits) -> bool:
    """A few large clusters may leave a half without one of the arms."""
    if matched.att is None or min(matched.sizes) < FEWEST_UNITS:
        return False
    sampled = matched.sampled_without_model
    return bool(np.bincount(2 * sampled.arm + sampled.sample.fold % 2, sampled.att > 0, 4).min() >= FEWEST_UNITS / 10)


def _of_half(matched: MatchedUnits, half: int) -> Uplift:
    engine, layout = matched.engine, matched.layout
    others = f"arm IS NOT NULL AND {layout.fold(engine)} % 2 <> {half}"
    sizes = ByArm(*engine.count_where(matched.stored_units, *(f"{others} AND arm = {arm}" for arm in (0, 1))))
    model = fit_effect_model(matched, others, sizes, ByArm(_FITTING_ROWS, _FITTING_ROWS))
    sampled = matched.sampled.take(np.flatnonzero(matched.sampled.sample.fold % 2 == half))
    sample, arm = sampled.sample, sampled.arm
    bounds = [int(sample.draw[arm == which].max()) + 1 for which in (0, 1)]
    rows = engine.sql("sources/some_rows", rows=matched.stored_units, where=f"{below(bounds)} AND NOT ({others})")
    with engine.scratch() as scratch:
        found = as_arrays(engine.arrow(model.scores(engine, scratch, rows)))
    predicted = found["effect"][places_among(found["unit"], sample.unit)]

    residual, share = sample.y - sampled.mu0, sampled.att / np.bincount(arm, sampled.att)[arm]
    part = (2 * arm - 1) * share * (residual - np.bincount(arm, share * residual)[arm])
    _, cluster = np.unique(sample.fold, return_inverse=True)

    def weighted_sum(values: Floats) -> Estimate:
        by_cluster = np.bincount(cluster, part * values)
        variance = float(np.var(by_cluster)) * len(by_cluster) * model.factor**2
        return Estimate(float(by_cluster.sum()) * model.factor, variance, max(len(by_cluster) - 1, 1))

    return uplift_of(predicted, np.where(arm == 1, sampled.att, 0.0), weighted_sum)
