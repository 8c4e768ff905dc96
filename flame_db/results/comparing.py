"""What changed between two stored runs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from flame_db.decisions.drift import drift_between
from flame_db.decisions.row_changes import RecordedRun
from flame_db.errors import InputError
from flame_db.options.topic import argument
from flame_db.record.answers import ChangedFact, ListedRun, RunChanges
from flame_db.record.decisions import Drift
from flame_db.record.json_form import as_json
from flame_db.record.run import Record
from flame_db.results.result import Result
from flame_db.results.runs import list_runs, open_match
from flame_db.store.catalogue import FINISHED


def compare_runs(
    store: Any = None,
    name: str | None = None,
    *,
    run: str | None = None,
    against: str = "previous",
    schema: str = "flame",
) -> RunChanges:
    """What changed from the run `against`: an id, a name, or "previous"."""
    new = open_match(store, name, run=run, schema=schema)
    entries = {entry["run"]: entry for entry in list_runs(store, schema=schema)}
    if argument("against", against, str) == "previous":
        mine = entries[new.run]
        earlier = (r for r in entries.values() if r["name"] == mine["name"] and r["started_at"] < mine["started_at"])
        against = next((entry["run"] for entry in earlier if entry["status"] in FINISHED), "")
        if not against:
            raise InputError(f"Run {new.run} has no earlier run of its name. Give --against a run's id.")
    old = open_match(store, run=against, schema=schema)
    before, after = (_comparable(result._record, entries[result.run]) for result in (old, new))
    changes = [
        ChangedFact(what=what, before=before.get(what), after=after.get(what))
        for what in dict.fromkeys([*after, *before])
        if _differs(before.get(what), after.get(what))
    ]
    drift = as_json(_drift(old, new))
    return {"run": new.run, "against": old.run, "drift": drift, "changes": changes, "units": new.status_changes(old)}


def _drift(old: Result, new: Result) -> Drift | None:
    """With several arms, that of the arm that moved most."""
    earlier, later = (RecordedRun(result._stored, result._record) for result in (old, new))
    found = []
    with new._connected() as engine:
        for arm in later.record.by_arm:
            before, after = earlier.of_arm(arm), later.of_arm(arm)
            drift = before and after and drift_between(engine, before, after, new._presenter.incidental_options())
            if drift:
                found.append(drift if arm is None else replace(drift, verdict=f"Arm {arm!r}: {drift.verdict}"))
    return max(found, key=lambda drift: (drift.is_large, drift.std_errors), default=None)


def _comparable(record: Record, entry: ListedRun) -> dict[str, object]:
    facts: dict[str, object] = {key: entry.get(key) for key in ("package_version", "source", "fingerprint")}
    facts |= {"verdict": record.verdict, "accepted": record.accepted}
    facts |= {f"option {name}": value for name, value in record.options.items()}
    for arm, of_arm in record.by_arm.items():
        facts |= {what if arm is None else f"{arm}: {what}": found for what, found in _findings(of_arm).items()}
    return facts


def _findings(record: Record) -> dict[str, object]:
    facts: dict[str, object] = {"covariates": record.covariates}
    facts |= {f"bins of {name}": bins for name, bins in record.bins.items()}
    facts |= {**as_json(record.units), "groups": record.groups, "rounds": len(record.rounds)}
    facts |= {"dropped in the last round": record.rounds[-1].dropped, "stop_reason": record.stop_reason}
    further = {f" on {name}": effects for name, effects in record.outcomes.items()}
    for on, effects in {"": record.effects or {}, **further}.items():
        for name, effect in effects.items():
            facts |= {f"{name} estimate{on}": effect.estimate, f"{name} std_error{on}": effect.std_error}
    return facts | {"warnings": len(record.warnings)}


def _differs(before: object, after: object) -> bool:
    """Sums run in no fixed order, so the last digits of a figure are no change."""
    if isinstance(before, float) and isinstance(after, float):
        return abs(before - after) > 1e-9 * max(abs(before), abs(after))
    return bool(before != after)
