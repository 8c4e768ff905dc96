"""Spark as an engine. Every table is Parquet in the store's schema: that cuts lineage, and outlives an executor."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import pyarrow as pa

from flame_db.engines.base import DerivedTable, Lock, Migration, Relation, Row, Statement, Table, TableOrQuery
from flame_db.engines.dialect import by_halving
from flame_db.engines.spark import arrow, leases, sizing, tables
from flame_db.engines.spark.connection import DRIVER_ERRORS, Link
from flame_db.engines.spark.records import Records
from flame_db.engines.spark.runner import SparkRunner
from flame_db.errors import EngineError, InputError

_MOST_SORTING_PARTS = 1000
# monotonically_increasing_id() has a row's partition above these bits, and its place there below.
_PLACE_BITS = 33


class SparkEngine(SparkRunner):
    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._known_schemas: set[str] = set()

    # Tables

    def _scratch_name(self, name: str) -> str:
        return self.qualified(self.scratch_schema, name)

    def _create_clause(self, name: str) -> str:
        return f"CREATE TABLE {name} USING parquet"

    def _declare(self, name: str, frame: Any) -> None:
        """Before any file is written, so that dropping the table removes what a killed run left."""
        self._execute(self.sql("engines/spark/declare", table=name, fields=frame.schema.fields).text)

    def _write(self, name: str, query: str, measures: Sequence[str] = (), is_new: bool = True) -> Row:
        """Returns the rows written and the measures, which are taken on the way to save a job."""
        frame, measures = self._frame(query), ["count(*)", *measures]
        if is_new:
            self._declare(name, frame)
        frame, observed = self._link.observing(frame, [f"{measure} AS m{at}" for at, measure in enumerate(measures)])
        frame.write.insertInto(name)
        found = tuple(observed.get.get(f"m{at}") for at in range(len(measures)))
        if found[0] is None:  # Spark may plan the observing away, along with an empty query.
            found = self._execute(self.sql("engines/measure", table=name, measures=measures).text)[0]
        self._sizing.rows[name] = self._sizing.rows.get(name, 0) + found[0]
        return found

    def _create(self, name: str, query: str) -> int:
        return int(self._write(name, query)[0])

    def materialise_measured(self, query: Statement, measures: Sequence[str]) -> tuple[Table, Row]:
        name = self._new_scratch()
        with self._running(Statement(query.step, f"{self._create_clause(name)} AS\n{query.text}")):
            rows, *sums = self._write(name, query.text, measures)
        return Table(name, rows), tuple(sums)

    def append(self, table: Table, query: Statement) -> None:
        with self._running(Statement(query.step, f"INSERT INTO {table}\n{query.text}")):
            self._write(table.sql, query.text, is_new=False)

    def _upload(self, name: str, batches: Iterator[pa.RecordBatch]) -> int:
        total = 0
        for at, (frame, rows) in enumerate(arrow.frames_of(self._link.uploader, batches)):
            if not at:
                self._declare(name, frame)
            frame.coalesce(1).write.insertInto(name)
            total += rows
        self._sizing.rows[name] = total
        return total

    def materialise_numbered(self, query: Statement, column: str, order: Sequence[str] = ()) -> Table:
        """A window would bring every row to one task. Each task numbers its own, and offsets join them up."""
        placed = self.sql("engines/spark/placed", rows=query, column=column, order=order)
        table, (last,) = self.materialise_measured(Statement(query.step, placed.text), [f"max({column})"])
        if not table.rows or last == table.rows:
            return table
        names = {"table": table, "column": column, "bits": _PLACE_BITS}
        sizes: dict[int, int] = dict(self.rows(self.sql("engines/spark/part_sizes", **names)))
        offsets = [0]
        for part in range(max(sizes)):
            offsets.append(offsets[-1] + sizes.get(part, 0))
        return DerivedTable.of(self.sql("engines/spark/joined_up", offsets=offsets, **names), table)

    @contextmanager
    def numbered(self, query: Statement, column: str, order: Sequence[str]) -> Iterator[Table | Statement]:
        table = self.materialise_numbered(query, column, order)
        yield table
        self.drop(table)

    def sorting_part(self, rows: TableOrQuery, number: str, count: int) -> str | None:
        parts = min(math.ceil(count / sizing.SORT_ROWS), _MOST_SORTING_PARTS)
        if parts < 2:
            return None
        shares = [part / parts for part in range(1, parts)]
        (edges,) = self.row(self.sql("engines/spark/edges", rows=rows, number=number, shares=shares))
        return by_halving("CAST(value AS DOUBLE)", [self.literal(edge) for edge in sorted(set(edges))], str)

    def _drop(self, table: Table) -> None:
        super()._drop(table)
        self._sizing.rows.pop(table.sql, None)

    # Records and views

    def migrate_records(self, schema: str, tables: Sequence[str], migration: Migration) -> None:
        Records(self, schema).migrate(tables, migration)

    def _change_records(self, change: str, schema: str, table: str, **names: Any) -> None:
        Records(self, schema).change(change, table, **names)

    def drop_records(self, schema: str, tables: Sequence[str]) -> None:
        Records(self, schema).drop(tables)

    def replace_views(self, schema: str, name: str, run: str, selects: Mapping[str, Statement | None]) -> None:
        """One view holds every part of the run, and the others only pick from it. So one statement moves them all."""
        parts = {part: select for part, select in selects.items() if select}
        self.put_view(
            "engines/spark/publish", schema, _hub(name), self.sql("engines/spark/all_parts", run=run, parts=parts)
        )
        for part in parts:
            select = self.sql("engines/spark/one_part", all_parts=self.qualified(schema, _hub(name)), part=part)
            self.put_view("engines/spark/publish", schema, f"{name}_{part}", select, evolves=True)

    def create_view(self, schema: str, name: str, select: Statement) -> None:
        self.put_view("engines/spark/put_view", schema, name, select)

    def run_in_views(self, schema: str, name: str) -> str | None:
        if not self._exists(schema, _hub(name)):
            return None
        with suppress(EngineError):  # Somebody may have dropped its tables.
            return str(self.row(self.sql("engines/spark/shown_run", all_parts=self.qualified(schema, _hub(name))))[0])
        return None

    # Spark's own catalogue

    def relations(self, wanted: str = "") -> list[Relation]:
        return tables.near(self, wanted)

    def relations_in(self, schema: str) -> list[Relation]:
        if not self.has_schema(schema):
            return []
        names, views = self.names_in(schema), set(tables.names_in(self, self.schema_sql(schema), "VIEWS"))
        return [Relation(schema, name, name in views, False, self.qualified(schema, name)) for name in names]

    def files_at(self, location: str) -> Relation | None:
        return tables.parquet_at(self, location)

    def has_schema(self, schema: str) -> bool:
        if schema not in self._known_schemas and self.rows(self.sql("engines/spark/has_schema", schema=schema)):
            self._known_schemas.add(schema)
        return schema in self._known_schemas

    def ensure_schema(self, schema: str) -> None:
        """It is never dropped again: Spark would delete its folder, with any files that others put there."""
        if not self.has_schema(schema):
            self.run(self.sql("engines/spark/create_schema", schema=schema))

    def primary_key(self, relation: Relation) -> tuple[str, ...]:
        return ()

    def check_select(self, query: str) -> None:
        try:
            self._describe(f"SELECT * FROM {self.sql('sources/query', query=query, source=self.frame)} AS described")
        except DRIVER_ERRORS as error:
            raise InputError(f"--query must be one valid SELECT statement: {self._explain(error)}") from None

    def lock(self, schema: str, key: str, wait: bool = False) -> AbstractContextManager[Lock | None]:
        self.ensure_schema(schema)
        return leases.leased(self, schema, key, wait)


def _hub(name: str) -> str:
    return f"flame_db_published_{leases.digest(name.casefold())}"
