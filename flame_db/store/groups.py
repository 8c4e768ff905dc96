"""What the members of a stored group share."""

from __future__ import annotations

import math
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from flame_db.common.text import spelled
from flame_db.engines.base import Engine
from flame_db.matching.dimensions import exact_mask
from flame_db.record.answers import NamedRow
from flame_db.record.run import Record
from flame_db.store.stored_run import StoredRun


def shared_values(record: Record, group: NamedRow) -> NamedRow:
    return {name: json_value(group[name]) for name in record.matched_on(group["flame_round"]) if name in group}


def group_words(record: Record, group: NamedRow) -> list[str]:
    """What a row of the group table matched on."""
    shared = shared_values(record, group)
    words = [f"{name} {'missing' if value is None else spelled(value)}" for name, value in shared.items()]
    return [*words, *filter(None, [group.get("flame_description")])]


def same_key(engine: Engine, stored: StoredRun, names: Iterable[str], where: str) -> list[str]:
    """SQL conditions for having the same levels of some covariates as a unit for which `where` holds."""
    mask = exact_mask(stored.manifest.layout, names)
    if not mask.kept:
        return []
    key = engine.row(engine.sql("store/unit_key", units=stored.table(engine, "units"), mask=mask, where=where))
    return [f"({word} & {bits}) = {value}" for (word, bits), value in zip(mask.kept.items(), key, strict=True)]


def json_value(value: Any) -> Any:
    """A value that strict JSON can hold."""
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else float(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)
