"""Turns the copied rows into units: an arm, a random draw and a packed key for each."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from math import isfinite

import pyarrow as pa

from flame_db.engines.base import DerivedTable, Engine, Statement, Table, TableOrQuery
from flame_db.engines.dialect import by_halving
from flame_db.matching.draws import id_residue, quick_draw
from flame_db.matching.keys import Field, word_names
from flame_db.matching.layout import Layout
from flame_db.sources.coding import Coding
from flame_db.sources.screening import ScreenedRows
from flame_db.sources.study import Study
from flame_db.sources.values import Slot, draw_of

# More levels than this are coded by a join, not by a CASE.
_MOST_CASES = 40
_MOST_EXPRESSIONS = 600
_PLACE = Slot("", "place", "integer")


def encode(engine: Engine, study: Study, layout: Layout, seed: int) -> tuple[Table, Table | None]:
    """The source's units, and those of any separate training rows. The copies are dropped with them, or at once.

    Units that have ids are `DerivedTable`, to be written with their scores.
    """
    dictionaries: list[tuple[Table, str]] = []
    fields = (*layout.covariates, *layout.extras)
    codes = {field.name: _code(engine, study.codings[field.name], dictionaries) for field in fields}

    def units_of(rows: ScreenedRows, fields: Sequence[Field], slots: Sequence[Slot], ids: Sequence[Slot]) -> Table:
        # Without an id, a row's place in this order stands in for one, so that the order of the
        # source's rows, the outcome's scale and the treatment's spelling cannot change the holdout.
        binned = [field.slot for field in layout.binned]
        others = [
            slot
            for slot in (layout.weight, layout.cluster, layout.propensity, layout.prognosis)
            if slot in slots and slot
        ]
        order = [
            *(outcome_read.number(engine) for outcome_read in [layout.outcome] if outcome_read),
            "arm",
            *layout.words,
        ]
        others += [study.slots[name] for name in (*sorted(study.roles.predictions), *study.roles.dates)]
        others += [study.follow_up.time, study.follow_up.event.slot] if study.follow_up and not study.outcome else []
        # Postgres counts each expression in an order against its limit on columns, but not a column itself.
        order += [slot.sql if len(binned) > _MOST_EXPRESSIONS else slot.value(engine) for slot in (*binned, *others)]
        used = {field.slot.value(engine) for field in fields}
        words = word_names(fields)
        names = {
            "rows": rows,
            "words": {word: [field for field in fields if f"k{field.word}" == word] for word in words},
            "codes": codes,
            "dictionaries": [entry for entry in dictionaries if entry[1] in used],
        }
        further = [outcome_read.number(engine) for outcome_read in study.further if outcome_read.slot in slots]
        order = ["arm IS NULL", *order, *words[len(layout.words) :], *further, "unit"]
        kept = [slot for slot in slots if slot not in layout.in_key or (layout.has_excluded and rows is study.source)]
        columns = {"words": words, "slots": kept, "in_key": layout.in_key}
        if ids:
            # The draws come first, so that a sample codes only its own rows.
            coded = engine.sql("matching/coded", source=_drawn(engine, rows.table, ids, layout, seed), **names)
            query = engine.sql("matching/units", coded=coded, **columns)
            if not layout.imputed:
                return DerivedTable.of(query, rows.table, *(table for table, _ in dictionaries))
            units = engine.materialise_copy(query, rows.table)
        else:
            with engine.numbered(engine.sql("matching/coded", source=rows.table, **names), "place", order) as placed:
                drawn = _drawn(engine, placed, [_PLACE], layout, seed)
                units = engine.materialise_copy(engine.sql("matching/units", coded=drawn, **columns), rows.table)
        engine.drop(rows.table)
        return units

    units = units_of(study.source, fields, list(study.slots.values()), layout.ids)
    shared = [
        *(outcome_read.slot for outcome_read in [layout.outcome] if outcome_read),
        *(field.slot for field in layout.covariates),
    ]
    training = units_of(study.training, layout.covariates, shared, ()) if study.training else None
    if not isinstance(units, DerivedTable):
        engine.drop(*(table for table, _ in dictionaries))
    return units, training


def _drawn(engine: Engine, rows: TableOrQuery, ids: Sequence[Slot], layout: Layout, seed: int) -> Statement:
    if layout.has_quick_draws:
        residue = id_residue(engine, ids, seed)
        return engine.sql("matching/drawn", rows=rows, residue=residue, draw=quick_draw("id_residue", seed))
    return engine.sql("matching/drawn", rows=rows, residue=None, draw=draw_of(engine, ids, seed))


def _code(engine: Engine, coding: Coding, dictionaries: list[tuple[Table, str]]) -> str:
    """SQL for the level's code, NULL where the value is missing."""
    value, levels = coding.slot.value(engine), coding.values
    if not levels:
        return "CAST(NULL AS INTEGER)"
    if coding.binned:
        cuts = [
            engine.finite(cut) if isinstance(cut, float) and isfinite(cut) else engine.literal(cut) for cut in levels
        ]
        code = by_halving(coding.slot.known_value(engine), cuts, str)
        return f"CASE WHEN {value} IS NOT NULL THEN {code} END" if coding.has_missing else code
    # Short runs only: a long one could overflow a narrow column when its lowest value is subtracted.
    if isinstance(levels[0], int) and levels[-1] - levels[0] == len(levels) - 1 < 100:
        return f"{value} - {engine.literal(levels[0])}" if levels[0] else value
    if len(levels) <= _MOST_CASES:
        cases = " ".join(f"WHEN {engine.literal(level)} THEN {code}" for code, level in enumerate(levels))
        return f"CASE {value} {cases} END"
    if isinstance(levels[0], int) and max(-levels[0], levels[-1]) >= 2**63:
        levels = tuple(map(Decimal, levels))
    table = pa.table({"level": levels, "code": range(len(levels))})
    dictionaries.append((engine.upload_table("matching/dictionary", table), value))
    return f"{dictionaries[-1][0]}.code"
