"""Opens the source and the store that a run's options name."""

from __future__ import annotations

import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from flame_db.engines.base import Engine, Limits
from flame_db.engines.databases import Database, TemporaryDuckDB, find_database, store_database
from flame_db.engines.duckdb import DuckDBEngine
from flame_db.errors import InputError, listing
from flame_db.notes import Notes
from flame_db.redaction import redact_location
from flame_db.sources.files import file_input, is_data_file
from flame_db.sources.frames import frame_input, is_frame
from flame_db.sources.inputs import Input, SqlInput
from flame_db.spec import SourceSpec, StudySpec

URL_VARIABLE = "FLAME_DB_URL"


def given_or_default(location: Any) -> Any:
    if location is None:
        location = os.environ.get(URL_VARIABLE) or None
    if location is None:
        raise InputError(f"Give a connection string or a file, or set {URL_VARIABLE}.")
    return location


class Workspace:
    """The connections of one run. `engine` is the store's; the source may have another."""

    def __init__(self, stack: ExitStack, source: Any, spec: SourceSpec, notes: Notes, writes: bool) -> None:
        self._stack, self._source, self._spec, self._notes = stack, source, spec, notes
        self._limits, self._ids, store = Limits(), tuple[str, ...](), None
        if isinstance(spec, StudySpec):
            self._limits, self._ids, store = Limits(spec.memory_limit, spec.threads), spec.id, spec.store
        self._early_log, self._logs = io.StringIO(), isinstance(spec, StudySpec) and spec.sql_log is not None
        self.engines: list[Engine] = []
        self._source_database = find_database(source)
        if (file := self._source_database and self._source_database.file) and not file.exists():
            raise InputError(f"There is no DuckDB file {file}. Check the path.")
        self.store = self._choose_store(store)
        if (file := self.store.file) and not file.exists():
            stack.push(lambda kind, error, _: _remove_if_refused(file, error))
        self.engine = self._connect(self.store, read_only=not writes and self.store.lasting)
        self._source_engine = self.engine
        if self._source_database not in (None, self.store):
            assert self._source_database
            self._source_engine = self._connect(self._source_database, read_only=True)

    @property
    def source_label(self) -> str:
        if self._source_database:
            return self._source_database.label
        if isinstance(self._source, str | os.PathLike):
            return redact_location(str(self._source))
        return f"<{type(self._source).__name__}>"

    @property
    def database_files(self) -> list[Path]:
        return [file for database in (self._source_database, self.store) if database and (file := database.file)]

    @contextmanager
    def logging_to(self, path: Path) -> Iterator[None]:
        """The path is checked against the inputs first, so the statements so far have waited in memory."""
        with path.open("w", encoding="utf-8") as log:
            log.write(self._early_log.getvalue())
            for engine in self.engines:
                engine.log = log
            try:
                yield
            finally:
                for engine in self.engines:
                    engine.log = None

    def _choose_store(self, store: Any) -> Database:
        if store is not None:
            return store_database(store)
        return self._source_database or TemporaryDuckDB(self._limits)

    def _connect(self, database: Database, read_only: bool) -> Engine:
        engine = self._stack.enter_context(database.connected(self._limits, read_only))
        engine.log = self._early_log if self._logs else None
        self.engines.append(engine)
        return engine

    def _duckdb(self) -> DuckDBEngine:
        """Files and frames are read by DuckDB, wherever they are matched."""
        for engine in self.engines:
            if isinstance(engine, DuckDBEngine):
                return engine
        self._connect(TemporaryDuckDB(self._limits), read_only=False)
        return self._duckdb()

    def source(self) -> Input:
        spec = self._spec
        if self._source_database is None:
            return self._outside_input(self._source, spec)
        if spec.query is not None:
            return SqlInput.of(self._source_engine, "", None, spec.query)
        if spec.table is None:
            names = [r.name if r.visible else f"{r.schema}.{r.name}" for r in self._source_engine.relations()]
            raise InputError(f"Give --table or --query. The database has: {listing(names) or 'no tables'}.")
        return SqlInput.of_table(self._source_engine, spec.table)

    def other_input(self, location: Any) -> Input:
        """A file or frame, or else a table beside the source."""
        if isinstance(location, str) and self._source_database and not is_data_file(location):
            return SqlInput.of_table(self._source_engine, location)
        return self._outside_input(location, self._spec.model_copy(update={"table": None, "query": None}))

    def _outside_input(self, location: Any, spec: SourceSpec) -> Input:
        if spec.table is not None:
            raise InputError("--table does not apply to a file or frame. Remove it, or use --name or --query.")
        if isinstance(location, str | os.PathLike):
            return file_input(self._duckdb(), str(os.fspath(location)), spec, self._notes)
        if is_frame(location):
            return frame_input(self._duckdb(), location, spec.query, self._ids)
        raise InputError(
            f"A {type(location).__name__} cannot be a source. Give a connection string, a path, a pandas, "
            "Polars or Arrow table, a DuckDB connection or a SQLAlchemy engine."
        )


def _remove_if_refused(new_store: Path, error: BaseException | None) -> None:
    if isinstance(error, InputError):
        new_store.unlink(missing_ok=True)


@contextmanager
def open_workspace(source: Any, spec: SourceSpec, notes: Notes, writes: bool = True) -> Iterator[Workspace]:
    with ExitStack() as stack:
        yield Workspace(stack, given_or_default(source), spec, notes, writes)
