"""Brings batches of rows whose types differ into one schema that holds them all."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import pyarrow as pa

# Of the largest whole number of 64 bits.
_INTEGER_DIGITS = 20
# The most that a decimal has in any engine.
_MOST_DIGITS = 38


@contextmanager
def in_one_schema(tables: Iterable[pa.Table], width: int) -> Iterator[Iterable[pa.RecordBatch]]:
    """As c0, c1, … They wait on disk until all are read, because a later one may need a wider type."""
    names, types, count = [f"c{place}" for place in range(width)], [pa.null()] * width, 0
    with tempfile.TemporaryFile() as spool:
        for table in filter(len, tables):
            types, count = [_wider(a, b) for a, b in zip(types, table.schema.types, strict=True)], count + 1
            with pa.ipc.new_stream(spool, table.rename_columns(names).schema) as writer:
                writer.write_table(table.rename_columns(names))
        spool.seek(0)
        schema = pa.schema(zip(names, [pa.string() if pa.types.is_null(kind) else kind for kind in types], strict=True))
        alike = (pa.ipc.open_stream(spool).read_all().cast(schema, safe=False) for _ in range(count))
        yield (
            (batch for table in alike for batch in table.to_batches())
            if count
            else [pa.RecordBatch.from_pylist([], schema)]
        )


def _is_moment(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def _wider(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    kinds = (first, second)
    if first == second:
        return first
    if all(map(_is_moment, kinds)):
        # Nanoseconds reach only from 1677 to 2262.
        return pa.timestamp("us", "UTC" if any(getattr(kind, "tz", None) for kind in kinds) else None)
    decimals = [kind for kind in kinds if pa.types.is_decimal(kind)]
    is_exact = all(kind in decimals or pa.types.is_integer(kind) for kind in kinds)
    # No signed integer holds every unsigned one of 64 bits.
    if is_exact and (decimals or pa.uint64() in kinds):
        scale = max((kind.scale for kind in decimals), default=0)
        digits = max(kind.precision - kind.scale if kind in decimals else _INTEGER_DIGITS for kind in kinds)
        return pa.decimal128(_MOST_DIGITS, scale) if digits + scale <= _MOST_DIGITS else pa.float64()
    if any(map(pa.types.is_floating, kinds)) and any(pa.types.is_integer(kind) or kind in decimals for kind in kinds):
        return pa.float64()
    try:
        schemas = [pa.schema([("value", kind)]) for kind in kinds]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()
