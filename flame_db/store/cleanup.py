"""Removes old runs, and what dead runs left behind. The caller holds the name's lock."""

from __future__ import annotations

from flame_db.common.notes import Notes
from flame_db.errors import EngineError, InputError
from flame_db.store.catalogue import FINISHED, Catalogue
from flame_db.store.publish import finish_publishing


def clear_dead_runs(catalogue: Catalogue, name: str, spare: tuple[str, ...] = ()) -> int:
    """Returns how many tables were dropped. Dead runs' records stay, to show what happened."""
    finish_publishing(catalogue, name)
    with_tables, dropped = catalogue.runs_with_tables(), 0
    for record in catalogue.records(name):
        if record.run in spare:
            continue
        if record.status == "running":
            catalogue.update(record.run, status="abandoned", error="The process ended before the run did.")
        kinds = ("tmp",) if record.status in FINISHED else ("run", "tmp")
        if any((kind, record.run) in with_tables for kind in kinds):
            tables = catalogue.tables_of(record.run, kinds)
            catalogue.engine.drop(*tables)
            dropped += len(tables)
    return dropped


def remove_old_runs(catalogue: Catalogue, name: str, keep: int, notes: Notes) -> list[str]:
    """Keep the published run, the newest `keep` runs that have results, and the failures since the oldest."""
    removed, kept = [], 0
    for record in catalogue.records(name):
        if kept < keep or record.published:
            kept += record.status in FINISHED
            continue
        try:
            catalogue.remove(record.run)
        except (EngineError, InputError) as error:
            notes.notice(f"Run {record.run} was kept, because it could not be removed. {error}")
        else:
            removed.append(record.run)
    return removed
