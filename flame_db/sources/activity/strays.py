"""Finds where a table's events really start and end, in spite of a few rows with mistyped dates. Our own heuristic.

The rows after some day are strays if they are few, and come at a small fraction of the rate up to that day. Of the days
for which that holds, the end is the one that best parts the two rates. The start is found in the same way.
"""

from __future__ import annotations

import numpy as np

from flame_db.common.arrays import Floats

# A larger share of the rows is a part of the data, however far away it lies.
_MOST_STRAYS = 0.05
# Strays come at under this share of the rate next to them. A quiet season has far more.
_STRAY_RATE = 0.03
# The rate is that of the last quarter, which one busy season does not fill, or of the last ten days with events.
_NEARBY_DAYS = 91
_NEARBY_DAYS_WITH_EVENTS = 10
# A feed stops at once, while trade fades. So the first two weeks must be as quiet as the rest.
_ABRUPT_DAYS = 14
# A shorter lull may be a weekend or a holiday.
_SHORTEST_LULL = 7
# At that rate the lull would have had events on this many days, so it is no chance.
_EXPECTED_DAYS_WITH_EVENTS = 5
_EXPECTED_EVENTS = 20


def without_strays(days: Floats, counts: Floats) -> slice:
    """Which of the ascending days to keep."""
    start, stop = 0, len(days)
    # A row that is decades away hides one that is a year away, so the search is repeated.
    while True:
        late = _stray_days_at_end(days[start:stop], counts[start:stop])
        stop -= late
        early = _stray_days_at_end(-days[start:stop][::-1], counts[start:stop][::-1])
        start += early
        if not late and not early:
            return slice(start, stop)


def _stray_days_at_end(days: Floats, counts: Floats) -> int:
    # Each day but the last is tried as the true end.
    ends = np.arange(len(days) - 1)
    rows_before = np.concatenate([[0], np.cumsum(counts)])
    nearby_from = np.searchsorted(days, days[ends] - _NEARBY_DAYS, side="right")
    nearby_from = np.minimum(nearby_from, np.maximum(ends - _NEARBY_DAYS_WITH_EVENTS + 1, 0))
    nearby_length = days[ends] - days[nearby_from] + 1
    rate = (rows_before[ends + 1] - rows_before[nearby_from]) / nearby_length
    lull = days[-1] - days[ends]
    later_rows = rows_before[-1] - rows_before[ends + 1]
    next_rows = rows_before[np.searchsorted(days, days[ends] + _ABRUPT_DAYS, side="right")] - rows_before[ends + 1]
    could_end = (
        (later_rows <= _MOST_STRAYS * rows_before[-1])
        & (later_rows <= _STRAY_RATE * rate * lull)
        & (next_rows <= np.maximum(_STRAY_RATE * rate * _ABRUPT_DAYS, 1))
        & (lull >= _SHORTEST_LULL)
        & (rate * lull >= _EXPECTED_EVENTS)
        & ((ends + 1 - nearby_from) / nearby_length * lull >= _EXPECTED_DAYS_WITH_EVENTS)
    )
    if not could_end.any():
        return 0
    # The data goes on for as long as it keeps up over a stray's rate, however far off the last row is.
    first = int(could_end.argmax())
    surplus = rows_before[ends + 1] - _STRAY_RATE * rate[first] * days[ends]
    return len(ends) - int(np.where(could_end, surplus, -np.inf).argmax())
