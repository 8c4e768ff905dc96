"""Cuts covariate space into blocks of bounded size. A box stays inside its block, so the work is linear."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flame_db.common.arrays import Floats, Ints
from flame_db.planner.rules import Split

# Up to this many distinct points are one block.
ONE_BLOCK = 2000
BLOCK_POINTS = 500
_LEAST_SAMPLED = 5


@dataclass(frozen=True)
class Block:
    """Distinct points, with each arm's count and predicted outcome."""

    x: Floats
    counts: Ints
    predicted: Floats

    def levels(self, most: int | None = None) -> SideLevels:
        codes, lows, highs = np.empty(self.x.shape, np.int16 if most else np.int32), [], []
        for at, column in enumerate(self.x.T):
            values, ranks = np.unique(column, return_inverse=True)
            count = min(len(values), most or len(values))
            starts = np.arange(count + 1) * len(values) // count
            codes[:, at] = np.searchsorted(starts, ranks, side="right") - 1
            lows.append(values[starts[:-1]])
            highs.append(values[starts[1:] - 1])
        return SideLevels(codes, lows, highs)


@dataclass(frozen=True)
class SideLevels:
    """The places where a box's side may fall: each point's level, and each level's least and greatest value."""

    codes: Ints
    lows: Sequence[Floats]
    highs: Sequence[Floats]

    def bounds(self, first: Ints, last: Ints, fenced: Ints) -> tuple[Floats, Floats]:
        """A side at the edge of the data is open, unless the block is `fenced` (low, high) there."""
        low, high = np.empty(first.shape), np.empty(last.shape)
        for at, (lows, highs) in enumerate(zip(self.lows, self.highs, strict=True)):
            low[:, at] = np.where((first[:, at] > 0) | fenced[0, at], lows[first[:, at]], -np.inf)
            high[:, at] = np.where((last[:, at] < len(highs) - 1) | fenced[1, at], highs[last[:, at]], np.inf)
        return low, high


def partition(x: Floats, arm: Ints, predicted: Floats, stands_for: Floats) -> tuple[Split | int, list[Ints]]:
    """Halve a sample, each time along the covariate on which the predictions differ most.

    Each sampled unit `stands_for` that many in the source. Returns the rule and, for each block, its fenced sides.
    """
    _, cell, copies = np.unique(x, axis=0, return_inverse=True, return_counts=True)
    # A point seen once stands for unseen ones; a repeated point stands for itself.
    size = np.where(copies[cell.ravel()] == 1, stands_for, 1 / copies[cell.ravel()])
    fences: list[Ints] = []

    def halve(rows: Ints, fenced: Ints) -> Split | int:
        cuts = (
            [_median_cut(x[rows, at], arm[rows], predicted[:, rows]) for at in range(x.shape[1])]
            if (size[rows].sum() > (BLOCK_POINTS if len(rows) < len(x) else ONE_BLOCK))
            else []
        )
        if not any(cuts):
            fences.append(fenced)
            return len(fences) - 1
        *_, threshold, at = max((*cut, at) for at, cut in enumerate(cuts) if cut)
        below, left, right = x[rows, at] <= threshold, fenced.copy(), fenced.copy()
        left[1, at] = right[0, at] = True
        return Split(at, threshold, halve(rows[below], left), halve(rows[~below], right))

    return halve(np.arange(len(x)), np.zeros((2, x.shape[1]), bool)), fences


def _median_cut(values: Floats, arm: Ints, predicted: Floats) -> tuple[bool, float, float, float] | None:
    """Whether both halves keep both arms, how much of the predictions the cut explains, its evenness, and its place."""
    threshold = float(np.quantile(values, 0.5, method="lower"))
    if threshold == values.max():
        threshold = float(values[values < threshold].max(initial=-np.inf))
    below = values <= threshold
    if min(below.sum(), (~below).sum()) < _LEAST_SAMPLED:
        return None
    evenness = float(below.mean() * (1 - below.mean()))
    gap = predicted[:, below].mean(axis=1) - predicted[:, ~below].mean(axis=1)
    both_arms = bool(np.bincount(2 * below + arm, minlength=4).min() >= _LEAST_SAMPLED)
    return both_arms, round(float(gap @ gap) * evenness, 12), evenness, threshold
