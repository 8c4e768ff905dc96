"""Scores new rows where a run is stored: into a frame, a file, or a table of the store."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import pyarrow as pa

from flame_db.common.notes import Notes
from flame_db.common.progress import progress
from flame_db.decisions.effect_model import EffectModel
from flame_db.decisions.new_rows import as_units
from flame_db.decisions.new_values import check_values, without_infinities
from flame_db.engines.base import Engine, Scratch, Statement, Table
from flame_db.engines.cancellation import cancellable
from flame_db.engines.databases import Database, Spark
from flame_db.engines.limits import Limits
from flame_db.errors import InputError, listing
from flame_db.matching.sample import Sample, read_samples
from flame_db.options.predicting import PredictRequest, StoredPredictRequest
from flame_db.record.answers import StoredPredictions
from flame_db.record.run import Record
from flame_db.report.verdict import verdict_sentence
from flame_db.sources.activity.tables import Activity, open_activity
from flame_db.sources.activity.windows import DatedUnits, covered_by, reading_feeds, spans_of, with_measures
from flame_db.sources.copying import with_codes_read
from flame_db.sources.inputs import Input
from flame_db.sources.roles import INDEX_DATE, ColumnFinder
from flame_db.sources.values import Slot
from flame_db.sources.workspace import Access, Purpose, Workspace, names_a_table, open_workspace
from flame_db.store import export
from flame_db.store.session import choose_name
from flame_db.store.stored_run import StoredRun

_WHERE = "the new rows"
_RUN_COLUMN = "flame_run"
# The options of the match that say how its events are read, and that hold for new events unless they are given again.
_OF_EVENTS = ("activity_time", "activity_id", "time_zone")
# The units of each arm that show the covariates' ranges, for a method that has no sample of its own.
_ROWS_FOR_RANGES = 10_000


@dataclass(frozen=True)
class Predictable:
    database: Database
    stored: StoredRun
    record: Record
    # Or a method's own rule, as SQL over the covariates' names.
    model: EffectModel | str


@dataclass(frozen=True)
class _ScoredRows:
    workspace: Workspace
    source: Input
    # The new rows with `unit`, `flame_cate` and `flame_prognosis`.
    rows: Statement
    # The columns that say which row is which: the id, or else the covariates.
    shown: list[Slot]
    has_id: bool


def predicted_frame(run: Predictable, new_rows: Any, request: PredictRequest) -> pa.Table:
    with _scored(run, new_rows, request, "read", Notes(), may_be_empty=True) as scored:
        engine = scored.workspace.engine
        return engine.arrow(engine.sql("decisions/predictions", rows=scored.rows, shown=[], run=None, ordered=True))


def store_predictions(run: Predictable, new_rows: Any, request: StoredPredictRequest) -> StoredPredictions:
    output, schema, notes = request.destination.output, run.stored.schema, Notes()
    if run.record.is_withheld:
        raise InputError(
            f"Run {run.record.run} was withheld, so its predictions are not stored. Use the published run. "
            f"{run.record.failures}"
        )
    if caveat := verdict_sentence(run.record):
        notes.warn(caveat)
    if output is None and not run.database.lasting:
        raise InputError("This run's store does not last, so give output a file, or use Result.predict.")
    with _scored(run, new_rows, request, "read" if output else "write", notes) as scored:
        engine = scored.workspace.engine
        shown = scored.shown if scored.has_id else [Slot("flame_row", "unit", "integer"), *scored.shown]
        query = engine.sql(
            "decisions/predictions", rows=scored.rows, shown=shown, run=run.stored.run, ordered=bool(output)
        )
        if output:
            export.check_destinations({"--output": output}, [*scored.source.files, *scored.workspace.database_files])
            export.write_table(engine.batches(query, [slot.name for slot in shown] if scored.has_id else ()), output)
            place, rows = str(output), engine.count_where(scored.rows, "TRUE")[0]
        else:
            name = choose_name(engine, request.destination.into, f"{run.record.name}_predictions", schema, ())
            place, rows = f"{schema}.{name}", _replace_table(engine, schema, name, query)
    return {
        "run": run.stored.run,
        "rows": rows,
        "written_to": place,
        "notices": notes.notices,
        "warnings": notes.warnings,
    }


def _replace_table(engine: Engine, schema: str, name: str, query: Statement) -> int:
    """Only a table of predictions is ever replaced, and it stays until the new ones are whole. Returns their count."""
    existing = [relation for relation in engine.relations_in(schema) if relation.name.casefold() == name.casefold()]
    for relation in existing:
        if relation.is_view or [column.name for column in engine.columns_of(relation.sql)][-1] != _RUN_COLUMN:
            raise InputError(
                f"{schema}.{relation.name} exists and is not a table of predictions. Choose another with --into."
            )
    with engine.scratch() as scratch:
        whole = scratch.materialise(query)
        with engine.transaction():
            if same := next((relation.name for relation in existing), None):
                engine.replace_table(schema, same, whole)
            else:
                engine.materialise(engine.sql("sources/everything", source=whole), engine.qualified(schema, name))
        return whole.rows


@contextmanager
def _scored(
    run: Predictable, source: Any, request: PredictRequest, purpose: Purpose, notes: Notes, may_be_empty: bool = False
) -> Iterator[_ScoredRows]:
    layout, reading = run.stored.manifest.layout, request.source
    store = replace(run.database, frame=None) if isinstance(run.database, Spark) else run.database
    if store.lasting and names_a_table(source, reading):
        source, reading = None, reading.model_copy(update={"table": source})
    if source is None and reading.table is None and reading.query is None:
        raise InputError("Say where the new rows are: give --from, or --table or --query for a table in the store.")
    id_names = request.rows.id or tuple(slot.name for slot in layout.ids)
    access = Access(
        reading,
        expected=tuple(field.name for field in layout.covariates if field.name not in _computed(run))[:2],
        ids=id_names,
        categorical=tuple(run.record.options.get("categorical", ())),
        other_sources=tuple(location for _, location in request.activity.locations),
        store=store,
        limits=Limits(request.work.memory_limit, request.work.threads),
    )
    with (
        open_workspace(store if source is None else source, access, notes, purpose) as workspace,
        cancellable(workspace.engines),
    ):
        engine, new_rows = workspace.engine, workspace.source()
        if not engine.has_temporary_tables:
            engine.scratch_schema = run.stored.schema
        find = ColumnFinder(new_rows.columns, _WHERE)
        ids = find.several(id_names, "id") if request.rows.id or all(map(find.find, id_names)) else ()
        names = _covariates(run, find)
        progress("Reading the new rows")
        was_observed_from = layout.dating.observed_from if layout.dating else None
        observed_from = find.find(was_observed_from.name) if was_observed_from else None
        rows, slots = _copied(engine, new_rows, [*ids, *names.values(), *filter(None, [observed_from])], ids)
        if not rows.rows and not may_be_empty:
            raise InputError(
                "There are no new rows, so nothing is written and any earlier predictions stay. Check the table, file "
                "or --query."
            )
        shown = [slots[name] for name in ids or names.values()]
        first_seen = slots[observed_from] if observed_from else None
        slots = {name: slots[theirs] for name, theirs in names.items()}
        if activity := _activity(run, workspace, request, shown if ids else [], set(slots), notes):
            rows, measures = _measured(engine, rows, shown, first_seen, activity, request, notes)
            slots |= measures
        workspace.check_missing_codes()
        progress("Predicting")
        with engine.scratch() as scratch:
            yield _ScoredRows(
                workspace,
                new_rows,
                _with_effects(engine, scratch, run, scratch.add(rows), slots, notes),
                shown,
                bool(ids),
            )


def _inputs(run: Predictable) -> list[str]:
    """The covariates, and any earlier window that the model reads."""
    pasts = () if isinstance(run.model, str) else run.model.layout.pasts
    return [*(field.name for field in run.stored.manifest.layout.covariates), *(past.name for past in pasts)]


def _computed(run: Predictable) -> set[str]:
    dating = run.stored.manifest.layout.dating
    return {INDEX_DATE, *dating.measures} if dating else set()


def _covariates(run: Predictable, find: ColumnFinder) -> dict[str, str]:
    """The new rows' name for each covariate that they have. They need none that the run worked out."""
    found = {name: find.find(name) for name in _inputs(run)}
    if lacking := [name for name, theirs in found.items() if theirs is None and name not in _computed(run)]:
        raise InputError(
            f"The new rows have no column {listing(lacking)}, which the run matched on. Add it, or rename with --query."
        )
    return {name: theirs for name, theirs in found.items() if theirs}


def _copied(engine: Engine, source: Input, names: list[str], ids: tuple[str, ...]) -> tuple[Table, dict[str, Slot]]:
    """Unlike a study's source, it may have no rows."""
    names, columns = list(dict.fromkeys(names)), ColumnFinder(source.columns).columns
    source.raise_doubts(name for name in names if name not in ids)
    rows = source.copy(engine, [columns[name] for name in names], ids)
    return with_codes_read(engine, source, rows, names, ids, labelled=names)


def _activity(
    run: Predictable, workspace: Workspace, request: PredictRequest, ids: list[Slot], present: set[str], notes: Notes
) -> Activity | None:
    """For the covariates that are measures, unless the new rows have them as columns."""
    layout, options = run.stored.manifest.layout, request.activity
    covariates = set(_inputs(run)) - present
    windows = (
        {name: window for name, window in layout.dating.windows.items() if name in covariates} if layout.dating else {}
    )
    if not (windows and layout.dating):
        if options.locations or request.rows.as_of is not None:
            raise InputError("No covariate is left to be measured from events. Remove --activity and --as-of.")
        return None
    if not options.locations:
        raise InputError(
            f"The run matched on {listing(windows, 3)}, from a table of events. Give --activity the new rows' events."
        )
    inherited = {name: value for name, value in run.record.options.items() if name in _OF_EVENTS}
    options = options.model_copy(
        update={name: value for name, value in inherited.items() if name not in options.model_fields_set}
    )
    return open_activity(workspace, options, windows, ids, layout.dating.index, notes)


def _measured(
    engine: Engine,
    rows: Table,
    ids: list[Slot],
    first_seen: Slot | None,
    activity: Activity,
    request: PredictRequest,
    notes: Notes,
) -> tuple[Table, dict[str, Slot]]:
    as_of = request.rows.as_of
    if as_of is not None and isinstance(as_of, date) != activity.calendar.has_dates:
        raise InputError(
            f"--as-of must be {'a date, such as 2025-06-01' if activity.calendar.has_dates else 'a number'}, as the "
            "events' times are."
        )
    with reading_feeds(engine, activity, notes) as feeds:
        covered = covered_by(feeds, list(activity.windows.values()))
        day = min(feed.last_day for feed in feeds.values()) + 1
        if as_of is not None:
            day = float((as_of - date(1970, 1, 1)).days if isinstance(as_of, date) else as_of // 1)
        if not covered.first <= day <= covered.last:
            raise InputError(
                f"From {activity.calendar.words(day)}, a window runs past an end of the activity: {spans_of(feeds)}. "
                "Give another --as-of, or more events."
            )
        notes.notice(f"The windows count from {activity.calendar.words(day)}. --as-of changes that.")
        dated = DatedUnits(rows, ids, engine.literal(day), "1", "TRUE")
        dated = dated.within(engine, activity.calendar, None, first_seen, None)
        measured, slots = with_measures(engine, dated, feeds, activity.windows, notes)
    engine.drop(rows)
    # Predictions have no verdict to withhold them, so a fault in the events refuses them.
    if faults := [finding.message for finding in notes.findings if finding.is_fault]:
        engine.drop(measured)
        raise InputError(f"The events are faulty, so nothing is predicted. {' '.join(faults)}")
    return measured, slots


def sample_for_ranges(engine: Engine, stored: StoredRun) -> Sample:
    manifest, units = stored.manifest, stored.table(engine, "units")
    return Sample.joined(read_samples(engine, units, manifest.layout, manifest.arm_sizes, [_ROWS_FOR_RANGES] * 2))


def _with_effects(
    engine: Engine, scratch: Scratch, run: Predictable, rows: Table, slots: Mapping[str, Slot], notes: Notes
) -> Statement:
    layout = run.stored.manifest.layout
    rows = without_infinities(engine, scratch, rows, slots, layout, notes)
    sample = sample_for_ranges(engine, run.stored) if isinstance(run.model, str) else run.model.sample
    check_values(engine, rows, slots, layout, sample, notes)
    if isinstance(run.model, str):
        if INDEX_DATE in _computed(run) and INDEX_DATE not in slots:
            raise InputError(f"A score tree's rule reads {INDEX_DATE}. Give the new rows that column, with --query.")
        scores = engine.sql("decisions/by_rule", rows=rows, slots=slots, rule=run.model)
    else:
        units = as_units(engine, scratch, rows, slots, run.model.layout, run.model.sample, notes)
        scores = run.model.scores(engine, scratch, units)
    return engine.sql("decisions/with_effects", rows=rows, scores=scratch.materialise(scores))
