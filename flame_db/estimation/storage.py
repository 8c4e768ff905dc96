"""How the unit table is put together from what a run stores: its rows, its matched cells and its groups."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from flame_db.common.arms import NOBODY, Counts
from flame_db.engines.base import Engine, Statement, TableOrQuery
from flame_db.estimation.habits import Habit
from flame_db.matching.layout import Layout
from flame_db.matching.sample import below


@dataclass(frozen=True)
class Storage:
    """It is kept in the manifest, so its fields are part of the store's format."""

    # SQL for a row's predictions and scores, and for any column that its method added.
    columns: dict[str, str] = field(default_factory=dict)
    # A unit whose draw is below its arm's bound is held out.
    holdout: Counts = NOBODY
    # The columns by which a row finds its cell.
    cell_key: tuple[str, ...] = ("unit",)
    # Whether the cells have balanced weights beside the groups' own.
    is_balanced: bool = False
    # Whether those keep sampling weights that follow an outcome.
    keeps_sampling_weights: bool = False
    # Whether a unit's effect uses its own outcome in place of its arm's mean, and whether it has an interval.
    own_outcome: bool = False
    has_intervals: bool = False
    # The correction of the first outcome, if it has one.
    habit: Habit | None = None

    def with_habit(self, engine: Engine, habit: Habit) -> Storage:
        offset = habit.offset(engine, self.columns["mu0"])
        moved = {name: f"{self.columns[name]} + {offset}" for name in ("mu0", "mu1")}
        return replace(self, columns=self.columns | moved | {"habit": offset}, habit=habit)

    def scored(self, engine: Engine, layout: Layout, rows: TableOrQuery) -> Statement:
        return engine.sql("estimation/scored_units", rows=rows, layout=layout, columns=self.columns)

    def weighted(self, engine: Engine, layout: Layout, rows: TableOrQuery, cells: TableOrQuery) -> Statement:
        """With each unit's status, main group and weights."""
        return engine.sql(
            "estimation/weighted_units",
            scored=self.scored(engine, layout, rows),
            cells=cells,
            layout=layout,
            storage=self,
            held_out=below(self.holdout),
        )

    def whole(self, engine: Engine, layout: Layout, rows: str, cells: str, groups: str) -> Statement:
        """With the round and the effects of its main group too."""
        weighted = self.weighted(engine, layout, rows, cells)
        return engine.sql("estimation/units", units=weighted, groups=groups, layout=layout, storage=self)
