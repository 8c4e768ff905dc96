"""Tables that a library reads as Arrow, a column at a time: Delta, Iceberg, Arrow files, and Parquet in S3."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
from pyarrow.fs import FileSystem, LocalFileSystem

from flame_db.common.redaction import redact, redact_location
from flame_db.engines.base import Column, Engine, Table
from flame_db.errors import FlameError, InputError
from flame_db.sources.files.reading import Reading
from flame_db.sources.frames import check_distinct_names, plain_table
from flame_db.sources.inputs import Input, SqlInput

_ARROW_FILE = b"ARROW1"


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
        if "://" in location:
            remedy = "Check the URL, and the AWS_* variables that give the keys, region and endpoint."
        else:
            remedy = "Check its permissions." if isinstance(error, PermissionError) else "Check that it is whole."
        raise InputError(f"Cannot read {redact_location(location)}: {reason}. {remedy}") from None


def of_files(
    location: str, file_system: FileSystem, paths: Sequence[str], form: str, partitions: Mapping[str, pa.Array]
) -> Columnar:
    """`form` is parquet or ipc. Each file may lack some of the columns."""
    import pyarrow.dataset

    with refusing(location):
        files = list(pyarrow.dataset.dataset(paths, format=form, filesystem=file_system).get_fragments())
        schema = pa.unify_schemas([file.physical_schema for file in files], promote_options="permissive")
    stored = [field for field in schema if field.name not in partitions]
    whole = pa.schema([*stored, *((key, partitions[key].type) for key in sorted(partitions))])

    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        for number, file in enumerate(files):
            for batch in file.to_batches(schema=schema, columns=[name for name in names if name not in partitions]):
                constants = {key: pa.repeat(values[number], batch.num_rows) for key, values in partitions.items()}
                yield pa.record_batch([constants[name] if name in constants else batch[name] for name in names], names)

    return Columnar(location, whole, read)


def _durations_in(schema: pa.Schema) -> list[str]:
    return [field.name for field in schema if pa.types.is_duration(field.type)]


def has_durations(parquet_files: Sequence[Path]) -> bool:
    """Parquet keeps a duration as a bare integer. Only Arrow's note in the file gives its unit, and DuckDB skips it."""
    import pyarrow.parquet

    try:
        return any(_durations_in(pyarrow.parquet.read_schema(path)) for path in parquet_files)
    except (pa.ArrowException, OSError):
        return False  # DuckDB reads some files that Arrow does not, and explains the others.


def arrow_files(paths: Sequence[Path], partitions: Mapping[str, pa.Array], reading: Reading) -> Columnar:
    def with_footer(path: Path) -> Path:
        """The streaming form has none."""
        with refusing(str(path)), pa.memory_map(str(path)) as file:
            if file.read(len(_ARROW_FILE)) == _ARROW_FILE:
                return path
            file.seek(0)
            table, copy = pa.ipc.open_stream(file).read_all().unify_dictionaries(), reading.new_path()
            with pa.ipc.new_file(str(copy), table.schema) as writer:
                writer.write_table(table)
        return copy

    files = [with_footer(path).as_posix() for path in paths]
    return of_files(str(paths[0]), LocalFileSystem(), files, "ipc", partitions)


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
    named = [
        column_name
        for column_name in names
        if takes_all or column_name.replace('"', '""').casefold() in query.casefold()
    ]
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
    return SqlInput.of(engine, reading.parquet_relation([path], durations=_durations_in(schema)), None, query)
