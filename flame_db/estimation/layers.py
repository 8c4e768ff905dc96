"""Several outcomes in the same scans: each unit comes once for each outcome that it has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from flame_db.engines.base import Engine, Statement, TableOrQuery
from flame_db.estimation.totals import Totals
from flame_db.matching.keys import Field
from flame_db.matching.layout import Layout
from flame_db.sources.values import Outcome, Slot

_LAYERED = Outcome(Slot("", "layer_outcome", "float"))


@dataclass(frozen=True)
class LayerColumns:
    """SQL for one outcome's centred value, its two predictions, and a factor on a unit's comparison weight."""

    outcome: str
    mu0: str
    mu1: str
    comparison_factor: str = "1"


def carried(layout: Layout) -> list[str]:
    """The columns of a unit that an estimate reads, besides its outcome, predictions and weights."""
    follow_up = (layout.follow_up.time, layout.follow_up.event.slot, layout.follow_up.entry) if layout.follow_up else ()
    slots = (slot.sql for slot in (layout.weight, layout.cluster, *follow_up) if slot)
    return list(dict.fromkeys(["unit", "arm", "status", *layout.all_words, *layout.set_columns, *slots]))


def stacked(engine: Engine, rows: TableOrQuery, layout: Layout, layers: Sequence[LayerColumns], kind: str) -> Statement:
    """`kind` is the prefix of the weights that the estimates use."""
    return engine.sql("estimation/layers", rows=rows, columns=carried(layout), layers=layers, kind=kind)


def layered(layout: Layout) -> Layout:
    return replace(layout, outcome=_LAYERED, centre=0.0)


def layered_totals(engine: Engine, rows: Statement, layout: Layout, by: Field | None, layers: int) -> Totals:
    return Totals(engine, rows, layered(layout), by, balanced=True, layers=layers)
