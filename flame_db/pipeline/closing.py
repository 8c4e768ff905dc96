"""The last steps of any run: record it, publish it, and write the files and copies that were asked for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from flame_db._version import VERSION
from flame_db.common.notes import progress
from flame_db.errors import QualityGateError
from flame_db.options.running import OutputOptions, ReportOptions
from flame_db.pipeline.opening import Run
from flame_db.report.facts import Facts
from flame_db.report.presenter import Presenter
from flame_db.results.effects import as_published
from flame_db.store import export
from flame_db.store.stored_run import StoredRun


def whole_summary(run: Run, found: Mapping[str, Any]) -> dict[str, Any]:
    notes, intent = run.notes, run.intent
    named = {"run": run.session.run, "name": intent.name, "method": intent.method}
    summary = named | dict(found) | named
    summary |= {"warnings": notes.warnings, "notices": notes.notices, "timings": run.timings, "published": False}
    return summary | {"source": intent.source, "options": intent.options, "package_version": VERSION}


def publish(
    run: Run, stored: StoredRun, summary: dict[str, Any], keep: int | None, rejection: str | None = None
) -> dict[str, Any]:
    """Returns the summary as published. A rejected run is only recorded."""
    session = run.session
    session.save(summary, stored.manifest.to_json(), rejection)
    if rejection:
        raise QualityGateError(f"Run {session.run} was not published. {rejection}", summary)
    return as_published(summary, session.publish(stored.views(session.engine), keep))


def write_copies(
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
