"""Nested bins of the two scores, packed into one key. Masking a low bit of each halves their resolution."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from flame_db.common.text import number
from flame_db.estimation.models.learning import Models
from flame_db.estimation.models.support import REACH
from flame_db.planner.columns import Floats

_MOST_BITS = 8
# The finest bins leave about this many of the smaller arm in each pair of them.
_ROWS_PER_CELL = 4


@dataclass(frozen=True)
class ScoreBins:
    """The key is the propensity's bin, followed by the prognosis's. It is −1 where there is no overlap."""

    bits: int
    log_odds_cuts: Floats
    prognosis_cuts: Floats
    # Beyond these log odds, one arm has run out.
    overlap: tuple[float, float]
    # What the prognosis is, in words. With no outcome and no proxy there is none.
    predicted: str | None

    @classmethod
    def of(cls, models: Models, smaller_arm: int, predicted: str | None) -> ScoreBins:
        bits = int(np.clip(round(math.log2(smaller_arm / _ROWS_PER_CELL) / 2), 1, _MOST_BITS))
        arm, log_odds = models.selection.arm, models.sampled_log_odds
        controls, treated = (log_odds[models.two_sided & (arm == which)] for which in (0, 1))
        overlap = float(treated.min(initial=1e3) - REACH), float(controls.max(initial=-1e3) + REACH)
        inside = models.two_sided & (overlap[0] <= log_odds) & (log_odds <= overlap[1])
        # Each arm counts alike, so that the bins are fine wherever either is dense.
        weight = (1 / np.bincount(arm.astype(int)))[arm.astype(int)][inside]
        cuts = [_cuts(score[inside], weight, 1 << bits) for score in (log_odds, models.sampled_prognosis)]
        return cls(bits, cuts[0], cuts[1], overlap, predicted)

    def stages(self) -> list[tuple[int, int]]:
        """The bits kept of each score, round by round. The last still tells high propensities from low."""
        if self.predicted is None:
            return [(kept, 0) for kept in range(self.bits, 0, -1)]
        return [*((kept, kept) for kept in range(self.bits, 0, -1)), (1, 0)]

    def mask(self, stage: tuple[int, int]) -> int:
        propensity, prognosis = ((1 << self.bits) - (1 << self.bits - kept) for kept in stage)
        return propensity << self.bits | prognosis

    def ranges(self, centre: float) -> list[dict[int, str]]:
        """For each score, every nested bin in words, under 2 ** (bits kept) + its number."""
        propensity = expit(np.clip([self.overlap[0], *self.log_odds_cuts, self.overlap[1]], -30, 30))
        prognosis = np.array([-np.inf, *(self.prognosis_cuts + centre), np.inf])
        second = (
            {node: f", {words}" for node, words in _ranges(self.predicted, prognosis)} if self.predicted else {1: ""}
        )
        return [dict(_ranges("propensity", propensity)), second]


def _cuts(values: Floats, weight: Floats, bins: int) -> Floats:
    """Each lies halfway between two distinct values, so that rounding cannot move a unit across it."""
    order = np.argsort(values, kind="stable")
    ascending, share = values[order], np.cumsum(weight[order]) / (weight.sum() or 1.0)
    gaps = np.flatnonzero(
        np.diff(ascending) > 1e-7 * (values.std() if len(values) else 0) + 1e-12 * np.abs(ascending[1:])
    )
    if not len(gaps):
        return np.full(bins - 1, (ascending[0] if len(values) else 0.0) + 1e30)
    nearest = np.interp(np.arange(1, bins) / bins - 1e-9, share[gaps], np.arange(len(gaps))).round().astype(int)
    return np.asarray((ascending[gaps[nearest]] + ascending[gaps[nearest] + 1]) / 2)


def _ranges(name: str, edges: Floats) -> Iterator[tuple[int, str]]:
    finest = len(edges) - 1
    for node in range(1, 2 * finest):
        count = 1 << node.bit_length() - 1
        low, high = (float(edges[(node - count + end) * finest // count]) for end in (0, 1))
        low, high = (end if abs(end) < 1e29 else None for end in (low, high))  # type: ignore[assignment]
        yield node, range_words(name, low, high)


def range_words(name: str, low: float | None, high: float | None) -> str:
    if low is None:
        return f"any {name}" if high is None else f"{name} under {number(high)}"
    if high is None:
        return f"{name} from {number(low)}"
    digits = next((digits for digits in range(3, 12) if number(low, digits) != number(high, digits)), 4)
    return f"{name} {number(low, digits + 1)} to {number(high, digits + 1)}"
