"""Computes the measures: one join and one aggregation for each table of events, however many windows it has."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.common.notes import Notes
from flame_db.common.progress import progress
from flame_db.engines.base import Engine, Statement, Table, TableOrQuery
from flame_db.errors import InputError, listing
from flame_db.options.measures import DISTINCT, Window
from flame_db.sources.activity.feed import Feed, read_feed
from flame_db.sources.activity.gaps import check_gaps
from flame_db.sources.activity.presence import Presence, check_presence
from flame_db.sources.activity.reach import Reach
from flame_db.sources.activity.repeats import check_repeats
from flame_db.sources.activity.tables import Activity
from flame_db.sources.days import Calendar
from flame_db.sources.values import DAY, Slot

# With no event in the window, these are 0. The others are missing.
_ZERO_IF_NONE = ("sum", "count", DISTINCT, "any")


# Puts events in order. A time that is a number has only a fraction for its time of day.
_MOMENT = f"(flame_day * {DAY} + flame_time_of_day)"


class CoveredDays(NamedTuple):
    """The index days whose windows lie wholly within the activity."""

    first: float
    last: float

    def sql(self, engine: Engine, day: str) -> str:
        ends = [
            f"{day} {side} {engine.literal(end)}"
            for side, end in zip((">=", "<="), self, strict=True)
            if math.isfinite(end)
        ]
        return f"({' AND '.join(ends) or 'TRUE'})"


@dataclass(frozen=True)
class DatedUnits:
    """Rows that have `unit` and an index date. The other fields are SQL over them."""

    rows: TableOrQuery
    ids: Sequence[Slot]
    index_day: str
    is_treated: str
    # Which of them to measure.
    where: str
    # The seconds into the index date at which its windows part, if they do.
    time_of_day: str | None = None
    # The first and the last day on which it can be seen, if it has any. NULL is no limit.
    first_seen: str | None = None
    last_seen: str | None = None

    def within(
        self, engine: Engine, calendar: Calendar, time_of_day: Slot | None, first: Slot | None, last: Slot | None
    ) -> DatedUnits:
        """With whichever of those three the rows have."""
        first_seen, last_seen = (calendar.day(engine, self.rows, slot) if slot else None for slot in (first, last))
        return replace(
            self, time_of_day=time_of_day.sql if time_of_day else None, first_seen=first_seen, last_seen=last_seen
        )

    def days_seen(self, engine: Engine, window: Window) -> str | None:
        """SQL for those of the window's days on which a unit can be seen. None if all can."""
        if not (self.first_seen or self.last_seen):
            return None
        first, last = (engine.literal(day) for day in (window.first, window.last))
        if self.last_seen:
            last = f"least({last}, {self.last_seen} - {self.index_day})"
        if window.first is None:
            return f"({last} + 1)" if not window.is_before else None
        if self.first_seen:
            first = f"greatest({first}, {self.first_seen} - {self.index_day})"
        return f"({last} - {first} + 1)"


@contextmanager
def reading_feeds(engine: Engine, activity: Activity | None, notes: Notes) -> Iterator[dict[str, Feed]]:
    """Within it, every statement finds the same events."""
    if activity is None:
        yield {}
        return
    with engine.scratch() as scratch, engine.one_state():
        feeds = {}
        for name, table in activity.tables.items():
            progress(f"Reading {table.where}")
            windows = [window for window in activity.windows.values() if window.table == name]
            feeds[name] = read_feed(engine, scratch, table, windows, activity.calendar, notes)
        yield feeds


def covered_by(feeds: Mapping[str, Feed], windows: Sequence[Window]) -> CoveredDays:
    first, last = -math.inf, math.inf
    for window in windows:
        feed = feeds[str(window.table)]
        first = max(first, feed.first_day - (window.last if window.first is None else window.first))
        last = min(last, feed.last_day - window.last)
    return CoveredDays(first, last)


def spans_of(feeds: Mapping[str, Feed]) -> str:
    return " and ".join(f"{name!r} runs from {feed.span}" for name, feed in feeds.items())


def units_by_day(engine: Engine, rows: TableOrQuery, index_day: str) -> tuple[Floats, Floats]:
    """The index days, ascending, and how many rows have each."""
    counted_days = engine.rows(engine.sql("sources/dates/days", rows=rows, day=index_day))
    days, counts = np.array(counted_days, float).reshape(-1, 2).T
    return days, counts


def with_measures(
    engine: Engine,
    dated: DatedUnits,
    feeds: Mapping[str, Feed],
    windows: Mapping[str, Window],
    notes: Notes,
    prefix: str = "measure",
    unchecked: Collection[str] = (),
) -> tuple[Table, dict[str, Slot]]:
    """A copy of the rows with a column for each window, which is missing where the activity does not cover it.

    A fault in the events does no harm to the `unchecked`, as to an earlier window, which is scaled to the outcome.
    """
    progress("Measuring the windows")
    columns = {name: f"{prefix}{at}" for at, name in enumerate(windows)}
    values, tables = dict[str, str](), list[Table]()
    measured_rows = engine.sql("sources/some_rows", rows=dated.rows, where=dated.where)
    index_days, units = units_by_day(engine, measured_rows, dated.index_day)
    with engine.scratch() as scratch:
        for feed in feeds.values():
            by_name = {name: window for name, window in windows.items() if window.table == feed.table.name}
            of_feed = {columns[name]: window for name, window in by_name.items()}
            if not of_feed:
                continue
            first = min(feed.first_day - index_days[-1] if w.first is None else w.first for w in of_feed.values())
            last = max(window.last for window in of_feed.values())
            tables.append(scratch.add(_aggregated(engine, dated, feed, of_feed, float(first), float(last))))
            checked = {name: window for name, window in by_name.items() if name not in unchecked}
            reach = Reach(checked, index_days, units, (feed.first_day, feed.last_day))
            check_gaps(engine, feed, reach, notes)
            _check_joined(engine, dated, feed, tables[-1], reach, notes)
            if feed.repeats:
                check_repeats(feed.repeats, feed.table.where, reach, notes)
            for column, window in of_feed.items():
                is_known = f"{dated.where} AND {covered_by(feeds, [window]).sql(engine, dated.index_day)}"
                values[column] = f"CASE WHEN {is_known} THEN {_where_seen(engine, dated, window, column)} END"
        rows = engine.materialise(
            engine.sql("sources/activity/measured", units=dated.rows, measured=tables, values=values)
        )
    kinds = {column.name: column.kind for column in engine.columns_of(rows)}
    return rows, {name: Slot(name, column, kinds[column]) for name, column in columns.items()}


def placed_events(engine: Engine, dated: DatedUnits, feed: Feed, conditions: Sequence[str]) -> Statement:
    return engine.sql(
        "sources/activity/placed",
        dated=dated,
        time_of_day=dated.time_of_day if feed.census.has_times else None,
        events=feed.events.with_days(engine, conditions),
        keys=[
            (ours.value(engine), theirs.value(engine)) for ours, theirs in zip(dated.ids, feed.events.ids, strict=True)
        ],
        ends=(int(feed.first_day), int(feed.last_day)) if feed.has_strays else None,
    )


def _aggregated(
    engine: Engine, dated: DatedUnits, feed: Feed, windows: Mapping[str, Window], first: float, last: float
) -> Table:
    conditions = list(dict.fromkeys(window.condition for window in windows.values() if window.condition))
    measures, latest = {}, {}
    for column, window in windows.items():
        tests = [f"since <= {window.last}"] + ([] if window.first is None else [f"since >= {window.first}"])
        if window.condition:
            tests.append(f"flame_meets{conditions.index(window.condition)}")
        is_inside = " AND ".join(tests)
        if window.function == "last":
            has_value = f"{feed.events.slots[str(window.column)].value(engine)} IS NOT NULL"
            latest[f"latest_{column}"] = f"CASE WHEN {is_inside} AND {has_value} THEN {_MOMENT} END"
            is_inside += f" AND {_MOMENT} = latest_{column}"
        measures[column] = aggregate(engine, feed, window, is_inside)
    placed = placed_events(engine, dated, feed, conditions)
    query = engine.sql(
        "sources/activity/windows", placed=placed, measures=measures, latest=latest, first=int(first), last=int(last)
    )
    return engine.materialise(query)


def aggregate(engine: Engine, feed: Feed, window: Window, is_inside: str) -> str:
    slot = feed.events.slots[window.column] if window.column else None
    if window.function == "days_since":
        return f"max(CASE WHEN {is_inside} THEN since END)"
    if slot is None:
        return f"count(CASE WHEN {is_inside} THEN 1 END)"
    if window.function in ("count", "any"):
        test = "IS NOT NULL" if window.function == "count" else "<> 0"
        return f"count(CASE WHEN {is_inside} AND {slot.value(engine)} {test} THEN 1 END)"
    if window.function == DISTINCT:
        return f"count(DISTINCT CASE WHEN {is_inside} THEN {slot.value(engine)} END)"
    if window.function == "last":
        # Of several at one moment, the greatest.
        return f"max(CASE WHEN {is_inside} THEN {slot.value(engine)} END)"
    function = "avg" if window.function == "mean" else window.function
    return f"{function}(CASE WHEN {is_inside} THEN {slot.number(engine)} END)"


def _where_seen(engine: Engine, dated: DatedUnits, window: Window, column: str) -> str:
    """An outcome needs its whole window. The past is read from the days that can be seen, and scaled up from them."""
    value, seen = _finished(engine, window, column), dated.days_seen(engine, window)
    if seen is None:
        return value
    if not window.is_before:
        return f"CASE WHEN {seen} = {window.days} THEN {value} END"
    if window.function == "any":
        return f"CASE WHEN {seen} = {window.days} OR {value} = 1 THEN {value} END"
    scaled = f"{value} * ({engine.literal(float(window.days))} / {seen})" if window.builds_up else value
    return f"CASE WHEN {seen} > 0 THEN {scaled} END"


def _finished(engine: Engine, window: Window, column: str) -> str:
    """SQL for the measure, from its aggregate."""
    value = f"coalesce({column}, 0)" if window.function in _ZERO_IF_NONE else column
    if window.function in ("count", DISTINCT):
        return f"CAST({value} AS BIGINT)"
    if window.function == "any":
        return f"CASE WHEN {value} > 0 THEN 1 ELSE 0 END"
    if window.function == "days_since":
        # Up to the index date or, for a window that reaches it, to the day after the window.
        return f"CAST({max(window.last + 1, 0)} - {value} AS BIGINT)"
    if window.function in ("min", "max", "last"):
        return value
    return engine.sql("sources/activity/rounded", value=value).text


def _check_joined(engine: Engine, dated: DatedUnits, feed: Feed, measured: Table, reach: Reach, notes: Notes) -> None:
    if not measured.rows:
        ours, theirs = (
            listing(engine.row(engine.sql("sources/one_id", rows=rows, ids=ids)))
            for rows, ids in ((dated.rows, dated.ids), (feed.events.rows, feed.events.ids))
        )
        raise InputError(
            f"No row of {feed.table.where} lies in any unit's windows. The units have ids such as {ours}, and the "
            f"events {theirs}, from {feed.span}. Check --id, --activity-id and the windows."
        )
    query = engine.sql(
        "sources/activity/present",
        units=dated.rows,
        ids=dated.ids,
        where=dated.where,
        is_treated=dated.is_treated,
        measured=measured,
    )
    by_arm = {int(arm): Presence(*counts) for arm, *counts in engine.rows(query)}
    has_outcome = not all(window.is_before for window in reach.windows.values())
    check_presence(by_arm.get(0, Presence()), by_arm.get(1, Presence()), feed.table.where, has_outcome, notes)
