"""Intervals for each unit's effect, by subsampling its box (Morucci et al., 2020).

The means of random halves of an arm's n members stray from their mean with variance σ² (2/n − 1/n). Rescaled to σ² / n,
they stand for the error of that arm's mean, and the interval is their difference's middle 95%.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from flame_db.common.arrays import Floats, as_arrays
from flame_db.engines.base import Engine, Table
from flame_db.estimation.intervals import LEVEL

# Enough for five draws beyond each end of an interval.
_SUBSAMPLES = 200
_MOST_MEMBERS = 2000
_GROUPS_AT_ONCE = 500


def _mean_errors(y: Floats, size: int, random: np.random.Generator) -> Floats:
    """How far the mean of `size` outcomes like `y` strays."""
    half = len(y) // 2
    means = random.permuted(np.tile(y, (_SUBSAMPLES, 1)), axis=1)[:, :half].mean(axis=1)
    return np.asarray((means - y.mean()) / np.sqrt((1 / half - 1 / len(y)) * size))


def offsets(arms: list[Floats], sizes: list[int], own_outcome: bool, random: np.random.Generator) -> list[float]:
    """What to add to a control's effect for its interval's ends, and then a treated unit's."""
    if min(map(len, arms)) < 2:
        return [np.nan] * 4
    found = []
    for owner_arm in (0, 1):
        errors = [_mean_errors(y, size, random) for y, size in zip(arms, sizes, strict=True)]
        if own_outcome:
            y = arms[owner_arm]
            errors[owner_arm] = random.choice(y - y.mean(), _SUBSAMPLES) * np.sqrt(len(y) / (len(y) - 1))
        found += (-np.quantile(errors[1] - errors[0], [(1 + LEVEL) / 2, (1 - LEVEL) / 2])).tolist()
    return found


def subsampled(
    engine: Engine, members: Table, points: Table, groups: int, own_outcome: bool, seed: int
) -> Iterator[list[Any]]:
    """One row for each group. A few groups' members are in Python at a time."""
    for start in range(1, groups + 1, _GROUPS_AT_ONCE):
        query = engine.sql(
            "methods/hyperbox/outcomes",
            members=members,
            points=points,
            first=start,
            last=start + _GROUPS_AT_ONCE - 1,
            most=_MOST_MEMBERS,
        )
        rows = as_arrays(engine.arrow(query))
        for in_group in np.split(np.arange(len(rows["grp"])), np.flatnonzero(np.diff(rows["grp"])) + 1):
            group, arms = int(rows["grp"][in_group[0]]), [in_group[rows["arm"][in_group] == arm] for arm in (0, 1)]
            sizes = [int(rows["size"][at[0]]) for at in arms]
            yield [
                group,
                *offsets(
                    [rows["outcome"][at] for at in arms], sizes, own_outcome, np.random.default_rng([seed, group])
                ),
            ]
