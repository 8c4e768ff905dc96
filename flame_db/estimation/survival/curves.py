"""The weighted Kaplan-Meier curve and Cox's hazard ratio of a life table, with each unit's influence on them.

    hazard(t) = weight of the events at t ÷ weight at risk at t
    S(t) = Π over times up to t of (1 − hazard)
    restricted mean = area under S up to the horizon,    risk = 1 − S(horizon)

A pseudo-value is a figure plus a unit's influence on it (the infinitesimal jackknife), scaled so that the arm's
weighted mean is the figure. The tests hold these against lifelines. The check of censoring is our own heuristic.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flame_db.common.arrays import Floats

# Efron's sum over tied events is exact up to this many events, and then taken at as many points.
_MOST_POINTS = 2_000_000
# A log ratio that passes this is on its way to infinity.
_NEWTON_STEPS, _MOST_LOG_RATIO, _TOLERANCE = 60, 20.0, 1e-12


def _ratio(top: Floats | float, bottom: Floats) -> Floats:
    return np.asarray(np.divide(top, bottom, out=np.zeros(bottom.shape), where=bottom > 0))


def from_each_on(amounts: Floats) -> Floats:
    return np.cumsum(amounts[..., ::-1], axis=-1)[..., ::-1]


class KaplanMeier:
    """One arm. `weight` is [censored or ended in the event, time], and no time is past the horizon."""

    def __init__(self, times: Floats, weight: Floats, horizon: float) -> None:
        self.at_risk = from_each_on(weight.sum(axis=0))
        self._hazard = _ratio(weight[1], self.at_risk)
        self.survival = np.cumprod(1 - self._hazard)
        self._areas = self.survival * np.diff(times, append=horizon)
        self._area_after = from_each_on(self._areas)
        self.restricted_mean, self.risk = float(times[0] + self._area_after[0]), float(1 - self.survival[-1])
        # Otherwise nobody says what became of those who were censored.
        self.reaches_horizon = bool((times[-1] >= horizon and self.at_risk[-1] > 0) or not weight[0].any())

    def pseudo_means(self) -> Floats:
        return self.restricted_mean + self._influence(self._area_after)

    def pseudo_risks(self) -> Floats:
        return self.risk - self._influence(1 - self.risk)

    def censoring_bias(self, weight: Floats, units: Floats, predicted: Floats, squared: Floats) -> tuple[float, float]:
        """How far the restricted mean is too high, and the noise in that, if risk differs as the predictions do.

        The curve gives a censored unit the future of those who stay. Under proportional hazards, the difference in
        their predicted restricted times counts by the share of it that still lies ahead. The last two arguments
        are weighted sums of those predictions and of their squares, shaped like `weight`.
        """
        hazard = np.cumsum(self._hazard)
        lost = from_each_on(self._areas * hazard)
        if lost[0] <= 0:
            return 0.0, 0.0
        staying = self.at_risk - weight[1]
        counts = _ratio(lost - hazard * self._area_after, staying) / lost[0]
        usual = _ratio(from_each_on(predicted.sum(axis=0)) - predicted[1], staying)
        spread = max(squared.sum() / weight.sum() - (predicted.sum() / weight.sum()) ** 2, 0.0)
        noise = np.sqrt(spread * counts**2 @ _ratio(weight[0] ** 2, units[0]))
        return float(counts @ (weight[0] * usual - predicted[0])), float(noise)

    def _influence(self, at_stake: Floats | float) -> Floats:
        lost = _ratio(at_stake, self.at_risk * (1 - self._hazard))
        spared = np.cumsum(lost * self._hazard)
        return np.asarray(self.at_risk[0] * np.array([spared, spared - lost]))


@dataclass(frozen=True)
class HazardRatio:
    log: float
    # [arm, censored or event, time]. The difference of the arms' weighted means moves as the log ratio does.
    pseudo: Floats


def hazard_ratio(weight: Floats, events: Floats) -> HazardRatio | None:
    """Cox's model of the arm alone, with Efron's rule for ties. None if the ratio is 0 or infinite.

    `weight` is [arm, censored or event, time], and `events` counts the units with an event at each time.
    """
    ended, at_risk = weight[:, 1], from_each_on(weight.sum(axis=1))
    if not all(arm_events[other > 0].any() for arm_events, other in zip(ended, at_risk[::-1], strict=True)):
        return None
    points = np.ceil(events * min(1.0, _MOST_POINTS / events.sum())).astype(int)
    time = np.repeat(np.arange(len(events)), points)
    # The share of a time's tied events that have already left the risk set.
    gone = (np.arange(len(time)) - (np.cumsum(points) - points)[time] + 0.5) / points[time] - 0.5 / events[time]
    left, stands_for = at_risk[:, time] - gone * ended[:, time], ended.sum(axis=0)[time] / points[time]
    log = 0.0
    for _ in range(_NEWTON_STEPS):
        whole = left[0] + np.exp(log) * left[1]
        share = np.exp(log) * left[1] / whole
        information = float(stands_for @ (share * (1 - share)))
        step = (ended[1].sum() - stands_for @ share) / information
        log += float(np.clip(step, -1, 1))
        if abs(log) > _MOST_LOG_RATIO:
            return None
        if abs(step) < _TOLERANCE:
            break

    def by_time(amounts: Floats) -> Floats:
        return np.asarray(np.bincount(time, amounts, len(events)), float)

    expected, pseudo = _ratio(by_time(share), points.astype(float)), []
    for arm, by_risk in enumerate((share / whole, -np.exp(log) * (1 - share) / whole)):
        exposed = np.cumsum(by_time(stands_for * by_risk))
        score = np.array([exposed, exposed + arm - expected - by_time(stands_for * gone * by_risk)])
        sign = 1 if arm else -1
        pseudo.append(sign * at_risk[arm, 0] * score / information)
    return HazardRatio(log, np.array(pseudo))
