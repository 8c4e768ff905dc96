"""Inverse probability of censoring weights, for censoring that depends on a unit's predicted risk.

Each arm's units are put in strata by their predicted restricted time. In a stratum, or in the whole arm,

    G(t) = weight at risk at t ÷ (that, plus the weight of those censored before t who would have had no event since)
    a unit's weight at time t is multiplied by G(t, in its arm) ÷ G(t, in its stratum)

Without delayed entry, G is the Kaplan-Meier curve of staying uncensored, just before t.

So those who stay stand in for those like them who were censored. That is valid if censoring is independent of the event
given the prediction. The variances take the weights as known, which errs on the wide side. The weights are used only if
a log-rank test for trend shows that censoring follows the prediction. The strata and limits are our own heuristics.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats
from flame_db.engines.base import Engine
from flame_db.estimation.survival.curves import Flow, RiskSets, from_each_on, ratio
from flame_db.estimation.survival.life_table import Lives
from flame_db.sources.values import CENSORED, EVENT

PREDICTED = "CASE WHEN arm = 1 THEN mu1 ELSE mu0 END"
# In standard errors, so that chance seldom changes the estimator.
_CLEAR = 3.0
# The strata are of equal width, over so many standard deviations on each side of the mean.
_REACH = 2.5
_UNITS_PER_STRATUM = 150
_FEWEST_STRATA = 3
_MOST_STRATA = 24
MOST_FACTOR = 10.0
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Strata:
    """Of the predicted restricted time or, with delayed entry, of the hazard."""

    means: ByArm[float]
    deviations: ByArm[float]
    count: int
    predicted: str = PREDICTED

    @classmethod
    def of(cls, sampled: ByArm[Floats], count: int, predicted: str) -> Strata:
        means, deviations = (ByArm(*(_rounded(float(figure(arm))) for arm in sampled)) for figure in (np.mean, np.std))
        return cls(means, deviations, count, predicted)

    def sql(self, engine: Engine) -> str:
        by_arm = []
        for mean, deviation in zip(self.means, self.deviations, strict=True):
            low, width = mean - _REACH * deviation, 2 * _REACH * deviation / self.count
            place = f"floor(({self.predicted} - {engine.literal(low)}) / {engine.literal(width)})" if width else "0"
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
        means.append(_rounded(mean))
        deviations.append(_rounded(np.sqrt(variance)))
        sizes.append(units.exits.sum())
    count = int(np.clip(min(sizes) / _UNITS_PER_STRATUM, _FEWEST_STRATA, _MOST_STRATA))
    return Strata(ByArm(*means), ByArm(*deviations), count) if is_clear else None


def _rounded(figure: float) -> float:
    """So that every engine cuts at the same places."""
    return float(f"{figure:.6g}")


def _staying(flow: Flow) -> Floats:
    """[stratum, time]. Of those who leave at one time, the events come first."""
    return np.asarray(flow.at_risk - flow.exits[:, EVENT:].sum(axis=1))


def censoring_weights(weight: Flow) -> Floats:
    """[stratum, time]"""
    in_stratum = _share_uncensored(weight)
    in_arm = _share_uncensored(Flow(weight.exits.sum(axis=0, keepdims=True), weight.entries.sum(axis=0, keepdims=True)))
    return np.asarray(ratio(np.broadcast_to(in_arm, in_stratum.shape), in_stratum).clip(max=MOST_FACTOR))


def _share_uncensored(weight: Flow) -> Floats:
    """G, by [stratum, time]. It is 1 where nobody would be at risk."""
    at_risk = RiskSets(weight).at_risk_by_stratum
    free_of_events = 1 - ratio(weight.exits[:, EVENT:].sum(axis=1), at_risk).clip(max=1)
    missed = np.array([_carried_forward(*each) for each in zip(weight.exits[:, CENSORED], free_of_events, strict=True)])
    is_empty = at_risk + missed <= _ROUNDING * weight.exits.sum()
    return np.where(is_empty, 1.0, ratio(at_risk, at_risk + missed))


def _carried_forward(added: Floats, kept: Floats) -> Floats:
    """x, where x[0] = 0 and x[t + 1] = kept[t] × x[t] + added[t]. As one banded system, that needs no loop."""
    return np.asarray(solve_banded((1, 0), np.array([np.ones(len(kept)), -kept]), np.append(0.0, added[:-1])))


def share_unrepresented(weight: Flow, factor: Floats) -> float:
    """The greatest share of an arm, at any time, in strata so heavily censored that no weight can make up for them."""
    has_entered = weight.exits.sum(axis=(1, 2))[:, None] - from_each_on(weight.entries)
    is_lost = (factor >= MOST_FACTOR) | (factor == 0)
    return float((has_entered * is_lost).sum(axis=0).max() / weight.exits.sum())
