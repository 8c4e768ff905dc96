"""Moves a name's views to a new run, all at once."""

from __future__ import annotations

import time
from collections.abc import Collection, Iterable, Mapping, Sequence

from flame_db.engines.base import Relation, Statement
from flame_db.errors import EngineError, InputError, StoreError
from flame_db.record.run import ESTIMATE
from flame_db.store import migrate
from flame_db.store.catalogue import Catalogue, RunEntry
from flame_db.store.manifest import CHECKS_PART
from flame_db.store.stored_run import StoredRun

_PATIENCE_SECONDS = 300
CHECKS_COLUMNS = ["run", "started_at", "published", "verdict", "check", "status", "figure", "limit", "message"]


def published_parts(catalogue: Catalogue, name: str, entries: Sequence[RunEntry]) -> set[str]:
    shown = catalogue.engine.run_in_views(catalogue.schema, name)
    runs = [entry.run for entry in entries if entry.name == name and (entry.published or entry.run == shown)]
    return {part for run in runs for part in catalogue.result_of(run)[1].parts}


def check_name_is_free(entries: Sequence[RunEntry], name: str, method: str) -> None:
    """Later estimates keep a history under their name, which no other kind of run may replace or be replaced by."""
    for entry in entries:
        if entry.published and entry.name.casefold() == name.casefold() and ESTIMATE in {method} ^ {entry.method}:
            if method == ESTIMATE:
                raise InputError(
                    f"Later estimates are published as {name!r}, but a run has that name. Match under another --name."
                )
            raise InputError(f"The name {name!r} holds the later estimates of a match. Choose another --name.")


def free_parts(relations: Sequence[Relation], name: str, own: Collection[str], parts: Iterable[str]) -> list[str]:
    """Those whose views would replace nothing but the name's `own`."""
    taken = {relation.name.casefold() for relation in relations} - {f"{name}_{part}".casefold() for part in own}
    return [part for part in parts if f"{name}_{part}".casefold() not in taken]


def check_views_are_ours(relations: Sequence[Relation], name: str, own: Collection[str], parts: Iterable[str]) -> None:
    ours = {f"{name}_{part}".casefold() for part in own}
    wanted = ours | {f"{name}_{part}".casefold() for part in parts}
    for relation in relations:
        if (found := relation.name.casefold()) in wanted and not (found in ours and relation.is_view):
            raise InputError(
                f"{relation.schema}.{relation.name} exists and is not a view of the name {name!r}, so "
                "publishing would replace it. Choose another --name or --schema."
            )


def show_checks(catalogue: Catalogue, relations: Sequence[Relation], name: str) -> bool:
    """Makes the name's view of its checks, which never has to move. False if somebody else's has that name."""
    engine, schema, view = catalogue.engine, catalogue.schema, f"{name}_{CHECKS_PART}"
    alike = [relation for relation in relations if relation.name.casefold() == view.casefold()]
    for relation in alike:
        try:
            columns = [column.name for column in engine.columns_of(relation.sql)]
        except (EngineError, InputError):
            return False
        if not (relation.is_view and columns == CHECKS_COLUMNS):
            return False
    if view not in (relation.name for relation in alike):
        runs, checks = (engine.named_in_view(schema, table) for table in (migrate.RUNS, migrate.CHECKS))
        engine.create_view(schema, view, engine.sql("store/checks", name=name, runs=runs, checks=checks))
    return True


def publish(catalogue: Catalogue, name: str, run: str, selects: Mapping[str, Statement], own: Collection[str]) -> None:
    """In place of the name's `own` parts. Readers come first: if one holds a view, let go of the others and retry."""
    engine, deadline, pause = catalogue.engine, time.monotonic() + _PATIENCE_SECONDS, 0.05
    # A part that only the earlier run had loses its view.
    views = dict[str, Statement | None](selects) | dict.fromkeys(sorted(set(own) - set(selects)))
    while True:
        try:
            with engine.transaction():
                engine.replace_views(catalogue.schema, name, run, views)
                catalogue.mark_published(name, run)
            return
        except (EngineError, InputError, StoreError) as error:
            if not (isinstance(error, EngineError) and error.transient) or time.monotonic() > deadline:
                state = "are as they were" if engine.has_transactions else "show either it or the run before it"
                raise StoreError(
                    f"Run {run} is stored but was not published, and the views of {name!r} {state}. {error}"
                ) from None
        time.sleep(pause)
        pause = min(2 * pause, 2.0)


def finish_publishing(catalogue: Catalogue, name: str) -> None:
    """Without transactions, a run can die after its views moved and before its record says so."""
    if run := _half_published(catalogue, name):
        stored = StoredRun(catalogue.schema, run, catalogue.result_of(run)[1])
        publish(
            catalogue, name, run, stored.views(catalogue.engine), published_parts(catalogue, name, catalogue.entries())
        )
        catalogue.update(run, error=None)


def _half_published(catalogue: Catalogue, name: str) -> str | None:
    run = catalogue.engine.run_in_views(catalogue.schema, name)
    return run if run and any(r.run == run and not r.published for r in catalogue.entries(name)) else None
