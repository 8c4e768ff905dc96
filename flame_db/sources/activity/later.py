"""Measures the activity of a stored match's units, each from the index date that it was matched on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from flame_db.common.notes import Notes
from flame_db.common.text import share
from flame_db.engines.base import Engine, Table, TableOrQuery
from flame_db.errors import InputError
from flame_db.sources.activity.feed import Feed
from flame_db.sources.activity.tables import Activity
from flame_db.sources.activity.windows import DatedUnits, covered_by, spans_of, with_measures
from flame_db.sources.values import Outcome, Slot


def with_later_measures(
    engine: Engine,
    units: TableOrQuery,
    ids: Sequence[Slot],
    index: Slot,
    activity: Activity,
    feeds: Mapping[str, Feed],
    notes: Notes,
) -> tuple[Table, dict[str, Outcome]]:
    """A copy of the units with the measures. In risk sets a person has a row, and so a window, for each set."""
    index_day = activity.calendar.day(engine, units, index)
    outcomes = [window for window in activity.windows.values() if not window.is_before]
    if outcomes and all(window in feeds[str(window.table)].empty_windows for window in outcomes):
        feeds[str(outcomes[0].table)].refuse_if_empty(outcomes[0])
    for name, window in activity.windows.items():
        is_covered = covered_by(feeds, [window]).sql(engine, index_day)
        matched, covered = engine.count_where(units, "status = 'matched'", f"status = 'matched' AND {is_covered}")
        if not covered:
            raise InputError(
                f"The window of {name!r} runs past an end of the activity for every matched unit: {spans_of(feeds)}. "
                "Shorten it, or wait for more events."
            )
        if covered < matched:
            notes.warn(
                f"{matched - covered:,} of {matched:,} matched units ({share(matched - covered, matched)}) are left "
                f"out of {name!r}, since its window runs past an end of the activity, where no row does not mean no "
                f"event: {spans_of(feeds)}."
            )
    dated = DatedUnits(units, ids, index_day, "arm", f"{index.sql} IS NOT NULL")
    # The match may have measures of its own.
    rows, slots = with_measures(engine, dated, feeds, activity.windows, notes, prefix="later_measure")
    return rows, {name: Outcome(slot) for name, slot in slots.items()}
