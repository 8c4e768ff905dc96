"""The one sample that is read once the units have their weights.

It serves the variance of the outcome model, the description of the unmatched, the bounds and the segments.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from flame_db.common.arms import NOBODY, ByArm, Counts
from flame_db.common.arrays import Batch, Floats, Ints
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample, Stratum, read_strata, sample_from

# Of each arm. They are only described.
_UNMATCHED_ROWS = 3000
# The most of each arm that the bounds and the segments use.
DECISION_ROWS = 40_000
WEIGHTED_COLUMNS = ("balanced_att", "balanced_atc")


@dataclass(frozen=True)
class MatchedSample:
    """The controls come first, and each arm is in the order of its draws."""

    sample: Sample
    arm: Ints
    # How many matched units each row stands for.
    stands_for: Floats
    # The weights that give the ATT and the ATC.
    att: Floats
    atc: Floats
    # The centred predictions of the outcome without treatment and with it.
    mu0: Floats
    mu1: Floats
    # What the correction for habits has added to both.
    habit: Floats

    @classmethod
    def of(cls, arms: ByArm[Batch], layout: Layout, sizes: Counts) -> MatchedSample:
        counts = [len(arm["unit"]) for arm in arms]

        def joined(name: str) -> Floats:
            return np.concatenate([arm.get(name, np.zeros(len(arm["unit"]))) for arm in arms]).astype(float)

        return cls(
            sample=Sample.joined([sample_from(arm, layout) for arm in arms]),
            arm=np.repeat([0, 1], counts),
            stands_for=np.repeat(np.divide(sizes, np.maximum(counts, 1)), counts),
            att=joined("balanced_att"),
            atc=joined("balanced_atc"),
            mu0=joined("mu0"),
            mu1=joined("mu1"),
            habit=joined("habit"),
        )

    def take(self, rows: Ints) -> MatchedSample:
        amounts = (self.stands_for, self.att, self.atc, self.mu0, self.mu1, self.habit)
        return MatchedSample(self.sample.take(rows), self.arm[rows], *(column[rows] for column in amounts))

    def first(self, rows: int) -> MatchedSample:
        """Up to so many of each arm."""
        by_arm = [np.flatnonzero(self.arm == arm) for arm in (0, 1)]
        kept = self.take(np.concatenate([of_arm[:rows] for of_arm in by_arm]))
        factors = np.array([max(len(of_arm) / rows, 1) for of_arm in by_arm])
        return replace(kept, stands_for=kept.stands_for * factors[kept.arm])

    @property
    def prognosis(self) -> Floats:
        """The model's own centred prediction without treatment."""
        return self.mu0 - self.habit

    @property
    def by_arm(self) -> ByArm[Sample]:
        return ByArm(*(self.sample.take(np.flatnonzero(self.arm == arm)) for arm in (0, 1)))


def read_weighted_sample(
    engine: Engine,
    units: TableOrQuery,
    layout: Layout,
    has_habit: bool,
    matched: Counts,
    wanted: Counts,
    unmatched: Counts = NOBODY,
) -> tuple[MatchedSample, ByArm[Sample]]:
    """The `wanted` among so many matched units, and some of so many unmatched."""
    strata = [
        Stratum("status = 'matched'", matched, wanted),
        Stratum("status = 'unmatched'", unmatched, [_UNMATCHED_ROWS] * 2),
    ]
    more = [*WEIGHTED_COLUMNS, "mu0", "mu1", *(["habit"] if has_habit else [])]
    of_matched, of_unmatched = read_strata(engine, units, layout, strata, more)
    return MatchedSample.of(of_matched, layout, matched), ByArm(*(sample_from(arm, layout) for arm in of_unmatched))
