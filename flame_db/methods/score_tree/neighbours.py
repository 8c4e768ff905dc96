"""Each unit's nearest units in the other arm, by Mahalanobis distance on the two scores."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from flame_db.common.arrays import Floats, Ints
from flame_db.matching.sample import uniform
from flame_db.matching.whitening import whitened

_STRATUM_GAP = 1e4


def thinned_count(count: int, share: float) -> int:
    """How many neighbours, among a `share` of the rows, reach as far as `count` do among them all.

    Where an arm is rare, the full count would reach across a leaf's edge and blur a real difference in effects.
    """
    return max(1, round(count * share))


@dataclass(frozen=True)
class Neighbours:
    # Treated minus control: the unit's own outcome against its neighbours' mean. NaN with no neighbour.
    difference: Floats
    # The weight that other units put on this one, for each unit of its own sampling weight.
    comparison_weight: Floats


def match_neighbours(
    scores: Floats, y: Floats, arm: Ints, weight: Floats, stratum: Ints, draw: Ints, count: int
) -> Neighbours:
    if not len(y):
        return Neighbours(np.zeros(0), np.zeros(0))
    # A little noise shares the work among units with equal scores.
    noise = np.column_stack([uniform(draw, axis) for axis in (0, 1)])
    coordinates = whitened(np.column_stack([expit(scores[:, 0]), scores[:, 1]]), tolerance=1e-12)
    places = np.column_stack([coordinates + 1e-7 * noise, _STRATUM_GAP * stratum])
    difference, comparison_weight = np.full(len(y), np.nan), np.zeros(len(y))
    for seeking_arm in (0, 1):
        rows, others = np.flatnonzero(arm == seeking_arm), np.flatnonzero(arm != seeking_arm)
        if not len(rows) or not len(others):
            continue
        distance, near = KDTree(places[others]).query(
            places[rows], list(range(1, min(count, len(others)) + 1)), distance_upper_bound=_STRATUM_GAP / 2
        )
        found = np.isfinite(distance)
        rows, found, near = rows[found[:, 0]], found[found[:, 0]], others[np.where(found, near, 0)[found[:, 0]]]
        total = (weight[near] * found).sum(axis=1, keepdims=True)
        difference[rows] = (2 * seeking_arm - 1) * (y[rows] - (weight[near] * found * y[near] / total).sum(axis=1))
        comparison_weight += np.bincount(near.ravel(), (weight[rows, None] * found / total).ravel(), len(y))
    return Neighbours(difference, comparison_weight)
