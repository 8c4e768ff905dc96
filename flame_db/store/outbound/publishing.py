"""Loads a run's tables under other names, swaps them in, and clears what is left of earlier attempts."""

from __future__ import annotations

import os
import re
import secrets
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from flame_db.common.notes import Notes
from flame_db.common.redaction import reason_of
from flame_db.engines.base import Engine
from flame_db.errors import InputError, StoreError
from flame_db.record.run import Record
from flame_db.store.catalogue import started_at
from flame_db.store.manifest import CHECKS_PART, DECISION_PARTS
from flame_db.store.outbound.column_types import sql_type, storable
from flame_db.store.outbound.destination import Destination, connected, sqlite_file
from flame_db.store.outbound.ledger import Entry, Ledger, fingerprint
from flame_db.store.outbound.loading import Loader
from flame_db.store.outbound.swapping import append, rename, swap
from flame_db.store.publish import CHECKS_COLUMNS
from flame_db.store.stored_run import StoredRun
from flame_db.store.summary_tables import stored_checks_table

_PATIENCE_SECONDS = 300
_LONGEST_PAUSE = 2.0
_HELD_BY_A_READER = re.compile(r"(?i)lock (wait )?timeout|deadlock|database is locked")


def check_destination(location: Any, name: str, parts: Sequence[str]) -> None:
    """Refuse before the work, not after it."""
    if (file := sqlite_file(location)) and not file.exists():
        if not (file.parent.is_dir() and os.access(file.parent, os.W_OK)):
            raise InputError(f"--publish-to {file} cannot be written. Give a file in a folder that is writable.")
        return
    with connected(location) as destination:
        trial = sa.Table(f"flame_db_new_{_new_attempt()}_trial", sa.MetaData(), sa.Column("tried", sa.Integer()))
        try:
            Ledger(destination, name).owned_tables(parts)
            destination.run(sa.schema.CreateTable(trial))
            destination.drop(trial.name)
        except destination.errors as error:
            # A reader that holds the database may have let go by the time that there is a result.
            if not _HELD_BY_A_READER.search(reason_of(error)):
                raise InputError(
                    f"Cannot make a table in {destination.label}: {reason_of(error)}. Check that the URL names a "
                    "database or schema in which this user may create and drop tables."
                ) from None


def publish_to(location: Any, engine: Engine, stored: StoredRun, record: Record, notes: Notes) -> None:
    """`engine` is the store's."""
    with _attempt(location, engine, record, notes) as attempt:
        parts = attempt.prepare([*stored.manifest.parts, CHECKS_PART])
        for part in parts:
            batches = _checks(record) if part == CHECKS_PART else stored.published_batches(engine, part)
            with closing(batches):
                attempt.load(part, batches)
        attempt.swap()
        tables = ", ".join(f"{record.name}_{part}" for part in parts)
        notes.notice(f"Published to {attempt.label} as {tables}.")


def add_withheld_checks(location: Any, engine: Engine, record: Record, notes: Notes) -> None:
    """The destination's result stays, and its checks gain those of the run that did not replace it."""
    with _attempt(location, engine, record, notes) as attempt:
        if attempt.prepare([CHECKS_PART]):
            attempt.load(CHECKS_PART, _checks(record))
            attempt.append()


def _checks(record: Record) -> Generator[pa.RecordBatch, None, None]:
    """With the columns of the store's view."""
    table = stored_checks_table(record)
    of_the_run = {
        "run": record.run,
        "started_at": started_at(record.run),
        "published": not record.is_withheld,
        "verdict": record.verdict,
    }
    for name, value in of_the_run.items():
        table = table.append_column(name, pa.repeat(value, len(table)))
    yield from table.select(CHECKS_COLUMNS).to_batches()


@contextmanager
def _attempt(location: Any, engine: Engine, record: Record, notes: Notes) -> Iterator[_Attempt]:
    with connected(location) as destination:
        attempt = _Attempt(destination, record.name, record.run, engine.check_cancelled, notes)
        try:
            yield attempt
        except destination.errors as error:
            if record.is_withheld:
                raise StoreError(
                    f"{destination.label} does not show that run {record.run} was withheld: {reason_of(error)}."
                ) from None
            raise StoreError(
                f"Run {record.run} was not published to {destination.label}, where the earlier result stays: "
                f"{reason_of(error)}. Mend that, and use `flame-db publish` if the run has a store, or else run again."
            ) from None
        finally:
            attempt.tidy()


def _new_attempt() -> str:
    return secrets.token_hex(4)


class _Attempt:
    def __init__(
        self, destination: Destination, name: str, run: str, check_cancelled: Callable[[], None], notes: Notes
    ) -> None:
        self._destination, self._ledger, self._loader = (
            destination,
            Ledger(destination, name),
            Loader(destination, notes),
        )
        self._name, self._run, self._attempt, self._check_cancelled = name, run, _new_attempt(), check_cancelled
        self._notes, self.label = notes, destination.label
        self._loaded: list[Entry] = []
        self._earlier: list[Entry] = []
        self._owned: dict[str, list[Entry]] = {}
        self._is_swapped = False

    def prepare(self, parts: Sequence[str]) -> list[str]:
        """Returns those to publish. One that a run can do without gives way to somebody else's table of its name."""
        self._patiently(lambda: self._clear(self._ledger.entries()))
        self._earlier = self._ledger.entries()
        self._owned = self._ledger.owned_tables([part for part in parts if part not in (*DECISION_PARTS, CHECKS_PART)])
        taken = [
            part for part in parts if part not in self._owned and self._destination.has_table(f"{self._name}_{part}")
        ]
        for part in taken:
            self._notes.notice(
                f"{self._name}_{part} is not published to {self._destination.label}, where that name is taken."
            )
        return [part for part in parts if part not in taken]

    def load(self, part: str, batches: Iterator[pa.RecordBatch]) -> None:
        destination = self._destination
        batches = (storable(batch, destination) for batch in batches)
        first = next(batches)
        types = [sql_type(field.type, destination) for field in first.schema]
        entry = Entry(self._name, part, self._run, self._attempt, "", fingerprint(map(repr, types)))
        # A user's column may have a name that no parameter can.
        columns = [sa.Column(name, types[at], key=f"c{at}") for at, name in enumerate(first.schema.names)]
        table = sa.Table(entry.loading_table, sa.MetaData(), *columns)
        self._patiently(lambda: self._ledger.record(entry))
        self._loaded.append(entry)
        destination.run(sa.schema.CreateTable(table))
        self._loaded[-1] = replace(entry, column_names=fingerprint(destination.column_names(table.name)))
        self._ledger.note_column_names(self._loaded[-1])
        self._loader.load(table, chain([first], batches), entry.table)

    def swap(self) -> None:
        self._patiently(lambda: swap(self._destination, self._ledger, self._loaded, self._owned, self._earlier))
        self._is_swapped = True

    def append(self) -> None:
        """Adds the one loaded table's rows to the published one's, and leaves the other tables as they are."""
        (entry,) = self._loaded
        if entry.part in self._owned:
            self._patiently(lambda: append(self._destination, entry))
            return
        self._owned, self._earlier = {}, [earlier for earlier in self._earlier if earlier.part == entry.part]
        self.swap()

    def _patiently(self, change: Callable[[], None]) -> None:
        """Readers come first."""
        deadline, pause = time.monotonic() + _PATIENCE_SECONDS, 0.05
        while True:
            try:
                return change()
            except self._destination.errors as error:
                if not _HELD_BY_A_READER.search(reason_of(error)) or time.monotonic() > deadline:
                    raise
            self._check_cancelled()
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def tidy(self) -> None:
        """Best effort: what this leaves, the next attempt clears."""
        destination = self._destination
        with suppress(*destination.errors):
            if not self._is_swapped:
                self._clear(self._loaded)
                return
            for entry in (*self._loaded, *self._earlier):
                for table in filter(destination.has_table, (entry.loading_table, entry.replaced_table)):
                    destination.drop(table)

    def _clear(self, entries: Sequence[Entry]) -> None:
        """What unfinished attempts left. One that still runs then fails, and changes no published table."""
        destination = self._destination
        unfinished = [entry for entry in entries if destination.has_table(entry.loading_table)]
        for entry in entries:
            if destination.has_table(entry.replaced_table):
                if destination.has_table(entry.table):
                    destination.drop(entry.replaced_table)
                else:
                    rename(destination, entry.replaced_table, entry.table)
        for entry in unfinished:
            destination.drop(entry.loading_table)
        # An attempt that is alone on record may have refilled its table just before it was killed.
        vouched_for = {entry.part for entry in self._ledger.entries() if entry not in unfinished}
        self._ledger.forget([entry for entry in unfinished if entry.part in vouched_for])
