"""The rows behind one unit's estimate, from the stored run alone."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from decimal import Decimal, InvalidOperation
from typing import Any

from flame_db.engines.base import Engine
from flame_db.errors import InputError, listing
from flame_db.matching.box_words import BoxWords
from flame_db.matching.dimensions import exact_mask, expressions
from flame_db.sources.coding import label
from flame_db.sources.roles import ORDERED_KINDS
from flame_db.sources.values import Slot
from flame_db.store.stored_run import StoredRun, matched_on
from flame_db.text import spelled

_MOST_RANGES = 500
_ROW_NUMBER = Slot("flame_row", "unit", "integer")


def explain_unit(
    engine: Engine, stored: StoredRun, summary: Mapping[str, Any], unit_id: Any, limit: int | None
) -> dict[str, Any]:
    layout = stored.manifest.layout
    ids = layout.ids or (_ROW_NUMBER,)

    def read(part: str, where: str, most: int | None = None) -> list[dict[str, Any]]:
        rows = stored.first_rows(engine, part, most, where)
        return [{name: _plain(value) for name, value in row.items()} for row in rows]

    is_unit = " AND ".join(_equals(engine, slot, part) for slot, part in zip(ids, _parts(unit_id, ids), strict=True))
    found = read("units", is_unit)
    if not found:
        raise InputError(f"No unit has {listing(slot.name for slot in ids)} = {unit_id!r}. Check the id.")
    unit = found[0]
    key = [unit[slot.name] for slot in ids]
    explanation = {"id": key if len(key) > 1 else key[0], "status": unit["flame_status"], "unit": unit}
    explanation |= {"round": unit["flame_round"], "group": unit["flame_group"], "cate": unit["flame_cate"]}
    if unit["flame_group"] is None:
        return explanation | {
            "matched_on": {},
            "description": "",
            "dropped": [],
            "treated": 0,
            "control": 0,
            "members": [],
            "on_scores": False,
            "ranges": {},
            "reason": _why_unmatched(engine, stored, is_unit) if unit["flame_status"] == "unmatched" else "",
        }

    (group,) = read("groups", f"grp = {unit['flame_group']}")
    in_group, shared = membership(engine, stored, summary, group)
    return explanation | {
        "matched_on": shared,
        "description": ", ".join(group_words(summary, group)),
        "dropped": summary["rounds"][unit["flame_round"]]["dropped"],
        **{name: group[f"flame_{name}"] for name in ("treated", "control", "treated_mean", "control_mean", "cate_se")},
        "members": [member for arm in (1, 0) for member in read("units", f"{in_group} AND arm = {arm}", limit)],
        "on_scores": unit["flame_round"] in stored.manifest.score_masks,
        "ranges": _ranges(engine, stored, in_group),
        "reason": "",
    }


def _why_unmatched(engine: Engine, stored: StoredRun, is_unit: str) -> str:
    if not stored.manifest.has_score_key:
        return ""
    if engine.row(engine.sql("store/score_key", units=stored.table(engine, "units"), mask=-1, where=is_unit))[0] < 0:
        return "The other arm has nobody comparable: it is absent at this unit's values, or at its odds of treatment."
    return (
        "The other arm has nobody with a like propensity"
        + " and the same --exact values" * bool(stored.manifest.exact)
        + "."
    )


def _ranges(engine: Engine, stored: StoredRun, in_group: str) -> dict[str, list[Any]]:
    """How closely a group's members agree: the least and greatest value of each number in which they differ."""
    slots = [field.slot for field in stored.manifest.layout.covariates if field.slot.kind in ORDERED_KINDS][
        :_MOST_RANGES
    ]
    if not slots:
        return {}
    ends = engine.row(engine.sql("store/ranges", units=stored.table(engine, "units"), slots=slots, where=in_group))
    return {
        slot.name: [label(slot, end) if slot.kind in ("date", "timestamp") else _plain(end) for end in (low, high)]
        for slot, low, high in zip(slots, ends[::2], ends[1::2], strict=True)
        if low != high
    }


def membership(
    engine: Engine, stored: StoredRun, summary: Mapping[str, Any], group: Mapping[str, Any]
) -> tuple[str, dict[str, Any]]:
    """SQL for the units in a row of the group table, and what they share."""
    manifest, shared, is_main = stored.manifest, _shared_values(summary, group), f"grp = {group['flame_group']}"
    score_mask = manifest.score_masks.get(group["flame_round"])
    if not (manifest.replace or manifest.has_boxes or score_mask):
        return is_main, shared
    # Members may have other main groups, so they are found by what the group matched on.
    tests = ["status = 'matched'", *_same_key(engine, stored, shared, is_main)]
    if score_mask:
        query = engine.sql("store/score_key", units=stored.table(engine, "units"), mask=score_mask, where=is_main)
        tests.append(f"(score_key & {score_mask}) = {engine.row(query)[0]}")
    if manifest.has_boxes:
        inside, allowed = _box(engine, stored, group["flame_group"])
        tests, shared = tests + inside, shared | allowed
    return " AND ".join(tests), shared


def _shared_values(summary: Mapping[str, Any], group: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _plain(group[name]) for name in matched_on(summary, group["flame_round"]) if name in group}


def group_words(summary: Mapping[str, Any], group: Mapping[str, Any]) -> list[str]:
    """What a row of the group table matched on."""
    shared = _shared_values(summary, group)
    words = [f"{name} {'missing' if value is None else spelled(value)}" for name, value in shared.items()]
    return [*words, *filter(None, [group.get("flame_description")])]


def _same_key(engine: Engine, stored: StoredRun, names: Iterable[str], where: str) -> list[str]:
    mask = exact_mask(stored.manifest.layout, names)
    if not mask.kept:
        return []
    key = engine.row(engine.sql("store/unit_key", units=stored.table(engine, "units"), mask=mask, where=where))
    return [f"({word} & {bits}) = {value}" for (word, bits), value in zip(mask.kept.items(), key, strict=True)]


def _box(engine: Engine, stored: StoredRun, group: int) -> tuple[list[str], dict[str, str]]:
    """The SQL conditions for being inside a box, and in words what it allows of each covariate that it bounds."""
    dimensions, slots = stored.manifest.dimensions, stored.manifest.layout.slots
    values, tests = expressions(engine, dimensions, slots), []
    lows, highs = [-math.inf] * len(values), [math.inf] * len(values)
    for at, low, high in engine.rows(engine.sql("store/box", boxes=stored.table(engine, "boxes"), group=group)):
        lows[at], highs[at] = lows[at] if low is None else low, highs[at] if high is None else high
        tests.append(f"{values[at]} BETWEEN {engine.literal(lows[at])} AND {engine.literal(highs[at])}")
    return tests, {
        name: words for name, words in BoxWords(dimensions, slots).by_covariate(lows, highs).items() if words
    }


def _parts(unit_id: Any, ids: tuple[Slot, ...]) -> list[Any]:
    parts = list(unit_id) if isinstance(unit_id, tuple | list) else [unit_id]
    if len(parts) == 1 < len(ids):
        parts = str(parts[0]).split(",")
    if len(parts) != len(ids):
        raise InputError(f"Give one value for each part of the id: {listing(slot.name for slot in ids)}.")
    return parts


def _equals(engine: Engine, slot: Slot, wanted: Any) -> str:
    text = str(wanted)
    try:
        value: Any = text
        if slot.kind in ("date", "timestamp"):
            moment = datetime.fromisoformat(text)
            value = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        elif slot.kind == "boolean":
            value = int(text.lower() in ("true", "t", "1"))
        elif slot.kind != "text":
            if not Decimal(text).is_finite():
                return "FALSE"
            value = float(text) if slot.kind == "float" else Decimal(text)
    except (InvalidOperation, ValueError):
        return "FALSE"
    return f"{slot.value(engine)} = {engine.literal(value)}"


def _plain(value: Any) -> Any:
    """A value that strict JSON can hold."""
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else float(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)
