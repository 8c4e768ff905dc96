"""One table of events in the run's engine: its rows, the days that it covers, and the signs that it is faulty.

The limits for a warning are our own heuristics.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.common.notes import Notes
from flame_db.common.text import counted, share
from flame_db.engines.base import Column, Engine, Scratch, TableOrQuery
from flame_db.errors import EngineError, InputError, listing
from flame_db.options.measures import Window
from flame_db.sources.activity.tables import EventTable
from flame_db.sources.coding import is_real_date
from flame_db.sources.copying import recoded, slots_of
from flame_db.sources.days import Calendar, is_instant
from flame_db.sources.magnitudes import LARGEST_VALUE
from flame_db.sources.values import DAY, Slot

# Besides those that are measured, up to this many columns tell a repeated row from a similar one.
_MOST_OTHER_COLUMNS = 6
# Repeats are sought among the events of one unit in so many. Each is a prime, so that ids in steps are sampled too.
_ROWS_TO_JUDGE, _ONE_IN = 500_000, (1, 3, 7, 31, 127, 509, 2039, 8191)
# Where rows hold little but a unit and a day, some repeat by nature, and only a larger share is a fault.
_NATURAL_REPEATS = 0.2
# Even rows with an amount repeat now and then, as when a customer buys the same thing twice in a day.
_CHANCE_REPEATS = 1e-4
# Empty days are a fault if they would usually have this many events, and outlast the usual gap by this factor.
_EXPECTED_EVENTS, _LONGER_THAN_USUAL = 20, 1.5
_WEEK, _MOST_DAYS, _MOST_GAPS_NAMED = 7, 200_000, 3


@dataclass(frozen=True)
class Feed:
    table: EventTable
    rows: TableOrQuery
    slots: Mapping[str, Slot]
    # SQL for an event's day, for its having a time, and for its having an id too.
    day: str
    has_time: str
    is_placed: str
    calendar: Calendar
    # The days that have events, ascending, and how many each has.
    days: Floats
    counts: Floats

    @property
    def ids(self) -> list[Slot]:
        return [self.slots[column.name] for column in self.table.ids]

    @property
    def span(self) -> str:
        return f"{self.calendar.words(self.days[0])} to {self.calendar.words(self.days[-1])}"

    def events(self, engine: Engine, conditions: Sequence[str]) -> TableOrQuery:
        """Its rows with their `flame_day`, and whether they meet each condition as `flame_meets0` and so on."""
        tested = {column.name for condition in conditions for column in self.table.named_in(condition)}
        return engine.sql(
            "sources/activity/events",
            rows=self.rows,
            day=self.day,
            has_time=self.has_time,
            slots=self.slots.values(),
            tested=[slot for name, slot in self.slots.items() if name in tested],
            conditions=conditions,
        )


def read_feed(
    engine: Engine, scratch: Scratch, table: EventTable, windows: Sequence[Window], calendar: Calendar, notes: Notes
) -> Feed:
    """A table that is read in place stays the same only within `Engine.one_state`, which the caller holds."""
    rows, slots = _rows(engine, scratch, table, windows)
    time, ids = slots[table.time.name], [slots[column.name] for column in table.ids]
    has_time = is_real_date(engine, time) if time.is_date else f"abs({time.number(engine)}) < {engine.literal(2.0**52)}"
    is_placed = " AND ".join([has_time, *(f"{slot.value(engine)} IS NOT NULL" for slot in ids)])
    measured = list(dict.fromkeys(slots[w.column] for w in windows if w.column and w.function != "count"))
    day = calendar.day(engine, rows, time)
    names = {"rows": rows, "day": day, "is_placed": is_placed, "measured": measured, "largest": LARGEST_VALUE}
    census = np.array(engine.rows(engine.sql("sources/activity/days", most=_MOST_DAYS + 1, **names)), float)
    if len(census) > _MOST_DAYS:
        raise InputError(
            f"{time.name!r} in {table.where} has over {_MOST_DAYS:,} different days. If it counts seconds, convert it "
            "to dates in a view."
        )
    if not len(census) or np.isnan(census[:, 0]).all():
        raise InputError(f"No row of {table.where} has both an id and a time. Check that its data has arrived.")
    placed = census[~np.isnan(census[:, 0])]
    placed = placed[placed[:, 0].argsort()]
    feed = Feed(table, rows, slots, day, has_time, is_placed, calendar, placed[:, 0], placed[:, 1])
    if unplaced := int(census[:, 1].sum() - feed.counts.sum()):
        notes.warn(f"Left out: {counted(unplaced, 'row')} of {table.where} with no id or no {time.name!r}.")
    for slot, (present, huge) in zip(measured, placed[:, 2:].sum(axis=0).reshape(-1, 2), strict=True):
        if huge:
            raise InputError(f"{slot.name!r} in {table.where} has infinite or huge values. Remove them in a view.")
        if lacking := int(feed.counts.sum() - present):
            notes.warn(
                f"{slot.name!r} is empty in {counted(lacking, 'row')} of {table.where}, which add nothing to it."
            )
    if calendar.zone is None and is_instant(engine, rows, time):
        notes.notice(f"A day of {time.name!r} ends at midnight UTC. --time-zone changes that.")
    for condition in dict.fromkeys(window.condition for window in windows if window.condition):
        _check_condition(engine, feed, condition)
    _warn_of_repeats(engine, feed, notes)
    return feed


def _rows(
    engine: Engine, scratch: Scratch, table: EventTable, windows: Sequence[Window]
) -> tuple[TableOrQuery, dict[str, Slot]]:
    source, needed = table.source, [*table.ids, table.time]
    for window in windows:
        needed += [table.find.columns[window.column]] if window.column else []
        needed += table.named_in(window.condition or "")
    columns = list(dict.fromkeys([*needed, *_other_columns(table, needed)]))
    names, keys = [column.name for column in columns], [column.name for column in table.ids]
    rows: TableOrQuery = source.unmoving(engine, columns) or scratch.add(source.copy(engine, columns, keys))
    slots = slots_of(engine, rows, names)
    values = {
        slot.sql: slot.sql if name in keys else recoded(engine, source, slot, takes_labels=False)
        for name, slot in slots.items()
    }
    if any(column != value for column, value in values.items()):
        rows = engine.sql("sources/activity/recoded", rows=rows, values=values)
    return rows, slots


def _other_columns(table: EventTable, needed: Sequence[Column]) -> list[Column]:
    """Whole numbers come first, since one of them is likely to be the event's own key."""
    source = table.source
    others = [c for c in source.columns if c not in needed and c.kind != "unsupported" and c.name not in source.doubts]
    others.sort(key=lambda column: (column.name not in source.primary_key, column.kind != "integer"))
    return [column for column in others[:_MOST_OTHER_COLUMNS] if source.can_read(column.name)]


def _check_condition(engine: Engine, feed: Feed, condition: str) -> None:
    events = feed.events(engine, [condition])
    try:
        engine.check_select(engine.sql("sources/everything", source=events).text)
        engine.columns_of(events)
    except (EngineError, InputError) as error:
        reason = str(error).partition(": ")[2] or str(error)
        raise InputError(
            f"--measure has the condition {condition!r}, which {engine.name} cannot apply to {feed.table.where}: "
            f"{reason} Write it as SQL over the columns {listing(feed.table.find.columns)}."
        ) from None


def _warn_of_repeats(engine: Engine, feed: Feed, notes: Notes) -> None:
    one_in = next((prime for prime in _ONE_IN if feed.counts.sum() / prime <= _ROWS_TO_JUDGE), _ONE_IN[-1])
    where = feed.is_placed
    if one_in > 1:
        where = f"{engine.row_hash([slot.sql for slot in feed.ids])} % {one_in} = 0 AND {where}"
    time = feed.slots[feed.table.time.name]
    names = {"columns": [slot.sql for slot in feed.slots.values()], "time": time.number(engine), "day_length": DAY}
    rows, distinct, within_days = (
        int(count or 0)
        for count in engine.row(engine.sql("sources/activity/repeats", rows=feed.rows, where=where, **names))
    )
    others = [slot for slot in feed.slots.values() if slot not in (time, *feed.ids)]
    has_detail = any(slot.kind in ("float", "decimal") or slot.name.lower().endswith("id") for slot in others)
    can_tell = has_detail or (time.is_date and within_days > 0)
    if (repeats := rows - distinct) > (_CHANCE_REPEATS if can_tell else _NATURAL_REPEATS) * rows:
        count = counted(repeats, "row") if one_in == 1 else f"about {counted(repeats * one_in, 'row')}"
        notes.warn(
            f"In {feed.table.where}, {count} ({share(repeats, rows)}) repeat another row's {listing(feed.slots, 8)}. "
            "Each counts again in every sum and count. If they were loaded twice, give --activity a view that keeps "
            "one of each."
        )


def warn_of_empty_days(feed: Feed, first: float, last: float, notes: Notes) -> None:
    """Among the days from `first` to `last`, which the windows read. A weekday that is always empty is no fault."""
    days, counts = feed.days.astype(np.int64), feed.counts
    weekdays = days % _WEEK
    # A stray row years from the others must not thin out the usual count.
    ends = days[np.searchsorted(np.cumsum(counts), np.array([0.01, 0.99]) * counts.sum())]
    is_core = (days >= ends[0]) & (days <= ends[1])
    usual = np.bincount(weekdays[is_core], counts[is_core], _WEEK) / max((ends[1] - ends[0] + 1) / _WEEK, 1)
    lengths, gaps = np.diff(days) - 1, []
    for at in np.flatnonzero(lengths > _LONGER_THAN_USUAL * np.median(lengths)) if len(lengths) else ():
        start, end = int(max(days[at] + 1, first)), int(min(days[at + 1] - 1, last))
        weeks, rest = divmod(max(end - start + 1, 0), _WEEK)
        if weeks * usual.sum() + usual[(start + np.arange(rest)) % _WEEK].sum() >= _EXPECTED_EVENTS:
            gaps.append((start, end))
    if not gaps:
        return
    words = feed.calendar.words
    named = [words(start) if start == end else f"{words(start)} to {words(end)}" for start, end in gaps]
    shown = "; ".join(named[:_MOST_GAPS_NAMED]) + ("; …" if len(named) > _MOST_GAPS_NAMED else "")
    notes.warn(
        f"The activity {feed.table.name!r} has no row on {counted(sum(end - start + 1 for start, end in gaps), 'day')} "
        f"that the windows include ({shown}). Those count as days without events, so if the feed failed then, the sums "
        "and their effects are too small. Load them, or choose windows that avoid them."
    )
