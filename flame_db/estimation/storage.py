"""How the unit table is put together from what a run stores."""

from __future__ import annotations

from dataclasses import dataclass

from flame_db.common.arms import ByArm
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.matching.layout import Layout


@dataclass(frozen=True)
class LastStep:
    """A factor on one arm's comparison weights: level + slope × (its predicted outcome − centre)."""

    centre: float = 0.0
    level: float = 1.0
    slope: float = 0.0


@dataclass(frozen=True)
class Storage:
    """It is kept in the manifest, so its fields are part of the store's format."""

    # Whether the rows have only their `place`, and a table of places has the status, group and weights of each.
    by_place: bool = False
    # The rows' columns beyond the source's own, the key, the place and the two predictions.
    further_columns: tuple[str, ...] = ()
    # None unless the rows have a `comparison_weight` from entropy balancing.
    last_steps: ByArm[LastStep] | None = None

    def units(self, engine: Engine, layout: Layout, rows: TableOrQuery, places: TableOrQuery | None) -> TableOrQuery:
        """Every column of the unit table."""
        if self.by_place:
            names = {"layout": layout, "further": self.further_columns, "is_balanced": self.last_steps is not None}
            rows = engine.sql("estimation/units_by_place", rows=rows, places=places, **names)
        if self.last_steps:
            rows = engine.sql("estimation/weights/balanced", rows=rows, layout=layout, steps=self.last_steps)
        return rows
