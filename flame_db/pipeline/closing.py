"""The last step of every kind of run: record it, publish it, and write the files and copies that were asked for."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, get_args

from flame_db._version import VERSION
from flame_db.common.notes import CheckName, progress
from flame_db.engines.databases import Database
from flame_db.errors import QualityGateError
from flame_db.options.estimating import EffectGates, VerdictOptions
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
    summary["findings"] = [vars(finding) for finding in notes.findings]
    return summary | {"source": intent.source, "options": intent.options, "package_version": VERSION}


def finish(
    run: Run,
    stored: StoredRun,
    summary: dict[str, Any],
    as_result: Callable[[Database, StoredRun, dict[str, Any]], Finished],
    *,
    keep: int | None,
    gates: VerdictOptions,
    output: ReportOptions,
) -> Finished:
    """Its tables must be stored already. A run that fails a gate is only recorded."""
    session, rejection = run.session, failed_gates(summary, gates) if isinstance(gates, EffectGates) else None
    found = [finding for of_arm in (summary, *summary.get("arms", {}).values()) for finding in of_arm["findings"]]
    summary["checks"] = []
    for name in get_args(CheckName):
        mine = [finding for finding in found if finding["check"] == name]
        status = "caution" if mine else "passed"
        if any(finding["is_fault"] for finding in mine):
            status = "accepted" if name in gates.accept else "failed"
        message = " ".join(dict.fromkeys(finding["message"] for finding in mine))
        summary["checks"].append({"check": name, "status": status, "figure": None, "limit": None, "message": message})
    failed = [check["message"] for check in summary["checks"] if check["status"] == "failed"]
    rejection = " ".join([*failed, *filter(None, [rejection])]) or None
    summary["verdict"] = "withheld" if rejection else "caution" if summary["warnings"] else "sound"
    session.save(summary, stored.manifest.to_json(), rejection)
    if rejection:
        withheld = as_result(run.workspace.store, stored, summary)
        raise QualityGateError(f"Run {session.run} was not published. {rejection}", withheld)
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
