"""Reads a column as an outcome, or as the event that ended a time."""

from __future__ import annotations

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from flame_db.common.notes import Notes
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.errors import InputError, listing
from flame_db.sources.coding import distinct_values, label
from flame_db.sources.labels import meaning, split_yes_no
from flame_db.sources.roles import NUMERIC_KINDS, fold
from flame_db.sources.values import CENSORED, COMPETING, EVENT, Outcome, Slot

_MOST_LABELS = 1000
_MOST_STATUSES = 50
_NAMES_CENSORING = re.compile(
    r"(?i)(?<![a-z])(?<!not_)(?<!non_)(cnsr|cens|censor|censored|censoring|alive|survived)(?![a-z])"
)
_WORD_IN_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])")
_WORDS_FOR_CENSORED = ("censored", "censor", "alive", "none", "no event", "event-free", "lost")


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


def read_bound(slot: Slot, index: Slot) -> Slot:
    """The first or the last date on which a unit can be seen."""
    if slot.is_date != index.is_date or slot.kind in ("text", "boolean"):
        raise InputError(
            f"{slot.name!r} says when a unit can be seen, so it must be a {'date' if index.is_date else 'number'} like "
            f"{index.name!r}, but it is {slot.kind}. Convert it with --query."
        )
    return slot


def read_entry(slot: Slot) -> Slot:
    if slot.kind not in NUMERIC_KINDS:
        raise InputError(
            f"--entry {slot.name!r} must be a number on the same clock as the outcome, such as the age at enrolment, "
            f"but is a {slot.kind}. Convert it with --query."
        )
    return slot


def read_event(engine: Engine, rows: TableOrQuery, slot: Slot, event_value: Any, notes: Notes) -> Outcome:
    values = sorted(distinct_values(engine, rows, slot, _MOST_LABELS))
    if slot.is_date or len(values) > _MOST_STATUSES:
        raise InputError(
            f"--event {slot.name!r} must say how each time ended, as 1 for the event and 0 for a censored time, but it "
            f"has {_shown(slot, values)}. Name that column, or make it with --query."
        )
    if event_value is not None:
        return Outcome(slot, statuses=_statuses(slot, values, event_value, notes))
    if any(meaning(value) not in (None, 0, 1) for value in values):
        raise InputError(
            f"--event {slot.name!r} has {_shown(slot, values)}. Say which is the event with --event-value. A 0 is then "
            "a censored time, and any other value is an event that competes with it."
        )
    if _NAMES_CENSORING.search(_WORD_IN_CAMEL_CASE.sub("_", slot.name)):
        raise InputError(
            f"The name of --event {slot.name!r} suggests that 1 means censored, as in CDISC files. Read as the event, "
            "that would measure who leaves the study. If 1 means censored, give --event-value 0. If it is the event, "
            "give --event-value 1."
        )
    yes, no = split_yes_no(slot.name, values) if slot.kind == "text" else ((), ())
    return Outcome(slot, tuple(yes), tuple(no))


def has_competing(event: Outcome) -> bool:
    return any(status == COMPETING for _, status in event.statuses)


def _shown(slot: Slot, values: Sequence[Any]) -> str:
    return listing((value if slot.kind == "text" else label(slot, value) for value in values), 5)


def _statuses(
    slot: Slot, values: Sequence[Any], event_value: Any, notes: Notes
) -> tuple[tuple[str | int | float, int], ...]:
    """Where 0 is the event, the column marks censoring, and every other value is a reason for it."""
    wanted, statuses = meaning(event_value), {}
    for value in (value for value in values if meaning(value) is not None):
        is_censored = wanted == 0 or meaning(value) == 0 or fold(str(value)) in _WORDS_FOR_CENSORED
        stored = float(value) if isinstance(value, Decimal) else value
        statuses[stored] = EVENT if meaning(value) == wanted else CENSORED if is_censored else COMPETING
    if EVENT not in statuses.values():
        raise InputError(
            f"--event-value {event_value} is not among the values of {slot.name!r}: {_shown(slot, values)}."
        )
    if competing := [value for value, status in statuses.items() if status == COMPETING]:
        if CENSORED in statuses.values():
            notes.notice(f"In {slot.name!r}, the events that compete are {_shown(slot, competing)}.")
        elif {meaning(value) for value in statuses} == {1, 2}:
            raise InputError(
                f"{slot.name!r} has only 1 and 2. In R, 1 is then a censored time, but here it would be an event that "
                "competes, and the risks would be too low. Make the value that means censored 0 with --query. If "
                "nobody is censored, make the competing event 3."
            )
        else:
            notes.fail(
                "data",
                f"No value of {slot.name!r} is 0, so no time is censored, and {_shown(slot, competing)} is read as a "
                "competing event. If it means censored, the risks are too low: make it 0 with --query.",
            )
    return tuple(statuses.items())
