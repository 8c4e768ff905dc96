"""DuckDB: a file, a temporary database, or the caller's own connection."""

from __future__ import annotations

import itertools
import math
import re
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

from flame_db.engines.attachments import would_lose
from flame_db.engines.base import (
    BATCH_ROWS,
    FINITE_DATE,
    Column,
    Engine,
    Kind,
    Lock,
    Relation,
    Row,
    Statement,
    Table,
    TableOrQuery,
)
from flame_db.engines.limits import Limits
from flame_db.errors import BusyError, EngineError, FlameError, InputError

_KINDS: dict[str, Kind] = {
    "BOOLEAN": "boolean",
    "FLOAT": "float",
    "DOUBLE": "float",
    "DECIMAL": "decimal",
    "DATE": "date",
    "VARCHAR": "text",
    "UUID": "text",
}
_COPIED_AS_TEXT = ("ENUM", "TIME", "TIME WITH TIME ZONE", '"NULL"', "NULL")
_BATCH_VALUES = 2_000_000
# What a run's own statements assume.
_SETTINGS = {
    "TimeZone": "UTC",
    "default_order": "ASCENDING",
    "default_null_order": "NULLS_LAST",
    "default_collation": "",
    "integer_division": False,
    "preserve_insertion_order": True,
}
# Scores and weights use all their digits, so trying to compress them saves little, and doubles the time to store them.
_SKIPPED_COMPRESSION = ("disabled_compression_methods", "alp,alprd")
# A run holds up to this many copies of its rows at once.
_COPIES_HELD = 2
# In bytes. A value of any other type takes 8.
_NARROW_TYPES = {"boolean": 1, "tinyint": 1, "smallint": 2, "integer": 4, "float": 4}
# A smaller table is not worth asking about.
_LEAST_ROWS_TO_COMPRESS = 500_000
_BYTES_BY_UNIT = {"bytes": 1, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "TiB": 2**40, "PiB": 2**50}
# Fewer ids are as quick to group, and DuckDB refuses a longer string of bits.
_LEAST_ROWS_FOR_BITS = 200_000
_MOST_BITS = 10**9
# Only one process can write to a DuckDB file, so locks need only hold between its threads.
_LOCKS: dict[tuple[str, str, str], threading.Lock] = {}


def _column(name: str, type_name: str) -> Column:
    base = "LIST" if type_name.endswith("]") else type_name.partition("(")[0]
    if base in _COPIED_AS_TEXT:
        return Column(name, "text", base.lower(), "CAST({} AS TEXT)")
    if base == "INTERVAL":
        return Column(name, "float", "interval", "epoch({}) / 86400")
    if base == "TIMESTAMPTZ_NS":
        return Column(name, "timestamp", "timestamp with time zone", "CAST({} AS TIMESTAMPTZ)")
    kind = _KINDS.get(base, "unsupported")
    if base.endswith(("INT", "INTEGER")):
        kind = "integer"
    elif base.startswith("TIMESTAMP"):
        kind = "timestamp"
    if base == "VARCHAR":
        return Column(name, kind, type_name.lower(), '{} COLLATE "binary"')
    may_be_infinite = base in ("DATE", "TIMESTAMP", "TIMESTAMP WITH TIME ZONE")
    return Column(name, kind, type_name.lower(), FINITE_DATE if may_be_infinite else "{}")


class DuckDBEngine(Engine):
    name = "DuckDB"
    driver_errors = (duckdb.Error,)
    double = "DOUBLE"
    longest_lookup = 1024

    def __init__(self, connection: duckdb.DuckDBPyConnection, limits: Limits, owned: bool) -> None:
        super().__init__()
        self.connection = connection
        self._owned, self.limits = owned, limits
        self._remove_folder: Callable[[], object] = lambda: None
        self._registered: list[str] = []
        # The scratch tables that lie in the database's file.
        self._compressed: set[str] = set()
        # The source that is read in place, and the transaction that keeps it still.
        self._held: Table | None = None
        self._holding = ExitStack()
        self._settings_before: dict[str, Any] = {}
        self._database, path = self.row(self.sql("engines/duckdb/current_database"))
        self._identity = str(path or id(connection))
        if owned:
            self._execute("SET autoinstall_known_extensions = false")
            # In a notebook with no widgets there is no bar, and DuckDB refuses the setting.
            with suppress(duckdb.InvalidInputException):
                self._execute("SET enable_progress_bar = false")
        (found,) = self._execute(f"SELECT {', '.join(f'current_setting({name!r})' for name in _SETTINGS)}")
        self._users = {
            name: setting for name, setting in zip(_SETTINGS, found, strict=True) if setting != _SETTINGS[name]
        }
        for name in list(self._users):
            try:
                self._set(name, _SETTINGS[name])
            except duckdb.Error:
                # The zone only labels the times that come back.
                if name != "TimeZone":
                    raise InputError(f"The DuckDB connection's {name} is locked. Reset it, or pass the file.") from None
                del self._users[name]
        if limits.memory_bytes:
            self._set("memory_limit", f"{int(limits.buffer_bytes)}B")
            (cores,) = self._execute("SELECT current_setting('threads')")[0]
            self._set("threads", limits.threads_in_memory(cores))
        if limits.threads:
            self._set("threads", limits.threads)

    @classmethod
    def temporary(cls, limits: Limits) -> DuckDBEngine:
        """An in-memory database that spills to a folder of its own."""
        folder = tempfile.mkdtemp(prefix="flame_db_")
        engine = cls(duckdb.connect(config={"temp_directory": folder}), limits, owned=True)
        engine._remove_folder = weakref.finalize(engine, shutil.rmtree, folder, ignore_errors=True)
        return engine

    @classmethod
    def open(cls, path: Path, limits: Limits, read_only: bool) -> DuckDBEngine:
        try:
            try:
                connection = duckdb.connect(str(path), read_only=read_only)
            except duckdb.ConnectionException:
                # This process has the file open in the other mode, and DuckDB allows only one.
                connection = duckdb.connect(str(path), read_only=not read_only)
        except duckdb.Error as error:
            if re.search(r"Could not set lock on file|used by another process", str(error)):
                raise BusyError(
                    f"Another process has the DuckDB file {path} open, and DuckDB allows one writer at a "
                    "time. Close that program or wait for it, or use Postgres for concurrent work."
                ) from None
            raise InputError(
                f"Cannot open the DuckDB file {path}: {error}. Check the path, or restore the file."
            ) from None
        return cls(connection, limits, owned=True)

    def _set(self, setting: str, value: object) -> None:
        """These settings reach every connection to the database, so `close` puts them back."""
        before = self._execute(f"SELECT current_setting('{setting}')")[0][0]
        self._settings_before.setdefault(setting, before)
        self._execute(f"SET {setting} = {self.literal(value)}")

    @contextmanager
    def _as_the_user(self) -> Iterator[None]:
        # Rows are numbered as they come, so that one setting stays.
        changed = {name: setting for name, setting in self._users.items() if name != "preserve_insertion_order"}
        for name, setting in changed.items():
            self._set(name, setting)
        try:
            yield
        finally:
            with suppress(duckdb.Error):
                for name in changed:
                    self._set(name, _SETTINGS[name])

    def restore_settings(self) -> None:
        with suppress(duckdb.Error):
            for setting, before in self._settings_before.items():
                self._execute(f"RESET {setting}")
                # The memory limit reads back rounded, so the default is restored by RESET alone.
                if self._execute(f"SELECT current_setting('{setting}')")[0][0] != before:
                    self._execute(f"SET {setting} = {self.literal(before)}")
        self._settings_before.clear()

    def _string(self, value: str) -> str:
        quoted = "'" + value.replace("'", "''") + "'"
        return "(" + quoted.replace("\0", "' || chr(0) || '") + ")" if "\0" in value else quoted

    def finite(self, value: float) -> str:
        return repr(value) if "e" in repr(value) else f"{value!r}e0"

    def epoch(self, value: str) -> str:
        # DuckDB 2.0 misjudges the range of `epoch` on nanoseconds, and then skips rows in joins and filters.
        return f"(epoch_us({value}) / 1e6)"

    def series(self, first: str, last: str) -> str:
        return f"unnest({super().series(first, last)})"

    def draw(self, text: str) -> str:
        return f"CAST('0x' || substr(md5({text}), 1, 13) AS BIGINT)"

    def row_hash(self, columns: Sequence[str]) -> str:
        return f"hash(hash({', '.join(columns)}))"

    def lookup(self, values: Sequence[float], index: str) -> str:
        return f"(CAST('{[float(value) for value in values]}' AS DOUBLE[]))[{index} + 1]"

    def _execute(self, text: str) -> list[Row]:
        return self.connection.execute(text).fetchall()

    def _batches(self, text: str, exact: Collection[str]) -> Iterator[pa.RecordBatch]:
        relation = self.connection.sql(text)
        # Older releases have only the second name.
        read = relation.to_arrow_reader if hasattr(type(relation), "to_arrow_reader") else relation.fetch_arrow_reader
        reader = read(min(BATCH_ROWS, _BATCH_VALUES // len(relation.columns)))
        try:
            yield next(reader, None) or pa.RecordBatch.from_pylist([], reader.schema)
            yield from reader
        except (OSError, pa.ArrowException) as error:
            raise duckdb.Error(str(error)) from None

    def _describe(self, text: str) -> list[Column]:
        return [_column(name, type_name) for name, type_name, *_ in self._execute(f"DESCRIBE {text}")]

    def _explain(self, error: Exception) -> str:
        message = " ".join(str(error).partition("\n\n")[0].split())
        if "temp_directory_size" in str(error) or "No space left" in message or "too large" in message:
            return f"{message} Free disk space, or give --store a file on a larger disk."
        if isinstance(error, duckdb.OutOfMemoryException):
            return f"{message} Raise --memory-limit or lower --threads."
        if "read-only mode" in message:
            return f"{message} Give --store a database that can be written to."
        return message

    def is_surely_unique(self, rows: Table, column: str) -> bool:
        if rows.rows < _LEAST_ROWS_FOR_BITS:
            return False
        low, high = self.row(self.sql("engines/measure", table=rows, measures=[f"min({column})", f"max({column})"]))
        if low is None or high - low >= min(64 * rows.rows, _MOST_BITS) or max(-low, high) >= 2**63:
            return False
        query = self.sql("engines/duckdb/count_by_bits", rows=rows, column=column, low=low, high=high)
        return bool(self.row(query)[0] == rows.rows)

    def keeps_still(self, table: Relation) -> bool:
        plain = self.rows(self.sql("engines/duckdb/plain_tables", name=table.name))
        return table.sql in (self.quote(*path) for path in plain)

    def one_state(self) -> AbstractContextManager[None]:
        return self.transaction()

    def held_still(self, table: Relation, columns: Sequence[Column]) -> Table | None:
        self._holding.enter_context(self.transaction())
        if self.keeps_still(table):
            rows, last = self.row(self.sql("engines/measure", table=table.sql, measures=["count(*)", "max(rowid)"]))
            # Deleted rows leave gaps in the numbers.
            if last == rows - 1:
                query = self.sql("sources/snapshot", source=table.sql, columns=columns, position="rowid + 1")
                self._held = Table(str(query), rows)
                return self._held
        self._holding.close()
        return None

    def materialise_copy(self, query: Statement, of: Table, into: str | None = None) -> Table:
        """A temporary table spills uncompressed, so a copy that would spill goes into the store's file instead."""
        if into is None and self.scratch_schema and of.rows >= _LEAST_ROWS_TO_COMPRESS:
            row_bytes = sum(_NARROW_TYPES.get(column.type_name, 8) for column in self.describe(query))
            if _COPIES_HELD * of.rows * row_bytes > self._memory_limit():
                into = self._new_scratch(self.scratch_schema)
                self._compressed.add(into)
        return self.materialise(query, into)

    def _memory_limit(self) -> float:
        amount, _, unit = self._execute("SELECT current_setting('memory_limit')")[0][0].partition(" ")
        return float(amount) * _BYTES_BY_UNIT[unit] if unit in _BYTES_BY_UNIT else math.inf

    def _drop(self, table: Table) -> None:
        if table == self._held:
            self._holding.close()
            return
        super()._drop(table)
        if table.sql in self._compressed and not self._in_transaction:
            # This frees its blocks for the next copy. Another connection's transaction may prevent that.
            with suppress(duckdb.TransactionException):
                self._execute(f"CHECKPOINT {self.quote(self._database)}")

    def recover(self) -> None:
        super().recover()
        with suppress(FlameError):
            self._holding.close()

    def _scratch_name(self, name: str) -> str:
        return self.quote("temp", "main", name)

    def _create_clause(self, name: str) -> str:
        return f"CREATE TEMP TABLE {name}" if self._is_temporary(name) else f"CREATE TABLE {name}"

    def _is_temporary(self, name: str) -> bool:
        return name in self._scratch and name not in self._compressed

    def _create(self, name: str, query: str) -> int:
        if self._owned and not self._is_temporary(name) and _SKIPPED_COMPRESSION[0] not in self._settings_before:
            self._set(*_SKIPPED_COMPRESSION)
        return int(self._execute(f"{self._create_clause(name)} AS\n{query}")[0][0])

    def _upload(self, name: str, batches: Iterator[pa.RecordBatch]) -> int:
        view = f"{self.scratch_prefix}batch"
        commands = itertools.chain([f"{self._create_clause(name)} AS"], itertools.repeat(f"INSERT INTO {name}"))
        rows = 0
        for command, batch in zip(commands, batches, strict=False):
            self.connection.register(view, pa.Table.from_batches([batch]))
            try:
                rows += self._execute(f"{command} SELECT * FROM {view}")[0][0]
            finally:
                self.connection.unregister(view)
        return rows

    def register(self, data: pa.Table) -> str:
        """Let statements read an Arrow table or data set in place, until `drop_scratch`."""
        name = f"{self.scratch_prefix}input{len(self._registered)}"
        with self._running(Statement("sources/register", f"-- in-memory data is read as {name}")):
            self.connection.register(name, data)
        self._registered.append(name)
        return self.quote(name)

    def drop_scratch(self) -> None:
        super().drop_scratch()
        with suppress(duckdb.Error):
            while self._registered:
                self.connection.unregister(self._registered.pop())

    def named_in_view(self, schema: str, name: str) -> str:
        # A bare name, which DuckDB finds beside the view, keeps working when the file is renamed.
        return self.quote(name)

    def schema_sql(self, schema: str) -> str:
        # With the database's name, or a file called flame.duckdb makes the schema `flame` ambiguous.
        return self.quote(self._database, schema)

    def relations(self, wanted: str = "") -> list[Relation]:
        return [
            Relation(
                schema if database in (self._database, "temp") else f"{database}.{schema}",
                name,
                is_view,
                visible,
                self.quote(database, schema, name),
            )
            for database, schema, name, is_view, visible in self.rows(self.sql("engines/duckdb/relations"))
        ]

    def relations_in(self, schema: str) -> list[Relation]:
        inside = f"{self.schema_sql(schema)}.".lower()
        return [relation for relation in self.relations() if relation.sql.lower().startswith(inside)]

    def has_schema(self, schema: str) -> bool:
        return bool(self.rows(self.sql("engines/duckdb/has_schema", schema=schema)))

    def replace_views(self, schema: str, name: str, run: str, selects: Mapping[str, Statement | None]) -> None:
        """DuckDB does not track what depends on a view, so try the users' views before and after."""
        views = {self.qualified(schema, f"{name}_{part}"): select for part, select in selects.items()}
        existing = [relation.sql for relation in self.relations() if relation.is_view]
        before = {view: self._binds(view) for view in views if view in existing}
        working = [view for view in existing if before and view not in views and self._binds(view)]
        replaced = [f"{name}_{part}" for part, select in selects.items() if select and before]
        with self._keeping_attachments(schema, replaced):
            for view, select in views.items():
                if select:
                    self.run(self.sql("engines/replace_view", view=view, select=select))
                elif view in existing:
                    self.run(self.sql("engines/drop_view", view=view))
        changed = any(views[view] is None or self._binds(view) != columns for view, columns in before.items())
        if broken := [view for view in working if changed and not self._binds(view)]:
            raise would_lose(f"the views of {name!r}", broken)

    def replace_table(self, schema: str, name: str, rows: Table) -> None:
        with self._keeping_attachments(schema, [name]):
            super().replace_table(schema, name, rows)

    @contextmanager
    def _keeping_attachments(self, schema: str, names: Sequence[str]) -> Iterator[None]:
        """The block makes these tables or views anew, and they then get their comments and indexes back."""
        step = "engines/duckdb/attachments"
        found = self.rows(self.sql(step, database=self._database, schema=schema, names=names)) if names else []
        yield
        for name, kind, column, text in found:
            target = self.qualified(schema, name)
            if column is not None:
                if column not in (each.name for each in self.columns_of(target)):
                    continue
                target += f".{self.quote(column)}"
            self.run(
                Statement(step, text if kind == "INDEX" else f"COMMENT ON {kind} {target} IS {self.literal(text)}")
            )

    def _binds(self, relation: TableOrQuery) -> list[Column] | None:
        try:
            return self.columns_of(relation)
        except EngineError:
            return None

    def _failure(self, message: str, error: Exception) -> FlameError:
        if "read-only mode" in message:
            return InputError(message)
        if "transaction within a transaction" in message:
            return InputError("The DuckDB connection has a transaction open. Commit it or roll it back first.")
        return EngineError(message, isinstance(error, duckdb.TransactionException) and "conflict" in message.lower())

    def primary_key(self, relation: Relation) -> tuple[str, ...]:
        keys = self.rows(self.sql("engines/duckdb/primary_keys", name=relation.name))
        return next((tuple(key) for *path, key in keys if self.quote(*path) == relation.sql), ())

    def check_select(self, query: str) -> None:
        try:
            kinds = [statement.type for statement in self.connection.extract_statements(query)]
        except duckdb.Error as error:
            raise InputError(f"--query is not valid SQL: {self._explain(error)}") from None
        if kinds != [duckdb.StatementType.SELECT]:
            raise InputError("--query must be one SELECT statement.")

    @contextmanager
    def lock(self, schema: str, key: str, wait: bool = False) -> Iterator[Lock | None]:
        lock = _LOCKS.setdefault((self._identity, schema.casefold(), key), threading.Lock())
        if not lock.acquire(blocking=wait):
            yield None
            return
        try:
            yield Lock()
        finally:
            lock.release()

    def _interrupt(self) -> None:
        with suppress(duckdb.Error):
            self.connection.interrupt()

    def close(self) -> None:
        self.restore_settings()
        if self._owned:
            self.connection.close()
        self._remove_folder()
