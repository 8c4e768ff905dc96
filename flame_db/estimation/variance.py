"""The papers' own variance, for estimates that use the matching weights as they are: with no model, or in exact groups.

It is Abadie and Imbens' variance for matching with reuse:

    Σ v² (d − estimate)²  +  Σ (w² − v² − q) σ²

A unit has the share v of the target and w of its arm's weight. d is its corrected difference from the other arm of its
main group, q the part of w² that those differences already show, and σ² its variance within that group. The term for
the units that are left unmatched is our own. docs/estimands.md describes it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats
from flame_db.engines.base import Table
from flame_db.estimation.influence import DIFFERENCE, Influences, Means
from flame_db.estimation.roles import COMPARISON, TARGET, arms_with
from flame_db.matching.cells import Cells
from flame_db.matching.keys import Mask


class MatchedSums(NamedTuple):
    """One arm's row of `sql/estimation/matched_variance.sql`."""

    # Σ v², Σ v² d and Σ v² d².
    differences: Floats
    # Sums of σ², over units that are comparisons more than once, and over those that are both target and comparison.
    from_reuse: float
    from_both_roles: float


def matched_sums(cells: Cells, groups: Table, inflation: ByArm[float] | None) -> ByArm[MatchedSums]:
    """`inflation` allows for the outcome model's fit. It is None with no model."""
    query = cells.engine.sql("estimation/matched_variance", cells=cells, sums=groups, inflation=inflation)
    sums = np.zeros((2, 5))
    for arm, *row in cells.engine.rows(query):
        sums[arm] = [total or 0 for total in row]
    return ByArm(*(MatchedSums(row[:3], float(row[3]), float(row[4])) for row in sums))


def leftover_sums(cells: Cells, used_up_without: Sequence[str]) -> dict[int, Floats]:
    """Where effects vary, it matters which units happen to be left unmatched.

    By subgroup, an array [arm, power] of the weight of the pairs that are left, times powers of their effect.
    """
    query = cells.engine.sql(
        "estimation/leftovers", cells=cells, mask=Mask.of(cells.layout.covariates, used_up_without)
    )
    sums: dict[int, Floats] = defaultdict(lambda: np.zeros((2, 3)))
    for subgroup, arm, spared, *moments in cells.engine.rows(query):
        sums[subgroup][arm] += [spared * (moment or 0) for moment in moments]
    return sums


@dataclass(frozen=True)
class GroupVariance:
    """What the groups say of the variance of one subgroup's difference in means."""

    # None where the sandwich variance stands.
    matched: ByArm[MatchedSums] | None = None
    leftovers: Floats = field(default_factory=lambda: np.zeros((2, 3)))

    def applied_to(self, means: Means, influences: Influences, estimand: str) -> Means:
        """The means' covariance is scaled to give the difference that variance."""
        sandwich, effect = means.difference.variance, means.difference.value
        if means.covariance is None or sandwich is None or not (self.matched or self.leftovers.any()):
            return means
        targets, squared_weight = arms_with(TARGET, estimand), influences.target_weight(estimand) ** 2
        variance = sandwich
        if self.matched:
            fewest = influences.by_arm(f"independent_{estimand}").min()
            variance = _matched_squares(self.matched, estimand, effect) / squared_weight * fewest / (fewest - 1)
        variance += _squares_about(effect, self.leftovers[targets].sum(axis=0)) / squared_weight
        if sandwich > 0:
            return Means(means.values, means.covariance * (variance / sandwich), means.freedom)
        return means.with_further(np.diag(DIFFERENCE**2) * variance / 2)


def _matched_squares(sums: ByArm[MatchedSums], estimand: str, effect: float) -> float:
    squares = _squares_about(effect, np.sum([sums[arm].differences for arm in arms_with(TARGET, estimand)], axis=0))
    squares += sum(sums[arm].from_reuse for arm in arms_with(COMPARISON, estimand))
    if estimand == "ate":
        squares += 2 * (sums.control.from_both_roles + sums.treated.from_both_roles)
    return squares


def _squares_about(centre: float, moments: Floats) -> float:
    """From the sums of 1, of a value and of its square."""
    return max(float(moments @ [centre**2, -2 * centre, 1]), 0.0)
