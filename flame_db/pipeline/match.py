"""`match`, step by step: read, match and estimate, publish."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from flame_db.common.progress import progress, start_part
from flame_db.errors import InputError
from flame_db.estimation.attrition import with_attrition_weights
from flame_db.estimation.outcomes.gaps import tell_of_gaps_in
from flame_db.estimation.survival.pseudo import as_pseudo_values
from flame_db.pipeline import arms, closing
from flame_db.pipeline.analysis import analyse
from flame_db.pipeline.deciding import with_decisions
from flame_db.pipeline.estimating import Analysis, Pass
from flame_db.pipeline.opening import PreparedJob, Run, Task, prepared, running
from flame_db.pipeline.recording import Draft, record_of_match, with_families
from flame_db.pipeline.request import MatchRequest
from flame_db.record.answers import ReadyJob
from flame_db.record.run import Record
from flame_db.results.result import Result
from flame_db.sources.copying import SourceCopy, copy_source
from flame_db.sources.dating import with_index_dates
from flame_db.sources.differences import copy_with_differences
from flame_db.sources.hindsight import with_date_of_treatment
from flame_db.sources.later_dates import without_hindsight_in_sets
from flame_db.sources.roles import ColumnFinder, FurtherRoles
from flame_db.sources.study import Study, read_study, treated_sql, with_clusters_found
from flame_db.store.catalogue import Catalogue
from flame_db.store.manifest import DOSE_PARTS, MATCH_PARTS, PANEL_PARTS, outcome_parts
from flame_db.store.session import check_store
from flame_db.store.stored_run import StoredRun, arm_prefix
from flame_db.store.summary_tables import effects_table, event_study_table, outcomes_table, rounds_table


@dataclass(frozen=True)
class _ArmRun:
    """One arm against the controls."""

    study: Study
    first: Pass
    draft: Draft


def task_of(request: MatchRequest) -> Task:
    method, estimates, further = request.method, request.estimates, request.further
    needs = request.method_options.needs()
    roles = FurtherRoles(
        bins=request.coding.bins,
        weights=needs.covariate_weights,
        by=estimates.by,
        cluster=estimates.cluster,
        sample_weight=estimates.sample_weight,
        outcomes=further.outcomes,
        placebos=further.placebo,
        event=further.event,
        event_value=further.event_value,
        entry=further.entry,
        proxy=further.proxy,
        propensity=estimates.propensity,
        prognosis=estimates.prognosis,
        cohort=needs.cohort,
        index_date=request.dates.index_date,
        eligible=(request.dates.eligible_from, request.dates.eligible_until),
        observed=request.activity.observed,
        has_activity=bool(request.activity.locations),
        windows=request.activity.windows,
        ratios=request.activity.ratios,
        differences=request.activity.differences,
        instrument=request.question.instrument,
        dose=request.question.dose,
        time=request.panel.time,
        treated_from=request.panel.treated_from,
    )
    parts = (
        *MATCH_PARTS,
        *method.tables,
        *outcome_parts(bool(further.outcomes or further.placebo or request.activity.measures), bool(further.event)),
    )
    if request.panel.time:
        parts += PANEL_PARTS
    if request.question.dose:
        parts += DOSE_PARTS
    return Task(
        request.choice.method,
        roles,
        parts,
        method.runs_distributed,
        needs,
        gates_drift=request.gates.max_drift is not None,
        activity=request.activity,
    )


def run_match(source: Any, request: MatchRequest) -> Result:
    with running(source, request, task_of(request)) as (job, run):
        session = run.session
        copied = _read(job, run, request)
        compared: dict[str | None, _ArmRun]
        if len(labels := list(copied.arms())) > 1:
            compared = _compare_arms(run, copied, request)
            manifests = {str(arm): comparison.first.manifest for arm, comparison in compared.items()}
            manifest = replace(next(iter(manifests.values())), arms=manifests)
        else:
            compared = {None: _compare(run, copied, request)}
            manifest = compared[None].first.manifest
        drafts = with_families({arm: comparison.draft for arm, comparison in compared.items()})

        progress("Storing the result")
        stored = StoredRun(session.schema, session.run, manifest)
        for of_arm in stored.arms:
            store_tables(run, of_arm, drafts[of_arm.arm].record, compared[of_arm.arm].first)
        passes = {arm: comparison.first for arm, comparison in compared.items()}
        stored, drafts = with_decisions(run, stored, drafts, passes)
        fitted = [comparison.first.decision.fitted for comparison in compared.values()]
        as_result = partial(Result, fitted=fitted if manifest.arms else fitted[0], index=job.source.index)
        return closing.finish(
            run, stored, drafts, as_result, keep=request.store.keep, output=request.output, arm_labels=labels
        )


def _read(job: PreparedJob, run: Run, request: MatchRequest) -> SourceCopy:
    """The source's rows, with the roles that only they can show, and on their index dates if they have any."""
    engine, roles, notes = run.session.engine, job.roles, run.notes
    with run.timings.of("read"):
        progress("Reading the source")
        # Several arms would hold the source still for as long as all of them take.
        is_one_arm = roles.control_value is None or roles.treated_value is not None
        copied = copy_source(engine, job.source, job.training, roles, notes, is_one_arm and not roles.has_index_dates)
        copied = with_clusters_found(engine, copied, notes)
        if roles.event and not roles.treated_from:
            copied = with_date_of_treatment(engine, copied, treated_sql(engine, copied), notes)
        if copied.roles.risk_sets:
            known = without_hindsight_in_sets(engine, copied.tables[0], copied.roles, copied.slots, notes)
            copied = replace(copied, roles=known)
    if copied.roles.has_index_dates:
        with run.timings.of("windows"):
            is_modelled = request.estimates.is_modelled
            copied = with_index_dates(engine, copied, job.activity, request.work.seed, is_modelled, notes)
    if roles.take_up and (copied.roles.risk_sets or (copied.dating and copied.dating.treated_from)):
        raise InputError(
            f"With --instrument, those who were not offered the treatment need their own {copied.roles.treated_from!r} "
            "too, since a date that was drawn for them would not say what they had taken by then. Give them the day "
            "on which they were assigned, or give --index-date one date for all."
        )
    return copy_with_differences(engine, copied) if roles.differences else copied


def study_of(run: Run, copied: SourceCopy, request: MatchRequest) -> Study:
    """The rows that take part, with any weights for attrition, and with a time to an event as pseudo-values."""
    engine, method, notes = run.session.engine, request.method, run.notes
    with run.timings.of("read"):
        progress("Checking the rows", 0.5)
        study = read_study(
            engine,
            copied,
            notes,
            horizon=request.further.horizon,
            cap=request.further.cap,
            drops_missing=request.coding.missing == "drop",
            matches_on_bins=method.matches_on_bins,
            rescales_outcome=method.rescales_outcome,
        )
        study = with_attrition_weights(engine, copied, study, request.work.seed, request.estimates.is_modelled, notes)
        return as_pseudo_values(engine, study, notes)


def _compare(run: Run, copied: SourceCopy, request: MatchRequest, prefix: str = "") -> _ArmRun:
    study, notes = study_of(run, copied, request), run.notes
    if prefix:
        arms.warn_of_small_arm(study.source.arm_sizes.treated, notes)
    passes = analyse(Analysis(run, study, request, prefix))
    first = passes[0]
    if first.groups:
        tell_of_gaps_in(first.further, study.caps, "", notes)
    return _ArmRun(study, first, Draft(record_of_match(run, study, passes), notes))


def _compare_arms(run: Run, copied: SourceCopy, request: MatchRequest) -> dict[str | None, _ArmRun]:
    engine = run.session.engine
    found: dict[str | None, _ArmRun] = {}
    if request.method_options.needs().resume:
        raise InputError("--resume does not apply to several arms. Remove it, or name one with --treated-value.")
    if copied.roles.propensity:
        raise InputError("--propensity is the chance of one treatment. Remove it, or name an arm with --treated-value.")
    if blank := copied.rows_in_no_arm(engine):
        run.notes.warn(
            f"{blank:,} of {copied.tables[0].rows:,} rows have no {copied.roles.treatment!r}, and are left out."
        )
    count = len(copied.arms())
    for at, (arm, rows) in enumerate(copied.by_arm(engine)):
        start_part(at, count)
        with arms.for_arm(run, arm) as arm_run:
            intent = replace(run.intent, options=run.intent.options | {"treated_value": arm})
            found[arm] = _compare(replace(arm_run, intent=intent), rows, request, arm_prefix(at))
    run.session.note_source(
        copied.tables[0].rows, "-".join(comparison.study.fingerprint for comparison in found.values())
    )
    return found


def store_tables(run: Run, stored: StoredRun, record: Record, first: Pass) -> None:
    tables = {
        "effects": effects_table(stored.run, record.effects, record.subgroups),
        "rounds": rounds_table(record),
        "balance": first.balance,
        "outcomes": outcomes_table(record),
        "curves": first.curves,
        "event_study": event_study_table(record),
    }
    for part, rows in tables.items():
        if part in stored.manifest.parts and part not in stored.manifest.parts_of_whole_run:
            stored.save(run.session.engine, part, rows)


def check_match(source: Any, request: MatchRequest) -> ReadyJob:
    task = task_of(request)
    with prepared(source, request, task, "check") as job:
        workspace, roles = job.workspace, job.roles
        if job.training:
            for name in roles.trained_on:
                ColumnFinder(job.training.columns, "--holdout-from").one(name, "holdout_from")
        if workspace.store.lasting:
            check_store(Catalogue(workspace.engine, request.store.schema_name), job.name, task.method, task.parts)
        return {
            "source": workspace.source_label,
            "store": workspace.store.label,
            "name": job.name,
            "covariates": list(roles.covariates),
            "notices": job.notes.notices,
            "warnings": job.notes.warnings,
        }
