"""Whether the outcome has come loose from a covariate, as when either is joined to the wrong rows.

Such a fault changes no column's distribution. A tie is the correlation ratio of the outcome's ranks over a covariate's
levels or bins, adjusted for their number. The limits are our own heuristics.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flame_db.common.arrays import Floats, Ints
from flame_db.common.binning import quantile_bins
from flame_db.record.decisions import CLEAR_CHANGE, Movement

_BINS = 10
# With fewer rows for each level, a tie is mostly chance.
_ROWS_OF_A_LEVEL = 20
# A fall is large if it takes both this much and this share of the tie.
_LARGE_FALL = 0.1
_LARGE_SHARE = 0.5


def loosened_ties(outcome: str, covariates: Sequence[str], earlier: pa.Table, later: pa.Table) -> Iterator[Movement]:
    """The tables are samples of the two runs. Only large falls are given."""
    samples = [sample.filter(pc.is_valid(sample[outcome])) for sample in (earlier, later)]
    if not all(map(len, samples)):
        return
    ranks = [_mean_ranks(sample[outcome].to_numpy()) for sample in samples]
    std_error = math.sqrt(sum(1 / len(sample) for sample in samples))
    for name in covariates:
        before, after = (_tie(ranked, _levels(sample[name])) for ranked, sample in zip(ranks, samples, strict=True))
        if before is None or after is None:
            continue
        if before - after > max(_LARGE_FALL, _LARGE_SHARE * before, CLEAR_CHANGE * std_error):
            words = (
                f"the correlation of {outcome!r} with {name!r} fell from {before:.2f} to {after:.2f}, as when one is "
                "joined to the wrong rows"
            )
            yield Movement("tie", name, before, after, (before - after) / std_error, True, words)


def _mean_ranks(values: Floats) -> Floats:
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - counts / 2)[places])


def _levels(column: pa.ChunkedArray) -> Ints:
    """A missing value has a level of its own."""
    encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    if len(encoded.dictionary) <= _BINS or not pa.types.is_floating(column.type):
        return np.asarray(encoded.indices)
    values = column.to_numpy()
    # Ranks, since an infinite value would spoil the cut points.
    return quantile_bins(np.where(np.isnan(values), np.nan, _mean_ranks(values)), _BINS)


def _tie(ranks: Floats, levels: Ints) -> float | None:
    counts = np.bincount(levels)
    occupied = np.count_nonzero(counts)
    if len(ranks) < _ROWS_OF_A_LEVEL * occupied or not np.ptp(ranks):
        return None
    means = np.bincount(levels, ranks) / np.maximum(counts, 1)
    within = np.sum((ranks - means[levels]) ** 2) / (len(ranks) - occupied)
    return math.sqrt(max(1 - within / ranks.var(ddof=1), 0.0))
