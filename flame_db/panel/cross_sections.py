"""`match` on repeated cross-sections, step by step: match the people, and follow their clusters as a panel."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from flame_db.common.progress import progress
from flame_db.panel.composition import adjusted_means
from flame_db.panel.counts import tell_of_units
from flame_db.panel.differences import MatchedPanel
from flame_db.panel.people import read_people
from flame_db.panel.reading import follow_units
from flame_db.panel.stacking import stack
from flame_db.panel.study import finish_panel, with_event_study
from flame_db.panel.window import EventWindow
from flame_db.pipeline.analysis import analyse
from flame_db.pipeline.estimating import Analysis
from flame_db.pipeline.match import task_of
from flame_db.pipeline.opening import running
from flame_db.pipeline.recording import record_of_match
from flame_db.pipeline.request import MatchRequest
from flame_db.results.result import Result
from flame_db.sources.study import read_study
from flame_db.store.manifest import PANEL_PARTS
from flame_db.store.stored_run import StoredRun


def run_cross_sections(source: Any, request: MatchRequest) -> Result:
    options = request.panel
    with running(source, request, task_of(request)) as (job, run):
        session, engine, notes, roles = run.session, run.session.engine, run.notes, job.roles
        with run.timings.of("read"):
            progress("Reading the cross-sections")
            people = read_people(engine, job.source, roles, options, notes)
            drops_missing = request.coding.missing == "drop"
            study = read_study(engine, people.copied, notes, drops_missing=drops_missing, matches_on_bins=True)
        (matched,) = analyse(Analysis(run, study, request, estimates=False, estimands=("att",)))
        manifest = replace(matched.manifest, outcome_parts=PANEL_PARTS, is_of_cross_sections=True)
        stored = StoredRun(session.schema, session.run, manifest)
        with run.timings.of("effects"):
            progress("Averaging each cluster's people")
            clusters = adjusted_means(
                engine, people, stored.weighted_units(engine), matched.unmatched.get("control", "")
            )
            panel = follow_units(engine, clusters, request.work.seed, session.table("paths"), notes)
            panel = replace(panel, is_of_cross_sections=True)
            window = EventWindow.of(options, panel.last, panel.episodes is not None)
            starts = stack(engine, panel, options, window, notes).tables[0]
            tell_of_units(panel.counts, notes, "cluster")
        # The clusters are not matched: each counts by its size.
        units = engine.sql("panel/cross_sections/by_size", starts=starts, paths=panel.paths)
        layout = replace(manifest.layout, cluster=clusters.slots[str(roles.cluster)])
        weighted = MatchedPanel(engine, units, panel.paths, layout, window, {"stratum": "0"}, has_scores=False)
        record = replace(
            record_of_match(run, study, [matched]),
            treatment=roles.treatment,
            outcome=roles.outcome,
            cluster=roles.cluster,
        )
        record = with_event_study(run, request, record, panel, weighted, starts.rows)
        return finish_panel(run, request, stored, record, matched)
