"""Stored runs: list, open, compare, clean and migrate them. None of this reads the source."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from flame_db.common.notes import Notes
from flame_db.decisions.drift import Compared, drift_between
from flame_db.engines.databases import Database, given_or_default, store_database
from flame_db.errors import InputError
from flame_db.options.topic import argument
from flame_db.results.assessment import Assessment
from flame_db.results.effects import as_published
from flame_db.results.estimates import Estimates
from flame_db.results.result import Result
from flame_db.store import cleanup
from flame_db.store import migrate as migrations
from flame_db.store.catalogue import FINISHED, Catalogue
from flame_db.store.manifest import Manifest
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
            engine.allow_changes(schema, migrations.OWN_TABLES)
        yield catalogue


def list_runs(store: Any = None, name: str | None = None, *, schema: str = "flame") -> list[dict[str, Any]]:
    """The catalogue's records, newest first."""
    name = argument("name", name, str | None)
    with _catalogue(_database(store), schema) as catalogue:
        return [asdict(record) for record in catalogue.records(name)]


def open_run(store: Any = None, name: str | None = None, *, run: str | None = None, schema: str = "flame") -> Any:
    """The Result, Estimates or Assessment of a name's published run or of any finished run by its id.

    With one name in the store, neither is needed.
    """
    database, name, run = _database(store), argument("name", name, str | None), argument("run", run, str | None)
    with _catalogue(database, schema) as catalogue:
        record = catalogue.find(run or name)
        if record.status not in FINISHED:
            raise InputError(f"Run {record.run} has no result: it is {record.status}. {record.error or ''}".strip())
        if run and name and record.name != name:
            raise InputError(f"Run {run} is of the name {record.name!r}, not {name!r}. Give only one of them.")
        summary, manifest = catalogue.result_of(record.run)
    stored = StoredRun(schema, record.run, Manifest.from_json(manifest))
    kind = Assessment if stored.manifest.predictions else Estimates if stored.manifest.estimate_of else Result
    return kind(database, stored, as_published(summary, record.published), problem=record.error)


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


def compare_runs(
    store: Any = None,
    name: str | None = None,
    *,
    run: str | None = None,
    against: str = "previous",
    schema: str = "flame",
) -> dict[str, Any]:
    """What changed from the run `against`: an id, a name, or "previous"."""
    new = open_match(store, name, run=run, schema=schema)
    records = {record["run"]: record for record in list_runs(store, schema=schema)}
    if argument("against", against, str) == "previous":
        mine = records[new.run]
        earlier = (r for r in records.values() if r["name"] == mine["name"] and r["started_at"] < mine["started_at"])
        against = next((record["run"] for record in earlier if record["status"] in FINISHED), "")
        if not against:
            raise InputError(f"Run {new.run} has no earlier run of its name. Give --against a run's id.")
    old = open_match(store, run=against, schema=schema)
    before, after = (_comparable(result.summary(), records[result.run]) for result in (old, new))
    changes = [
        {"what": what, "before": before.get(what), "after": after.get(what)}
        for what in dict.fromkeys([*after, *before])
        if _differs(before.get(what), after.get(what))
    ]
    drift = _drift(old, new)
    return {"run": new.run, "against": old.run, "drift": drift, "changes": changes, "units": new.status_changes(old)}


def _drift(old: Result, new: Result) -> dict[str, Any] | None:
    """With several arms, that of the arm that moved most."""
    earlier, later = (Compared(result._stored, result._summary) for result in (old, new))
    found = []
    with new._connected() as engine:
        for stored in later.stored.arms:
            before, after = earlier.of_arm(stored.arm), later.of_arm(stored.arm)
            if before and after and (drift := drift_between(engine, before, after)):
                found.append(
                    drift | ({} if stored.arm is None else {"verdict": f"Arm {stored.arm!r}: {drift['verdict']}"})
                )
    return max(found, key=lambda drift: (drift["is_large"], drift["std_errors"]), default=None)


def _comparable(summary: Mapping[str, Any], record: dict[str, Any]) -> dict[str, Any]:
    facts = {key: record[key] for key in ("package_version", "source", "fingerprint")}
    facts |= {f"option {name}": value for name, value in summary["options"].items()}
    if len(summary.get("arms", ())) < 2:
        return facts | _findings(summary)
    return facts | {
        f"{arm}: {what}": found
        for arm, arm_summary in summary["arms"].items()
        for what, found in _findings(arm_summary).items()
    }


def _findings(summary: Mapping[str, Any]) -> dict[str, Any]:
    facts = {"covariates": summary["covariates"], **{f"bins of {name}": bins for name, bins in summary["bins"].items()}}
    facts |= {**summary["units"], "groups": summary["groups"], "rounds": len(summary["rounds"])}
    facts |= {"dropped in the last round": summary["rounds"][-1]["dropped"], "stop_reason": summary["stop_reason"]}
    further = {f" on {name}": effects for name, effects in summary.get("outcomes", {}).items()}
    for on, effects in {"": summary["effects"] or {}, **further}.items():
        for name, effect in effects.items():
            facts |= {f"{name} {figure}{on}": effect[figure] for figure in ("estimate", "std_error")}
    return facts | {"warnings": len(summary["warnings"])}


def _differs(before: Any, after: Any) -> bool:
    """Sums run in no fixed order, so the last digits of a figure are no change."""
    if isinstance(before, float) and isinstance(after, float):
        return abs(before - after) > 1e-9 * max(abs(before), abs(after))
    return bool(before != after)


def clean(
    store: Any = None, name: str | None = None, *, keep: int | None = None, schema: str = "flame"
) -> dict[str, Any]:
    """Drop what dead runs left, and with `keep` all but each name's newest runs. A published run always stays."""
    name, keep = argument("name", name, str | None), argument("keep", keep, int | None)
    if keep is not None and keep < 1:
        raise InputError("--keep must be at least 1.")
    removed: list[str] = []
    dropped, busy, notes = 0, [], Notes()
    with _catalogue(_database(store), schema, read_only=False) as catalogue:
        names = sorted({record.name for record in catalogue.records()})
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
