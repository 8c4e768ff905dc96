"""The weighted Aalen-Johansen curve and Cox's hazard ratio of a life table, with each unit's influence on them.

A unit is at risk at time t if it entered before t and has not left before t. For the event, and for any that competes,

    hazard(t) = weight of those events at t ÷ weight at risk at t
    S(t) = Π over times up to t of (1 − both hazards)
    cumulative incidence F(t) = Σ over times u up to t of S(just before u) × the event's hazard(u)
    risk = F(horizon),    restricted mean = area under 1 − F up to the horizon

With no competing event, 1 − F is the Kaplan-Meier curve. A pseudo-value is a figure plus a unit's influence on it (the
infinitesimal jackknife), scaled so that the arm's weighted mean is the figure. The tests hold these against lifelines
and R's package survival.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.sources.values import CENSORED, COMPETING, EVENT

# Efron's sum over tied events is exact up to this many events, and then taken at as many points.
_MOST_POINTS = 2_000_000
_TOLERANCE = 1e-12
_NEWTON_STEPS = 60
# A log ratio that passes this is on its way to infinity.
_MOST_LOG_RATIO = 20.0
# As a share of an arm's weight: what is left of it when those who have yet to enter are taken away may be rounding.
_ROUNDING = 1e-11
# An arm's curve is safe once it has had this many units at risk.
_STEADY_RISK_SET = 30
# Before that, an event among fewer than this would wreck it.
_THIN_RISK_SET = 5


def ratio(top: Floats | float, bottom: Floats) -> Floats:
    return np.asarray(np.divide(top, bottom, out=np.zeros(bottom.shape), where=bottom > 0))


def from_each_on(amounts: Floats) -> Floats:
    return np.cumsum(amounts[..., ::-1], axis=-1)[..., ::-1]


class Pseudo(NamedTuple):
    """A unit's pseudo-value is the sum of the parts for when it left and when it entered."""

    # Shaped like an arm's `Flow`.
    at_exit: Floats
    at_entry: Floats


@dataclass(frozen=True)
class Flow:
    """One arm's sums of some amount, over the units that leave at each time and those that enter late."""

    # [stratum, censored or event or competing, time], and [stratum, time]. No time is past the horizon.
    exits: Floats
    entries: Floats

    @cached_property
    def at_risk(self) -> Floats:
        """[stratum, time]"""
        return from_each_on(self.exits.sum(axis=1)) - from_each_on(self.entries)


@dataclass(frozen=True)
class RiskSets:
    """One arm's weights. Each stratum's are multiplied by its censoring weight at each time, if it has any."""

    flow: Flow
    factor: Floats | float = 1.0

    @cached_property
    def total(self) -> float:
        return float(self.flow.exits.sum())

    @cached_property
    def at_risk_by_stratum(self) -> Floats:
        """[stratum, time], before any censoring weights."""
        at_risk = self.flow.at_risk
        return np.where(at_risk > _ROUNDING * self.total, at_risk, 0.0) if self.flow.entries.any() else at_risk

    @cached_property
    def at_risk(self) -> Floats:
        return np.asarray((self.factor * self.at_risk_by_stratum).sum(axis=0))

    def ending_in(self, status: int) -> Floats:
        return np.asarray((self.factor * self.flow.exits[:, status]).sum(axis=0))

    def pseudo(
        self, figure: float, for_event: Floats, for_competing: Floats | float, for_being_at_risk: Floats
    ) -> Pseudo:
        """From what a unit of weight adds to the figure at each time: by each kind of event, and by being at risk."""
        factor = np.broadcast_to(self.factor, self.flow.entries.shape) * self.total
        exposure = np.cumsum(factor * for_being_at_risk, axis=1)
        by_status = {CENSORED: 0.0, EVENT: for_event, COMPETING: for_competing}
        return Pseudo(
            np.stack([figure + exposure + factor * by_status[status] for status in sorted(by_status)], axis=1),
            -exposure,
        )


class AalenJohansen:
    """One arm's curve. With delayed entry it is for those who are free of events up to the time at `start`."""

    def __init__(self, times: Floats, risk_sets: RiskSets, horizon: float, start: int = 0) -> None:
        self._risk_sets = risk_sets
        self.at_risk = np.where(np.arange(len(times)) >= start, risk_sets.at_risk, 0.0)
        self._of_event, self._of_competing = (
            ratio(risk_sets.ending_in(kind), self.at_risk).clip(max=1) for kind in (EVENT, COMPETING)
        )
        self._staying = (1 - self._of_event - self._of_competing).clip(min=0)
        free_of_both = np.cumprod(self._staying)
        self._just_before = np.append(1.0, free_of_both[:-1])
        # The share that has not had the event.
        self.survival = free_of_both + np.cumsum(self._just_before * self._of_competing)
        self._widths = np.diff(times, append=horizon)
        self.restricted_mean, self.risk = float(times[0] + self.survival @ self._widths), float(1 - self.survival[-1])
        # Otherwise nobody says what became of those who were censored.
        is_followed = times[-1] >= horizon and self.at_risk[-1] > 0
        self.reaches_horizon = bool(is_followed or not risk_sets.ending_in(CENSORED).any())

    def pseudo_means(self) -> Pseudo:
        return self._pseudo(self.restricted_mean, *self._influences(-self._widths))

    def pseudo_risks(self) -> Pseudo:
        return self._pseudo(self.risk, *self._influences(np.append(np.zeros(len(self._widths) - 1), 1.0)))

    def steady_pseudo_means(self) -> Pseudo:
        """As if a unit could only scale each hazard as a whole, so that an event counts the same at any time.

        With delayed entry, the few events among the first to enter sway the true pseudo-values so much that no model
        can learn from them who is at risk.
        """
        steady: list[Floats] = []
        for influence, hazard in zip(
            self._influences(-self._widths), (self._of_event, self._of_competing), strict=True
        ):
            events = self.at_risk * hazard
            typical = float(np.average(influence, weights=events)) if events.any() else 0.0
            steady.append(np.where(self.at_risk > 0, typical, 0.0))
        return self._pseudo(self.restricted_mean, *steady)

    def _influences(self, on_incidence: Floats) -> tuple[Floats, Floats]:
        """What a unit of weight adds to a figure by having the event, or a competing one, at each time.

        The figure is a constant plus the sum over the times of `on_incidence` × the cumulative incidence.
        """
        from_here = from_each_on(on_incidence)
        gained = self._just_before * self._of_event * from_here
        # Any event leaves fewer to have the event later.
        by_competing = -ratio(from_each_on(gained) - gained, self._staying)
        by_event = self._just_before * from_here + by_competing
        return ratio(by_event, self.at_risk), ratio(by_competing, self.at_risk)

    def _pseudo(self, figure: float, for_event: Floats, for_competing: Floats) -> Pseudo:
        expected = for_event * self._of_event + for_competing * self._of_competing
        return self._risk_sets.pseudo(figure, for_event, for_competing, -expected)


@dataclass(frozen=True)
class HazardRatio:
    log: float
    # By arm. The difference of the arms' weighted means moves as the log ratio does.
    pseudo: Sequence[Pseudo]


def hazard_ratio(arms: Sequence[RiskSets], events: Floats) -> HazardRatio | None:
    """Cox's model of the arm alone, with Efron's rule for ties. None if the ratio is 0 or infinite.

    A competing event ends a unit's time at risk, so the ratio is cause-specific. `events` counts the units with the
    event at each time.
    """
    ended, at_risk = np.array([arm.ending_in(EVENT) for arm in arms]), np.array([arm.at_risk for arm in arms])
    if not all(arm_events[other > 0].any() for arm_events, other in zip(ended, at_risk[::-1], strict=True)):
        return None
    points = np.ceil(events * (at_risk.sum(axis=0) > 0) * min(1.0, _MOST_POINTS / events.sum())).astype(int)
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

    expected, pseudo = ratio(by_time(share), points.astype(float)), []
    for arm, by_risk in enumerate((share / whole, -np.exp(log) * (1 - share) / whole)):
        scale = (1 if arm else -1) / information
        for_event = arm - expected - by_time(stands_for * gone * by_risk)
        pseudo.append(arms[arm].pseudo(0.0, scale * for_event, 0.0, scale * by_time(stands_for * by_risk)))
    return HazardRatio(log, pseudo)


def common_start(units: Sequence[Flow]) -> int:
    """With delayed entry: the place of the first time from which both arms' curves can be followed. It is our own rule.

    Before it, an arm has nobody at risk, or an event among so few that its curve would drop by much.
    """
    start = 0
    for arm in (arm for arm in units if arm.entries.any()):
        at_risk, events = arm.at_risk.sum(axis=0), arm.exits[:, EVENT:].sum(axis=(0, 1))
        steady = int(np.argmax(at_risk >= min(_STEADY_RISK_SET, at_risk.max())))
        is_unfit = (at_risk == 0) | ((events > 0) & (at_risk < _THIN_RISK_SET))
        start = max(start, int(np.flatnonzero(is_unfit[:steady]).max(initial=-1)) + 1)
    return start
