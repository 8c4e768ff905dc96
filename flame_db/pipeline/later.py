"""`estimate`, step by step: join later outcomes to a stored match, estimate, and add to its history."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from flame_db.common.arms import NOBODY, Counts
from flame_db.common.notes import Notes, progress
from flame_db.engines.base import Column, Limits, Table
from flame_db.engines.databases import Database, Spark
from flame_db.errors import InputError
from flame_db.estimation.diagnostics import Remedies, warn_of_answer
from flame_db.estimation.later_treatment import tell_of_later_treatment
from flame_db.estimation.outcomes import summary as outcomes
from flame_db.estimation.outcomes.follow_up import measure_cohort, warn_of_outcomes_without_a_clock
from flame_db.estimation.outcomes.measuring import Cohort, Measured
from flame_db.estimation.survival.pseudo import PSEUDO_VALUE
from flame_db.estimation.totals import BALANCED
from flame_db.matching.layout import Layout
from flame_db.methods.table import METHODS
from flame_db.options.later import EstimateRequest
from flame_db.pipeline import arms, closing
from flame_db.pipeline.opening import Run, check_publish_to, recorded
from flame_db.results.estimates import Estimates
from flame_db.results.result import Result
from flame_db.results.runs import open_match
from flame_db.results.summary import Checked
from flame_db.sources.activity.feed import Feed
from flame_db.sources.activity.later import with_later_measures
from flame_db.sources.activity.tables import Activity, open_activity
from flame_db.sources.activity.windows import reading_feeds
from flame_db.sources.inputs import Input
from flame_db.sources.later import LaterRoles, LaterRows, later_roles
from flame_db.sources.magnitudes import check_varies
from flame_db.sources.roles import ColumnFinder
from flame_db.sources.study import check_subgroups
from flame_db.sources.values import FollowUp, Outcome, Ratio
from flame_db.sources.workspace import Access, Purpose, Workspace, names_a_table, open_workspace
from flame_db.store import export
from flame_db.store.catalogue import ESTIMATE, Catalogue
from flame_db.store.history import LATER_PARTS, LATER_SUFFIX, save_history
from flame_db.store.manifest import Manifest
from flame_db.store.session import Intent, check_store, choose_name
from flame_db.store.stored_run import StoredRun

_ZERO_REMEDY = " If a unit with no row has an outcome of 0, as for purchases, give --absent zero."


@dataclass(frozen=True)
class _Prepared:
    workspace: Workspace
    # None if every outcome is a measure of the activity.
    source: Input | None
    activity: Activity | None
    roles: LaterRoles
    name: str
    notes: Notes


@dataclass(frozen=True)
class _WithOutcomes:
    """One arm's stored units, with the later outcomes."""

    units: Table
    outcomes: Mapping[str, Outcome]
    # The matched controls and treated that have no row in the source.
    absent: Counts
    has_competing: bool = False


def run_estimate(store: Any, source: Any, request: EstimateRequest) -> Estimates:
    match = _match(store, request)
    schema, whole = match._stored.schema, match.summary()
    with _prepared(match, source, request) as job:
        workspace, options = job.workspace, request.given() | {"run": match.run, "schema": schema}
        options |= {"store": workspace.store.label} if workspace.store.lasting else {}
        options |= {"table": source} if names_a_table(source, request.source) else {}
        intent = Intent(
            job.name,
            workspace.source_label,
            ESTIMATE,
            request.work.seed,
            options,
            request.incidental(),
            LATER_PARTS,
            False,
        )
        with (
            recorded(workspace, schema, intent, request.work.timeout, job.notes) as run,
            match._while_read(workspace.engine),
        ):
            engine = run.session.engine
            with run.timings.of("read"):
                progress("Reading the outcomes")
                index = match._stored.manifest.layout.index_date
                rows = LaterRows(engine, job.source, job.roles, index, run.notes) if job.source else None
                run.session.note_source(rows.table.rows if rows else 0, "")
            with run.timings.of("join"), reading_feeds(engine, job.activity, run.notes) as feeds:
                joined = [_joined(run, arm, job, rows, feeds, request) for arm in match._stored.arms]
            summaries: dict[str | None, dict[str, Any]] = {}
            curves: dict[str | None, pa.Table | None] = {}
            for stored_arm, units in zip(match._stored.arms, joined, strict=True):
                with ExitStack() as stack:
                    arm_run = run if stored_arm.arm is None else stack.enter_context(arms.for_arm(run, stored_arm.arm))
                    matched = whole if stored_arm.arm is None else whole["arms"][stored_arm.arm]
                    found, curves[stored_arm.arm] = _estimate(arm_run, stored_arm, matched, units, job.roles, request)
                    summaries[stored_arm.arm] = closing.whole_summary(arm_run, found)
            summary = summaries.get(None) or closing.whole_summary(
                run, arms.together({str(arm): arm_summary for arm, arm_summary in summaries.items()}, run.notes)
            )
            _refuse_if_empty(summaries)

            progress("Storing the estimates")
            of = match._stored.manifest
            manifest = Manifest(
                of.layout,
                of.arm_sizes,
                of.replace,
                outcome_parts=LATER_PARTS[1:],
                estimate_of=match.run,
                outcome_model=of.outcome_model,
            )
            stored = StoredRun(schema, run.session.run, manifest)
            save_history(engine, stored, summaries, curves, workspace.store.lasting)
            return closing.finish(
                run, stored, summary, Estimates, keep=request.which.keep, gates=request.gates, output=request.output
            )


def check_estimate(store: Any, source: Any, request: EstimateRequest) -> Checked:
    match = _match(store, request)
    with _prepared(match, source, request, "check") as job:
        workspace = job.workspace
        if workspace.store.lasting:
            check_store(Catalogue(workspace.engine, match._stored.schema), job.name, ESTIMATE, LATER_PARTS)
        return {
            "source": workspace.source_label,
            "store": workspace.store.label,
            "name": job.name,
            "covariates": match.summary()["covariates"],
            "notices": job.notes.notices,
            "warnings": job.notes.warnings,
        }


def _match(store: Any, request: EstimateRequest) -> Result:
    which = request.which
    if not isinstance(store, Result):
        return open_match(store, which.name, run=which.run, schema=which.schema_name)
    if which.model_fields_set - {"keep"}:
        raise InputError("A result is one run already, so name, run and schema do not apply. Remove them.")
    if store._stored.arm is not None:
        raise InputError("Later outcomes are estimated for all of a run's arms. Call estimate on the whole result.")
    return store


@contextmanager
def _prepared(match: Result, source: Any, request: EstimateRequest, purpose: Purpose = "write") -> Iterator[_Prepared]:
    with match._connected():
        stored, reading, output, notes = match._stored, request.source, request.output, Notes()
    if stored.manifest.is_panel:
        raise InputError(
            f"Run {match.run} is of a panel, whose outcomes come by period. Match the longer panel instead."
        )
    if not match.summary()["groups"]:
        raise InputError(f"Run {match.run} matched nothing, so there is nothing to estimate. Match again.")
    store: Database = replace(match._database, frame=None) if isinstance(match._database, Spark) else match._database
    if store.lasting and names_a_table(source, request.source):
        source, reading = None, reading.model_copy(update={"table": source})
    has_source = source is not None or reading.table is not None or reading.query is not None
    index = stored.manifest.layout.index_date
    if request.activity.locations and index is None:
        raise InputError(
            f"Run {match.run} was matched without --index-date, so its units have no date for a window to count from. "
            "Match again with it."
        )
    if not (has_source or request.activity.locations):
        raise InputError("Say where the outcomes are: give --from, or --table or --query for a table in the store.")
    ids = stored.manifest.layout.ids or (stored.manifest.layout.row_number,)
    named = request.columns.id or tuple(slot.name for slot in ids)
    access = Access(
        reading,
        expected=(*named, *filter(None, [request.columns.outcome])),
        ids=named,
        other_sources=tuple(location for _, location in request.activity.locations),
        store=store,
        limits=Limits(request.work.memory_limit, request.work.threads),
        logs_sql=output.sql_log is not None,
    )
    with open_workspace(store if source is None else source, access, notes, purpose) as workspace, ExitStack() as stack:
        # A database may be named only as the home of the activity.
        is_only_a_place = request.activity.locations and workspace.is_database and not (reading.table or reading.query)
        rows = workspace.source() if has_source and not is_only_a_place else None
        if rows and not (
            stored.manifest.layout.ids or request.columns.id or any(c.name == named[0] for c in rows.columns)
        ):
            raise InputError(
                f"Run {match.run} was matched without --id, so its units are known only by the flame_row of its unit "
                "table, which the outcomes lack. Add that column to them, or match again with --id."
            )
        roles = later_roles(rows, request, ids, index is not None, notes)
        activity = (
            open_activity(
                workspace, request.activity, request.activity.windows, stored.manifest.layout.ids, index, notes
            )
            if index
            else None
        )
        workspace.check_missing_codes()
        _by(stored.manifest.layout, match.summary(), request)
        files = [*(rows.files if rows else ()), *(activity.files if activity else ()), *workspace.database_files]
        export.check_destinations({"--report": output.report, "--sql-log": output.sql_log}, files)
        name = choose_name(workspace.engine, None, match.summary()["name"] + LATER_SUFFIX, stored.schema, LATER_PARTS)
        check_publish_to(output, name, LATER_PARTS)
        if output.sql_log and purpose == "write":
            stack.enter_context(workspace.logging_to(output.sql_log))
        yield _Prepared(workspace, rows, activity, roles, name, notes)


def _by(layout: Layout, matched: Mapping[str, Any], request: EstimateRequest) -> tuple[str, ...]:
    fields = (*layout.covariates, *layout.extras)
    find = ColumnFinder(
        (Column(field.name, field.slot.kind, "") for field in fields), "the match's covariates and --by"
    )
    names = find.several(request.columns.by or matched["options"].get("by", ()), "by")
    for name in names:
        check_subgroups(name, len(layout.field(name).labels))
    return names


def _estimate(
    run: Run,
    stored: StoredRun,
    matched: Mapping[str, Any],
    units: _WithOutcomes,
    roles: LaterRoles,
    request: EstimateRequest,
) -> tuple[dict[str, Any], pa.Table | None]:
    """For one arm: its part of the summary, and its curves."""
    notes, layout, method = run.notes, stored.manifest.layout, METHODS[matched["method"]]
    absent = units.absent
    if layout.imputed:
        notes.warn(
            "The match imputed covariates, and only its first imputation is stored. These intervals leave out the "
            "doubt that imputing adds; give the outcomes to `match` to pool them all."
        )
    measured, treated_later = _measure(run, stored, units, roles, _by(layout, matched, request), request)
    first, further = (measured[0], measured[1:]) if roles.outcome else (None, measured)
    if first and first.is_constant:
        check_varies(first.name, first.coverage.ends, "the matched units")
    missing = first.coverage.missing if first else NOBODY
    found = {
        "match": {key: matched[key] for key in ("run", "name", "method")},
        **{key: matched[key] for key in ("treatment", "id", "covariates", "bins", "groups")},
        "outcome": roles.outcome,
        "binary_outcome": bool(first and first.scale == "binary"),
        "event": roles.event,
        "horizon": request.further.horizon,
        "competing_risks": units.has_competing,
        "entry": roles.entry,
        "units": matched["units"]
        | {"absent_treated": absent.treated, "absent_control": absent.control}
        | {"missing_treated": missing.treated, "missing_control": missing.control},
        **outcomes.first_outcome_json(first.effects if first else {}, layout, first.scale if first else "number"),
        **outcomes.outcomes_json(further, layout, roles.placebos),
        "balance": [{"smd_balanced": None} | row for row in matched["balance"]],
        "unmatched": matched.get("unmatched", {}),
        "arms": {},
        "measures": {name: str(measure) for name, measure in request.activity.measures.items()},
        "later_treatment": treated_later,
    }
    outcomes.allow_for_their_number(found)
    tell_of_later_treatment(found, notes)
    is_zero = request.columns.absent == "zero"
    if is_zero and any(absent):
        notes.notice(
            f"{absent.treated:,} matched treated and {absent.control:,} matched controls have no row, and count as 0."
        )
    if matched["groups"]:
        absence_may_mean_zero = any(absent) and not is_zero and not roles.event
        for measurement in measured:
            outcomes.tell_of_gaps(measurement, _ZERO_REMEDY if absence_may_mean_zero else "", notes)
    remedies = Remedies(
        f"match again and {method.to_match_more(matched['options'])}",
        method.could_reuse_units(matched["options"]),
        method.matches_on_bins,
        stored.manifest.estimator.corrects,
    )
    warn_of_answer(found, stored.manifest.estimands, remedies, notes)
    outcomes.warn_of_outcomes(found, notes)
    return found, first.curves if first else None


def _layout_of(stored: StoredRun) -> Layout:
    """Without the match's own time to an event."""
    layout = stored.manifest.layout
    return replace(layout, slots=tuple(slot for slot in layout.slots if slot != PSEUDO_VALUE.slot), follow_up=None)


def _joined(
    run: Run,
    stored: StoredRun,
    job: _Prepared,
    rows: LaterRows | None,
    feeds: Mapping[str, Feed],
    request: EstimateRequest,
) -> _WithOutcomes:
    engine, layout, notes = run.session.engine, _layout_of(stored), run.notes
    weights = ["att", "atc"] + (
        [f"{BALANCED}att", f"{BALANCED}atc"] if stored.manifest.balanced_weights == "stored" else []
    )
    columns, units = [*layout.unit_columns, *layout.set_columns, "status", *weights], stored.table(engine, "units")
    if rows:
        joined = rows.join(units, layout.ids or (layout.row_number,), columns, request.columns.absent == "zero", notes)
        found = _WithOutcomes(joined.units, rows.outcomes, joined.absent, rows.has_competing)
    else:
        found = _WithOutcomes(
            engine.materialise(engine.sql("sources/stored_units", units=units, columns=columns)), {}, NOBODY
        )
    if job.activity and layout.index_date:
        measured, measures = with_later_measures(
            engine, found.units, layout.ids, layout.index_date, job.activity, feeds, notes
        )
        engine.drop(found.units)
        found = replace(found, units=measured, outcomes={**found.outcomes, **measures})
    return found


def _measure(
    run: Run, stored: StoredRun, units: _WithOutcomes, roles: LaterRoles, by: tuple[str, ...], request: EstimateRequest
) -> tuple[list[Measured], dict[str, Any]]:
    """The first outcome comes first. With them, the summary's `later_treatment`."""
    engine, manifest, notes, by_name = run.session.engine, stored.manifest, run.notes, units.outcomes
    wanted = [by_name[name] for name in (roles.outcome, *roles.further) if name]
    ratios = [Ratio(name, by_name[ratio.numerator], by_name[ratio.denominator]) for name, ratio in roles.ratios.items()]
    horizon = request.further.horizon
    follow_up, entry = None, by_name[roles.entry].slot if roles.entry else None
    if roles.event and horizon:
        follow_up = FollowUp(wanted.pop(0).slot, by_name[roles.event], horizon, units.has_competing, entry)
    with run.timings.of("outcomes"), engine.scratch() as scratch:
        cohort = Cohort(
            units=scratch.add(units.units),
            layout=replace(_layout_of(stored), outcome=None),
            has_balanced=manifest.balanced_weights == "stored",
            estimands=manifest.estimands,
            used_up_without=manifest.used_up_without,
            by=by,
            seed=request.work.seed,
            estimator=manifest.estimator,
            windows=request.activity.windows,
        )
        treated_later = cohort.later_treatment(engine).described(wanted)
        if not roles.index_date:
            by_person = [outcome for outcome in wanted if outcome.slot.name not in roles.windows]
            warn_of_outcomes_without_a_clock(engine, cohort, by_person, notes)
        return measure_cohort(engine, cohort, follow_up, wanted, ratios, notes), treated_later


def _refuse_if_empty(summaries: Mapping[str | None, Mapping[str, Any]]) -> None:
    every = [
        effects
        for summary in summaries.values()
        for effects in (summary["effects"], *summary["outcomes"].values())
        if effects
    ]
    if all(outcomes.main_effect(effects)[1]["estimate"] is None for effects in every):
        why = next(
            (text for summary in summaries.values() for text in summary["warnings"] if "no estimate" in text), ""
        )
        raise InputError(f"No effect can be estimated, so nothing is stored. {why or 'Both arms need outcomes.'}")
