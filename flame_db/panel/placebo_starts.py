"""Intervals for a few treated units, from placebo starts among the controls.

A sandwich variance learns the treated's noise from the treated, which a handful cannot show. So each possible control
in turn is given a treated unit's start, and its own difference in differences against the other controls is one draw
of that unit's error. The interval's half-width is the 95% quantile of the size of their sum over the treated.

Three choices are our own. Each draw is rescaled by how noisy the treated unit was before the start, against that
control. The controls' own noise is added. And the interval is never narrower than Student's t would make it, since a
few dozen controls say little about the tails.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Batch, Floats, Ints, as_arrays
from flame_db.estimation.effects import Effect
from flame_db.estimation.intervals import LEVEL
from flame_db.panel.differences import Differences, MatchedPanel
from flame_db.panel.window import EventWindow

MOST_TREATED = 5
_FEWEST_CONTROLS = 3
_MOST_CONTROLS = 1000
_MOST_VALUES = 500_000
# Controls that count throughout a treated unit's periods are preferred, if there are so many.
_ENOUGH_COMPLETE = 10
# A unit's own noise is shrunk toward the controls' as if by so many more periods.
_PRIOR_PERIODS = 3
_DRAWS = 4000
# From a start and the periods since it, to which of those an effect is over.
Chooser = Callable[[int, Ints], NDArray[np.bool_]]


@dataclass(frozen=True)
class _StartChanges:
    """Each matrix is [cluster, period], with NaN where a cluster does not count."""

    period: int
    since: Ints
    treated_weight: Floats
    # The controls' changes, less their mean in that period.
    residuals: Floats
    noise: ByArm[Floats]

    @classmethod
    def of(cls, period: int, rows: Batch, window: EventWindow) -> _StartChanges:
        since, column = np.unique(rows["since"], return_inverse=True)

        def matrix(arm: int, name: str) -> Floats:
            of_arm = rows["arm"] == arm
            clusters, row = np.unique(rows["fold"][of_arm], return_inverse=True)
            values = np.full((len(clusters), len(since)), np.nan)
            values[row, column[of_arm]] = rows[name][of_arm]
            return values

        controls = matrix(0, "change")
        counts = np.isfinite(controls).sum(axis=0)
        usual = np.where(counts > 0, np.nansum(controls, axis=0) / np.maximum(counts, 1), np.nan)
        steps = ByArm(
            *(
                np.diff((changes - usual)[:, since <= window.reference]) ** 2
                for changes in (controls, matrix(1, "change"))
            )
        )
        pooled = float(np.nansum(steps.control) / max(np.isfinite(steps.control).sum(), 1)) or 1.0
        noise = ByArm(
            *(
                np.sqrt(
                    (np.nansum(arm, axis=1) + _PRIOR_PERIODS * pooled) / (np.isfinite(arm).sum(axis=1) + _PRIOR_PERIODS)
                )
                for arm in steps
            )
        )
        return cls(period, since, np.nan_to_num(matrix(1, "weight")) * (counts > 0), controls - usual, noise)

    def errors(self, chosen: NDArray[np.bool_]) -> Iterator[tuple[float, Floats, Floats]]:
        """For each treated cluster: its weight, and the controls' errors over its periods, as they are and rescaled."""
        for weight, noise in zip(self.treated_weight * chosen, self.noise.treated, strict=True):
            if not weight.any():
                continue
            covered = np.isfinite(self.residuals) @ weight
            is_complete = np.isclose(covered, weight.sum())
            used = is_complete if is_complete.sum() >= _ENOUGH_COMPLETE else covered > 0
            errors = np.nan_to_num(self.residuals[used]) @ weight / covered[used]
            yield float(weight.sum()), errors, errors * noise / self.noise.control[used]


def with_placebo_intervals(panel: MatchedPanel, found: Differences, seed: int) -> Differences:
    engine, window, members = panel.engine, panel.window, panel.members({}, every_control=True)
    (clusters,) = engine.row(engine.sql("panel/clusters", members=members))
    room = min(_MOST_CONTROLS, _MOST_VALUES // (len(found.by_start) * (len(found.by_period) + 1)))
    one_in = math.ceil(clusters / max(room, 2 * _ENOUGH_COMPLETE))
    with engine.scratch() as scratch:
        changes = panel.changes(scratch, members, [], with_base=True)
        rows = as_arrays(engine.arrow(engine.sql("panel/placebo_changes", changes=changes, one_in=one_in)))
    starts = [
        _StartChanges.of(
            period, {name: values[rows["start_period"] == period] for name, values in rows.items()}, window
        )
        for period in found.by_start
    ]

    def inferred(effect: Effect, chooser: Chooser) -> Effect:
        parts = [part for start in starts for part in start.errors(chooser(start.period, start.since))]
        return _with_interval(effect, parts, np.random.default_rng(seed))

    def from_start(first: int) -> Chooser:
        return lambda start, since: (since >= 0) & (start == first)

    def in_period(period: int) -> Chooser:
        return lambda _, since: since == period

    return replace(
        found,
        overall={0: inferred(found.overall[0], lambda _, since: since >= 0)},
        by_period={period: inferred(effect, in_period(period)) for period, effect in found.by_period.items()},
        by_start={start: inferred(effect, from_start(start)) for start, effect in found.by_start.items()},
        before=found.before
        and inferred(found.before, lambda start, since: window.is_in_trend_check(np.array(start), since)),
    )


def _with_interval(effect: Effect, parts: list[tuple[float, Floats, Floats]], random: np.random.Generator) -> Effect:
    controls = min((len(errors) for _, errors, _ in parts), default=0)
    if controls < _FEWEST_CONTROLS:
        return effect
    total, freedom = sum(weight for weight, _, _ in parts), controls - 1
    quantile = float(stdtrit(freedom, (1 + LEVEL) / 2))
    # Each error is about the controls' mean, of which it is a part.
    draws = [weight / total * rescaled * math.sqrt(controls / freedom) for weight, _, rescaled in parts]
    summed = draws[0] if len(draws) == 1 else np.sum([random.choice(each, _DRAWS) for each in draws], axis=0)
    by_rank = float(np.quantile(np.abs(summed), min(LEVEL * (1 + 1 / len(summed)), 1), method="higher"))
    of_treated = max(by_rank / quantile, math.sqrt(sum(float(np.mean(each**2)) for each in draws)))
    spread = math.sqrt(sum(weight / total * float(np.mean(errors**2)) for weight, errors, _ in parts))
    variance = of_treated**2 + spread**2 / effect.figures.effective_control
    difference = replace(effect.difference, variance=variance, freedom=freedom)
    means = ByArm(replace(difference, value=effect.means.control.value), replace(effect.means.treated, variance=0.0))
    # The treated's own changes are too few to give the outcome's spread, on which the E-value rests.
    return replace(effect, difference=difference, means=means, outcome_sd=max(effect.outcome_sd, spread))
