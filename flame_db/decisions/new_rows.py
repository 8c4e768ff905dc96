"""Puts rows that were never matched into the form of a run's units, so that its models can score them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from flame_db.common.notes import Notes
from flame_db.common.text import counted, share
from flame_db.engines.base import Engine, Scratch, Table, TableOrQuery
from flame_db.engines.dialect import by_halving
from flame_db.errors import InputError, listing
from flame_db.matching.keys import Field
from flame_db.matching.layout import Layout
from flame_db.matching.rules import level_values
from flame_db.matching.sample import Sample
from flame_db.sources.roles import INDEX_DATE
from flame_db.sources.values import DAY, Slot

# More levels than this are coded by a join, and a number with more is taken for a code that has no order.
MOST_CASES = 40
# With more of the rows read as typical, a column is lost or relabelled, and the predictions would ignore it.
MOST_UNKNOWN = 0.5
# Fewer rows than this are outliers, however few rows there are in all.
FEWEST_FAULTY_ROWS = 5


def as_units(
    engine: Engine,
    scratch: Scratch,
    rows: TableOrQuery,
    slots: Mapping[str, Slot],
    layout: Layout,
    sample: Sample,
    notes: Notes,
) -> Table:
    """A copy with each row's `unit`, its key, and the binned numbers. `slots` says where the rows have each covariate.

    A value that the run never saw is read as a typical one: the `sample`'s median, or its commonest level.
    """
    numbers, codes, dictionaries, unknown = dict[str, str](), dict[str, str](), list[tuple[Table, str]](), {}
    for field in layout.covariates:
        slot = slots.get(field.name)
        value = slot.value(engine) if slot and slot.is_comparable_with(field.slot) else "NULL"
        if field.binned:
            known = sample.numbers[field.name]
            column, typical = f"CAST({value} AS {engine.double})", float(np.nanmedian(known))
            stand_in = engine.literal(typical)
            if field.slot.is_date:
                column = slot.sql if slot and value != "NULL" else "CAST(NULL AS DATE)"
                stand_in = engine.date_of(engine.literal(int(typical // DAY)))
            if not field.has_missing or layout.imputed:
                unknown[field.name] = f"{column} IS NULL"
                column = f"coalesce({column}, {stand_in})"
            number, cuts = (
                replace(field.slot, sql=column, kind=field.slot.kind if field.slot.is_date else "float").number(engine),
                field.cuts,
            )
            bins = by_halving(number, [engine.literal(float(cut)) for cut in cuts], str)
            numbers[field.slot.sql] = column
            codes[field.name] = f"CASE WHEN {column} IS NULL THEN {len(field.labels)} ELSE {bins} END"
            continue
        code = "CAST(NULL AS INTEGER)" if value == "NULL" else _level(engine, scratch, value, field, dictionaries)
        if field.has_missing and not layout.imputed:
            code = f"CASE WHEN {value} IS NULL THEN {len(field.labels)} ELSE {code} END"
        unknown[field.name] = f"({code}) IS NULL"
        codes[field.name] = f"coalesce({code}, {np.bincount(sample.codes(field)).argmax()})"
    numbers |= {past.sql: slots[past.name].number(engine) for past in layout.pasts}
    # New rows have no index date of their own to speak of.
    unknown.pop(INDEX_DATE, None)
    words = {word: [field for field in layout.covariates if f"k{field.word}" == word] for word in layout.words}
    names = {"rows": rows, "words": words, "codes": codes, "numbers": numbers, "dictionaries": dictionaries}
    units = scratch.materialise(engine.sql("decisions/new_units", unknown=list(unknown.values()), **names))
    counts = engine.count_where(units, *(f"is_unknown{at}" for at in range(len(unknown)))) if unknown else []
    for name, count in zip(unknown, counts, strict=True):
        _refuse_if_relabelled(layout.field(name), count, units.rows)
    if odd := [f"{name!r} in {counted(count, 'row')}" for name, count in zip(unknown, counts, strict=True) if count]:
        notes.warn(
            f"Values that the run never saw, or gaps where it had none, are read as typical ones: {', '.join(odd)}."
        )
    return units


def _refuse_if_relabelled(field: Field, unknown: int, rows: int) -> None:
    """A category with many levels, such as a postcode, is bound to have new ones."""
    if field.slot.kind != "text" or len(field.labels) > MOST_CASES:
        return
    if unknown >= FEWEST_FAULTY_ROWS and unknown > MOST_UNKNOWN * rows:
        raise InputError(
            f"{field.name!r} has a value that the run never saw in {counted(unknown, 'new row')} "
            f"({share(unknown, rows)}), so their predictions would ignore it. The run had {listing(field.labels)}. "
            "Spell the values in that way, with --query."
        )


def _level(engine: Engine, scratch: Scratch, value: str, field: Field, dictionaries: list[tuple[Table, str]]) -> str:
    """SQL for a value's code, or NULL. A number between two levels takes the nearer."""
    levels = level_values(field)
    if not levels:
        return "CAST(NULL AS INTEGER)"
    if len(levels) > MOST_CASES:
        listed = pa.table({"level": levels, "code": range(len(levels))})
        dictionaries.append((scratch.add(engine.upload_table("decisions/levels", listed)), value))
        return f"levels{len(dictionaries)}.code"
    if field.slot.kind == "text":
        cases = " ".join(f"WHEN {engine.literal(level)} THEN {code}" for code, level in enumerate(levels))
        return f"CASE {value} {cases} END"
    halfway = [engine.literal((float(low) + float(high)) / 2) for low, high in pairwise(levels)]
    return f"CASE WHEN {value} IS NOT NULL THEN {by_halving(value, halfway, str)} END"
