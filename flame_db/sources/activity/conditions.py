"""Checks a measure's condition: that the engine can apply it, and that it spells its values as the events do."""

from __future__ import annotations

import difflib
import re

from flame_db.engines.base import Engine
from flame_db.errors import EngineError, InputError, listing
from flame_db.sources.activity.rows import EventRows
from flame_db.sources.coding import distinct_values

# A column with more values than this is not searched whole for a near spelling.
_MOST_VALUES = 1000
# How alike two spellings must be, from 0 to 1. One wrong letter in three passes.
_NEAR = 0.65
_QUOTED = re.compile(r"'((?:[^']|'')*)'")


def check_applies(engine: Engine, events: EventRows, condition: str) -> None:
    tested = events.with_days(engine, [condition])
    try:
        engine.check_select(engine.sql("sources/everything", source=tested).text)
        engine.columns_of(tested)
    except (EngineError, InputError) as error:
        reason = str(error).partition(": ")[2] or str(error)
        raise InputError(
            f"--measure has the condition {condition!r}, which {engine.name} cannot apply to {events.table.where}: "
            f"{reason} Write it as SQL over the columns {listing(events.table.find.columns)}."
        ) from None


def other_spellings(engine: Engine, events: EventRows, condition: str, only_same_letters: bool = False) -> str:
    """A sentence that offers the events' own spelling of a text in the condition, or nothing. It scans them again."""
    texts = [text.replace("''", "'") for text in _QUOTED.findall(condition)]
    for column in events.table.named_in(condition):
        slot = events.slots[column.name]
        if slot.kind != "text" or not texts:
            continue
        values = sorted(filter(None, distinct_values(engine, events.rows, slot, _MOST_VALUES)))
        for text in texts:
            if only_same_letters or text not in values:
                others = {_letters(value): value for value in values if value not in texts}
                near = difflib.get_close_matches(_letters(text), others, 1, 1.0 if only_same_letters else _NEAR)
                if near:
                    return f"Did you mean {others[near[0]]!r}, which {column.name!r} has, for {text!r}?"
    return ""


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text).casefold()
