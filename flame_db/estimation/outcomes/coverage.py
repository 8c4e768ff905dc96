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
_VERY_CLEAR_DIFFERENCE = 4.0
_SUMS_EACH = 6


@dataclass(frozen=True)
class Coverage:
    matched: Counts
    missing: Counts
    # Whether the arms lack it more unequally than by chance, counted plainly or by their weights.
    is_uneven: bool
    # The difference between the arms' weighted shares that lack it, which the covariates do not explain. It is 0 unless
    # it is very clear.
    clear_gap: float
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
        is_uneven = bool(
            _gap(present, size, size, _CLEAR_DIFFERENCE) or _gap(weighed, weight, squares, _CLEAR_DIFFERENCE)
        )
        clear_gap = _gap(weighed, weight, squares, _VERY_CLEAR_DIFFERENCE)
        matched, missing = (ByArm(*counts.astype(int).tolist()) for counts in (size, size - present))
        found.append(Coverage(matched, missing, is_uneven, clear_gap, centre, binary=not other.any(), ends=ends))
    return found


def _gap(present: Floats, weight: Floats, squares: Floats, std_errors: float) -> float:
    """Between the arms' shares that have the outcome; 0 unless it is over so many standard errors."""
    if not weight.all():
        return 0.0
    shares, effective = present / weight, weight**2 / squares
    pooled = float(shares @ effective / effective.sum())
    error = math.sqrt(max(pooled * (1 - pooled), 0) * np.sum(1 / effective))
    gap = float(abs(shares[1] - shares[0]))
    return gap if gap > std_errors * error + 1e-9 else 0.0
