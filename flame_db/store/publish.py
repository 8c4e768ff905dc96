"""Moves a name's views to a new run, all at once."""

from __future__ import annotations

import time
from collections.abc import Mapping

from flame_db.engines.base import Statement
from flame_db.errors import EngineError, InputError, StoreError
from flame_db.store.catalogue import Catalogue
from flame_db.store.stored_run import Manifest, StoredRun

PARTS = ("units", "groups", "rounds", "effects", "balance", "boxes", "pairs")
_PATIENCE_SECONDS = 300


def check_views_are_ours(catalogue: Catalogue, name: str) -> None:
    ours = any(record.published for record in catalogue.records(name))
    ours = ours or _half_published(catalogue, name) is not None
    wanted = {f"{name}_{part}".casefold() for part in PARTS}
    for relation in catalogue.engine.relations_in(catalogue.schema):
        if relation.name.casefold() in wanted and not (ours and relation.is_view):
            raise InputError(
                f"{catalogue.schema}.{relation.name} exists and is not a view of the name {name!r}, so "
                "publishing would replace it. Choose another --name or --schema."
            )


def publish(catalogue: Catalogue, name: str, run: str, selects: Mapping[str, Statement]) -> None:
    """Readers come first: if one holds a view, let go of the others and try again."""
    engine, deadline, pause = catalogue.engine, time.monotonic() + _PATIENCE_SECONDS, 0.05
    while True:
        try:
            with engine.transaction():
                engine.replace_views(catalogue.schema, name, run, {part: selects.get(part) for part in PARTS})
                catalogue.mark_published(name, run)
            return
        except (EngineError, InputError, StoreError) as error:
            if not (isinstance(error, EngineError) and error.transient) or time.monotonic() > deadline:
                views = "are as they were" if engine.has_transactions else "show either it or the run before it"
                raise StoreError(
                    f"Run {run} is stored but was not published, and the views of {name!r} {views}. {error}"
                ) from None
        time.sleep(pause)
        pause = min(2 * pause, 2.0)


def finish_publishing(catalogue: Catalogue, name: str) -> None:
    """Without transactions, a run can die after its views moved and before its record says so."""
    if run := _half_published(catalogue, name):
        stored = StoredRun(catalogue.schema, run, Manifest.from_json(catalogue.result_of(run)[1]))
        publish(catalogue, name, run, stored.selects(catalogue.engine))
        catalogue.update(run, error=None)


def _half_published(catalogue: Catalogue, name: str) -> str | None:
    run = catalogue.engine.run_in_views(catalogue.schema, name)
    return run if run and any(r.run == run and not r.published for r in catalogue.records(name)) else None
