"""The last step of every kind of run: record it, publish it, and write the files and copies that were asked for."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from flame_db._version import VERSION
from flame_db.common.notes import progress
from flame_db.engines.databases import Database
from flame_db.errors import QualityGateError
from flame_db.options.estimating import EffectGates
from flame_db.options.running import OutputOptions, ReportOptions
from flame_db.pipeline.gates import failed_gates
from flame_db.pipeline.opening import Run
from flame_db.report.facts import Facts
from flame_db.report.presenter import Presenter
from flame_db.results.effects import as_published
from flame_db.results.stored_result import StoredResult
from flame_db.store import export
from flame_db.store.stored_run import StoredRun

Finished = TypeVar("Finished", bound=StoredResult)


def whole_summary(run: Run, found: Mapping[str, Any]) -> dict[str, Any]:
    notes, intent = run.notes, run.intent
    named = {"run": run.session.run, "name": intent.name, "method": intent.method}
    summary = named | dict(found) | named
    summary |= {"warnings": notes.warnings, "notices": notes.notices, "timings": run.timings, "published": False}
    return summary | {"source": intent.source, "options": intent.options, "package_version": VERSION}


def finish(
    run: Run,
    stored: StoredRun,
    summary: dict[str, Any],
    as_result: Callable[[Database, StoredRun, dict[str, Any]], Finished],
    *,
    keep: int | None,
    gates: EffectGates | None,
    output: ReportOptions,
) -> Finished:
    """Its tables must be stored already. A run that fails a gate is only recorded."""
    session, rejection = run.session, failed_gates(summary, gates) if gates else None
    session.save(summary, stored.manifest.to_json(), rejection)
    if rejection:
        raise QualityGateError(f"Run {session.run} was not published. {rejection}", summary)
    is_published = session.publish(stored.views(session.engine), keep)
    result = as_result(run.workspace.store, stored, as_published(summary, is_published))
    _write_copies(run, stored, result._summary, result._presenter, output)
    return result


def _write_copies(
    run: Run, stored: StoredRun, summary: Mapping[str, Any], presenter: Presenter, options: ReportOptions
) -> None:
    engine = run.session.engine
    if isinstance(options, OutputOptions) and options.output:
        progress(f"Writing {options.output}")
        export.write_table(stored.main_batches(engine), options.output)
    if options.report:
        from flame_db.report.page import write_report

        progress(f"Writing {options.report}")
        facts = Facts(engine, stored, summary, isinstance(options, OutputOptions) and options.report_rows)
        write_report(facts, presenter, options.report, run.workspace.store.lasting)
    if options.publish_to is not None:
        from flame_db.store.outbound.publishing import publish_to

        publish_to(options.publish_to, engine, stored, summary["name"], run.notes)
