"""`match`, step by step: read, match and estimate, publish."""

from __future__ import annotations

from typing import Any

from flame_db.common.notes import progress
from flame_db.estimation.diagnostics import warn_of_answer
from flame_db.pipeline import closing
from flame_db.pipeline.analysis import Analysis
from flame_db.pipeline.findings import findings_of
from flame_db.pipeline.gates import failed_gates
from flame_db.pipeline.opening import Task, prepared, running
from flame_db.pipeline.request import MatchRequest
from flame_db.results.result import Result
from flame_db.results.summary import Checked
from flame_db.sources.roles import ColumnFinder, FurtherRoles
from flame_db.sources.study import read_study
from flame_db.store.catalogue import Catalogue
from flame_db.store.manifest import MATCH_PARTS
from flame_db.store.session import check_store
from flame_db.store.stored_run import StoredRun, effects_table, rounds_table


def _task(request: MatchRequest) -> Task:
    method, needs, estimates = request.method, request.own.needs(), request.estimates
    roles = FurtherRoles(
        request.coding.bins, needs.covariate_weights, estimates.by, estimates.cluster, estimates.sample_weight
    )
    return Task(request.choice.method, roles, (*MATCH_PARTS, *method.tables), method.runs_distributed, needs)


def run_match(source: Any, request: MatchRequest) -> Result:
    method, coding = request.method, request.coding
    with running(source, request, _task(request)) as run:
        session, engine = run.session, run.session.engine
        with run.timings.of("read"):
            progress("Reading the source")
            study = read_study(
                engine,
                run.source,
                run.training,
                run.roles,
                run.notes,
                drops_missing=coding.missing == "drop",
                matches_on_bins=method.matches_on_bins,
            )

        passes = Analysis(run, study, method, request.own, coding, request.estimates.outcome_model, request.work).run()
        found, first = findings_of(study, passes), passes[0]
        warn_of_answer(found, method.to_match_more, method.matches_on_bins, run.notes)
        summary = closing.whole_summary(run, found)

        progress("Storing the result")
        stored = StoredRun(session.schema, session.run, first.manifest)
        overall = {"by": None, "subgroup": None, "effects": found["effects"]}
        stored.save(engine, "effects", effects_table(session.run, [overall, *found["subgroups"]]))
        stored.save(engine, "rounds", rounds_table(summary))
        stored.save(engine, "balance", first.balance)
        summary = closing.publish(run, stored, summary, request.store.keep, failed_gates(summary, request.gates))
        result = Result(run.workspace.store, stored, summary, first.decision.fitted)
        closing.write_files(run, stored, result.summary(), method, request.output)
        return result


def check_match(source: Any, request: MatchRequest) -> Checked:
    task = _task(request)
    with prepared(source, request, task, "check") as job:
        workspace, roles = job.workspace, job.roles
        if job.training:
            for name in (roles.treatment, roles.outcome, *roles.covariates):
                ColumnFinder(job.training.columns, "--holdout-from").one(name, "holdout_from")
        if workspace.store.lasting:
            check_store(Catalogue(workspace.engine, request.store.schema_name), job.name, task.parts)
        return {
            "source": workspace.source_label,
            "store": workspace.store.label,
            "name": job.name,
            "covariates": list(roles.covariates),
            "notices": job.notes.notices,
            "warnings": job.notes.warnings,
        }
