"""Runs statements in Spark: the part of the engine that its records and leases are built on."""

from __future__ import annotations

import re
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import pyarrow as pa

from flame_db.engines.base import Column, Engine, Row, Statement
from flame_db.engines.spark import arrow, sizing, tables
from flame_db.engines.spark.connection import DRIVER_ERRORS, Link, first_words
from flame_db.engines.spark.dialect import SparkDialect
from flame_db.errors import EngineError, FlameError, InputError

# Starts the name of each copy of a table of records.
COPY_PREFIX = "flame_db_copy_"
_NO_RIGHTS = re.compile(r"permission denied|AccessControlException|AccessDenied|INSUFFICIENT_PERMISSIONS", re.I)


class SparkRunner(SparkDialect, Engine):
    name = "Spark"
    driver_errors = DRIVER_ERRORS
    has_transactions = False
    has_temporary_tables = False
    distributed = True
    statement_cost = 25

    def __init__(self, link: Link) -> None:
        super().__init__()
        self._link, self._session = link, link.session
        self.frame = link.frame_view
        self._sizing = sizing.Sizing(link.session)

    def _frame(self, text: str) -> Any:
        self._sizing.fit(text)
        return self._session.sql(text)

    def _execute(self, text: str, tries: int = 3) -> list[Row]:
        try:
            is_command = re.match(r"(--.*\n)*(SHOW|CREATE|ALTER|DROP) ", text)
            return [tuple(row) for row in (self._session.sql if is_command else self._frame)(text).collect()]
        except DRIVER_ERRORS as error:
            # Other runs changed the records twice while this query waited for its turn.
            if tries > 1 and COPY_PREFIX in str(error) and re.search("FILE_NOT_EXIST|NOT_FOUND", str(error)):
                return self._execute(text, tries - 1)
            raise

    def aside(self, step: str, **names: Any) -> list[Row]:
        """Run a statement from any thread, unlogged, and even once the run is cancelled."""
        try:
            return self._execute(self.sql(step, **names).text)
        except DRIVER_ERRORS as error:
            raise self._failure(f"Spark failed at step {step}: {self._explain(error)}", error) from None

    def arrow(self, statement: Statement, exact: Collection[str] = ()) -> pa.Table:
        with self._running(statement):
            return self._frame(statement.text).toArrow()

    def _batches(self, text: str, exact: Collection[str]) -> Iterator[pa.RecordBatch]:
        return arrow.batches_of(self._frame(text), self._sizing.rows_read_by(text))

    def _describe(self, text: str) -> list[Column]:
        return [arrow.column_of(field) for field in self._session.sql(text).schema]

    def _explain(self, error: Exception) -> str:
        message = first_words(error)
        if _NO_RIGHTS.search(str(error)):
            return f"{message}. Ask for that right, or give --store a database that you can write to."
        if "No space left" in str(error):
            return f"{message}. Free space on the executors and under the store's schema."
        return f"{message}."

    def _failure(self, message: str, error: Exception) -> FlameError:
        return InputError(message) if _NO_RIGHTS.search(str(error)) else EngineError(message)

    def put_view(self, step: str, schema: str, name: str, select: Statement, evolves: bool = False) -> None:
        """ALTER is one step and keeps grants; CREATE OR REPLACE drops the view first."""
        names = {"view": self.qualified(schema, name), "select": select, "evolves": evolves}
        statement = self.sql("engines/spark/put_view", exists=self._exists(schema, name), **names)
        self.run(Statement(step, statement.text))

    def names_in(self, schema: str) -> list[str]:
        return tables.names_in(self, self.schema_sql(schema), "TABLES")

    def _exists(self, schema: str, name: str) -> bool:
        return name.lower() in self.names_in(schema)

    def _interrupt(self) -> None:
        """From another thread, since this one may be inside a call to Spark; and again, for a statement's next job."""

        def interrupt() -> None:
            while self.busy and self.cancelled:
                with suppress(*DRIVER_ERRORS):
                    self._session.interruptAll()
                time.sleep(0.2)

        threading.Thread(target=interrupt, daemon=True).start()

    def close(self) -> None:
        self._link.close()
