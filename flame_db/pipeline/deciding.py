"""What a match adds to its estimate once its tables are stored: bounds, segments, drift and the name's history."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from flame_db.common.parallel import meanwhile
from flame_db.common.progress import progress
from flame_db.decisions.drift import drift_between
from flame_db.decisions.imbalance import biases_by_covariate
from flame_db.decisions.matched import MatchedUnits, can_show_variation, has_unit_outcomes
from flame_db.decisions.row_changes import RecordedRun
from flame_db.decisions.segments import segments_of
from flame_db.decisions.sensitivity import sensitivity_of
from flame_db.pipeline.estimating import Pass
from flame_db.pipeline.opening import Run
from flame_db.pipeline.recording import Drafts
from flame_db.record.run import Record
from flame_db.store.catalogue import Catalogue, RunEntry
from flame_db.store.manifest import Manifest
from flame_db.store.stored_run import StoredRun
from flame_db.store.summary_tables import HISTORY, history_table, segments_table, sensitivity_table


def with_decisions(
    run: Run, stored: StoredRun, drafts: Drafts, passes: Mapping[str | None, Pass]
) -> tuple[StoredRun, Drafts]:
    """Stores their tables. Returns the run with those among its parts, and the drafts with their figures."""
    engine, catalogue = run.session.engine, run.session.catalogue
    entries = run.session.finished_runs()
    published = published_run(run, entries)
    sought = _sought_for(stored.arms[0].manifest)
    parts = run.session.publishable([*sought, *(["history"] if catalogue else [])])
    decided: Drafts = {}
    with run.timings.of("decide"):
        progress("Bounding the bias, and looking for segments and drift")
        for of_arm in stored.arms:
            record = drafts[of_arm.arm].record
            if sought:
                first = passes[of_arm.arm]
                record = _with_bounds_and_segments(MatchedUnits(engine, of_arm, record, first.sample), first)
            record = with_drift(run, published, of_arm, record)
            if "sensitivity" in parts:
                of_arm.save(engine, "sensitivity", sensitivity_table(stored.run, record.sensitivity))
            if "segments" in parts:
                of_arm.save(engine, "segments", segments_table(stored.run, record.segments))
            if catalogue and "history" in parts:
                tables = [*_earlier_history(catalogue, entries, published, of_arm.arm), history_table(record)]
                of_arm.save(engine, "history", pa.concat_tables(tables))
            decided[of_arm.arm] = replace(drafts[of_arm.arm], record=record)
    arms = {arm: replace(of_arm, decision_parts=tuple(parts)) for arm, of_arm in stored.manifest.arms.items()}
    return replace(stored, manifest=replace(stored.manifest, decision_parts=tuple(parts), arms=arms)), decided


def published_run(run: Run, entries: list[RunEntry]) -> RecordedRun | None:
    entry = next((entry for entry in entries if entry.published), None)
    return opened(run.session.catalogue, entry) if run.session.catalogue and entry else None


def opened(catalogue: Catalogue, entry: RunEntry) -> RecordedRun:
    record, manifest = catalogue.result_of(entry.run)
    return RecordedRun(StoredRun(catalogue.schema, entry.run, manifest), record)


def with_drift(run: Run, earlier: RecordedRun | None, stored: StoredRun, record: Record) -> Record:
    """`stored` and `record` are one arm's."""
    before = earlier and earlier.of_arm(stored.arm)
    if not before:
        return record
    drift = drift_between(run.session.engine, before, RecordedRun(stored, record), run.intent.incidental)
    return replace(record, drift=drift)


def _sought_for(manifest: Manifest) -> list[str]:
    """Segments compare each unit with its prediction, so they need a model."""
    if not has_unit_outcomes(manifest):
        return []
    return ["sensitivity", "segments"] if manifest.is_modelled else ["sensitivity"]


def _with_bounds_and_segments(matched: MatchedUnits, first: Pass) -> Record:
    """The run has its sample already, so the bounds need no statement."""
    record, sensitivity = matched.record, meanwhile(partial(sensitivity_of, matched))
    if not matched.manifest.is_modelled:
        biases = biases_by_covariate(matched)
        record = replace(record, balance=[replace(row, bias=biases.get(row.covariate)) for row in record.balance])
    elif can_show_variation(record):
        record = replace(record, segments=segments_of(matched, first.segment_rules))
    return replace(record, sensitivity=sensitivity())


def _earlier_history(
    catalogue: Catalogue, entries: list[RunEntry], published: RecordedRun | None, arm: str | None
) -> list[pa.Table]:
    """The published run's history has most of it. Only the records of the runs that it lacks are read."""
    tables, known = [], set[str]()
    if published and "history" in published.stored.manifest.parts and (of_arm := published.of_arm(arm)):
        table = of_arm.stored.read(catalogue.engine, "history").select(HISTORY.names).cast(HISTORY)
        tables, known = [table], set(pc.unique(table["run"]).to_pylist())
    for entry in entries:
        if entry.run not in known and (of_arm := opened(catalogue, entry).of_arm(arm)):
            tables.append(history_table(of_arm.record))
    return tables
