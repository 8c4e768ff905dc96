"""Inverse probability of censoring weights, for censoring that depends on a unit's predicted risk.

Each arm's units are put in strata by their predicted restricted time. G is a Kaplan-Meier curve of staying uncensored:

    a unit's weight at time t is multiplied by G(just before t, in its arm) ÷ G(just before t, in its stratum)

So those who stay stand in for those like them who were censored. That is valid if censoring is independent of the event
given the prediction. The variances take the weights as known, which errs on the wide side. The weights are used only if
a log-rank test for trend shows that censoring follows the prediction. The strata and limits are our own heuristics.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats
from flame_db.engines.base import Engine
from flame_db.estimation.survival.curves import Flow, ratio
from flame_db.estimation.survival.life_table import Lives
from flame_db.sources.values import CENSORED, EVENT

PREDICTED = "CASE WHEN arm = 1 THEN mu1 ELSE mu0 END"
# In standard errors, so that chance seldom changes the estimator.
_CLEAR = 3.0
# The strata are of equal width, over so many standard deviations on each side of the mean.
_REACH, _UNITS_PER_STRATUM, _FEWEST_STRATA, _MOST_STRATA = 2.5, 150, 3, 24
MOST_FACTOR = 10.0
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Strata:
    """Of the predicted restricted time."""

    means: ByArm[float]
    deviations: ByArm[float]
    count: int

    def sql(self, engine: Engine) -> str:
        by_arm = []
        for mean, deviation in zip(self.means, self.deviations, strict=True):
            low, width = mean - _REACH * deviation, 2 * _REACH * deviation / self.count
            place = f"floor(({PREDICTED} - {engine.literal(low)}) / {engine.literal(width)})" if width else "0"
            by_arm.append(f"CAST(greatest(0, least({self.count - 1}, {place})) AS INTEGER)")
        return f"CASE WHEN arm = 1 THEN {by_arm[1]} ELSE {by_arm[0]} END"


def strata_if_needed(lives: Lives, estimand: str, horizon: float) -> Strata | None:
    """From a life table with no strata. None unless an arm's censored units clearly differ from those who stay."""
    means, deviations, sizes, is_clear = [], [], [], False
    for arm in (0, 1):
        weight, units, first, second = (
            lives.flow(f"{name}_{estimand}", arm) for name in ("weight", "units", "predicted", "squared")
        )
        if not (total := weight.exits.sum()):
            return None
        mean, square = first.exits.sum() / total, second.exits.sum() / total
        variance = square - mean**2 if square - mean**2 > _ROUNDING * square else 0.0
        is_early, censored = lives.times < horizon, weight.exits[0, CENSORED]
        excess = (first.exits[0, CENSORED] - censored * ratio(_staying(first)[0], _staying(weight)[0])) @ is_early
        noise = np.sqrt(variance * ratio(censored**2, units.exits[0, CENSORED]) @ is_early)
        is_clear |= bool(noise > 0 and abs(excess) > _CLEAR * noise)
        # Rounded, so that every engine cuts at the same places.
        means.append(float(f"{mean:.6g}"))
        deviations.append(float(f"{np.sqrt(variance):.6g}"))
        sizes.append(units.exits.sum())
    count = int(np.clip(min(sizes) / _UNITS_PER_STRATUM, _FEWEST_STRATA, _MOST_STRATA))
    return Strata(ByArm(*means), ByArm(*deviations), count) if is_clear else None


def _staying(flow: Flow) -> Floats:
    """[stratum, time]. Of those who leave at one time, the events come first."""
    return np.asarray(flow.at_risk - flow.exits[:, EVENT:].sum(axis=1))


def censoring_weights(weight: Flow) -> Floats:
    """[stratum, time]"""

    def uncensored(censored: Floats, staying: Floats) -> Floats:
        through = np.cumprod(1 - ratio(censored, staying).clip(max=1), axis=-1)
        return np.concatenate([np.ones((*through.shape[:-1], 1)), through[..., :-1]], axis=-1)

    censored, staying = weight.exits[:, CENSORED], _staying(weight)
    in_arm, in_stratum = uncensored(censored.sum(axis=0), staying.sum(axis=0)), uncensored(censored, staying)
    return np.asarray(ratio(np.broadcast_to(in_arm, in_stratum.shape), in_stratum).clip(max=MOST_FACTOR))


def share_unrepresented(weight: Flow, factor: Floats) -> float:
    """The share of an arm in strata that were censored so heavily that no weight can make up for them."""
    was_censored_out = (weight.at_risk[:, -1] <= 0) & (factor[:, -1] == 0)
    is_lost = (factor.max(axis=1) >= MOST_FACTOR) | was_censored_out
    return float(weight.exits[is_lost].sum() / weight.exits.sum())
