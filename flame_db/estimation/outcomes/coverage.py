"""Who among the matched has each outcome, and on what scale it lies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flame_db.common.arms import ByArm, Counts
from flame_db.common.arrays import Floats
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.sources.magnitudes import LARGEST_VALUE, check_range
from flame_db.sources.screening import centre_of
from flame_db.sources.values import Outcome

# In standard errors.
_CLEAR_DIFFERENCE = 3.0
_SUMS_EACH = 6


@dataclass(frozen=True)
class Coverage:
    matched: Counts
    missing: Counts
    # Whether the arms lack it more unequally than by chance, counted plainly or by their weights.
    is_uneven: bool
    centre: float
    binary: bool
    ends: tuple[float, float]

    @property
    def is_in_both_arms(self) -> bool:
        return all(lacking < size for lacking, size in zip(self.missing, self.matched, strict=True))


def coverage_of(engine: Engine, units: TableOrQuery, outcomes: Sequence[Outcome], estimand: str) -> list[Coverage]:
    query = engine.sql(
        "estimation/outcomes/coverage",
        units=units,
        weight="att + atc" if estimand == "ate" else estimand,
        outcomes=[outcome.number(engine) for outcome in outcomes],
        largest=LARGEST_VALUE,
    )
    sums = np.zeros((2, 3 + _SUMS_EACH * len(outcomes)))
    for arm, *row in engine.rows(query):
        sums[arm] = np.array(row, float)
    size, weight, squares = sums[:, :3].T
    found = []
    for at, outcome in enumerate(outcomes):
        present, weighed, low, high, total, other = sums[:, 3 + _SUMS_EACH * at :][:, :_SUMS_EACH].T
        centre, has, ends = 0.0, present > 0, (0.0, 0.0)
        if has.any():
            ends = float(low[has].min()), float(high[has].max())
            check_range(outcome.slot.name, *ends, "the matched units")
            centre = centre_of(*ends, float(total[has].sum() / present.sum()))
        is_uneven = _differ(present, size, size) or _differ(weighed, weight, squares)
        matched, missing = (ByArm(*counts.astype(int).tolist()) for counts in (size, size - present))
        found.append(Coverage(matched, missing, is_uneven, centre, binary=not other.any(), ends=ends))
    return found


def _differ(present: Floats, weight: Floats, squares: Floats) -> bool:
    if not weight.all():
        return False
    shares, effective = present / weight, weight**2 / squares
    pooled = float(shares @ effective / effective.sum())
    error = math.sqrt(max(pooled * (1 - pooled), 0) * np.sum(1 / effective))
    return bool(abs(shares[1] - shares[0]) > _CLEAR_DIFFERENCE * error + 1e-9)
