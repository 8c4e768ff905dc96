"""Postgres 14 or later, as a plain role. Nothing outlives a transaction, so poolers work."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from typing import Any

import psycopg
import pyarrow as pa
from psycopg.conninfo import conninfo_to_dict

from flame_db.common.redaction import redact, redact_location
from flame_db.engines import postgres_arrow, postgres_publishing
from flame_db.engines.base import Column, Engine, Lock, Migration, Relation, Row, Statement, Table, TableOrQuery
from flame_db.engines.limits import Limits
from flame_db.errors import EngineError, FlameError, InputError

_OLDEST_SERVER = 140000
_DEFAULT_WORK_BYTES = 128 * 2**20
_ANALYSE_ABOVE_ROWS = 5000
_LEAST_ROWS_TO_SORT_IDS = 100_000
_UTC = "SET LOCAL TimeZone = 'UTC';"
_REMEDIES = {
    "42501": "Ask for that privilege, or give --store a database that you can write to.",
    "25006": "This connection is read-only: give --store a database that you can write to.",
    "53100": "Free disk space on the server, or give --store another database.",
    "53400": "Raise temp_file_limit or --memory-limit, or give --store another database.",
    "22P05": "Give --store a database whose encoding is UTF8.",
    "54000": "Name fewer --covariates, or give --store a DuckDB file.",
}


def _settings(limits: Limits) -> dict[str, str]:
    processes = limits.threads or 8
    # Each process may hold a few hash tables of work_mem at once.
    work_bytes = limits.memory_bytes // (2 * processes) if limits.memory_bytes else _DEFAULT_WORK_BYTES
    return {
        "work_mem": f"{min(max(work_bytes // 1024, 64), 2**21 - 1)}kB",
        "max_parallel_workers_per_gather": str(processes - 1),
        # Keys are joined as expressions, for which the planner has no statistics: a hash join is safe.
        "enable_nestloop": "off",
        "enable_mergejoin": "off",
        # For the same reason it takes a few subgroups for thousands, and would sort the rows to sum them.
        "enable_sort": "off",
        # A shared hash table lives in /dev/shm, of which a container has 64 MB by default.
        "enable_parallel_hash": "off",
        "jit": "off",
        "default_statistics_target": "10",
        "extra_float_digits": "3",
        "DateStyle": "ISO",
        "client_min_messages": "error",
    }


def connect(conninfo: str) -> psycopg.Connection[Row]:
    try:
        given = conninfo_to_dict(conninfo)
    except psycopg.Error:
        # libpq's own message may quote a piece of the password.
        raise InputError(
            f"Cannot read the connection string {redact_location(conninfo)}. Write it as "
            "postgresql://user@host:port/database, and put the password in PGPASSWORD or ~/.pgpass."
        ) from None
    if conninfo.count("@") > 1 or "@" in str(given.get("dbname", "")) or _is_odd_port(given.get("port")):
        raise InputError(
            "The connection string is ambiguous. Percent-encode '@', '/' and ':' in the user name and "
            "password (%40, %2F, %3A), or put the password in PGPASSWORD or ~/.pgpass."
        )
    defaults: dict[str, Any] = {"fallback_application_name": "flame_db", "client_encoding": "UTF8"}
    if "connect_timeout" not in given and "PGCONNECT_TIMEOUT" not in os.environ:
        defaults["connect_timeout"] = 15
    try:
        return psycopg.connect(conninfo, autocommit=True, prepare_threshold=None, **defaults)
    except psycopg.Error as error:
        reason = redact(str(error).strip().splitlines()[0])
        raise InputError(
            f"Cannot connect to {redact_location(conninfo)}: {reason}. "
            "Check the host, port, database, user and password, and that the server is running."
        ) from None


def _is_odd_port(port: object) -> bool:
    return not str(port or "").replace(",", "").isdigit() and bool(port)


class _AdvisoryLock(Lock):
    def __init__(self, connection: psycopg.Connection[Row]) -> None:
        self._connection = connection

    def held(self) -> bool:
        try:
            self._connection.execute("SELECT 1")
        except psycopg.Error:
            return False
        return True


class PostgresEngine(Engine):
    name = "Postgres"
    driver_errors = (psycopg.Error,)
    # A bare 0 is cast, so the planner takes it for a real offset and runs nothing above it in parallel.
    fence = "OFFSET '0'"
    once = "MATERIALIZED "

    def __init__(
        self,
        connect: Callable[[], psycopg.Connection[Row]],
        limits: Limits,
        callers_settings: Mapping[str, str] | None = None,
    ) -> None:
        """`callers_settings` are those that the caller's own transactions start with, such as a tenant's schema."""
        super().__init__()
        self._connect, self._zone, self.limits = connect, _UTC, limits
        self._contended_parts: list[str] = []
        self.connection = connect()
        if self.connection.info.server_version < _OLDEST_SERVER:
            is_redshift = "Redshift" in str(self.connection.execute("SELECT version()").fetchone())
            self.close()
            if is_redshift:
                raise InputError(
                    "This server is Redshift, which flame_db can read but not work in. Start its URL with "
                    "redshift+psycopg2://, and give --store a DuckDB file or a Postgres URL to keep the run."
                )
            raise InputError("flame_db needs Postgres 14 or later. Upgrade the server.")
        self._settle_session()
        self._callers_prelude = "".join(
            f"SELECT set_config({self._string(name)}, {self._string(value)}, TRUE);"
            for name, value in (callers_settings or {}).items()
        )
        self._prelude = self._callers_prelude
        self._prelude += "".join(f"SET LOCAL {name} = '{value}';" for name, value in _settings(limits).items())
        # The server then ends a killed run's statement, so that it frees its tables. Not on every platform.
        with suppress(psycopg.Error):
            watch = "SET LOCAL client_connection_check_interval = 1000;"
            self.connection.execute(watch + "SELECT 1")
            self._prelude += watch

    def _settle_session(self) -> None:
        """A pooler shares its sessions among clients, so nothing may be left in one."""
        # A pooler is known by the process id that it makes up.
        (process,) = self.connection.execute("SELECT pg_backend_pid()").fetchall()[0]
        self.has_temporary_tables = process == self.connection.info.backend_pid
        if self.has_temporary_tables:
            # The connection idles while the models are fitted, and no transaction can scope this one setting.
            self.connection.execute("SET idle_session_timeout = 0")

    def _string(self, value: str) -> str:
        if "\0" in value:
            raise InputError(f"Postgres cannot hold the NUL character in {value!r}. Remove it.")
        return "E'" + value.replace("\\", "\\\\").replace("'", "''") + "'"

    def decimal_value(self, column: str) -> str:
        return f"NULLIF(CAST({column} AS NUMERIC), 'NaN')"

    def draw(self, text: str) -> str:
        return f"CAST(CAST('x' || substr(md5({text}), 1, 13) AS BIT(52)) AS BIGINT)"

    def row_hash(self, columns: Sequence[str]) -> str:
        return f"hashint8extended(hash_record_extended(ROW({', '.join(columns)}), 0), 0)"

    def lookup(self, values: Sequence[float], index: str) -> str:
        listed = ",".join(repr(float(value)) for value in values)
        return f"(CAST('{{{listed}}}' AS DOUBLE PRECISION[]))[{index} + 1]"

    @contextmanager
    def _as_the_user(self) -> Iterator[None]:
        self._zone = ""
        try:
            yield
        finally:
            self._zone = _UTC

    def _send(self, text: str) -> psycopg.Cursor[Row]:
        """Statements sent together share a transaction, which scopes the settings."""
        alone = text in ("BEGIN", "COMMIT", "ROLLBACK")
        cursor = self.connection.execute((text if alone else self._prelude + self._zone + text).encode())
        while cursor.nextset():
            pass
        return cursor

    def _execute(self, text: str) -> list[Row]:
        cursor = self._send(text)
        return cursor.fetchall() if cursor.description else []

    def _result_columns(self, text: str) -> list[postgres_arrow.ResultColumn]:
        """Parsed but not run: that refuses a second statement, and needs no right to read every column."""
        wire = self.connection.pgconn
        with self.connection.transaction():  # keeps a pooler on one server connection
            if self._callers_prelude:
                self.connection.execute(self._callers_prelude.encode())
            result = wire.prepare(b"", f"SELECT * FROM (\n{text}\n) AS described".encode())
            if result.status == psycopg.pq.ExecStatus.COMMAND_OK:
                result = wire.describe_prepared(b"")
            if result.status != psycopg.pq.ExecStatus.COMMAND_OK:
                raise psycopg.errors.error_from_result(result)
        return [
            postgres_arrow.ResultColumn((result.fname(at) or b"").decode(), result.ftype(at), result.fmod(at))
            for at in range(result.nfields)
        ]

    def _batches(self, text: str, exact: Collection[str]) -> Iterator[pa.RecordBatch]:
        schema = postgres_arrow.schema_of(self._result_columns(text), exact)
        with self.connection.transaction():
            self._send("SELECT 1")
            command = f"COPY (\n{text}\n) TO STDOUT (FORMAT csv, FORCE_QUOTE *)".encode()
            with self.connection.cursor().copy(command):
                yield from postgres_arrow.read_batches(self.connection.pgconn, schema)

    def _describe(self, text: str) -> list[Column]:
        columns = self._result_columns(text)
        statement = self.sql("engines/postgres/types", oids=sorted({c.type_code for c in columns} | {0}))
        types = {oid: (name, category) for oid, name, category in self._execute(statement.text)}
        return [postgres_arrow.column_of(column.name, *types[column.type_code]) for column in columns]

    def _explain(self, error: Exception) -> str:
        assert isinstance(error, psycopg.Error)
        message = (error.diag.message_primary or str(error).strip().splitlines()[0]).rstrip(".")
        if self.connection.broken:
            return f"{message}. The connection was lost; run again."
        return f"{message}. {_REMEDIES.get(error.sqlstate or '', error.diag.message_hint or '')}".strip()

    def _scratch_name(self, name: str) -> str:
        return self.quote(self.scratch_schema or "pg_temp", name)

    def _create_clause(self, name: str) -> str:
        if name not in self._scratch:
            return f"CREATE TABLE {name}"
        if not self.scratch_schema:
            return f"CREATE TEMP TABLE {name}"
        # Unlogged, not temporary: temporary tables are never scanned in parallel and break behind poolers.
        return f"CREATE UNLOGGED TABLE {name} WITH (autovacuum_enabled = false)"

    def _create(self, name: str, query: str) -> int:
        hurry = "SET LOCAL synchronous_commit = off;" if name in self._scratch else ""
        with self._making(name):
            rows = self._send(f"{hurry}{self._create_clause(name)} AS\n{query}").rowcount
        return self._analysed(name, rows)

    @cached_property
    def _default_grantees(self) -> list[str]:
        return [role for (role,) in self._execute(self.sql("engines/postgres/default_grantees").text)]

    def leave_to_owner(self, relation: str) -> None:
        if self._default_grantees:
            self._send(self.sql("engines/postgres/revoke", relation=relation, grantees=self._default_grantees).text)

    @contextmanager
    def _making(self, relation: str) -> Iterator[None]:
        """A new table or view that is private can be read by no other role, even for a moment."""
        if not (self._default_grantees and (self.is_private or relation in self._scratch)):
            yield
            return
        with self.connection.transaction():
            yield
            self.leave_to_owner(relation)

    def _analysed(self, name: str, rows: int) -> int:
        if rows > _ANALYSE_ABOVE_ROWS:
            self._send(f"ANALYZE {name}")
        return rows

    def _upload(self, name: str, batches: Iterator[pa.RecordBatch]) -> int:
        first = next(batches)
        columns = (
            f"CAST(NULL AS {postgres_arrow.type_for(field.type)}) AS {self.quote(field.name)}" for field in first.schema
        )
        cursor = self.connection.cursor()
        # COPY cannot be sent with the settings, such as the role, so it shares the transaction that has them.
        with self.connection.transaction(), self._making(name):
            self._send(f"{self._create_clause(name)} AS SELECT {', '.join(columns)} LIMIT 0")
            with cursor.copy(f"COPY {name} FROM STDIN (FORMAT csv)".encode()) as copy:
                copy.write(postgres_arrow.as_csv(first))
                for batch in batches:
                    copy.write(postgres_arrow.as_csv(batch))
        return self._analysed(name, cursor.rowcount)

    def is_surely_unique(self, rows: Table, column: str) -> bool:
        """Postgres sorts bare integers several times faster than it groups them."""
        if rows.rows < _LEAST_ROWS_TO_SORT_IDS:
            return False
        (distinct,) = self.row(self.sql("engines/measure", table=rows, measures=[f"count(DISTINCT {column})"]))
        return bool(distinct == rows.rows)

    def relations(self, wanted: str = "") -> list[Relation]:
        return [
            Relation(schema, name, is_view, visible, self.quote(schema, name))
            for schema, name, is_view, visible in self.rows(self.sql("engines/postgres/relations"))
        ]

    def has_schema(self, schema: str) -> bool:
        return bool(self.rows(self.sql("engines/postgres/has_schema", schema=schema)))

    def replace_views(self, schema: str, name: str, run: str, selects: Mapping[str, Statement | None]) -> None:
        self.run(self.sql("engines/postgres/give_way"))
        options = dict[str, str | None](self.rows(self.sql("engines/postgres/view_options", schema=schema)))
        for part in dict.fromkeys([*self._contended_parts, *selects]):
            view, select = f"{name}_{part}", selects[part]
            try:
                if select and view in options:
                    self._replace_view(self.qualified(schema, view), select, options[view])
                elif select:
                    self.create_view(schema, view, select)
                elif view in options:
                    postgres_publishing.drop_view(self, self.qualified(schema, view))
            except EngineError:
                # A reader may hold this view while it waits for an earlier one, so the next try takes this first.
                self._contended_parts.insert(0, part)
                raise

    def create_view(self, schema: str, name: str, select: Statement) -> None:
        with self._making(self.qualified(schema, name)):
            super().create_view(schema, name, select)

    def replace_table(self, schema: str, name: str, rows: Table) -> None:
        postgres_publishing.replace_table(self, schema, name, rows)

    def _replace_view(self, view: str, select: Statement, options: str | None) -> None:
        replacing = self.sql("engines/replace_view", view=view, select=select, options=options)
        if not self._replaced_in_place(replacing):
            with postgres_publishing.made_anew(self, view):
                self.run(self.sql("engines/drop_view", view=view))
                self.run(replacing)

    def _replaced_in_place(self, replace: Statement) -> bool:
        """False if the view's columns changed, so that it must be made anew."""
        with self._running(replace), suppress(psycopg.errors.InvalidTableDefinition), self.connection.transaction():
            self._send(replace.text)
            return True
        return False

    def _failure(self, message: str, error: Exception) -> FlameError:
        if isinstance(error, psycopg.errors.InsufficientPrivilege | psycopg.errors.ReadOnlySqlTransaction):
            return InputError(message)
        if isinstance(error, psycopg.errors.NumericValueOutOfRange) and "underflow" in message:
            return InputError(
                f"{message} Postgres cannot multiply numbers that are very near 0, such as 1e-200. Round them with "
                "--query, or give a DuckDB file as --store."
            )
        return EngineError(
            message, isinstance(error, psycopg.errors.LockNotAvailable | psycopg.errors.DeadlockDetected)
        )

    def plain_types(self, table: Table) -> dict[str, str]:
        return dict(self.rows(self.sql("engines/postgres/plain_types", table=table)))

    def migrate_records(self, schema: str, tables: Sequence[str], migration: Migration) -> None:
        """A new table gets the grants of the second, the runs', so that their readers and writers lose nothing."""
        earlier = {relation.name for relation in self.relations_in(schema)}
        for statement in migration(self.schema_sql(schema)):
            self.run(statement)
            if statement.text.startswith("CREATE TABLE"):
                self.allow_changes(schema, tables)
        if tables[1] not in earlier:
            return
        for table in set(tables) - earlier:
            names = {"table": self.qualified(schema, table), "other": self.qualified(schema, tables[1])}
            for (grant,) in self.rows(self.sql("engines/postgres/like_grants", **names)):
                self.run(Statement("engines/postgres/like_grants", grant))

    def allow_changes(self, schema: str, tables: Sequence[str]) -> None:
        names = [self.literal(self.qualified(schema, table)) for table in tables]
        for (statement,) in self.rows(self.sql("engines/postgres/without_identity", tables=names)):
            self.run(Statement("engines/postgres/without_identity", statement))

    def has_row_security(self, rows: TableOrQuery) -> bool:
        """Parsing a query locks each table that it reads, until the transaction ends."""
        statement = self.sql("engines/postgres/row_security")
        with self._running(statement), self.connection.transaction():
            self._result_columns(self.sql("sources/everything", source=rows).text)
            return bool(self._execute(statement.text)[0][0])

    def is_restricted(self, views: Sequence[str]) -> bool:
        if not (views and self._default_grantees):
            return False
        return bool(self.row(self.sql("engines/postgres/lacks_default_grant", views=views))[0])

    def primary_key(self, relation: Relation) -> tuple[str, ...]:
        return tuple(name for (name,) in self.rows(self.sql("engines/postgres/primary_key", table=relation)))

    def check_select(self, query: str) -> None:
        try:
            self._result_columns(query)
        except psycopg.Error as error:
            raise InputError(f"--query must be one valid SELECT statement: {self._explain(error)}") from None

    @contextmanager
    def lock(self, schema: str, key: str, wait: bool = False) -> Iterator[Lock | None]:
        """An advisory lock, in a transaction that a second connection keeps open."""
        number = int.from_bytes(
            hashlib.sha256(f"flame_db {[schema.casefold(), key]}".encode()).digest()[:8], signed=True
        )
        statement = self.sql("engines/postgres/lock", number=number, wait=wait)
        with closing(self._connect()) as connection:
            with self._running(statement):
                connection.execute("BEGIN ISOLATION LEVEL READ COMMITTED")
                connection.execute(self.sql("engines/postgres/stay_idle").text.encode())
                taken = connection.execute(statement.text.encode()).fetchall()[0][0] is not False
            try:
                yield _AdvisoryLock(connection) if taken else None
            finally:
                # Closing alone frees the lock a moment later, which the next run might not wait for.
                with suppress(psycopg.Error):
                    connection.execute("ROLLBACK")

    def _interrupt(self) -> None:
        with suppress(psycopg.Error):
            self.connection.cancel_safe(timeout=5)

    def recover(self) -> None:
        super().recover()
        if self.connection.info.transaction_status != psycopg.pq.TransactionStatus.IDLE:
            self.connection.close()
            with suppress(InputError):
                self.connection = self._connect()

    def close(self) -> None:
        self.connection.close()
