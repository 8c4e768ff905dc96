"""The first steps of any run: check what it was given, then take its name and put it on record."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from flame_db.common.arrays import usual_arithmetic
from flame_db.common.notes import Notes
from flame_db.common.parallel import using_threads
from flame_db.common.progress import following_a_run, in_stage
from flame_db.engines.base import Kind
from flame_db.engines.cancellation import cancellable
from flame_db.engines.limits import Limits
from flame_db.errors import InputError
from flame_db.methods.options import Needs
from flame_db.methods.table import METHODS
from flame_db.options.activity import ActivityOptions
from flame_db.options.request import RunRequest
from flame_db.options.running import ReportOptions
from flame_db.options.topic import flag
from flame_db.pipeline.threads import one_blas_thread
from flame_db.report.progress_bar import shown_to_a_person
from flame_db.sources.activity.tables import Activity, open_activity
from flame_db.sources.inputs import Input
from flame_db.sources.roles import INDEX_DATE, FurtherRoles, Roles, assign_roles
from flame_db.sources.values import Slot
from flame_db.sources.workspace import Access, Purpose, Workspace, open_workspace
from flame_db.store import export
from flame_db.store.catalogue import Catalogue
from flame_db.store.session import Intent, Session, choose_name, stored_session, temporary_session


class Timings(dict[str, float]):
    @contextmanager
    def of(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        with in_stage(stage):
            yield
        self[stage] = round(self.get(stage, 0.0) + time.perf_counter() - started, 3)


@dataclass(frozen=True)
class Task:
    """What a command asks for, beyond the options that all runs have."""

    # As the catalogue records it.
    method: str
    roles: FurtherRoles
    # The views that it publishes.
    parts: tuple[str, ...]
    runs_distributed: bool = False
    needs: Needs = field(default_factory=Needs)
    # Follows the source's name in the default published name.
    suffix: str = ""
    gates_drift: bool = False
    activity: ActivityOptions = field(default_factory=ActivityOptions)


@dataclass(frozen=True)
class PreparedJob:
    """A run whose connections, columns and paths have been checked, and which has written nothing yet."""

    workspace: Workspace
    source: Input
    training: Input | None
    roles: Roles
    name: str
    notes: Notes
    activity: Activity | None


@dataclass(frozen=True)
class Run:
    """A run that holds its name, is on record, and can be cancelled."""

    workspace: Workspace
    notes: Notes
    session: Session
    intent: Intent
    timings: Timings


@contextmanager
def prepared(source: Any, request: RunRequest, task: Task, purpose: Purpose = "write") -> Iterator[PreparedJob]:
    columns, store, output, notes = request.columns, request.store, request.output, Notes()
    access = Access(
        request.source,
        expected=tuple(filter(None, (columns.treatment, columns.outcome))),
        ids=columns.id,
        categorical=columns.categorical,
        other_sources=(task.needs.holdout_from, *(location for _, location in task.activity.locations)),
        store=store.store,
        limits=Limits(request.work.memory_limit, request.work.threads),
        logs_sql=output.sql_log is not None,
    )
    with open_workspace(source, access, notes, purpose) as workspace, ExitStack() as stack:
        if workspace.engine.distributed and not task.runs_distributed:
            able = ", ".join(name for name, method in METHODS.items() if method.runs_distributed)
            raise InputError(
                f"Only {able} run in {workspace.engine.name}; {task.method} works on the rows in "
                "Python. Give --store a DuckDB file or a Postgres URL, and the rows are copied there."
            )
        rows = workspace.source()
        holdout_from = task.needs.holdout_from
        training = None if holdout_from is None else workspace.other_input(holdout_from, "holdout_from")
        roles = assign_roles(rows, columns, task.roles, notes)
        rows.check_readable([column for column in rows.columns if column.name in roles.columns])
        rows.check_zones(roles.columns, task.activity.time_zone)
        units: dict[str, Kind] = {column.name: column.kind for column in rows.columns} | {INDEX_DATE: "date"}
        ids = [Slot(name, "", units[name]) for name in roles.ids]
        index = Slot(roles.treated_from, "", units[roles.treated_from]) if roles.treated_from else None
        activity = open_activity(workspace, task.activity, task.activity.windows, ids, index, notes) if index else None
        workspace.check_missing_codes()
        for option, is_given in (("keep", store.keep), ("resume", task.needs.resume), ("max_drift", task.gates_drift)):
            if is_given and not workspace.store.lasting:
                raise InputError(f"{flag(option)} does not apply to a temporary store. Give --store, or remove it.")
        files = [
            *rows.files,
            *(training.files if training else ()),
            *(activity.files if activity else ()),
            *workspace.database_files,
        ]
        export.check_destinations(
            {"--output": output.output, "--report": output.report, "--sql-log": output.sql_log}, files
        )
        natural = (rows.name or "query") + task.suffix
        name = choose_name(workspace.engine, store.name, natural, store.schema_name, task.parts)
        check_publish_to(output, name, task.parts)
        if output.sql_log and purpose == "write":
            stack.enter_context(workspace.logging_to(output.sql_log))
        yield PreparedJob(workspace, rows, training, roles, name, notes, activity and activity.with_amounts())


def check_publish_to(options: ReportOptions, name: str, parts: Sequence[str]) -> None:
    if options.publish_to is not None:
        from flame_db.store.outbound.publishing import check_destination

        check_destination(options.publish_to, name, parts)


@contextmanager
def running(source: Any, request: RunRequest, task: Task) -> Iterator[tuple[PreparedJob, Run]]:
    with prepared(source, request, task) as job:
        intent = Intent(
            job.name,
            job.workspace.source_label,
            task.method,
            request.work.seed,
            request.given(),
            request.incidental(),
            task.parts,
            task.needs.resume,
        )
        with recorded(job.workspace, request.store.schema_name, intent, request.work.timeout, job.notes) as run:
            yield job, run


@contextmanager
def recorded(workspace: Workspace, schema: str, intent: Intent, timeout: float | None, notes: Notes) -> Iterator[Run]:
    session = temporary_session(workspace.engine, schema, intent.name)
    if workspace.store.lasting:
        session = stored_session(Catalogue(workspace.engine, schema), intent, notes)
    threads = using_threads(workspace.limits.threads, workspace.engine.check_cancelled)
    with (
        cancellable(workspace.engines, timeout),
        shown_to_a_person() as show,
        following_a_run(show),
        one_blas_thread(),
        threads,
        usual_arithmetic(),
        session as started,
    ):
        yield Run(workspace, notes, started, intent, Timings())
