"""The record of runs in a store's schema, and the names of the tables that each run owns."""

from __future__ import annotations

import json
import re
import secrets
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from typing import Any

from flame_db.engines.base import Engine, Lock, Table
from flame_db.errors import InputError, StoreError, nearest_hint
from flame_db.record.run import ESTIMATE, Record
from flame_db.store import migrate
from flame_db.store.manifest import Manifest
from flame_db.store.summary_tables import check_rows
from flame_db.store.upgrade import upgraded

# A run in one of these states has a whole result.
FINISHED = ("done", "rejected", "unpublished")
_JSON_COLUMNS = ("options", "timings", "summary")
_OWNED_TABLE = re.compile(r"(run|tmp)_(\d{8}_\d{6}_[0-9a-f]{6})_[a-z0-9_]+")


def new_run_id() -> str:
    return f"{datetime.now(UTC):%Y%m%d_%H%M%S}_{secrets.token_hex(3)}"


def started_at(run: str) -> datetime:
    """To the second, from the run's id."""
    return datetime.strptime(run.rpartition("_")[0], "%Y%m%d_%H%M%S").replace(tzinfo=UTC)


def result_name(run: str, part: str) -> str:
    return f"run_{run}_{part}"


def result_table(engine: Engine, schema: str, run: str, part: str) -> str:
    return engine.qualified(schema, result_name(run, part))


@dataclass(frozen=True)
class RunEntry:
    run: str
    name: str
    status: str
    published: bool
    method: str
    package_version: str
    source: str
    options: dict[str, Any]
    seed: int
    source_rows: int | None
    fingerprint: str | None
    started_at: datetime
    finished_at: datetime | None
    timings: dict[str, float] | None
    error: str | None


class Catalogue:
    def __init__(self, engine: Engine, schema: str) -> None:
        self.engine, self.schema = engine, schema
        self._tables = {"runs": self.table(migrate.RUNS), "manifests": self.table(migrate.MANIFESTS)}

    @classmethod
    def existing(cls, engine: Engine, schema: str) -> Catalogue:
        if migrate.stored_revision(engine, schema) is None:
            raise InputError(f"There are no stored runs in the schema {schema!r}. Check the store and --schema.")
        return cls(engine, schema)

    def table(self, name: str) -> str:
        return self.engine.qualified(self.schema, name)

    def lock(self) -> AbstractContextManager[Lock | None]:
        """Held while the catalogue is made, migrated or removed."""
        return self.engine.lock(self.schema, "catalogue", wait=True)

    def lock_name(self, name: str) -> AbstractContextManager[Lock | None]:
        """Held by a run throughout. Whoever holds it knows that the name's other runs are not alive."""
        return self.engine.lock(self.schema, f"name {name.casefold()}")

    def _run(self, step: str, **names: Any) -> list[tuple[Any, ...]]:
        return self.engine.rows(self.engine.sql(f"store/{step}", **self._tables, **names))

    def insert(self, **values: Any) -> None:
        """A run is recorded before it makes any table, so that a dead run's tables can be found."""
        self.engine.insert_records(self.schema, migrate.RUNS, [self._literals(values)])

    def update(self, run: str, **values: Any) -> None:
        self.engine.update_records(self.schema, migrate.RUNS, self._literals(values), self._is(run))

    def mark_published(self, name: str, run: str) -> None:
        """One change, so that a name has one published run even without transactions."""
        this = self._is(run)
        values = {"published": f"({this})", "status": f"CASE WHEN {this} THEN 'done' ELSE status END"}
        where = f"{this} OR (published AND name = {self.engine.literal(name)})"
        self.engine.update_records(self.schema, migrate.RUNS, values, where)

    def _is(self, run: str) -> str:
        return f"run = {self.engine.literal(run)}"

    def _literals(self, values: dict[str, Any]) -> dict[str, str]:
        return {
            name: self.engine.literal(json.dumps(value, allow_nan=False) if name in _JSON_COLUMNS else value)
            for name, value in values.items()
        }

    def save_manifest(self, run: str, manifest: str) -> None:
        row = self._literals({"run": run, "manifest": manifest})
        self.engine.insert_records(self.schema, migrate.MANIFESTS, [row])

    def save_checks(self, record: Record) -> None:
        self.engine.insert_records(self.schema, migrate.CHECKS, [self._literals(row) for row in check_rows(record)])

    def accepted_checks(self) -> dict[str, list[str]]:
        """By run, the checks that failed and were accepted."""
        accepted: dict[str, list[str]] = {}
        if migrate.is_current(self.engine, self.schema):
            for run, check in sorted(self._run("accepted_checks", checks=self.table(migrate.CHECKS))):
                accepted.setdefault(run, []).append(check)
        return accepted

    def result_of(self, run: str) -> tuple[Record, Manifest]:
        if not (found := self._run("read_result", run=run)):
            raise StoreError(f"Run {run} has just been removed from the store. Use the newer run, or raise --keep.")
        return upgraded(self.engine, *found[0])

    def entries(self, name: str | None = None) -> list[RunEntry]:
        """Newest first."""
        columns = [field.name for field in fields(RunEntry)]
        entries = []
        for row in self._run("list_runs", columns=columns):
            values = dict(zip(columns, row, strict=True))
            for column, value in values.items():
                if value is not None and column in _JSON_COLUMNS:
                    values[column] = json.loads(value)
                elif value is not None and column.endswith("_at"):
                    values[column] = datetime.fromtimestamp(value, UTC)
            entries.append(RunEntry(**values))
        entries.sort(key=lambda entry: entry.started_at, reverse=True)
        return [entry for entry in entries if name is None or entry.name == name]

    def find(self, wanted: str | None) -> RunEntry:
        """A run by its id, or a name's published run. With one name in the store, that may be left out."""
        entries = self.entries()
        names = sorted({entry.name for entry in entries})
        matches = sorted({entry.name for entry in entries if entry.method != ESTIMATE})
        if wanted is None and len(matches) != 1:
            raise InputError(f"Say which run or name to open. {nearest_hint('', names)}")
        wanted = wanted or matches[0]
        named = [entry for entry in entries if entry.name == wanted]
        for entry in entries:
            if entry.run == wanted or (entry.name == wanted and entry.published):
                return entry
        if named:
            raise InputError(f"No run of {wanted!r} is published. Open one by its id, such as {named[0].run}.")
        known = [*names, *(entry.run for entry in entries)]
        raise InputError(f"There is no run or name {wanted!r}. {nearest_hint(wanted, known)}")

    def tables_of(self, run: str, kinds: tuple[str, ...] = ("run", "tmp")) -> list[Table]:
        """A run's result (run) and scratch (tmp) tables. Its random id in their names shows who made them."""
        return [
            Table(relation.sql, 0)
            for relation in self.engine.relations_in(self.schema)
            if (owned := _OWNED_TABLE.fullmatch(relation.name))
            and owned[1] in kinds
            and owned[2] == run
            and not relation.is_view
        ]

    def runs_with_tables(self) -> set[tuple[str, str]]:
        matches = (_OWNED_TABLE.fullmatch(relation.name) for relation in self.engine.relations_in(self.schema))
        return {(owned[1], owned[2]) for owned in matches if owned}

    def remove(self, run: str) -> None:
        """Without transactions the order matters: the record leads to the tables, and needs its manifest."""
        with self.engine.transaction():
            self.engine.drop(*self.tables_of(run))
            for table in (migrate.RUNS, migrate.MANIFESTS, migrate.CHECKS):
                self.engine.delete_records(self.schema, table, self._is(run))
