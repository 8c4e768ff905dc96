"""Spark's types as column kinds, and rows between Spark and Arrow."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import pyarrow as pa
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from flame_db.engines.base import BATCH_ROWS, Column, Kind

_UPLOAD_BYTES = 32 * 2**20
_CELLS_AT_ONCE = 500_000
_MOST_NUMBERS_AT_ONCE = 20_000_000
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("tinyint", "smallint", "int", "bigint"), "integer"),
    **dict.fromkeys(("float", "double"), "float"),
    **dict.fromkeys(("timestamp", "timestamp_ntz"), "timestamp"),
    **dict.fromkeys(("string", "char", "varchar", "time", "interval", "void"), "text"),
    "boolean": "boolean",
    "decimal": "decimal",
    "date": "date",
}


def column_of(field: Any) -> Column:
    type_name = field.dataType.simpleString()
    kind = _KINDS.get(type_name.partition("(")[0].partition(" ")[0], "unsupported")
    # As plain text, a column loses any collation under which different values are equal.
    return Column(
        field.name, kind, type_name, "CAST({} AS STRING)" if kind == "text" and type_name != "string" else "{}"
    )


def batches_of(frame: Any, rows: int | None) -> Iterator[pa.RecordBatch]:
    """Of a query on so many rows. Streaming makes a Python object of each value, so few enough numbers come whole."""
    are_numbers = all(column_of(field).kind in ("integer", "float") for field in frame.schema)
    if rows is None or not are_numbers or rows * len(frame.columns) > _MOST_NUMBERS_AT_ONCE:
        return _streamed(frame)
    whole = frame.toArrow()
    return iter(whole.to_batches(BATCH_ROWS) or [pa.RecordBatch.from_pylist([], whole.schema)])


def _streamed(frame: Any) -> Iterator[pa.RecordBatch]:
    """A partition at a time. Instants travel as numbers, since PySpark's rows hold them in local time."""
    schema, names = to_arrow_schema(frame.schema, timezone="UTC"), [f"c{at}" for at in range(len(frame.columns))]
    instants = [pa.types.is_timestamp(field.type) and field.type.tz is not None for field in schema]
    selected = [f"unix_micros({name})" if instant else name for name, instant in zip(names, instants, strict=True)]
    rows, size = (
        frame.toDF(*names).selectExpr(*selected).toLocalIterator(),
        min(BATCH_ROWS, _CELLS_AT_ONCE // len(names)),
    )
    batch = list(islice(rows, size))
    while True:
        columns = zip(*batch, strict=True) if batch else [()] * len(names)
        arrays = [pa.array(values, field.type) for values, field in zip(columns, schema, strict=True)]
        yield pa.RecordBatch.from_arrays(arrays, names=schema.names)
        if not (batch := list(islice(rows, size))):
            return


def frames_of(session: Any, batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[Any, int]]:
    """Each with its number of rows. Batches go together, since each write is a job."""
    waiting: list[pa.RecordBatch] = []
    for batch in batches:
        if sum(part.nbytes for part in waiting) > _UPLOAD_BYTES:
            yield _frame(session, waiting)
            waiting = []
        waiting.append(batch)
    yield _frame(session, waiting)


def _frame(session: Any, batches: list[pa.RecordBatch]) -> tuple[Any, int]:
    table = pa.Table.from_batches(batches)
    table = table.cast(pa.schema((field.name, _storable(field.type)) for field in table.schema), safe=False)
    return session.createDataFrame(table, from_arrow_schema(table.schema, prefer_timestamp_ntz=True)), table.num_rows


def _storable(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_unsigned_integer(kind):
        return pa.decimal128(20) if kind.bit_width == 64 else pa.int64()
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if pa.types.is_decimal(kind):
        return pa.decimal128(min(kind.precision, 38), kind.scale)
    return pa.string() if kind in (pa.large_string(), pa.string_view(), pa.null()) else kind
