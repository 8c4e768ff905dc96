"""Fails a run whose windows include days on which the events, or the values that it measures, did not arrive.

A closed shop and a failed feed leave the same empty days. So a gap is a fault only if no weekday, holiday or yearly
closure explains it. The limits are our own heuristics.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flame_db.common.arrays import Bools, Floats
from flame_db.common.notes import Notes
from flame_db.common.text import counted
from flame_db.engines.base import Engine
from flame_db.errors import InputError
from flame_db.sources.activity.conditions import other_spellings
from flame_db.sources.activity.drops import WEEK, Drop, find_drops
from flame_db.sources.activity.feed import Feed
from flame_db.sources.activity.reach import Reach

# Over a century. Times that spread further do not count in days, and have no weeks to go by.
_MOST_DAYS = 40_000
# A stretch with under this share of its usual events is a gap. Seasons and trade explain a smaller fall.
_NEARLY_NONE = 0.25
# Easter's four days are the longest usual holiday.
_LONGEST_HOLIDAY = 4
# Many firms close from 23 December to 2 January.
_DAYS_BEFORE_NEW_YEAR = 9
_DAYS_FROM_NEW_YEAR = 2
# A fall that starts then and leaves this share of the events may be the end of the season.
_QUIETEST_JANUARY = 0.02
# In days.
_SHORTEST_LOW_SEASON = 42
# Whole weeks, since closures keep their weekdays.
_YEAR = 364
# The share of a measure's events that long gaps may take. Its sums and their effects are too small by as much.
_MOST_LOST_IN_GAPS = 0.05
# Short gaps are holidays, unless they take this share and are more days than any run of holidays.
_MOST_LOST_IN_ALL = 0.2
_MOST_HOLIDAYS = 12
# No holiday empties a column, so less of that is allowed.
_MOST_LOST_VALUES = 0.02
# A smaller loss is not worth a caution.
_LEAST_LOSS_TOLD = 0.005
# A column that this share of the events have is one that they all should have. A smaller fall in it is a fault.
_NEARLY_ALL = 0.9
_CLEARLY_FEWER = 0.8
# The days on each side of a fall whose numbers of values are compared.
_NEARBY_DAYS = 28
# Events that come in batches, such as monthly bills, have lost one if a wait is this many times the usual one.
_LONGER_THAN_USUAL = 1.5
_EVENTS_OF_A_BATCH = 20
_MOST_NAMED = 3


def check_gaps(engine: Engine, feed: Feed, reach: Reach, notes: Notes) -> None:
    if feed.last_day - feed.first_day > _MOST_DAYS:
        return
    _check_events(feed, reach, notes)
    for column in feed.census.nonzero:
        _check_values(feed, reach.of_column(column), column, notes)
    for condition in feed.census.meeting:
        _check_condition(engine, feed, reach.of_condition(condition), condition, notes)


def _check_events(feed: Feed, reach: Reach, notes: Notes) -> None:
    days, counts = _every_day(feed), _on_every_day(feed, feed.census.counts)
    weekdays = np.arange(len(days)) % WEEK
    exposure = (np.bincount(weekdays, counts) / np.bincount(weekdays))[weekdays] / counts.mean()
    drops = _lost_batches(feed)
    if drops:
        exposure = np.ones(len(days))
    else:
        drops = find_drops(counts, exposure, _NEARLY_NONE)
    drops = [drop for drop in drops if not _is_yearly(feed, drop, counts, exposure)]
    may_be_open = ~_is_turn_of_year(feed, days)
    drops = [drop for drop in drops if not _may_end_a_season(drop, may_be_open, counts, exposure)]
    long_drops = [drop for drop in drops if may_be_open[drop.days].sum() > _LONGEST_HOLIDAY]
    lost = _lost(drops, counts, exposure)
    measure, loss = reach.worst(days, _lost(long_drops, counts, exposure), counts + lost)
    is_fault, limit = loss > _MOST_LOST_IN_GAPS, _MOST_LOST_IN_GAPS
    is_read = reach.readers(days) > 0
    if is_fault:
        drops = long_drops
    else:
        measure, loss = reach.worst(days, lost, counts + lost)
        if loss > _MOST_LOST_IN_ALL and (is_read & may_be_open & (lost > 0)).sum() > _MOST_HOLIDAYS:
            is_fault, limit = True, _MOST_LOST_IN_ALL
    if loss < _LEAST_LOSS_TOLD:
        return
    is_named = _is_inside(drops, len(days)) & is_read
    amount = "hardly any rows" if counts[is_named].any() else "no row"
    found = (
        f"The activity {feed.table.name!r} has {amount} on {counted(int(is_named.sum()), 'day')} that the windows "
        f"include ({_named(feed, is_named)}), which would usually hold {loss:.1%} of the events of {measure!r}."
    )
    if is_fault:
        remedy = "Load those days, or choose dates and windows that avoid them."
        _fail(f"{found} The sums and counts are too small by as much. {remedy}", loss, limit, notes)
    else:
        notes.caution("data", f"{found} They count as holidays. If the feed failed then, load them.", loss, limit)


def _lost_batches(feed: Feed) -> list[Drop]:
    days, counts = feed.census.days, feed.census.counts
    waits = np.diff(days)
    if not len(waits) or np.median(waits) <= WEEK or np.median(counts) < _EVENTS_OF_A_BATCH:
        return []
    usual = int(np.median(waits))
    is_long = waits > _LONGER_THAN_USUAL * usual
    if is_long.mean() > _NEARLY_NONE or (waits * _LONGER_THAN_USUAL < usual).any():
        # Such batches keep no schedule.
        return []
    places, level = (days - feed.first_day).astype(int), float(np.median(counts)) / usual
    # Each batch stands for the days around it.
    return [Drop(places[at] + usual // 2 + 1, places[at + 1] - usual // 2 + 1, level) for at in np.flatnonzero(is_long)]


def _is_yearly(feed: Feed, drop: Drop, counts: Floats, exposure: Floats) -> bool:
    """Whether most of the same days were as quiet a year earlier or later, against the weeks around them then."""
    if not feed.calendar.has_dates or drop.stop - drop.start >= _YEAR:
        return False
    left = _share_left(drop, counts, exposure)
    for shift in (-_YEAR, -_YEAR - 1, -_YEAR - 2, _YEAR, _YEAR + 1, _YEAR + 2):
        start, stop = drop.start + shift, drop.stop + shift
        if start < 0 or stop > len(counts):
            continue
        sides = (slice(max(start - _NEARBY_DAYS, 0), start), slice(stop, stop + _NEARBY_DAYS))
        levels = [counts[side].sum() / exposure[side].sum() for side in sides if exposure[side].any()]
        if counts[start:stop].sum() < (left + _NEARLY_NONE) * min(levels, default=0) * exposure[start:stop].sum():
            return True
    return False


def _may_end_a_season(drop: Drop, may_be_open: Bools, counts: Floats, exposure: Floats) -> bool:
    """Trade may fall as abruptly after Christmas as a feed does, but it does not then come back within weeks."""
    comes_back_soon = drop.stop < len(counts) and drop.stop - drop.start <= _SHORTEST_LOW_SEASON
    if comes_back_soon or may_be_open[drop.days][:_LONGEST_HOLIDAY].all():
        return False
    return _share_left(drop, counts, exposure) >= _QUIETEST_JANUARY


def _share_left(drop: Drop, counts: Floats, exposure: Floats) -> float:
    return float(counts[drop.days].sum() / (drop.level * exposure[drop.days].sum()))


def _is_turn_of_year(feed: Feed, days: Floats) -> Bools:
    if not feed.calendar.has_dates:
        return np.zeros(len(days), bool)
    dates = (days + _DAYS_BEFORE_NEW_YEAR).astype(np.int64).astype("datetime64[D]")
    day_of_year = (dates - dates.astype("datetime64[Y]")).astype(int)
    return np.asarray(day_of_year < _DAYS_BEFORE_NEW_YEAR + _DAYS_FROM_NEW_YEAR)


def _check_values(feed: Feed, reach: Reach, column: str, notes: Notes) -> None:
    days, counts = _every_day(feed), _on_every_day(feed, feed.census.counts)
    values = _on_every_day(feed, feed.census.nonzero[column])
    lost = _lost(_falls(values, counts, _NEARLY_NONE), values, counts)
    # Backward too, for a column that starts late.
    for order in (slice(None), slice(None, None, -1)):
        falls = _falls(values[order], counts[order], _CLEARLY_FEWER)
        falls = [fall for fall in falls if fall.level >= _NEARLY_ALL]
        lost = np.maximum(lost, _lost(falls, values[order], counts[order])[order])
    measure, loss = reach.worst(days, lost, values + lost)
    if loss < _LEAST_LOSS_TOLD:
        return
    is_lost = lost > 0
    blanks = counts - _on_every_day(feed, feed.census.present[column])
    state = "empty" if 2 * blanks[is_lost].sum() >= lost.sum() else "0"
    text = (
        f"{column!r} in {feed.table.where} is {state} far more often than usual on {counted(int(is_lost.sum()), 'day')}"
        f" ({_named(feed, is_lost, counts == 0)}). So {measure!r} lacks {loss:.1%} of its values, and a sum of them is "
        "too small by as much. Load those values, or choose dates and windows that avoid them."
    )
    if loss > _MOST_LOST_VALUES:
        _fail(text, loss, _MOST_LOST_VALUES, notes)
    else:
        notes.caution("data", text, loss, _MOST_LOST_VALUES)


def _check_condition(engine: Engine, feed: Feed, reach: Reach, condition: str, notes: Notes) -> None:
    """A product may be withdrawn, so a condition that stops holding is a fault only if its value was respelled."""
    days, counts = _every_day(feed), _on_every_day(feed, feed.census.counts)
    meeting = _on_every_day(feed, feed.census.meeting[condition])
    lost = _lost(_falls(meeting, counts, _NEARLY_NONE), meeting, counts)
    measure, loss = reach.worst(days, lost, meeting + lost)
    if loss <= _MOST_LOST_VALUES:
        return
    found = (
        f"The condition {condition!r} hardly holds in {feed.table.where} on {counted(int((lost > 0).sum()), 'day')} "
        f"({_named(feed, lost > 0, counts == 0)}), so {measure!r} has {loss:.1%} fewer events than usual."
    )
    if hint := other_spellings(engine, feed.events, condition, only_same_letters=True):
        _fail(f"{found} {hint} Let the condition allow for each spelling.", loss, _MOST_LOST_VALUES, notes)
    else:
        notes.caution("data", f"{found} If a value was renamed then, let the condition allow for both names.", loss)


def _fail(text: str, loss: float, limit: float, notes: Notes) -> None:
    if loss >= 1:
        # Nothing is left to measure, and a later step would refuse that with no word of the cause.
        raise InputError(text)
    notes.fail("data", text, loss, limit)


def _falls(some: Floats, counts: Floats, most_left: float) -> list[Drop]:
    """Where some of the events become a smaller share, and not just because events of another kind are added."""
    falls = []
    for drop in find_drops(some, counts, most_left):
        before = slice(max(drop.start - _NEARBY_DAYS, 0), drop.start)
        inside = slice(drop.start, min(drop.stop, drop.start + _NEARBY_DAYS))
        if some[inside].mean() < _NEARLY_ALL * some[before].mean():
            falls.append(drop)
    return falls


def _every_day(feed: Feed) -> Floats:
    return np.arange(feed.first_day, feed.last_day + 1, dtype=float)


def _on_every_day(feed: Feed, counts: Floats) -> Floats:
    return np.bincount((feed.census.days - feed.first_day).astype(int), counts).astype(float)


def _lost(drops: Sequence[Drop], counts: Floats, exposure: Floats) -> Floats:
    lost = np.zeros(len(counts))
    for drop in drops:
        lost[drop.days] = drop.level * exposure[drop.days] * (1 - _share_left(drop, counts, exposure))
    return lost


def _is_inside(drops: Sequence[Drop], days: int) -> Bools:
    is_inside = np.zeros(days, bool)
    for drop in drops:
        is_inside[drop.days] = True
    return is_inside


def _named(feed: Feed, is_named: Bools, is_closed: Bools | None = None) -> str:
    """The first few runs of days, in words. A day that `is_closed` does not end a run."""
    places = np.flatnonzero(is_named)
    open_days = places if is_closed is None else np.cumsum(~is_closed)[places]
    runs = np.split(places + feed.first_day, np.flatnonzero(np.diff(open_days) > 1) + 1)
    named = [feed.calendar.span(run[0], run[-1]) for run in runs[:_MOST_NAMED]]
    return "; ".join(named) + ("; …" if len(runs) > _MOST_NAMED else "")
