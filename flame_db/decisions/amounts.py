"""Outcomes such as spend, whose effects and noise tend to grow with what a unit would have had anyway."""

from __future__ import annotations

import numpy as np

from flame_db.common.arrays import Floats

# A prognosis that varies by less than this share of its mean makes a share and a difference much the same.
_LEAST_VARIATION = 0.25
# This share of the mean prognosis is added to each, so that no unit is divided by nearly 0.
_FLOOR = 0.1


def floor_of(prognosis: Floats) -> float:
    return _FLOOR * float(prognosis.mean())


def size_of_amounts(outcome: Floats, prognosis: Floats) -> Floats | None:
    """What to divide each unit's residual by, to make it a share. None if the outcome is no such amount."""
    if outcome.min() < 0 or prognosis.mean() <= 0 or prognosis.std() < _LEAST_VARIATION * prognosis.mean():
        return None
    return np.asarray(np.maximum(prognosis, 0) + floor_of(prognosis))
