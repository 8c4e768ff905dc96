"""Puts the loaded tables in the place of the published ones, all at once as far as the database allows.

Where a transaction can do it and a table's columns are as they were, its rows are replaced, so that users' views,
grants and indexes on it stay. Otherwise the new table takes its name.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress

import sqlalchemy as sa
from alembic.ddl.base import RenameTable

from flame_db.engines.templates import render
from flame_db.store.outbound.destination import Destination
from flame_db.store.outbound.ledger import Entry, Ledger

# A swap that waits for one reader holds up all the others, so it soon gives way, and is tried again.
_BEFORE_A_SWAP = {
    "postgresql": "SET LOCAL lock_timeout = '1s'",
    "mysql": "SET SESSION lock_wait_timeout = 1",
    # Or SQLite refuses to rename a table while a user's view lacks the one that was dropped.
    "sqlite": "PRAGMA legacy_alter_table = ON",
}


def swap(
    destination: Destination,
    ledger: Ledger,
    loaded: Sequence[Entry],
    owned: Mapping[str, Sequence[Entry]],
    earlier: Sequence[Entry],
) -> None:
    """`owned` has, by part, the entries that may have made the table which is published now."""
    abilities, parts = destination.abilities, {entry.part for entry in loaded}
    refilled = [entry for entry in loaded if abilities.transacts_rows and _has_same_columns(entry, owned)]
    renamed = [entry for entry in loaded if entry not in refilled]
    # A part that only an earlier run had goes, as its view does in the store.
    outgoing = [entry for entry in renamed if entry.part in owned]
    outgoing += [makers[0] for part, makers in owned.items() if part not in parts]
    with destination.transaction() as connection:
        if setting := _BEFORE_A_SWAP.get(destination.kind):
            connection.exec_driver_sql(setting)
        if refilled:
            ledger.lock()
        for entry in refilled:
            destination.run(sa.table(entry.table).delete())
            append(destination, entry)
        if abilities.transacts_tables:
            _drop_and_rename(destination, outgoing, renamed)
        else:
            _rename_aside(destination, outgoing, renamed)
        ledger.forget(earlier)


def _has_same_columns(entry: Entry, owned: Mapping[str, Sequence[Entry]]) -> bool:
    shapes = {(maker.column_names, maker.column_types) for maker in owned.get(entry.part, ())}
    return shapes == {(entry.column_names, entry.column_types)}


def append(destination: Destination, entry: Entry) -> None:
    """The loaded rows, into the published table."""
    table, loading = destination.quote(entry.table), destination.quote(entry.loading_table)
    with destination.transaction() as connection:
        connection.exec_driver_sql(render("store/outbound/append", table=table, loading=loading))


def _drop_and_rename(destination: Destination, outgoing: Sequence[Entry], incoming: Sequence[Entry]) -> None:
    connection, staying, grants = destination.connection, {entry.table for entry in incoming}, list[str]()
    for entry in outgoing:
        if destination.kind == "postgresql" and entry.table in staying:
            grants += connection.scalars(sa.text(render("store/outbound/postgres_grants")), {"name": entry.table})
        destination.drop(entry.table)
    for entry in incoming:
        rename(destination, entry.loading_table, entry.table)
    for grant in grants:
        connection.exec_driver_sql(grant, execution_options={"no_parameters": True})


def _rename_aside(destination: Destination, outgoing: Sequence[Entry], incoming: Sequence[Entry]) -> None:
    renames = [(entry.table, entry.replaced_table) for entry in outgoing]
    renames += [(entry.loading_table, entry.table) for entry in incoming]
    if destination.abilities.renames_together:
        quoted = [tuple(map(destination.quote, pair)) for pair in renames]
        destination.connection.exec_driver_sql(render("store/outbound/rename_together", renames=quoted))
        return
    done: list[tuple[str, str]] = []
    try:
        for before, after in renames:
            rename(destination, before, after)
            done.append((before, after))
    except BaseException:
        with suppress(*destination.errors):
            for before, after in reversed(done):
                rename(destination, after, before)
        raise


def rename(destination: Destination, before: str, after: str) -> None:
    destination.run(RenameTable(before, after))
