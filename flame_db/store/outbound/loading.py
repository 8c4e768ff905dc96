"""Sends a table's rows a batch at a time: by the database's bulk load where it has one, and otherwise as INSERTs."""

from __future__ import annotations

import io
from collections.abc import Iterable
from contextlib import closing
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from flame_db.common.progress import progress
from flame_db.engines.templates import render
from flame_db.store.outbound.destination import Destination

# Some drivers make one statement of a batch, and Snowflake takes at most 16,384 rows in one.
_MOST_INSERTED_VALUES = 100_000
_MOST_INSERTED_ROWS = 10_000
# These databases' drivers send a request for each row, unless one statement has them all. BigQuery and Databricks take
# this many parameters in one, and Trino a million characters.
MOST_PARAMETERS = {"bigquery": 10_000, "databricks": 256, "trino": 10_000}
# A quarter of the least that a MySQL server takes by default.
_MOST_STATEMENT_BYTES = 2**20
_LINE_END = "\n"
_ESCAPES = {"\\": r"\\", "\t": r"\t", "\n": r"\n", "\r": r"\r"}


class RowsChangedError(sa.exc.SQLAlchemyError):
    """The database took the rows, but not as they were."""


def load(destination: Destination, table: sa.Table, batches: Iterable[pa.RecordBatch], shown_as: str) -> None:
    """Each batch is committed by itself, so that no transaction grows with the table."""
    sent = 0
    for batch in filter(len, batches):
        progress(f"Publishing {shown_as}: {sent:,} rows")
        _send(destination, table, batch)
        sent += len(batch)
    with destination.transaction() as connection:
        arrived = connection.scalar(sa.select(sa.func.count()).select_from(table))
    if arrived != sent:
        raise RowsChangedError(f"{arrived:,} of the {sent:,} rows of {shown_as} arrived")


def _send(destination: Destination, table: sa.Table, batch: pa.RecordBatch) -> None:
    if destination.kind == "postgresql" and destination.connection.dialect.driver in ("psycopg", "psycopg2"):
        _copy(destination, table, batch)
    elif destination.kind == "mysql":
        _insert_as_text(destination, table, batch)
    else:
        _insert(destination, table, batch)


def _insert(destination: Destination, table: sa.Table, batch: pa.RecordBatch) -> None:
    most_values = MOST_PARAMETERS.get(destination.kind, _MOST_INSERTED_VALUES)
    step = max(1, min(most_values // batch.num_columns, _MOST_INSERTED_ROWS))
    keyed = batch.rename_columns(table.columns.keys())
    with destination.transaction() as connection:
        for start in range(0, len(batch), step):
            rows = keyed.slice(start, step).to_pylist()
            if destination.kind in MOST_PARAMETERS:
                connection.execute(table.insert().values(rows))
            else:
                connection.execute(table.insert(), rows)


def _copy(destination: Destination, table: sa.Table, batch: pa.RecordBatch) -> None:
    command = render("store/outbound/copy", table=table.name)
    cells = map(_as_copied, batch.columns)
    rows = pc.binary_join_element_wise(*cells, "\t", null_handling="replace", null_replacement=r"\N")
    lines = f"{_joined(rows, _LINE_END)}{_LINE_END}".encode()
    with destination.transaction() as connection:
        driver: Any = connection.connection.dbapi_connection
        # The caller's hooks, which may choose the schema, run only when a statement begins the transaction.
        connection.exec_driver_sql("SELECT 1")
        with closing(driver.cursor()) as cursor:
            if connection.dialect.driver == "psycopg2":
                cursor.copy_expert(command, io.BytesIO(lines))
            else:
                with cursor.copy(command) as copy:
                    copy.write(lines)


def _insert_as_text(destination: Destination, table: sa.Table, batch: pa.RecordBatch) -> None:
    """For MySQL, whose LOAD DATA LOCAL would let the server ask for any file, and whose drivers are slow to quote."""
    cells = map(_as_literals, batch.columns)
    rows = pc.binary_join_element_wise(*cells, ",", null_handling="replace", null_replacement="NULL")
    step = max(1, _MOST_STATEMENT_BYTES // pc.max(pc.binary_length(rows)).as_py())
    with destination.transaction() as connection:
        for start in range(0, len(rows), step):
            listed = _joined(rows.slice(start, step), "),(")
            destination.send(render("store/outbound/insert_rows", table=table.name, rows=listed))
            # Unless the server is strict, it makes a mere warning of a value that does not fit.
            if problem := connection.exec_driver_sql("SHOW WARNINGS LIMIT 1").first():
                raise RowsChangedError(problem[-1])


def _joined(texts: pa.Array, separator: str) -> str:
    return str(pc.binary_join(pa.ListArray.from_arrays([0, len(texts)], texts), separator)[0].as_py())


def _as_plain_text(column: pa.Array) -> pa.Array:
    return (column.cast(pa.int8()) if pa.types.is_boolean(column.type) else column).cast(pa.string())


def _as_literals(column: pa.Array) -> pa.Array:
    if pa.types.is_integer(column.type):
        return _as_plain_text(column)
    if not pa.types.is_string(column.type):
        return pc.binary_join_element_wise("'", _as_plain_text(column), "'", "")
    # Hexadecimal means the same under every sql_mode and character set.
    coded = column.dictionary_encode()
    literals = [f"_utf8mb4 X'{text.encode().hex()}'" for text in coded.dictionary.to_pylist()]
    return pa.array(literals, pa.string()).take(coded.indices)


def _as_copied(column: pa.Array) -> pa.Array:
    if not pa.types.is_string(column.type):
        return _as_plain_text(column)
    for character, escaped in _ESCAPES.items():
        column = pc.replace_substring(column, character, escaped)
    return column
