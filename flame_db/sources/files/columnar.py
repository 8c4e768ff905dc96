"""Tables that a library reads as Arrow, a column at a time: Delta, Iceberg, Arrow files, and Parquet in S3."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from flame_db.common.extras import needed
from flame_db.common.redaction import redact, redact_location
from flame_db.engines.base import Column, Engine, Table
from flame_db.errors import FlameError, InputError
from flame_db.sources.files.reading import Reading
from flame_db.sources.frames import check_distinct_names, plain_table
from flame_db.sources.inputs import Input, SqlInput


@dataclass(frozen=True)
class Columnar:
    location: str
    schema: pa.Schema
    # The batches of some columns, always of the same snapshot.
    read: Callable[[list[str]], Iterable[pa.RecordBatch]]


@contextmanager
def refusing(location: str) -> Iterator[None]:
    """These libraries have no common error."""
    try:
        yield
    except FlameError:
        raise
    except Exception as error:
        reason = redact(" ".join(str(error).split())[:300] or type(error).__name__)
        remedy = (
            "Check the URL, and the AWS_* variables that give the keys, region and endpoint."
            if "://" in location
            else "Check that it is whole."
        )
        raise InputError(f"Cannot read {redact_location(location)}: {reason}. {remedy}") from None


def of_dataset(location: str, dataset: Any) -> Columnar:
    return Columnar(location, dataset.schema, lambda names: dataset.to_batches(columns=names))


def arrow_files(paths: Sequence[Path]) -> Columnar:
    import pyarrow.dataset

    with refusing(location := str(paths[0])):
        try:
            return of_dataset(location, pyarrow.dataset.dataset(list(map(str, paths)), format="ipc"))
        except pa.ArrowInvalid:
            # The streaming form has no footer.
            streams = [pa.ipc.open_stream(pa.memory_map(str(path))).read_all() for path in paths]
            return of_dataset(location, pyarrow.dataset.dataset(streams))


def delta_table(location: str, storage: dict[str, str]) -> Columnar:
    deltalake = needed("deltalake", "lake", "Reading a Delta table")
    with refusing(location):
        # Its own engine, unlike an Arrow data set, knows deleted rows and renamed columns.
        tables = deltalake.QueryBuilder().register("snapshot", deltalake.DeltaTable(location, storage_options=storage))

        def read(columns: str, limit: str = "") -> pa.RecordBatchReader:
            return pa.RecordBatchReader.from_stream(tables.execute(f"SELECT {columns} FROM snapshot {limit}"))

        schema = read("*", "LIMIT 0").schema
    return Columnar(
        location, schema, lambda names: read(", ".join('"' + name.replace('"', '""') + '"' for name in names))
    )


def iceberg_table(location: str, metadata: Sequence[str], hint: str | None, properties: dict[str, str]) -> Columnar:
    """`metadata` are its *.metadata.json files, and `hint` the version that it says is current."""
    tables = needed("pyiceberg.table", "lake", "Reading an Iceberg table")
    versions = [(int(found[1]) if (found := re.match(r"v?(\d+)", Path(own).name)) else -1, own) for own in metadata]
    current = int(hint) if hint and hint.strip().isdigit() else max(versions)[0]
    if len(chosen := [own for version, own in versions if version == current]) != 1:
        raise InputError(
            f"Only its catalogue knows which version of {redact_location(location)} is current. "
            "Give that .metadata.json file."
        )
    with refusing(location):
        table = tables.StaticTable.from_metadata(chosen[0], properties)
        return Columnar(
            location,
            table.schema().as_arrow(),
            lambda names: table.scan(selected_fields=tuple(names)).to_arrow_batch_reader(),
        )


@dataclass(kw_only=True)
class _ColumnarInput(Input):
    table: Columnar
    reading: Reading

    def copy(self, into: Engine, columns: Sequence[Column], keys: Collection[str]) -> Table:
        return _spooled(self.table, [column.name for column in columns], self.reading, None).copy(into, columns, keys)


def columnar_input(table: Columnar, name: str, reading: Reading) -> Input:
    """Only the columns that a run uses, or that its query names, are read."""
    check_distinct_names(names := table.schema.names)
    categorical = frozenset(field.name for field in table.schema if pa.types.is_dictionary(field.type))
    if (query := reading.options.query) is None:
        columns = reading.engine.columns_of(reading.engine.register(plain_table(table.schema.empty_table())))
        return _ColumnarInput(name=name, columns=columns, categorical=categorical, table=table, reading=reading)
    takes_all = re.search(r"(?i)(select|distinct|[,.])\s*\*|columns\s*\(|^\s*from\b", query) or not re.search(
        r"(?i)\bselect\b", query
    )
    named = [own for own in names if takes_all or own.replace('"', '""').casefold() in query.casefold()]
    found = _spooled(table, named or names[:1], reading, query)
    found.name, found.categorical = name, categorical
    return found


def _spooled(table: Columnar, names: list[str], reading: Reading, query: str | None) -> SqlInput:
    import pyarrow.parquet

    path, engine = reading.new_path(), reading.engine
    schema = plain_table(table.schema.empty_table().select(names)).schema
    with refusing(table.location), pyarrow.parquet.ParquetWriter(path, schema) as writer:
        for batch in table.read(names):
            engine.check_cancelled()
            writer.write_table(plain_table(pa.Table.from_batches([batch]).select(names)).cast(schema))
    return SqlInput.of(
        engine, str(engine.sql("sources/read_parquet", paths=[str(path)], partitioned=False)), None, query
    )
