"""The covariates that a run makes of the activity when it is given none. The choice is our own heuristic.

An outcome's own past is its strongest predictor, and often what led to the treatment. So each outcome is measured over
as many days before the index date, over the last third of those, and over as many before them. Each table also gives
its number of events, and the days since the last one.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import replace

from flame_db.options.measures import Window
from flame_db.sources.activity.feed import Feed
from flame_db.sources.roles import fold

# With no outcome to follow.
_USUAL_DAYS = 90
# So that a short outcome does not get a noisy past.
_FEWEST_DAYS = 28
_RECENT_PART = 3


def default_covariates(
    windows: Mapping[str, Window], feeds: Mapping[str, Feed], earliest_index: float, taken: Collection[str]
) -> dict[str, Window]:
    """No window reaches before the activity for a unit whose index day is `earliest_index`. Names avoid `taken`."""
    found: dict[Window, str] = {}
    for table, feed in feeds.items():
        history = int(earliest_index - feed.first_day)
        if history < 1:
            continue
        outcomes = {name: window for name, window in windows.items() if window.table == table and not window.is_before}
        lengths = {name: max(w.last - max(w.first or 0, 0) + 1, _FEWEST_DAYS) for name, w in outcomes.items()}
        for name, outcome in outcomes.items():
            if outcome.function == "days_since":
                continue
            # A count says all that `any` does, and more.
            past = replace(outcome, function="count") if outcome.function == "any" and not outcome.column else outcome
            for first, last in _spans(lengths[name], history):
                found.setdefault(replace(past, first=first, last=last), f"{name}_{_span_words(first, last)}")
        length = max(lengths.values(), default=_USUAL_DAYS)
        spans, stem = _spans(length, history), re.sub(r"\W+", "_", table)
        for first, last in spans[:1] if outcomes else spans:
            found.setdefault(Window("count", None, first, last, table), f"{stem}_{_span_words(first, last)}")
        found[Window("days_since", None, min(first for first, _ in spans), -1, table)] = f"days_since_{stem}"
    named, used = dict[str, Window](), set(map(fold, taken))
    for window, name in found.items():
        while fold(name) in used:
            name += "_"
        used.add(fold(name))
        named[name] = window
    return named


def _spans(length: int, history: int) -> list[tuple[int, int]]:
    """The first and last days of the windows that fit in so many days of history. The main one comes first."""
    main = min(length, history)
    spans = [(-main, -1)]
    if main >= _FEWEST_DAYS:
        spans.append((-math.ceil(main / _RECENT_PART), -1))
    if (further := min(history - main, length)) >= length / _RECENT_PART:
        spans.append((-main - further, -main - 1))
    return spans


def _span_words(first: int, last: int) -> str:
    return f"{-first}d_before" if last == -1 else f"{-last}_to_{-first}d_before"
