"""The last step of every kind of run: judge it, store it, and then publish it or withhold it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from flame_db.checks.verdict import judged, judged_together
from flame_db.common.progress import progress
from flame_db.engines.databases import Database
from flame_db.errors import FlameError, QualityGateError
from flame_db.options.running import OutputOptions, ReportOptions
from flame_db.pipeline.arms import gather_notes
from flame_db.pipeline.opening import Run
from flame_db.pipeline.recording import Drafts, record_of_arms
from flame_db.record.run import Record
from flame_db.report.facts import Facts
from flame_db.report.presenter import Presenter
from flame_db.report.verdict import to_publish_anyway
from flame_db.results.stored_result import StoredResult
from flame_db.store import export
from flame_db.store.stored_run import StoredRun

Finished = TypeVar("Finished", bound=StoredResult)


def finish(
    run: Run,
    stored: StoredRun,
    drafts: Drafts,
    as_result: Callable[[Database, StoredRun, Record], Finished],
    *,
    keep: int | None,
    output: ReportOptions,
    arm_labels: Sequence[str] = (),
    whole: Record | None = None,
) -> Finished:
    """Its tables must be stored already. A run of one arm has `arm_labels` if --control-value was given.

    One whose arms add up to more than their counts, as a dose's do, has a record of the `whole`.
    """
    session, store = run.session, run.workspace.store
    views = [*stored.manifest.parts, *session.show_checks()]
    record = _judged(run, drafts, views, arm_labels, whole)
    session.save(record, stored.manifest.to_json())
    if record.is_withheld:
        session.remove_old_runs(keep)
        _tell_the_destination(run, record, output)
        message = f"Run {session.run} was not published. {record.failures} {to_publish_anyway(record)}"
        raise QualityGateError(message, as_result(store, stored, record))
    record = record.with_published(session.publish(stored.views(session.engine)))
    session.remove_old_runs(keep)
    result = as_result(store, stored, record)
    _write_copies(run, stored, record, result._presenter, output)
    return result


def _judged(run: Run, drafts: Drafts, views: list[str], arm_labels: Sequence[str], whole: Record | None) -> Record:
    timings = dict(run.timings)
    records = {
        arm: judged(replace(draft.record, timings=timings, views=views), draft.notes, draft.inherited)
        for arm, draft in drafts.items()
    }
    if None in records:
        return replace(records[None], arms=dict.fromkeys(arm_labels, records[None]))
    arms = {str(arm): record for arm, record in records.items()}
    whole = replace(whole or record_of_arms(run, arms), arms=arms, timings=timings, views=views)
    gather_notes(whole, run.notes)
    return judged_together(whole, run.notes)


def _tell_the_destination(run: Run, record: Record, options: ReportOptions) -> None:
    """That the run was withheld is the error to report, whatever else goes wrong."""
    if options.publish_to is not None:
        from flame_db.store.outbound.publishing import add_withheld_checks

        try:
            add_withheld_checks(options.publish_to, run.session.engine, record, run.notes)
        except FlameError as error:
            run.notes.log_warning(str(error))


def _write_copies(run: Run, stored: StoredRun, record: Record, presenter: Presenter, options: ReportOptions) -> None:
    engine = run.session.engine
    if isinstance(options, OutputOptions) and options.output:
        progress(f"Writing {options.output}")
        export.write_table(stored.main_batches(engine), options.output)
    if options.report:
        from flame_db.report.page import write_report

        progress(f"Writing {options.report}")
        facts = Facts(engine, stored, record, isinstance(options, OutputOptions) and options.report_rows)
        write_report(facts, presenter, options.report, run.workspace.store.lasting)
    if options.publish_to is not None:
        from flame_db.store.outbound.publishing import publish_to

        publish_to(options.publish_to, engine, stored, record, run.notes)
