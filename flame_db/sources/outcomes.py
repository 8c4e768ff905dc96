"""Reads a column as an outcome, or as the event that ended a time."""

from __future__ import annotations

from flame_db.common.notes import Notes
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.errors import InputError, listing
from flame_db.sources.coding import distinct_values, label
from flame_db.sources.labels import meaning, split_yes_no
from flame_db.sources.values import Outcome, Slot

_MOST_LABELS = 1000


def read_outcome(engine: Engine, rows: TableOrQuery, slot: Slot, notes: Notes) -> Outcome:
    if slot.kind in ("date", "timestamp"):
        raise InputError(f"The outcome {slot.name!r} must be numeric, not a {slot.kind}. Convert it with --query.")
    if slot.kind != "text":
        return Outcome(slot)
    yes, no = split_yes_no(slot.name, sorted(distinct_values(engine, rows, slot, _MOST_LABELS)))
    if yes and no:
        notes.notice(f"The outcome {slot.name!r} is read as 1 for {listing(yes)} and 0 for {listing(no)}.")
    return Outcome(slot, tuple(yes), tuple(no))


def read_end(slot: Slot, index: Slot) -> Outcome:
    """When follow-up ended, on the clock of the index dates."""
    if slot.is_date != index.is_date or slot.kind in ("text", "boolean"):
        what = "date" if index.is_date else "number"
        raise InputError(
            f"Follow-up starts at each set's date, so the outcome {slot.name!r} must be the {what} at which it ended, "
            f"like {index.name!r}, and not a length of time. Convert it with --query."
        )
    return Outcome(slot)


def read_event(engine: Engine, rows: TableOrQuery, slot: Slot) -> Outcome:
    values = sorted(distinct_values(engine, rows, slot, _MOST_LABELS))
    if slot.kind in ("date", "timestamp") or any(meaning(value) not in (None, 0, 1) for value in values):
        shown = listing((value if slot.kind == "text" else label(slot, value) for value in values), 5)
        raise InputError(
            f"--event {slot.name!r} must be 1 or yes for the event and 0 or no for a censored time, but it has "
            f"{shown}. Recode it with --query."
        )
    yes, no = split_yes_no(slot.name, values) if slot.kind == "text" else ((), ())
    return Outcome(slot, tuple(yes), tuple(no))
