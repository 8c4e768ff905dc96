"""The finished rounds of a run, kept where they outlive its process."""

from __future__ import annotations

import json
from collections.abc import Sequence

from flame_db.engines.base import Table
from flame_db.planner.interface import Counts, Dropped
from flame_db.store.catalogue import Catalogue


class Checkpoint:
    """A round's groups are written first and its row last, so a row means a whole round."""

    def __init__(self, catalogue: Catalogue, run: str) -> None:
        self._catalogue, self._engine, self.run = catalogue, catalogue.engine, run
        self.groups = catalogue.table(f"tmp_{run}_groups")
        self._rounds = catalogue.table(f"tmp_{run}_rounds")

    @property
    def tables(self) -> list[Table]:
        return [Table(self._rounds, 0), Table(self.groups, 0)]

    def start(self, finished: Sequence[tuple[Dropped, Counts]]) -> None:
        self._engine.materialise(self._engine.sql("store/no_rounds"), self._rounds)
        if finished:
            self.save(0, finished)

    def save(self, first: int, rounds: Sequence[tuple[Dropped, Counts]]) -> None:
        rows = [(at, json.dumps(sorted(dropped)), *matched) for at, (dropped, matched) in enumerate(rounds, first)]
        self._engine.append(Table(self._rounds, 0), self._engine.sql("store/values", rows=rows))

    def read(self) -> list[tuple[Dropped, Counts]]:
        if not {table.sql for table in self.tables} <= {t.sql for t in self._catalogue.tables_of(self.run)}:
            return []
        rows = sorted(self._engine.rows(self._engine.sql("sources/everything", source=self._rounds)))
        return [(frozenset(json.loads(dropped)), Counts(*matched)) for _, dropped, *matched in rows]
