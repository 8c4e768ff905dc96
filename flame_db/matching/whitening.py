"""Coordinates in which Mahalanobis distance is the ordinary one."""

from __future__ import annotations

import numpy as np

from flame_db.common.arrays import Floats


def whitened(values: Floats, tolerance: float = 0.0) -> Floats:
    """A column whose range is within `tolerance`, and any direction with no spread, count for nothing."""
    scaled = (values - values.mean(axis=0)) / np.where(np.ptp(values, axis=0) > tolerance, values.std(axis=0), np.inf)
    spreads, axes = np.linalg.eigh(scaled.T @ scaled / max(len(scaled) - 1, 1))
    return np.asarray(scaled @ axes / np.sqrt(np.where(spreads > 1e-9, spreads, np.inf)))
