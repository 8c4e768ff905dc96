"""The balance table's rows for the derived columns that the models found. Only a run that has some pays their scans."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from flame_db.engines.base import Engine, TableOrQuery
from flame_db.estimation.balance import balance_table
from flame_db.matching.cells import Cells
from flame_db.matching.keys import Field
from flame_db.matching.layout import Layout
from flame_db.scores.contract import DerivedColumn
from flame_db.scores.writer import ScoreWriter
from flame_db.sources.values import Slot


def derived_balance(
    engine: Engine, units: TableOrQuery, layout: Layout, derived: Sequence[DerivedColumn], estimands: Sequence[str]
) -> pa.Table:
    """`units` have their weights. A number has a row for its mean, and a calendar or an equality one for each level.

    Days and crossings have too many levels to be judged one by one, so their row is the mean of their levels' effects.
    """
    taking_part = engine.sql("sources/some_rows", rows=units, where="status IN ('matched', 'unmatched')")
    with engine.scratch() as scratch:
        writer, values, fields = ScoreWriter(engine, scratch, has_excluded=False), {}, []
        for at, ((variable, effect), name) in enumerate(zip(derived, _names(derived, layout), strict=True)):
            assert variable.derivation
            labels, value = variable.derivation.labels, writer.value(variable)
            # A category has a word of the key to itself. The numbers have no levels to tell apart, and share one.
            word = at + 1 if labels else 0
            fields.append(_as_covariate(name, labels, at, word))
            values[f"k{word}"] = f"CAST({value if labels else 0} AS BIGINT)"
            values[f"number{at}"] = variable.derivation.shown(engine, value) if variable.ordered else writer.sum(effect)
        weights = {
            "weight_before": layout.weight_before_sql(engine),
            "target": "CASE WHEN arm = 1 THEN att ELSE atc END",
            "matching": "CASE WHEN arm = 1 THEN atc ELSE att END",
            "comparison": "CASE WHEN arm = 1 THEN balanced_atc ELSE balanced_att END",
        }
        rows = writer.statement(taking_part, ["arm"], values | weights)
        cells = Cells.of_units(engine, replace(layout, covariates=tuple(fields)), rows)
        table = balance_table(cells, estimands, "weight_before")
    numbers = pa.array([field.name for field in fields if field.binned], pa.string())
    return table.filter(~(pc.field("covariate").isin(numbers) & pc.field("level").is_valid()))


def _names(derived: Sequence[DerivedColumn], layout: Layout) -> list[str]:
    """Several weighted sums have the same words, and a covariate may be named like a relation."""
    seen, names = Counter(field.name for field in layout.covariates), []
    for variable, _ in derived:
        seen[variable.name] += 1
        names.append(variable.name if seen[variable.name] == 1 else f"{variable.name} ({seen[variable.name]})")
    return names


def _as_covariate(name: str, labels: tuple[str, ...] | None, place: int, word: int) -> Field:
    """One that has no labels is a number, with all of its values in one bin."""
    is_number = labels is None
    return Field(
        slot=Slot(name, f"number{place}", "float" if is_number else "text"),
        labels=labels or ("",),
        binned=is_number,
        has_missing=is_number,
        word=word,
        shift=0,
        bits=len(labels or ("",)).bit_length(),
        flagged=False,
        cuts=(0,) if is_number else (),
    )
