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
    for entry in catalogue.entries(name):
        if entry.run in spare:
            continue
        if entry.status == "running":
            catalogue.update(entry.run, status="abandoned", error="The process ended before the run did.")
        kinds = ("tmp",) if entry.status in FINISHED else ("run", "tmp")
        if any((kind, entry.run) in with_tables for kind in kinds):
            tables = catalogue.tables_of(entry.run, kinds)
            catalogue.engine.drop(*tables)
            dropped += len(tables)
    return dropped


def remove_old_runs(catalogue: Catalogue, name: str, keep: int, notes: Notes) -> list[str]:
    """Keep the published run, the newest `keep` runs that have results, and the failures since the oldest."""
    removed, kept = [], 0
    for entry in catalogue.entries(name):
        if kept < keep or entry.published:
            kept += entry.status in FINISHED
            continue
        try:
            catalogue.remove(entry.run)
        except (EngineError, InputError) as error:
            notes.notice(f"Run {entry.run} was kept, because it could not be removed. {error}")
        else:
            removed.append(entry.run)
    return removed
