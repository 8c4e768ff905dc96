"""Postgres types as column kinds and Arrow types, and COPY's CSV as Arrow batches."""

from __future__ import annotations

import io
import selectors
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import psycopg
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from psycopg.pq.abc import PGconn

from flame_db.engines.base import FINITE_DATE, Column, Kind
from flame_db.errors import InputError

_BATCH_BYTES = 8 * 2**20
_WITHOUT_WAITING = 1
# On Windows a signal is seen only between waits.
_SECONDS_BETWEEN_SIGNALS = 0.1
_TYPES: dict[str, tuple[Kind, pa.DataType]] = {
    "bool": ("boolean", pa.bool_()),
    "int2": ("integer", pa.int16()),
    "int4": ("integer", pa.int32()),
    "int8": ("integer", pa.int64()),
    "float4": ("float", pa.float32()),
    "float8": ("float", pa.float64()),
    "numeric": ("decimal", pa.float64()),
    "date": ("date", pa.date32()),
    "timestamp": ("timestamp", pa.timestamp("us")),
    "timestamptz": ("timestamp", pa.timestamp("us", "UTC")),
    "text": ("text", pa.string()),
    "varchar": ("text", pa.string()),
    "uuid": ("text", pa.string()),
}
_CONVERTED: dict[str, tuple[Kind, str]] = {
    "money": ("decimal", "CAST({} AS NUMERIC)"),
    "interval": ("float", "CAST(extract(epoch FROM {}) / 86400 AS DOUBLE PRECISION)"),
    **{name: (_TYPES[name][0], FINITE_DATE) for name in ("date", "timestamp", "timestamptz")},
}
# pg_type.typcategory: enums, strings, times, network addresses and bit strings.
_TEXT_CATEGORIES = "ESDIV"


class ResultColumn(NamedTuple):
    name: str
    type_code: int
    # For a numeric, 4 more than its precision (high 16 bits) and scale (low 16); -1 if it has none.
    modifier: int


def column_of(name: str, type_name: str, category: str) -> Column:
    if type_name in _CONVERTED:
        return Column(name, _CONVERTED[type_name][0], type_name, _CONVERTED[type_name][1])
    if type_name in _TYPES:
        return Column(name, _TYPES[type_name][0], type_name)
    # As text, a stored run does not depend on a type that the user may drop.
    if category in _TEXT_CATEGORIES or type_name == "char":
        return Column(name, "text", type_name, "CAST({} AS TEXT)")
    return Column(name, "unsupported", f"{type_name[1:]}[]" if category == "A" else type_name)


def schema_of(columns: Sequence[ResultColumn], exact: Collection[str]) -> pa.Schema:
    return pa.schema((column.name, _arrow_type(column, column.name in exact)) for column in columns)


def _arrow_type(column: ResultColumn, exact: bool) -> pa.DataType:
    known = psycopg.postgres.types.get(column.type_code)
    if known is None or known.oid != column.type_code or known.name not in _TYPES:
        return pa.string()
    if known.name == "numeric":
        precision, scale = divmod(max(column.modifier - 4, 0), 2**16)
        if 0 <= scale <= precision <= 38 and precision:
            return pa.decimal128(precision, scale)
        if exact:
            return pa.string()
    return _TYPES[known.name][1]


def type_for(arrow_type: pa.DataType) -> str:
    if pa.types.is_decimal(arrow_type):
        return f"numeric({arrow_type.precision}, {arrow_type.scale})"
    if pa.types.is_timestamp(arrow_type):
        return "timestamptz" if arrow_type.tz else "timestamp"
    if pa.types.is_integer(arrow_type):
        bits = arrow_type.bit_width + pa.types.is_unsigned_integer(arrow_type)
        return "int2" if bits <= 16 else "int4" if bits <= 32 else "int8" if bits <= 64 else "numeric(20)"
    return next((name for name, (_, known) in _TYPES.items() if known == arrow_type), "text")


def as_csv(batch: pa.RecordBatch) -> bytes:
    sink = io.BytesIO()
    pyarrow.csv.write_csv(batch, sink, pyarrow.csv.WriteOptions(include_header=False))
    return sink.getvalue()


def read_batches(wire: PGconn, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """Of a COPY that has started. It sends whole rows, so any run of its messages is a whole CSV text.

    They are taken from libpq itself, since psycopg's own loop costs more for each row than the server does.
    """
    pending = bytearray()
    while True:
        size, line = wire.get_copy_data(_WITHOUT_WAITING)
        if size < 0:
            break
        if size == 0:
            _await_input(wire)
        pending += line
        if len(pending) >= _BATCH_BYTES:
            yield _parse(pending, schema)
            pending = bytearray()
    _raise_any_error(wire)
    yield _parse(pending, schema) if pending else pa.RecordBatch.from_pylist([], schema)


def _await_input(wire: PGconn) -> None:
    """A signal can interrupt this, as it cannot a wait inside libpq."""
    with selectors.DefaultSelector() as selector:
        selector.register(wire.socket, selectors.EVENT_READ)
        selector.select(_SECONDS_BETWEEN_SIGNALS)
    wire.consume_input()


def _raise_any_error(wire: PGconn) -> None:
    results = []
    while True:
        while wire.is_busy():
            _await_input(wire)
        if (result := wire.get_result()) is None:
            break
        results.append(result)
    for result in results:
        if result.status != psycopg.pq.ExecStatus.COMMAND_OK:
            raise psycopg.errors.error_from_result(result)


def _parse(text: bytearray, schema: pa.Schema) -> pa.RecordBatch:
    # Decimals are read as text first: Postgres allows NaN in them and Arrow does not.
    read_as = [pa.string() if pa.types.is_decimal(field.type) else field.type for field in schema]
    names = [str(position) for position in range(len(schema))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)),
            pyarrow.csv.ReadOptions(column_names=names, block_size=len(text) + 1, use_threads=False),
            pyarrow.csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict(zip(names, read_as, strict=True)),
                null_values=[""],
                true_values=["t"],
                false_values=["f"],
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
            ),
        )
    except pa.ArrowInvalid as error:
        raise InputError(f"A Postgres value cannot be exported ({error}). Cast it with --query.") from None
    arrays = [column.combine_chunks() for column in table.columns]
    for position, field in enumerate(schema):
        if pa.types.is_decimal(field.type):
            digits = arrays[position]
            arrays[position] = pc.if_else(pc.equal(digits, "NaN"), None, digits).cast(field.type)
    return pa.RecordBatch.from_arrays(arrays, schema=schema)
