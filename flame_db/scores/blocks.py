"""Blocks: subclasses of the prognosis and the propensity, within which FLAME and DAME match.

Units with the same prognostic score have the same expected outcome without treatment (Hansen, 2008), and units with
the same propensity score have the same distribution of covariates in both arms. So a group inside a block stays
comparable whichever covariates it drops. The widths of the bins are our own heuristic.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from flame_db.common.arrays import Floats
from flame_db.common.text import number, range_words
from flame_db.engines.base import Engine
from flame_db.engines.dialect import by_halving

# A unit's group is the first that has this many of the other arm. With fewer, the weights are noisy enough to
# widen the intervals; with more, the groups agree on fewer covariates.
QUORUM = 4
# A bin of the prognosis is this many residual standard deviations wide: finer bins would remove no visible bias.
_PROGNOSIS_WIDTH = 0.25
# In log odds: beside a prognosis, and where the propensity is the only score.
_LOG_ODDS_WIDTH = 1.0
_SOLE_LOG_ODDS_WIDTH = 0.25
# A small table gets wider bins, or the blocks alone would use it up. This is in standard deviations of the main score,
# and is divided by the root of the smaller arm's size.
_WIDTH_IF_SMALL = 8.0
# The same in log odds.
_LOG_ODDS_WIDTH_IF_SMALL = 60.0
# A score's bin must fit a byte of the key.
_MOST_BINS = 256
# Where it would not, the bins are widened by this factor until it does.
_WIDER = 1.5
_MOST_LOG_ODDS_SHOWN = 30
_BEYOND_ANY_SCORE = 1e300


class Prognosis(NamedTuple):
    words: str
    sampled: Floats
    residual_sd: float


class ScoreRange(NamedTuple):
    """A run of one score's bins, known by the bits of the block number that they share."""

    mask: int
    bits: int
    words: str


@dataclass(frozen=True)
class Blocks:
    """A block's number is its bin of the prognosis, followed by the bits of its bin of the propensity.

    So dropping the number's bits from the lowest up merges neighbouring bins: first the propensity's, and only then
    the prognosis's. Units without overlap get −1.
    """

    prognosis_cuts: Floats
    log_odds_cuts: Floats
    # Beyond these log odds, one arm has run out.
    overlap: tuple[float, float]
    # What the prognosis is, in words. With no outcome and no proxy there is none.
    predicted: str | None

    @classmethod
    def of(
        cls,
        *,
        is_treated: NDArray[np.bool_],
        two_sided: NDArray[np.bool_],
        log_odds: Floats,
        overlap: tuple[float, float],
        prognosis: Prognosis | None,
        smaller_arm: int,
        independent_units: float,
    ) -> Blocks:
        """`independent_units` are the smaller arm's units or its clusters, if whole ones are treated."""
        lowest, highest = overlap
        inside = two_sided & (lowest <= log_odds) & (log_odds <= highest)
        if prognosis:
            if_small = _WIDTH_IF_SMALL * prognosis.sampled.std() / smaller_arm**0.5
            width = max(_PROGNOSIS_WIDTH * prognosis.residual_sd, if_small)
            prognosis_cuts = _cuts(prognosis.sampled[inside], is_treated[inside], width)
            log_odds_width = max(_LOG_ODDS_WIDTH, _LOG_ODDS_WIDTH_IF_SMALL / math.sqrt(independent_units))
        else:
            prognosis_cuts = np.zeros(0)
            log_odds_width = max(_SOLE_LOG_ODDS_WIDTH, _WIDTH_IF_SMALL * log_odds.std() / math.sqrt(independent_units))
        log_odds_cuts = _cuts(log_odds[inside], is_treated[inside], log_odds_width)
        return cls(prognosis_cuts, log_odds_cuts, overlap, prognosis.words if prognosis else None)

    def bins_sql(self, engine: Engine) -> dict[str, tuple[str, str]]:
        cuts = {"log_odds": self.log_odds_cuts, "prognosis": self.prognosis_cuts}
        return {score: _in_two_steps(engine, score, its_cuts) for score, its_cuts in cuts.items()}

    @property
    def propensity_bits(self) -> int:
        return len(self.log_odds_cuts).bit_length()

    @property
    def bits(self) -> int:
        return len(self.prognosis_cuts).bit_length() + self.propensity_bits

    def bins_left(self, dropped_bits: int) -> tuple[int, int]:
        """How many bins of the propensity, and of the prognosis, are told apart without the number's lowest bits."""
        from_prognosis = max(dropped_bits - self.propensity_bits, 0)
        return (len(self.log_odds_cuts) >> dropped_bits) + 1, (len(self.prognosis_cuts) >> from_prognosis) + 1

    def propensity_ranges(self) -> list[ScoreRange]:
        log_odds = np.clip(
            [self.overlap[0], *self.log_odds_cuts, self.overlap[1]], -_MOST_LOG_ODDS_SHOWN, _MOST_LOG_ODDS_SHOWN
        )
        return list(_ranges("propensity", expit(log_odds).tolist(), 0))

    def prognosis_ranges(self, centre: float, unit: float) -> list[ScoreRange]:
        if self.predicted is None:
            return []
        edges = [None, *((self.prognosis_cuts + centre) * unit).tolist(), None]
        return list(_ranges(self.predicted, edges, self.propensity_bits))


def _cuts(score: Floats, is_treated: NDArray[np.bool_], width: float) -> Floats:
    """Bins of equal width about the median. One that lacks a quorum of either arm joins its neighbour."""
    if not len(score) or width <= 0:
        return np.zeros(0)
    middle = float(np.median(score))
    steps, place = np.unique(np.round((score - middle) / width), return_inverse=True)
    counts = np.column_stack([np.bincount(place, is_treated), np.bincount(place, ~is_treated)])
    so_far, to_come, cuts = np.zeros(2), counts.sum(axis=0), []
    for step, count in zip(steps, counts, strict=True):
        so_far, to_come = so_far + count, to_come - count
        if min(*so_far, *to_come) >= QUORUM:
            cuts.append(middle + (step + 0.5) * width)
            so_far = np.zeros(2)
    return np.array(cuts) if len(cuts) < _MOST_BINS else _cuts(score, is_treated, _WIDER * width)


def _in_two_steps(engine: Engine, score: str, cuts: Floats) -> tuple[str, str]:
    """SQL for a score's band, and for its bin given that. One CASE with a branch for every bin is far slower."""
    width = 1 << len(cuts).bit_length() // 2
    bands = len(cuts) // width + 1
    by_band = np.pad(cuts, (0, bands * width - len(cuts)), constant_values=_BEYOND_ANY_SCORE).reshape(bands, width)
    band = by_halving(score, [engine.finite(cut) for cut in by_band[:-1, -1].tolist()], str)
    inner = [engine.lookup(column.tolist(), f"{score}_band") for column in by_band.T[:-1]]
    return band, f"{score}_band * {width} + {by_halving(score, inner, str)}"


def _ranges(name: str, edges: list[float | None], shift: int) -> Iterator[ScoreRange]:
    """The bins one by one, then in twos, in fours and so on. `shift` is where their bits start in a block's number."""
    bins = len(edges) - 1
    bits = (bins - 1).bit_length()
    for dropped in range(bits + 1):
        run = 1 << dropped
        for first in range(0, bins, run):
            words = score_range_words(name, edges[first], edges[min(first + run, bins)])
            yield ScoreRange(((1 << bits) - run) << shift, first << shift, words)


def score_range_words(name: str, low: float | None, high: float | None) -> str:
    """With enough digits to tell the ends apart."""
    if low is None and high is None:
        return f"any {name}"
    digits = next((digits for digits in range(3, 12) if number(low, digits) != number(high, digits)), 4) + 1
    return f"{name} {range_words(*(None if end is None else number(end, digits) for end in (low, high)))}"
