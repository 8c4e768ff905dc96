"""Stored runs: list, open, clean and migrate them. None of this reads the source."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, cast

from flame_db.common.notes import Notes
from flame_db.engines.databases import Database, given_or_default, store_database
from flame_db.errors import InputError
from flame_db.options.topic import argument
from flame_db.record.answers import Cleanup, ListedRun
from flame_db.results.assessment import Assessment
from flame_db.results.estimates import Estimates
from flame_db.results.result import Result
from flame_db.store import cleanup
from flame_db.store import migrate as migrations
from flame_db.store.catalogue import FINISHED, Catalogue
from flame_db.store.stored_run import StoredRun


def _database(store: Any) -> Database:
    database = store_database(given_or_default(store))
    if database.file and not database.file.exists():
        raise InputError(f"There is no DuckDB file {database.file}. Check the path.")
    return database


@contextmanager
def _catalogue(database: Database, schema: str, read_only: bool = True) -> Iterator[Catalogue]:
    schema = argument("schema", schema, str)
    with database.connected(read_only=read_only) as engine:
        catalogue = Catalogue.existing(engine, schema)
        if not read_only:
            with catalogue.lock():
                migrations.upgrade(engine, schema)
        yield catalogue


def list_runs(store: Any = None, name: str | None = None, *, schema: str = "flame") -> list[ListedRun]:
    """The catalogue's entries, newest first, each with the failed checks that were `accepted`."""
    name = argument("name", name, str | None)
    with _catalogue(_database(store), schema) as catalogue:
        accepted = catalogue.accepted_checks()
        return [
            cast(ListedRun, asdict(entry) | {"accepted": accepted.get(entry.run, [])})
            for entry in catalogue.entries(name)
        ]


def open_run(store: Any = None, name: str | None = None, *, run: str | None = None, schema: str = "flame") -> Any:
    """The Result, Estimates or Assessment of a name's published run or of any finished run by its id.

    With one name in the store, neither is needed.
    """
    database, name, run = _database(store), argument("name", name, str | None), argument("run", run, str | None)
    with _catalogue(database, schema) as catalogue:
        entry = catalogue.find(run or name)
        if entry.status not in FINISHED:
            raise InputError(f"Run {entry.run} has no result: it is {entry.status}. {entry.error or ''}".strip())
        if run and name and entry.name != name:
            raise InputError(f"Run {run} is of the name {entry.name!r}, not {name!r}. Give only one of them.")
        record, manifest = catalogue.result_of(entry.run)
    kind = Assessment if record.assessment else Estimates if record.match else Result
    problem = None if record.is_withheld else entry.error
    return kind(
        database, StoredRun(schema, entry.run, manifest), record.with_published(entry.published), problem=problem
    )


def open_match(store: Any = None, name: str | None = None, **which: Any) -> Result:
    opened = open_run(store, name, **which)
    if isinstance(opened, Estimates):
        name = opened.summary()["match"]["name"]
        raise InputError(
            f"Run {opened.run} holds later estimates, and has no groups of its own. Name their match, {name!r}."
        )
    if not isinstance(opened, Result):
        raise InputError(f"Run {opened.run} is an assessment, which has pairs and no groups. Name a run of `match`.")
    return opened


def clean(store: Any = None, name: str | None = None, *, keep: int | None = None, schema: str = "flame") -> Cleanup:
    """Drop what dead runs left, and with `keep` all but each name's newest runs. A published run always stays."""
    name, keep = argument("name", name, str | None), argument("keep", keep, int | None)
    if keep is not None and keep < 1:
        raise InputError("--keep must be at least 1.")
    removed: list[str] = []
    dropped, busy, notes = 0, [], Notes()
    with _catalogue(_database(store), schema, read_only=False) as catalogue:
        names = sorted({entry.name for entry in catalogue.entries()})
        if name is not None and name not in names:
            catalogue.find(name)
        for each in names if name is None else [name]:
            with catalogue.lock_name(each) as lock:
                if lock is None:
                    busy.append(each)
                    continue
                dropped += cleanup.clear_dead_runs(catalogue, each)
                removed += cleanup.remove_old_runs(catalogue, each, keep, notes) if keep else []
    return {"removed_runs": removed, "dropped_tables": dropped, "busy": busy, "notices": notes.notices}


def migrate(store: Any = None, *, schema: str = "flame") -> dict[str, str | None]:
    """Make the catalogue, or bring it to this version's format. A run does this by itself."""
    schema = argument("schema", schema, str)
    with store_database(given_or_default(store)).connected() as engine, Catalogue(engine, schema).lock():
        return {"from": migrations.upgrade(engine, schema), "to": migrations.revisions()[-1]}
