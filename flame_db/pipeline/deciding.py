"""What a match adds to its estimate once its tables are stored: bounds, segments, drift and the name's history."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from flame_db.common.notes import Notes, progress
from flame_db.decisions.drift import Compared, drift_between
from flame_db.decisions.matched import MatchedUnits, can_show_variation, has_unit_outcomes
from flame_db.decisions.segments import segments_of
from flame_db.decisions.sensitivity import sensitivity_of
from flame_db.errors import listing
from flame_db.options.topic import flag
from flame_db.pipeline.opening import Run
from flame_db.store.catalogue import FINISHED, Catalogue, RunRecord
from flame_db.store.manifest import Manifest
from flame_db.store.stored_run import StoredRun
from flame_db.store.summary_tables import HISTORY, history_table, segments_table, sensitivity_table

# Changing these leaves the rows and the estimates as they were.
_OF_PRESENTATION = frozenset({"max_drift", "treatment_label", "outcome_label", "outcome_unit"})
_FINDERS = {"sensitivity": sensitivity_of, "segments": segments_of}
_TABLES = {"sensitivity": sensitivity_table, "segments": segments_table}


def with_decisions(run: Run, stored: StoredRun, summary: dict[str, Any]) -> StoredRun:
    """Fills in each arm's summary, and stores the tables. Returns the run with those among its parts."""
    engine, catalogue, first = run.session.engine, run.session.catalogue, stored.arms[0].manifest
    records = (
        [record for record in catalogue.records(run.intent.name) if record.status in FINISHED] if catalogue else []
    )
    published = next((record for record in records if record.published), None)
    earlier = _opened(catalogue, published) if catalogue and published else None
    decided = _decided_for(first)
    parts = run.session.publishable([*decided, *(["history"] if catalogue else [])])
    with run.timings.of("decide"):
        progress("Bounding the bias, and looking for segments and drift")
        for of_arm in stored.arms:
            found = summary if of_arm.arm is None else summary["arms"][of_arm.arm]
            if decided:
                matched = MatchedUnits(engine, of_arm, found)
                sought = decided if can_show_variation(found) else ["sensitivity"]
                found |= {part: _FINDERS[part](matched) for part in sought}
            if published and earlier and (before := earlier.of_arm(of_arm.arm)):
                found["drift"] = drift_between(engine, before, Compared(of_arm, found))
                _tell_of_drift(run, found, of_arm.arm, published)
            for part in decided:
                if part in parts:
                    of_arm.save(engine, part, _TABLES[part](stored.run, found[part]))
            if catalogue and "history" in parts:
                tables = [*_earlier_history(catalogue, records, earlier, of_arm.arm), history_table(found)]
                of_arm.save(engine, "history", pa.concat_tables(tables))
    if len(summary["arms"]) == 1:
        (only,) = summary["arms"].values()
        only |= {key: summary[key] for key in ("sensitivity", "segments", "drift")}
    manifest = replace(stored.manifest, decision_parts=tuple(parts))
    arms = {arm: replace(of_arm, decision_parts=tuple(parts)) for arm, of_arm in manifest.arms.items()}
    summary["views"] = list(manifest.parts)
    return replace(stored, manifest=replace(manifest, arms=arms))


def _decided_for(manifest: Manifest) -> list[str]:
    """Segments compare each unit with its prediction, so they need a model."""
    if not has_unit_outcomes(manifest):
        return []
    return ["sensitivity", "segments"] if manifest.estimator.corrects else ["sensitivity"]


def _opened(catalogue: Catalogue, record: RunRecord) -> Compared | None:
    """None for an assessment."""
    summary, manifest = catalogue.result_of(record.run)
    stored = StoredRun(catalogue.schema, record.run, Manifest.from_json(manifest))
    return None if stored.manifest.predictions else Compared(stored, summary)


def _earlier_history(
    catalogue: Catalogue, records: list[RunRecord], published: Compared | None, arm: str | None
) -> list[pa.Table]:
    """The published run's history has most of it. Only the summaries of the runs that it lacks are read."""
    tables, known = [], set[str]()
    if published and "history" in published.stored.manifest.parts and (of_arm := published.of_arm(arm)):
        table = of_arm.stored.read(catalogue.engine, "history").select(HISTORY.names).cast(HISTORY)
        tables, known = [table], set(pc.unique(table["run"]).to_pylist())
    for record in records:
        opened = None if record.run in known else _opened(catalogue, record)
        if opened and (of_arm := opened.of_arm(arm)):
            tables.append(history_table(of_arm.summary))
    return tables


def _tell_of_drift(run: Run, summary: Mapping[str, Any], arm: str | None, published: RunRecord) -> None:
    drift, notes = summary["drift"], run.notes
    if not (drift and drift["is_large"]):
        return
    ignored, options = run.intent.incidental | _OF_PRESENTATION, run.intent.options
    changed = [
        flag(name)
        for name in sorted({*options, *published.options} - ignored)
        if options.get(name) != published.options.get(name)
    ]
    # Someone who has just changed the options expects another answer.
    if changed:
        text, tell = f"{drift['verdict']} The options changed too: {listing(changed, 5)}.", Notes.notice
    else:
        text, tell = f"{drift['verdict']} Check that the source was loaded whole, and once.", Notes.warn
    tell(notes, text if arm is None else f"Arm {arm!r}: {text}")
    if arm is not None:
        tell(Notes(summary["notices"], summary["warnings"], quiet=True), text)
