"""Whether a panel's outcomes move by the same amount at every level, or by the same share.

It is judged on the matched controls, by Tukey's one degree of freedom for non-additivity. With a unit's own level α,
and a period's departure β from the mean μ,

    outcome = μ + α + β + λ × α × β ÷ μ

so λ is 0 where differences are parallel, and 1 where ratios are. A level is a mean over all of a unit's periods, so
regression to the mean does not pass for either. What the two scores explain of it is taken out first, since the
matching deals with that. The limits are our own heuristics.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Batch, Floats, Ints, as_arrays
from flame_db.estimation.effects import Effect
from flame_db.panel.differences import SCORES, MatchedPanel

_MOST_VALUES = 300_000
_FEWEST_CONTROLS = 10
# In standard errors.
_CLEAR = 2.5
# A λ this near to 0 or 1 is that, for any practical purpose.
_NEAR = 0.05
# In standard errors of the effect: scales that part by less agree.
_SOME_DISAGREEMENT = 0.3
# Levels whose spread is a smaller share of their size are equal.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Proportionality:
    """λ and its standard error."""

    estimate: float = 0.0
    std_error: float = math.inf

    @property
    def favours_ratios(self) -> bool:
        return self.estimate > max(1 / 2, _CLEAR * self.std_error)

    @property
    def is_decided(self) -> bool:
        """Whether the data rule out the other scale, and do not clearly lie between the two."""
        toward_other = 1 - self.estimate if self.favours_ratios else self.estimate
        margin = _CLEAR * self.std_error
        return toward_other < min(1 - margin, max(margin, _NEAR))


def proportionality_of(panel: MatchedPanel, values: int) -> Proportionality:
    """`values` is at least the number of the matched controls' periods, over all the starts."""
    engine = panel.engine
    # An odd step, so that it does not fall in with a pattern in the ids.
    sampled = f"arm = 0 AND start_person % {values // _MOST_VALUES | 1} = 0"
    members = engine.sql("sources/some_rows", rows=panel.members({}), where=sampled)
    with engine.scratch() as scratch:
        changes = panel.changes(scratch, members, [], with_base=True)
        rows = as_arrays(engine.arrow(engine.sql("panel/untreated_paths", changes=changes)))
    people, person = np.unique(rows["start_person"], return_inverse=True)
    if len(people) < _FEWEST_CONTROLS:
        return Proportionality()
    firsts = np.flatnonzero(np.diff(rows["start_period"])) + 1
    by_start = zip(*(np.split(column, firsts) for column in rows.values()), strict=True)
    instrument, growth, left = np.hstack([_terms(dict(zip(rows, columns, strict=True))) for columns in by_start])
    if (spread := float(instrument @ growth)) <= _ROUNDING * float(np.sum(rows["outcome"] ** 2)):
        return Proportionality()
    estimate = float(instrument @ left) / spread
    by_person = np.bincount(person, instrument * (left - estimate * growth))
    # As in a jackknife, since a few large units may carry most of the evidence.
    leverage = np.bincount(person, instrument * growth) / spread
    return Proportionality(estimate, float(np.linalg.norm(by_person / (1 - leverage.clip(0, 0.99)))) / spread)


def _terms(rows: Batch) -> Floats:
    """For one start's rows: α × β ÷ μ without the scores' part of α; the same with it; and what additivity leaves."""
    _, first_rows, unit = np.unique(rows["start_person"], return_index=True, return_inverse=True)
    period, outcome = np.unique(rows["since"], return_inverse=True)[1], rows["outcome"].astype(float)

    def means(values: Floats, by: Ints) -> Floats:
        return np.asarray(np.bincount(by, values) / np.bincount(by))

    # Each period's mean is taken about its own units' levels, so that units who come and go do not move it.
    of_period = means(outcome - means(outcome, unit)[unit], period)[period]
    level = means(outcome - of_period, unit)
    if level.mean() <= 0:
        return np.zeros((3, len(outcome)))
    share = (of_period - means(of_period, unit)[unit]) / level.mean()
    scores = np.column_stack([np.ones(len(level)), *(rows[name][first_rows] for name in SCORES)])
    beyond_scores = level - scores @ np.linalg.lstsq(scores, level)[0]
    return np.array(
        [beyond_scores[unit] * share, (level - level.mean())[unit] * share, outcome - of_period - level[unit]]
    )


def scales_disagree(effect: Effect) -> bool:
    gap, std_error = effect.figures.beyond_other_scale, effect.difference.std_error
    return bool(gap and std_error and abs(gap) > _SOME_DISAGREEMENT * std_error)


def covering_both_scales(effect: Effect) -> Effect:
    """The square of the gap between them is added to the variance, as that of any likely bias is."""
    gap = effect.figures.beyond_other_scale or 0.0
    return replace(
        effect,
        difference=effect.difference.plus_square_of(gap),
        means=ByArm(effect.means.control.plus_square_of(gap), effect.means.treated),
    )
