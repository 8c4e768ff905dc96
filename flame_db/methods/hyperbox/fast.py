"""The fast algorithm of Morucci et al. (2020): grow each box a slab at a time, the flattest slab first.

A slab's cost is the variance of the two predicted outcomes within it. A box stops growing when the cheapest slab costs
more than --growth allows. Growing all units' boxes together, and asking the models about a few levels only, are ours.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flame_db.common.arrays import Floats, Ints
from flame_db.methods.hyperbox.blocks import Block, SideLevels

# A number is cut into up to this many levels, which bounds the steps that a box can take.
MOST_LEVELS = 48
# The models are asked about this many levels of a covariate; the rest are interpolated.
PROBES = 7
# In the outcome's variances: how much a slab may vary even when the box itself does not.
SLACK = 0.01


@dataclass(frozen=True)
class FastGrower:
    # Both arms' predictions, in standard deviations of the outcome.
    predict: Callable[[Floats], Floats]
    # How much each arm's predictions count; their mean is 1.
    emphasis: Floats
    growth: float
    most_levels = MOST_LEVELS
    owners_at_once = 256

    def boxes(
        self, block: Block, levels: SideLevels, owners: Ints, counterparts: Ints, least: int
    ) -> tuple[Ints, Ints, Ints]:
        """Each owner's first and last levels, and whether its search timed out, which here it never does.

        `counterparts` counts, for each owner and point, the units that go toward the `least` it needs.
        """
        ranks = self._step_order(block, levels, owners)
        steps = sum(len(lows) for lows in levels.lows)
        entry = np.zeros((len(owners), len(block.x)), np.int32)
        for at, rank in enumerate(ranks):
            np.maximum(entry, rank[:, levels.codes[:, at]], out=entry)
        change = np.tensordot(self.emphasis, (block.predicted[:, None, :] - block.predicted[:, owners, None]) ** 2, 1)
        sizes, slot = (
            np.broadcast_to(block.counts.sum(axis=0), entry.shape),
            entry + steps * np.arange(len(owners))[:, None],
        )
        added, varied, found = (
            np.bincount(slot.ravel(), values.ravel(), steps * len(owners)).reshape(-1, steps)
            for values in (sizes, sizes * change, counterparts)
        )
        inside, varied_inside, found_inside = (np.cumsum(step, axis=1) - step for step in (added, varied, found))
        allowed = self.growth * (varied_inside / np.maximum(inside, 1) + SLACK)
        fails = (found_inside >= least) & (added > 0) & (varied >= allowed * added)
        stop = np.where(fails.any(axis=1), fails.argmax(axis=1), steps)
        taken = [rank < stop[:, None] for rank in ranks]
        first = np.column_stack([within.argmax(axis=1) for within in taken])
        return first, first + np.column_stack([within.sum(axis=1) for within in taken]) - 1, np.zeros(len(owners), int)

    def _step_order(self, block: Block, levels: SideLevels, owners: Ints) -> list[Ints]:
        """For each covariate, when each owner's box reaches each level. Its own level is step 0."""
        costs, distances = [], []
        for at, change in enumerate(self._profiles(block, levels, owners)):
            offset = np.arange(change.shape[1]) - levels.codes[owners, at, None]
            # A side cannot pass a steep slab to reach a flat one.
            upward = np.maximum.accumulate(np.where(offset > 0, change, 0), axis=1)
            downward = np.maximum.accumulate(np.where(offset < 0, change, 0)[:, ::-1], axis=1)[:, ::-1]
            costs.append(np.round(upward + downward, 12))
            distances.append(np.abs(offset) / change.shape[1])
        order = np.lexsort((np.hstack(distances), np.hstack(costs)), axis=1)
        ranks = np.maximum(np.argsort(order, axis=1) - len(costs) + 1, 0).astype(np.int32)
        return np.split(ranks, np.cumsum([cost.shape[1] for cost in costs])[:-1], axis=1)

    def _profiles(self, block: Block, levels: SideLevels, owners: Ints) -> list[Floats]:
        """The squared change in the predictions when an owner moves along one covariate to each level."""
        middles = [(lows + highs) / 2 for lows, highs in zip(levels.lows, levels.highs, strict=True)]
        probes = [np.unique(np.linspace(0, len(m) - 1, PROBES).round().astype(int)) for m in middles]
        moved = np.repeat(block.x[owners, None, :], sum(map(len, probes)), axis=1)
        ends = np.cumsum([len(probe) for probe in probes])
        for at, (probe, end) in enumerate(zip(probes, ends, strict=True)):
            moved[:, end - len(probe) : end, at] = middles[at][probe]
        predicted = self.predict(moved.reshape(-1, moved.shape[2])).reshape(2, len(owners), -1)
        profiles = []
        for at, (probe, probed) in enumerate(zip(probes, np.split(predicted, ends[:-1], axis=2), strict=True)):
            blend = np.array([np.interp(np.arange(len(middles[at])), probe, one) for one in np.eye(len(probe))])
            curve = probed @ blend
            at_owner = curve[:, np.arange(len(owners)), levels.codes[owners, at], None]
            profiles.append(np.tensordot(self.emphasis, (curve - at_owner) ** 2, 1))
        return profiles
