"""Bins for a sample that Python holds."""

from __future__ import annotations

import numpy as np

from flame_db.common.arrays import Floats, Ints


def quantile_bins(values: Floats, count: int) -> Ints:
    """Each value's bin, from 0 to `count` − 1. Ties share a bin, and a missing value has the bin after the last."""
    cuts = np.nanquantile(values, np.arange(1, count) / count)
    return np.where(np.isnan(values), count, np.searchsorted(cuts, values))
