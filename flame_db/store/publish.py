"""Moves a name's views to a new run in one transaction."""

from __future__ import annotations

import time
from collections.abc import Mapping

from flame_db.engines.base import Statement
from flame_db.errors import EngineError, InputError, StoreError
from flame_db.store.catalogue import Catalogue

PARTS = ("units", "groups", "rounds", "effects", "balance", "boxes", "pairs")
_PATIENCE_SECONDS = 300


def check_views_are_ours(catalogue: Catalogue, name: str) -> None:
    ours = any(record.published for record in catalogue.records(name))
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
                engine.replace_views(catalogue.schema, {f"{name}_{part}": selects.get(part) for part in PARTS})
                for record in catalogue.records(name):
                    if record.published:
                        catalogue.update(record.run, published=False)
                catalogue.update(run, status="done", published=True)
            return
        except (EngineError, InputError, StoreError) as error:
            if not (isinstance(error, EngineError) and error.transient) or time.monotonic() > deadline:
                raise StoreError(
                    f"Run {run} is stored but was not published, and the views of {name!r} are as they were. {error}"
                ) from None
        time.sleep(pause)
        pause = min(2 * pause, 2.0)
