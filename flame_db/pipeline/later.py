"""`estimate`, step by step: join later outcomes to a stored match, estimate, and add to its history."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from flame_db.checks.verdict import inherited_from
from flame_db.common.notes import Notes
from flame_db.common.progress import progress
from flame_db.common.text import share
from flame_db.decisions.drift import changed_options
from flame_db.decisions.row_changes import RecordedRun
from flame_db.engines.databases import Database, Spark
from flame_db.engines.limits import Limits
from flame_db.errors import InputError
from flame_db.estimation.outcomes.gaps import tell_of_gaps_in
from flame_db.matching.keys import ByField
from flame_db.matching.layout import Layout
from flame_db.options.later import EstimateRequest
from flame_db.pipeline import arms, closing
from flame_db.pipeline.deciding import opened, published_run, with_drift
from flame_db.pipeline.later_outcomes import WithOutcomes, join_outcomes, measure_joined, with_later_differences
from flame_db.pipeline.opening import Run, check_publish_to, recorded
from flame_db.pipeline.recording import Draft, Drafts, LaterFindings, record_of_estimate, with_families
from flame_db.pipeline.request import NO_RATIO_FOR_COMPLIERS
from flame_db.record.answers import ReadyJob
from flame_db.record.effects import main_effect
from flame_db.record.run import ESTIMATE, Record
from flame_db.results.estimates import Estimates
from flame_db.results.result import Result
from flame_db.results.runs import open_match
from flame_db.sources.activity.tables import Activity, open_activity
from flame_db.sources.activity.windows import reading_feeds
from flame_db.sources.days import Calendar
from flame_db.sources.inputs import Input
from flame_db.sources.later import LaterRoles, LaterRows, later_roles
from flame_db.sources.magnitudes import check_varies
from flame_db.sources.workspace import Access, Purpose, Workspace, names_a_table, open_workspace
from flame_db.store import export
from flame_db.store.catalogue import Catalogue
from flame_db.store.history import LATER_PARTS, LATER_SUFFIX, save_history
from flame_db.store.manifest import Manifest
from flame_db.store.session import Intent, check_store, choose_name
from flame_db.store.stored_run import StoredRun

_ZERO_REMEDY = " If a unit with no row has an outcome of 0, as for purchases, give --absent zero."
# Past this share of the matched, what the units with no row stand for decides the estimate.
_MOST_ABSENT = 0.2
# So many of a name's latest estimates are searched for one with the same options, since several jobs may share it.
_MOST_SEARCHED = 10


@dataclass(frozen=True)
class _LaterJob:
    workspace: Workspace
    # None if every outcome is a measure of the activity.
    source: Input | None
    activity: Activity | None
    roles: LaterRoles
    name: str
    notes: Notes


def run_estimate(store: Any, source: Any, request: EstimateRequest) -> Estimates:
    match = _match(store, request)
    schema = match._stored.schema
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
                calendar = Calendar(_zone(match, request), has_dates=bool(index and index.is_date))
                rows = LaterRows(engine, job.source, job.roles, index, calendar, run.notes) if job.source else None
                run.session.note_source(rows.table.rows if rows else 0, "")
            with run.timings.of("join"), reading_feeds(engine, job.activity, run.notes) as feeds:
                is_zero = request.columns.absent == "zero"
                joined = [
                    join_outcomes(run, arm, job.roles, rows, job.activity, feeds, is_zero) for arm in match._stored.arms
                ]
            drafts: Drafts = {}
            curves: dict[str | None, pa.Table | None] = {}
            for of_arm, units in zip(match._stored.arms, joined, strict=True):
                arm, matched = of_arm.arm, match._record.by_arm[of_arm.arm]
                with arms.for_arm(run, arm) as arm_run:
                    drafts[arm], curves[arm] = _estimate(arm_run, of_arm, matched, units, job.roles, request)
            drafts = with_families(drafts)
            _refuse_if_empty(drafts)

            progress("Storing the estimates")
            of = match._stored.manifest
            manifest = Manifest(
                of.layout,
                of.arm_sizes,
                of.replace,
                outcome_parts=LATER_PARTS[1:],
                estimate_of=match.run,
                is_modelled=of.is_modelled,
            )
            stored = StoredRun(schema, run.session.run, manifest)
            drafts = _with_drift(run, stored, drafts)
            records = {arm: draft.record for arm, draft in drafts.items()}
            save_history(engine, stored, records, curves, run.session.catalogue)
            return closing.finish(run, stored, drafts, Estimates, keep=request.which.keep, output=request.output)


def check_estimate(store: Any, source: Any, request: EstimateRequest) -> ReadyJob:
    match = _match(store, request)
    with _prepared(match, source, request, "check") as job:
        workspace = job.workspace
        if workspace.store.lasting:
            check_store(Catalogue(workspace.engine, match._stored.schema), job.name, ESTIMATE, LATER_PARTS)
        return {
            "source": workspace.source_label,
            "store": workspace.store.label,
            "name": job.name,
            "covariates": list(match._record.covariates),
            "notices": job.notes.notices,
            "warnings": job.notes.warnings,
        }


def _zone(match: Result, request: EstimateRequest) -> str | None:
    """The index dates are days of the match's zone."""
    return request.activity.time_zone or match._record.options.get("time_zone")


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
def _prepared(match: Result, source: Any, request: EstimateRequest, purpose: Purpose = "write") -> Iterator[_LaterJob]:
    with match._connected():
        stored, reading, output, notes = match._stored, request.source, request.output, Notes()
    if stored.manifest.is_panel:
        raise InputError(
            f"Run {match.run} is of a panel, whose outcomes come by period. Match the longer panel instead."
        )
    if match._record.dose:
        raise InputError(f"Run {match.run} is of a dose, which is matched with its outcome. Match again with that one.")
    if match._record.instrument and request.activity.ratios:
        raise InputError(NO_RATIO_FOR_COMPLIERS)
    if not match._record.groups:
        raise InputError(f"Run {match.run} matched nothing, so there is nothing to estimate. Match again.")
    if any(of_arm.manifest.layout.imputed for of_arm in stored.arms):
        raise InputError(
            f"Run {match.run} imputed covariates, and only its first imputation is stored, so later intervals would be "
            "too narrow. Give the outcomes to `match`, which pools them all, or match again without --missing impute."
        )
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
        events = request.activity.model_copy(update={"time_zone": _zone(match, request)})
        activity = (
            open_activity(workspace, events, events.windows, stored.manifest.layout.ids, index, notes)
            if index
            else None
        )
        workspace.check_missing_codes()
        _by(stored.manifest.layout, match._record, request)
        files = [*(rows.files if rows else ()), *(activity.files if activity else ()), *workspace.database_files]
        export.check_destinations({"--report": output.report, "--sql-log": output.sql_log}, files)
        name = choose_name(workspace.engine, None, match._record.name + LATER_SUFFIX, stored.schema, LATER_PARTS)
        check_publish_to(output, name, LATER_PARTS)
        if output.sql_log and purpose == "write":
            stack.enter_context(workspace.logging_to(output.sql_log))
        yield _LaterJob(workspace, rows, activity, roles, name, notes)


def _by(layout: Layout, matched: Record, request: EstimateRequest) -> list[ByField]:
    return layout.by_fields(request.columns.by or matched.options.get("by", ()))


def _estimate(
    run: Run, stored: StoredRun, matched: Record, units: WithOutcomes, roles: LaterRoles, request: EstimateRequest
) -> tuple[Draft, pa.Table | None]:
    """For one arm: its record, and its curves."""
    notes, layout = run.notes, stored.manifest.layout
    units = with_later_differences(run, units, roles)
    found = measure_joined(run, stored, units, roles, _by(layout, matched, request), request)
    first = found.measured[0] if roles.outcome else None
    if first and first.is_constant:
        check_varies(first.name, first.coverage.ends, "the matched units")
    if matched.groups:
        _tell_of_absent(found, matched, request, notes)
    record = record_of_estimate(run, matched, layout, roles, request, found)
    return Draft(record, notes, inherited_from(matched)), first.curves if first else None


def _tell_of_absent(found: LaterFindings, matched: Record, request: EstimateRequest, notes: Notes) -> None:
    absent, is_zero = found.absent, request.columns.absent == "zero"
    counts = f"{absent.treated:,} matched treated and {absent.control:,} matched controls have no row"
    if is_zero and any(absent):
        notes.notice(f"{counts}, and count as 0.")
    remedy = _ZERO_REMEDY if any(absent) and not is_zero and not request.further.event else ""
    everyone = matched.units.matched_treated + matched.units.matched_control
    if "absent" not in request.columns.model_fields_set and sum(absent) > _MOST_ABSENT * everyone:
        text = (
            f"{counts} ({share(sum(absent), everyone)}). If the outcomes came only in part, or only some kinds of unit "
            f"have a row, the estimate is not the effect on the matched.{remedy} If their outcomes are unknown for "
            "reasons that have nothing to do with them, give --absent missing."
        )
        notes.fail("data", text, sum(absent) / everyone, _MOST_ABSENT)
    tell_of_gaps_in(found.measured, found.caps, remedy, notes)


def _with_drift(run: Run, stored: StoredRun, drafts: Drafts) -> Drafts:
    earlier = _earlier_estimate(run, next(iter(drafts.values())).record)
    return {
        arm: replace(draft, record=with_drift(run, earlier, replace(stored, arm=arm), draft.record))
        for arm, draft in drafts.items()
    }


def _earlier_estimate(run: Run, record: Record) -> RecordedRun | None:
    """The latest that was published with the same options, or else with any."""
    entries = run.session.finished_runs()
    for entry in [entry for entry in entries if entry.status == "done"][:_MOST_SEARCHED]:
        as_it_was_asked = replace(record, options=entry.options, source=entry.source)
        if run.session.catalogue and not changed_options(as_it_was_asked, record, run.intent.incidental):
            return opened(run.session.catalogue, entry)
    return published_run(run, entries)


def _refuse_if_empty(drafts: Drafts) -> None:
    records = [draft.record for draft in drafts.values()]
    every = [effects for record in records for effects in (record.real_outcomes | record.placebos).values()]
    if any(main_effect(effects).estimate is not None for effects in every):
        return
    why = "Both arms need outcomes."
    if records[0].event:
        why = "In one arm, no matched unit is followed up to --horizon. Choose an earlier one."
    told = (text for draft in drafts.values() for text in draft.notes.warnings if "no estimate" in text)
    raise InputError(f"No effect can be estimated, so nothing is stored. {next(told, why)}")
