"""`match`: one run, from options to a stored and published result."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from flame_db._version import VERSION
from flame_db.analysis import Analysis, Timings
from flame_db.cancellation import cancellable
from flame_db.errors import InputError, QualityGateError
from flame_db.estimation.diagnostics import bias_in_errors, warn_of_answer
from flame_db.jobs import read_job
from flame_db.notes import Notes, progress
from flame_db.report.facts import Facts
from flame_db.result import Result
from flame_db.sources.inputs import Input
from flame_db.sources.roles import ColumnFinder, Roles, assign_roles
from flame_db.sources.study import read_study
from flame_db.sources.workspace import Purpose, Workspace, open_workspace
from flame_db.spec import ROUND_METHODS, MatchSpec, RunSpec
from flame_db.store import export
from flame_db.store.catalogue import Catalogue
from flame_db.store.session import Session, check_store, choose_name, stored_session, temporary_session
from flame_db.store.stored_run import StoredRun, effects_table, rounds_table
from flame_db.threads import one_blas_thread


def match(source: Any = None, **options: Any) -> Result:
    """Match treated units to controls and estimate the treatment's effect.

    `source` is a connection string, a path, a pandas, Polars or Arrow table, a DuckDB connection, a
    SQLAlchemy engine, or a Spark session or frame; it defaults to $FLAME_DB_URL. `treatment` and `outcome` are
    required. The other options are those of `flame-db match`, in snake case.
    """
    spec, notes = MatchSpec.parse(options), Notes()
    with running(source, spec, notes) as (job, session):
        return _run(job, session, spec, notes)


def check(source: Any = None, **options: Any) -> dict[str, Any]:
    """Validate the options, connections, columns and privileges of a `match`, without matching."""
    spec, notes = MatchSpec.parse(options), Notes()
    with prepared(source, spec, notes, "check") as job:
        workspace = job.workspace
        if job.training:
            for name in (job.roles.treatment, job.roles.outcome, *job.roles.covariates):
                ColumnFinder(job.training.columns, "--holdout-from").one(name, "holdout_from")
        if workspace.store.lasting:
            check_store(Catalogue(workspace.engine, spec.schema_name), job.name)
        found = {"source": workspace.source_label, "store": workspace.store.label, "name": job.name}
        return found | {"covariates": list(job.roles.covariates), "notices": notes.notices, "warnings": notes.warnings}


def run_job(path: str | os.PathLike[str]) -> Result:
    """Run the `match` that a TOML job file describes."""
    job = read_job(path)
    return match(job.source, **job.options)


@dataclass(frozen=True)
class Prepared:
    """A run whose connections, columns and paths have been checked, and which has written nothing yet."""

    workspace: Workspace
    source: Input
    training: Input | None
    roles: Roles
    name: str


@contextmanager
def prepared(source: Any, spec: RunSpec, notes: Notes, purpose: Purpose = "write") -> Iterator[Prepared]:
    with open_workspace(source, spec, notes, purpose) as workspace, ExitStack() as stack:
        if workspace.engine.distributed and spec.method not in ROUND_METHODS:
            raise InputError(
                f"Only {', '.join(ROUND_METHODS)} run in {workspace.engine.name}; {spec.method} works on the rows in "
                "Python. Give --store a DuckDB file or a Postgres URL, and the rows are copied there."
            )
        rows, holdout_from = workspace.source(), getattr(spec, "holdout_from", None)
        training = None if holdout_from is None else workspace.other_input(holdout_from)
        roles = assign_roles(rows, spec, notes)
        rows.check_readable([column for column in rows.columns if column.name in roles.columns])
        for option in ("keep", "resume"):
            if getattr(spec, option, None) and not workspace.store.lasting:
                raise InputError(f"--{option} does not apply to a temporary store. Give --store, or remove it.")
        files = [*rows.files, *(training.files if training else ()), *workspace.database_files]
        export.check_destinations({"--output": spec.output, "--report": spec.report, "--sql-log": spec.sql_log}, files)
        natural = (rows.name or "query") + "_assessment" * (spec.method == "assess")
        name = choose_name(workspace.engine, spec.name, natural, spec.schema_name)
        if spec.sql_log and purpose == "write":
            stack.enter_context(workspace.logging_to(spec.sql_log))
        yield Prepared(workspace, rows, training, roles, name)


@contextmanager
def running(source: Any, spec: RunSpec, notes: Notes) -> Iterator[tuple[Prepared, Session]]:
    """A run that holds its name, is on record, and can be cancelled."""
    with prepared(source, spec, notes) as job:
        workspace = job.workspace
        session = temporary_session(workspace.engine, spec.schema_name, job.name)
        if workspace.store.lasting:
            catalogue, label = Catalogue(workspace.engine, spec.schema_name), workspace.source_label
            session = stored_session(catalogue, job.name, label, spec.given(), spec.method, spec.seed, notes)
        # Some libraries make numpy raise on every underflow, for the whole process.
        usual_arithmetic = np.errstate(all="warn", under="ignore")
        with cancellable(workspace.engines, spec.timeout), one_blas_thread(), usual_arithmetic, session as started:
            yield job, started


def finish_summary(
    found: Mapping[str, Any], job: Prepared, session: Session, spec: RunSpec, notes: Notes, timings: Timings
) -> dict[str, Any]:
    summary = {"run": session.run, "name": session.name, "method": spec.method, **found}
    summary |= {"warnings": notes.warnings, "notices": notes.notices, "timings": timings, "published": False}
    return summary | {"source": job.workspace.source_label, "options": spec.given(), "package_version": VERSION}


def _run(job: Prepared, session: Session, spec: MatchSpec, notes: Notes) -> Result:
    engine, timings = session.engine, Timings()
    with timings.of("read"):
        progress("Reading the source")
        study = read_study(engine, job.source, job.training, job.roles, spec, notes)
    findings = Analysis(session, study, spec, notes, timings).run()
    warn_of_answer(findings.summary, spec.method, notes)
    summary = finish_summary(findings.summary, job, session, spec, notes, timings)

    progress("Storing the result")
    stored = StoredRun(session.schema, session.run, findings.manifest)
    overall = {"by": None, "subgroup": None, "effects": summary["effects"]}
    stored.save(engine, "effects", effects_table(session.run, [overall, *findings.summary["subgroups"]]))
    stored.save(engine, "rounds", rounds_table(summary))
    stored.save(engine, "balance", findings.balance)
    rejection = _failed_gates(summary, spec)
    session.save(summary, stored.manifest.to_json(), rejection)
    if rejection:
        raise QualityGateError(f"Run {session.run} was not published. {rejection}", summary)
    summary["published"] = session.publish(stored.selects(engine), spec.keep)
    result = Result(job.workspace.store, stored, summary, findings.scorer)
    if spec.output:
        progress(f"Writing {spec.output}")
        export.write_table(stored.unit_batches(engine), spec.output)
    write_asked_report(job, stored, result.summary(), spec)
    return result


def write_asked_report(job: Prepared, stored: StoredRun, summary: Mapping[str, Any], spec: RunSpec) -> None:
    if spec.report:
        from flame_db.report.page import write_report

        progress(f"Writing {spec.report}")
        facts = Facts(job.workspace.engine, stored, summary, spec.report_rows)
        write_report(facts, spec.report, job.workspace.store.lasting)


def _failed_gates(summary: Mapping[str, Any], spec: MatchSpec) -> str | None:
    failures = []
    share = summary["units"]["matched_treated"] / summary["units"]["treated"]
    if spec.min_treated_matched is not None and share < spec.min_treated_matched:
        failures.append(
            f"{share:.2%} of the treated are matched; --min-treated-matched is {spec.min_treated_matched:g}."
        )
    if spec.max_imbalance is not None:
        worst = max(summary["balance"], key=lambda row: row["smd_after"] or 0)
        if not summary["groups"]:
            failures.append("Nothing matched, so --max-imbalance cannot be met.")
        elif (worst["smd_after"] or 0) > spec.max_imbalance + 1e-12:
            failures.append(
                f"The imbalance on {worst['covariate']!r} is {worst['smd_after']:.3g}; "
                f"--max-imbalance is {spec.max_imbalance:g}."
            )
    if spec.max_bias is not None:
        for name, size in bias_in_errors(summary["effects"]).items():
            if size > spec.max_bias:
                failures.append(
                    f"The {name.upper()} may be off by {size:.3g} standard errors; --max-bias is {spec.max_bias:g}."
                )
    return " ".join(failures) or None
