"""Small tables that change, on Parquet, which cannot be updated.

Each is a view of a table that never changes. A change writes a new copy and moves the view to it.
"""

from __future__ import annotations

import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import duckdb
import pyarrow as pa

from flame_db.engines.base import Lock, Migration, Statement, Table, TableOrQuery
from flame_db.engines.spark.runner import COPY_PREFIX, SparkRunner
from flame_db.errors import StoreError

# A table this small is written into its view, which then needs no job to read.
_INLINE_BYTES = 200
_TYPES = {"VARCHAR": "STRING", "TIMESTAMP WITH TIME ZONE": "TIMESTAMP_LTZ"}


class Records:
    def __init__(self, engine: SparkRunner, schema: str) -> None:
        self._engine, self._schema = engine, schema

    def change(self, change: str, table: str, **names: Any) -> None:
        engine, view = self._engine, self._engine.qualified(self._schema, table)
        with self._locked() as lock:
            query = engine.sql(f"engines/spark/{change}", table=view, columns=engine.columns_of(view), **names)
            query = Statement(f"engines/{change}", query.text)
            self._move(table, engine.materialise(query, self._new_copy(table)), lock)

    def migrate(self, tables: Sequence[str], migration: Migration) -> None:
        """Alembic's statements run on a copy in DuckDB. The first table, the format's, is written last."""
        engine, schema = self._engine, self._schema
        with self._locked() as lock, duckdb.connect() as local:
            existing = {relation.name for relation in engine.relations_in(schema)}.intersection(tables)
            stored = {name: engine.arrow(self._everything(engine.qualified(schema, name))) for name in existing}
            if existing and stored[tables[0]].num_rows:
                for name, rows in stored.items():
                    local.from_arrow(rows).create(name)
            for statement in migration("main"):
                local.execute(statement.text)
            if not existing:
                # An empty format marks the other views as ours, should the process die among them.
                self._write(tables[0], local.table(tables[0]).limit(0), lock)
            for name in reversed(tables):
                self._write(name, local.table(name), lock)

    def drop(self, tables: Sequence[str]) -> None:
        with self._locked():
            for table in reversed(tables):
                self._engine.run(
                    self._engine.sql("engines/drop_view", view=self._engine.qualified(self._schema, table))
                )
                self._engine.drop(*self._copies(table))

    @contextmanager
    def _locked(self) -> Iterator[Lock]:
        with self._engine.lock(self._schema, "records", wait=True) as lock:
            assert lock
            yield lock

    def _everything(self, source: TableOrQuery) -> Statement:
        return self._engine.sql("sources/everything", source=source)

    def _write(self, table: str, local: duckdb.DuckDBPyRelation, lock: Lock) -> None:
        rows: pa.Table = local.to_arrow_table()
        if rows.nbytes > _INLINE_BYTES:
            self._move(table, self._engine.upload_table("store/migrate", rows, self._new_copy(table)), lock)
            return
        types = {name: _TYPES.get(str(kind), str(kind)) for name, kind in zip(local.columns, local.types, strict=True)}
        select = self._engine.sql("engines/spark/inline_records", types=types, rows=rows.to_pylist())
        self._engine.put_view("store/migrate", self._schema, table, select)

    def _new_copy(self, table: str) -> str:
        return self._engine.qualified(self._schema, f"{COPY_PREFIX}{table.removeprefix('flame_db_')}_{time.time_ns()}")

    def _copies(self, table: str) -> list[Table]:
        pattern = re.compile(rf"{COPY_PREFIX}{table.removeprefix('flame_db_')}_\d+")
        names = sorted(name for name in self._engine.names_in(self._schema) if pattern.fullmatch(name))
        return [Table(self._engine.qualified(self._schema, name), 0) for name in names]

    def _move(self, table: str, copy: Table, lock: Lock) -> None:
        if not lock.held():
            raise StoreError("The lock on the store's records ran out, so they were not changed. Run again.")
        self._engine.put_view("engines/spark/put_view", self._schema, table, self._everything(copy))
        # One older copy stays for queries that are reading it.
        self._engine.drop(*[older for older in self._copies(table) if older.sql != copy.sql][:-1])
