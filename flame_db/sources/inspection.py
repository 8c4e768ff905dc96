"""`inspect`: what a source's columns hold, and how `match` would treat each."""

from __future__ import annotations

from typing import Any

from flame_db.common.notes import Notes
from flame_db.engines.base import Column, Engine, TableOrQuery
from flame_db.errors import InputError
from flame_db.options.reading import KnownColumns
from flame_db.options.request import InspectRequest
from flame_db.record.answers import InspectedColumn, Inspection
from flame_db.sources.coding import Extent, choose_codings, measure
from flame_db.sources.copying import slots_of
from flame_db.sources.inputs import Input, SqlInput
from flame_db.sources.roles import ColumnFinder, why_unusable
from flame_db.sources.tally import Tally
from flame_db.sources.values import Slot
from flame_db.sources.workspace import Access, open_workspace

_LEVELS_SHOWN = 6


def inspect(source: Any = None, **options: Any) -> Inspection:
    """Describe each column of a source. Nothing is written to it."""
    request, notes = InspectRequest.parse(options), Notes()
    known = request.columns
    expected = (known.treatment, known.outcome) if known.treatment and known.outcome else ()
    with open_workspace(source, Access(request.source, expected, known.id), notes, "read") as workspace:
        found = workspace.source()
        usable = [column for column in found.columns if not why_unusable(column)]
        if not usable:
            raise InputError("The source has no column that can be matched on. Convert some with --query.")
        engine = workspace.engine
        if isinstance(found, SqlInput) and workspace.store.lasting:
            rows: TableOrQuery = engine.sql("sources/snapshot", source=found.relation, columns=usable)
        else:
            rows = found.copy(engine, usable, ())
        slots = slots_of(engine, rows, [column.name for column in usable])
        extents = dict(zip(slots, measure(engine, rows, list(slots.values())), strict=True))
        roles, columns = _roles(found, known), []
        for column in found.columns:
            if column.name in slots:
                slot, role = slots[column.name], roles.get(column.name)
                columns.append(_described(engine, rows, column, slot, extents[column.name], found, role))
            else:
                columns.append(_left_out(column))
        first = extents[usable[0].name]
        return {
            "rows": first.rows,
            "columns": columns,
            "notices": notes.notices,
            "warnings": notes.warnings,
        }


def _roles(source: Input, known: KnownColumns) -> dict[str, str]:
    find = ColumnFinder(source.columns)
    roles = dict.fromkeys(find.several(known.id, "id") or source.primary_key, "id")
    return roles | {find.one(name, role): role for role in ("treatment", "outcome") if (name := getattr(known, role))}


def _left_out(column: Column) -> InspectedColumn:
    return {
        "name": column.name,
        "type": column.type_name,
        "kind": column.kind,
        "levels": None,
        "missing_share": None,
        "treated_as": "left out",
        "values": [],
        "notes": [f"Left out: {why_unusable(column)}."],
    }


def _described(
    engine: Engine, rows: TableOrQuery, column: Column, slot: Slot, extent: Extent, source: Input, role: str | None
) -> InspectedColumn:
    (levels,) = engine.row(engine.sql("sources/count_levels", rows=rows, value=slot.value(engine)))
    notes, doubt = Notes(quiet=True), source.doubts.get(slot.name)
    if doubt:
        notes.warn(doubt.message)
    treated_as, values = role or "", []
    if doubt and doubt.action not in ("warn", "fail") and role != "id":
        treated_as = "refused"
    elif role in (None, "treatment"):
        try:
            coding = choose_codings(Tally(engine, rows), [(slot, extent)], {}, source.categorical, notes)[slot.name]
            treated_as = role or (f"{len(coding.labels)} bins" if coding.binned else "categories")
            values = coding.labels[:_LEVELS_SHOWN] if coding.binned or len(coding.values) == levels else []
        except InputError as error:
            treated_as = "refused"
            notes.warn(str(error))
    return {
        "name": column.name,
        "type": column.type_name,
        "kind": column.kind,
        "levels": levels,
        "missing_share": extent.missing / max(1, extent.rows),
        "treated_as": treated_as,
        "values": values,
        "notes": notes.warnings,
    }
