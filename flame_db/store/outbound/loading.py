"""Sends a table's rows a batch at a time: by the database's bulk load where it has one, and otherwise as INSERTs."""

from __future__ import annotations

import io
import tempfile
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from flame_db.common.notes import Notes, progress
from flame_db.engines.templates import render
from flame_db.store.outbound.destination import Destination

# Some drivers make one statement of a batch, and Snowflake takes at most 16,384 rows in one.
_MOST_INSERTED_VALUES = 100_000
_MOST_INSERTED_ROWS = 10_000
_ESCAPES = {"\\": r"\\", "\t": r"\t", "\n": r"\n", "\r": r"\r"}


class RowsChangedError(sa.exc.SQLAlchemyError):
    """The database took the rows, but not as they were."""


class Loader:
    def __init__(self, destination: Destination, notes: Notes) -> None:
        self._destination, self._notes = destination, notes
        self._may_send_files = destination.kind == "mysql"

    def load(self, table: sa.Table, batches: Iterable[pa.RecordBatch], shown_as: str) -> None:
        """Each batch is committed by itself, so that no transaction grows with the table."""
        destination, sent = self._destination, 0
        for batch in filter(len, batches):
            progress(f"Publishing {shown_as}: {sent:,} rows")
            self._send(table, batch)
            sent += len(batch)
        with destination.transaction() as connection:
            arrived = connection.scalar(sa.select(sa.func.count()).select_from(table))
        if arrived != sent:
            raise RowsChangedError(f"{arrived:,} of the {sent:,} rows of {shown_as} arrived")

    def _send(self, table: sa.Table, batch: pa.RecordBatch) -> None:
        destination = self._destination
        if destination.kind == "postgresql" and destination.connection.dialect.driver in ("psycopg", "psycopg2"):
            self._copy(table, batch)
        elif not (self._may_send_files and self._sent_as_a_file(table, batch)):
            self._insert(table, batch)

    def _insert(self, table: sa.Table, batch: pa.RecordBatch) -> None:
        step = max(1, min(_MOST_INSERTED_VALUES // batch.num_columns, _MOST_INSERTED_ROWS))
        keyed = batch.rename_columns(table.columns.keys())
        with self._destination.transaction() as connection:
            for start in range(0, len(batch), step):
                connection.execute(table.insert(), keyed.slice(start, step).to_pylist())

    def _copy(self, table: sa.Table, batch: pa.RecordBatch) -> None:
        command, lines = render("store/outbound/copy", table=table.name), as_lines(batch)
        with self._destination.transaction() as connection:
            driver: Any = connection.connection.driver_connection
            # The caller's hooks, which may choose the schema, run only when a statement begins the transaction.
            connection.exec_driver_sql("SELECT 1")
            with closing(driver.cursor()) as cursor:
                if connection.dialect.driver == "psycopg2":
                    cursor.copy_expert(command, io.BytesIO(lines))
                else:
                    with cursor.copy(command) as copy:
                        copy.write(lines)

    def _sent_as_a_file(self, table: sa.Table, batch: pa.RecordBatch) -> bool:
        """False if the server or the driver does not allow it."""
        with tempfile.TemporaryDirectory(prefix="flame_db_") as folder:
            (path := Path(folder) / "rows.txt").write_bytes(as_lines(batch))
            statement = sa.text(render("store/outbound/load_data", table=table.name))
            try:
                with self._destination.transaction() as connection:
                    connection.execute(statement, {"path": path.as_posix()})
                    # This statement makes a mere warning of a value that does not fit.
                    if problem := connection.exec_driver_sql("SHOW WARNINGS LIMIT 1").first():
                        raise RowsChangedError(problem[-1])
            except sa.exc.DBAPIError as error:
                if error.connection_invalidated:
                    raise
                self._may_send_files = False
                self._notes.notice("LOAD DATA LOCAL is not allowed there, so the rows are inserted, which is slower.")
        return self._may_send_files


def as_lines(batch: pa.RecordBatch) -> bytes:
    """The text that Postgres's COPY and MySQL's LOAD DATA both read: tabs between values, and \\N for NULL."""
    cells = map(_as_cells, batch.columns)
    rows = pc.binary_join_element_wise(*cells, "\t", null_handling="replace", null_replacement=r"\N")
    lines = pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "\n")
    return bytes(lines[0].as_buffer().to_pybytes() + b"\n")


def _as_cells(column: pa.Array) -> pa.Array:
    if not pa.types.is_string(column.type):
        return (column.cast(pa.int8()) if pa.types.is_boolean(column.type) else column).cast(pa.string())
    for character, escaped in _ESCAPES.items():
        column = pc.replace_substring(column, character, escaped)
    return column
