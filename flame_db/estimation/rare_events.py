"""More variance for an arm that saw few events, whose own outcomes then understate their noise.

With no event in an arm, the usual variance of its mean is 0. The Agresti-Caffo interval for a
difference of proportions mends that by adding pseudo-events to each arm. We add only their variance, so the estimate
stays as it is. That they fade out as real events come, and the extension to counts and amounts, are our own heuristics.
"""

from __future__ import annotations

import numpy as np

from flame_db.common.arrays import Floats

# With 1.96² of them, an arm with no event reaches the upper end of Wilson's interval.
_PSEUDO_EVENTS = 3.84
# None are added from this many real events on.
_ENOUGH_EVENTS = 20.0


def variance_of_pseudo_events(means: Floats, sizes: Floats, overall: float, variance: float, binary: bool) -> Floats:
    """For each arm's mean of an outcome whose least value is 0. `sizes` are the arms' effective sizes.

    `overall` and `variance` are the outcome's mean and variance over both arms.
    """
    if binary:
        event_size, events = 1.0, sizes * np.minimum(means, 1 - means)
    elif overall > 0 and variance > 0:
        # For an outcome that is mostly 0, about the size of one that is not. Where it is seldom 0, this is small.
        event_size = variance / overall
        events = sizes * means / event_size
    else:
        return np.zeros(2)
    added = _PSEUDO_EVENTS * np.clip(1 - events / _ENOUGH_EVENTS, 0, 1)
    return np.asarray(added * (event_size / (sizes + _PSEUDO_EVENTS)) ** 2)
