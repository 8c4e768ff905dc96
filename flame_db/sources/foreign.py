"""Any database with a SQLAlchemy driver. Its rows are streamed into the store's engine."""

from __future__ import annotations

import datetime
import os
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from flame_db.common.redaction import redact, redact_location
from flame_db.engines.base import Column, Engine, Kind, Relation, Table
from flame_db.errors import InputError
from flame_db.sources.inputs import Input, find_relation, numbered

_CELLS_AT_ONCE = 200_000
_ROWS_TO_DESCRIBE = 1000
# Subclasses first.
_KINDS: dict[type, Kind] = {
    bool: "boolean",
    int: "integer",
    float: "float",
    Decimal: "decimal",
    datetime.datetime: "timestamp",
    datetime.date: "date",
    **dict.fromkeys((bytes, bytearray, memoryview, list, dict), "unsupported"),
}


@contextmanager
def _refusing(label: str) -> Iterator[None]:
    try:
        yield
    except (sa.exc.NoSuchModuleError, ImportError) as error:
        raise InputError(f"There is no driver for {label} ({error}). Install its SQLAlchemy driver with pip.") from None
    except sa.exc.SQLAlchemyError as error:
        reason = redact(str(getattr(error, "orig", None) or error).splitlines()[0])
        raise InputError(f"Cannot read from {label}: {reason}. Check the URL, the names and the privileges.") from None


def _kind(python_type: type) -> Kind:
    return next((kind for known, kind in _KINDS.items() if issubclass(python_type, known)), "text")


class ForeignDatabase:
    def __init__(self, location: Any, stack: ExitStack) -> None:
        given = isinstance(location, sa.Engine)
        text = location.url.render_as_string(hide_password=False) if given else str(os.fspath(location))
        self.label, self.files = redact_location(text), list[Path]()
        try:
            url = sa.make_url(text if "://" in text else sa.URL.create("sqlite", database=text))
        except (ValueError, sa.exc.ArgumentError):
            url = None
        if url is None or ("@" in f"{url.host}{url.database}" and url.get_backend_name() != "sqlite"):
            raise InputError(f"Cannot read the URL {self.label}. Percent-encode '@', '/' and ':' in its password.")
        if url.get_backend_name() == "sqlite" and not given and "uri" not in url.query:
            self.files = [Path(url.database or "").expanduser().resolve()]
            if not self.files[0].is_file():
                raise InputError(f"There is no SQLite file {url.database}. Check the path.")
            url = url.set(database=self.files[0].as_uri(), query={"mode": "ro", "uri": "true"})
        with _refusing(self.label):
            engine = location if given else sa.create_engine(url, poolclass=sa.NullPool)
            self.connection: sa.Connection = stack.enter_context(engine.connect())

    def relations(self, wanted: str = "") -> list[Relation]:
        """Those of the default schema, and of any schema that `wanted` names."""
        with _refusing(self.label):
            inspector, named = sa.inspect(self.connection), wanted.rpartition(".")[0].replace('"', "").casefold()
            default = inspector.default_schema_name
            schemas = [name for name in inspector.get_schema_names() if name.casefold() == named] if named else []
            relations = []
            for schema in dict.fromkeys([default, *schemas]):
                names = [*inspector.get_table_names(schema), *inspector.get_view_names(schema)]
                with suppress(NotImplementedError):
                    names += inspector.get_materialized_view_names(schema)
                relations += [Relation(schema or "", name, False, schema == default, name) for name in names]
        return relations

    def table(self, name: str) -> ForeignInput:
        found = find_relation(self.relations(name), name)
        with _refusing(self.label):
            inspector, schema = sa.inspect(self.connection), found.schema or None
            declared = {column["name"]: column["type"] for column in inspector.get_columns(found.name, schema)}
            key: list[str] = []
            with suppress(sa.exc.SQLAlchemyError, NotImplementedError):
                key = inspector.get_pk_constraint(found.name, schema)["constrained_columns"]
        rows = self._input(sa.table(found.name, schema=schema), found.name, declared)
        rows.primary_key = tuple(key)
        return rows

    def query(self, text: str) -> ForeignInput:
        # Colons would otherwise start bound parameters.
        escaped = text.strip().rstrip("; \t\r\n").replace(":", r"\:")
        return self._input(sa.text(f"(\n{escaped}\n) queried"), None, {})

    def _input(self, source: Any, name: str | None, declared: dict[str, Any]) -> ForeignInput:
        """Where a column declares no type, as in a query, its first values tell."""
        with _refusing(self.label):
            result = self.connection.execute(sa.select(sa.text("*")).select_from(source).limit(_ROWS_TO_DESCRIBE))
            names, rows = list(result.keys()), result.fetchall()
        columns = []
        for place, column in enumerate(names):
            python_type: type = next((type(row[place]) for row in rows if row[place] is not None), str)
            if isinstance(declared.get(column), sa.JSON):
                python_type = dict
            elif isinstance(declared.get(column), sa.Date | sa.DateTime | sa.Boolean | sa.LargeBinary):
                python_type = declared[column].python_type
            columns.append(Column(column, _kind(python_type), python_type.__name__))
        return ForeignInput(
            name=name, columns=columns, files=self.files, key_enforced=False, database=self, source=source
        )


@dataclass(kw_only=True)
class ForeignInput(Input):
    database: ForeignDatabase
    source: Any

    def copy(self, into: Engine, columns: Sequence[Column], keys: Collection[str]) -> Table:
        """Batches wait on disk until all are read, because a later one may need a wider type."""
        database, names = self.database, [f"c{place}" for place in range(len(columns))]
        query: Any = sa.select(*(sa.column(column.name) for column in columns)).select_from(self.source)
        size = max(1, _CELLS_AT_ONCE // len(columns))
        with tempfile.TemporaryFile() as spool:
            types, count = [pa.null()] * len(columns), 0
            with _refusing(database.label):
                result = database.connection.execute(query, execution_options={"yield_per": size})
                for rows in result.partitions(size):
                    into.check_cancelled()
                    values = zip(columns, zip(*rows, strict=True), strict=True)
                    batch = pa.record_batch([_array(column, cells) for column, cells in values], names)
                    types, count = [_wider(a, b) for a, b in zip(types, batch.schema.types, strict=True)], count + 1
                    with pa.ipc.new_stream(spool, batch.schema) as writer:
                        writer.write_batch(batch)
            spool.seek(0)
            schema = pa.schema(
                zip(names, [pa.string() if pa.types.is_null(kind) else kind for kind in types], strict=True)
            )
            tables = (pa.ipc.open_stream(spool).read_all().cast(schema, safe=False) for _ in range(count))
            batches = (batch for table in tables for batch in table.to_batches())
            return into.upload(
                "sources/snapshot", numbered(batches if count else [pa.RecordBatch.from_pylist([], schema)])
            )


def _array(column: Column, values: Sequence[Any]) -> pa.Array:
    if any(isinstance(value, int | float) for value in values) or column.kind != "text":
        # SQLite keeps an imported blank as empty text, even among numbers.
        values = [None if value == "" else value for value in values]
    try:
        array = pa.array(values)
    except (pa.ArrowException, OverflowError):
        array = None
    if array is None or isinstance(array.type, pa.BaseExtensionType) or pa.types.is_decimal256(array.type):
        array = pa.array([None if value is None else str(value) for value in values], pa.string())
    # SQLite keeps dates as text.
    wanted = {"date": pa.date32(), "timestamp": pa.timestamp("us")}.get(column.kind)
    if wanted and pa.types.is_string(array.type):
        with suppress(pa.ArrowException):
            return array.cast(wanted)
    return array


def _wider(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    try:
        schemas = [pa.schema([("value", kind)]) for kind in (first, second)]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()
