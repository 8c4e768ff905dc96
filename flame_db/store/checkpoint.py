"""The finished rounds of a run, kept where they outlive its process."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Sequence

from flame_db.common.arms import ByArm, Counts
from flame_db.engines.base import Engine, Table
from flame_db.planner.interface import Dropped
from flame_db.store.catalogue import Catalogue

_QUICK_SECONDS = 0.25


def _row(number: int, dropped: Dropped, matched: Counts) -> tuple[int, str, int, int]:
    return number, json.dumps(sorted(dropped)), matched.treated, matched.control


class Checkpoint:
    """A round's groups are written first and its row last, so a row means a whole round."""

    def __init__(self, catalogue: Catalogue, run: str) -> None:
        self._catalogue, self._engine, self.run = catalogue, catalogue.engine, run
        self._groups = catalogue.table(f"tmp_{run}_groups")
        self._rounds = catalogue.table(f"tmp_{run}_rounds")

    @property
    def tables(self) -> list[Table]:
        return [Table(self._rounds, 0), Table(self._groups, 0)]

    def start(
        self, finished: Sequence[tuple[Dropped, Counts]], groups: Callable[[], tuple[Engine, Table]], eager: bool
    ) -> None:
        """`groups` gives the keys of all that have been found, and where they are.

        Unless `eager`, quick rounds are written together, since each write waits for the disk.
        """
        self._engine.materialise(self._engine.sql("store/no_rounds"), self._rounds)
        self._found = groups
        self._interval = 0.0 if eager else _QUICK_SECONDS * self._engine.statement_cost
        self._waiting = [_row(number, *done) for number, done in enumerate(finished)]
        self._write()

    def save(self, number: int, dropped: Dropped, matched: Counts) -> None:
        self._waiting.append(_row(number, dropped, matched))
        if number == 0 or time.monotonic() - self._written_at >= self._interval:
            self._write()

    def _write(self) -> None:
        if self._waiting:
            self._write_groups(first=self._waiting[0][0], last=self._waiting[-1][0])
            self._engine.append(Table(self._rounds, 0), self._engine.sql("store/values", rows=self._waiting))
        self._waiting, self._written_at = [], time.monotonic()

    def _write_groups(self, first: int, last: int) -> None:
        engine, (source, groups) = self._engine, self._found()
        query = source.sql("sources/some_rows", rows=groups, where=f"round BETWEEN {first} AND {last}")
        if first == 0:
            engine.copied_from(source, query, self._groups)
            return
        with engine.scratch() as scratch:
            engine.append(Table(self._groups, 0), engine.within_reach(source, query, scratch))

    def groups_in(self, engine: Engine, rounds: int) -> Table:
        """A scratch table with the keys of the first rounds' groups."""
        return engine.copied_from(
            self._engine, self._engine.sql("sources/some_rows", rows=self._groups, where=f"round < {rounds}")
        )

    def read(self) -> list[tuple[Dropped, Counts]]:
        if not {table.sql for table in self.tables} <= {t.sql for t in self._catalogue.tables_of(self.run)}:
            return []
        rows = sorted(self._engine.rows(self._engine.sql("sources/everything", source=self._rounds)))
        return [(frozenset(json.loads(dropped)), ByArm(control, treated)) for _, dropped, treated, control in rows]
