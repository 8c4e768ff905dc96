"""`match` on a panel, step by step: read, stack, match, compare the changes, publish."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flame_db.checks.overlap import FEW_WITHOUT_OVERLAP
from flame_db.common.notes import Notes
from flame_db.common.progress import progress
from flame_db.common.text import number
from flame_db.matching.dimensions import exact_mask
from flame_db.matching.keys import ByField
from flame_db.methods.problem import Decision
from flame_db.panel.clusters import with_clusters_of_starts
from flame_db.panel.comparing import compare
from flame_db.panel.counts import tell_of_units
from flame_db.panel.differences import Differences, MatchedPanel
from flame_db.panel.reading import Panel, read_panel
from flame_db.panel.recording import with_changes
from flame_db.panel.spells import WASHOUT
from flame_db.panel.stacking import stack
from flame_db.panel.window import EventWindow
from flame_db.pipeline import closing
from flame_db.pipeline.analysis import analyse
from flame_db.pipeline.deciding import with_decisions
from flame_db.pipeline.estimating import Analysis, Pass, by_fields_of
from flame_db.pipeline.match import store_tables, task_of
from flame_db.pipeline.opening import Run, running
from flame_db.pipeline.recording import Draft, record_of_match
from flame_db.pipeline.request import MatchRequest
from flame_db.record.panel import START, PanelFigures
from flame_db.record.run import Record
from flame_db.results.result import Result
from flame_db.sources.study import read_study
from flame_db.store.manifest import PANEL_PARTS, Manifest
from flame_db.store.stored_run import StoredRun

# A longer baseline is suggested if it would leave no more than this share of the interval, to judge by so many units.
_NARROWER = 2 / 3
_UNITS_TO_JUDGE = 5000
# In standard errors.
_CLEAR_CARRY_OVER = 3.5


def run_panel(source: Any, request: MatchRequest) -> Result:
    options, method = request.panel, request.method
    with running(source, request, task_of(request)) as (job, run):
        session, engine, notes = run.session, run.session.engine, run.notes
        with run.timings.of("read"):
            progress("Reading the panel")
            panel = read_panel(engine, job.source, job.roles, options, request.work.seed, session.table("paths"), notes)
            panel = replace(panel, roles=with_clusters_of_starts(engine, panel, notes))
            roles, window = panel.roles, EventWindow.of(options, panel.last, panel.episodes is not None)
            copied = stack(engine, panel, options, window, notes)
            tell_of_units(panel.counts, notes)
            drops_missing = request.coding.missing == "drop"
            study = read_study(
                engine, copied, notes, drops_missing=drops_missing, matches_on_bins=method.matches_on_bins
            )
            # A change is an amount, even where every one of them is 0 or 1.
            study = replace(study, source=replace(study.source, binary_outcome=False))
        (matched,) = analyse(Analysis(run, study, request, estimates=False))
        manifest = replace(matched.manifest, estimands=("att",), outcome_parts=PANEL_PARTS)
        stored = StoredRun(session.schema, session.run, manifest)
        record = replace(
            record_of_match(run, study, [matched]),
            treatment=roles.treatment,
            outcome=roles.outcome,
            id=list(roles.ids),
            cluster=roles.cluster,
        )
        strata = _strata(matched.decision, manifest)
        units = stored.weighted_units(engine)
        weighted = MatchedPanel(engine, units, panel.paths, manifest.layout, window, strata, manifest.has_scores)
        by = by_fields_of(study, manifest.layout)
        record = with_event_study(run, request, record, panel, weighted, record.units.matched_control, by)
        return finish_panel(run, request, stored, record, matched)


def _strata(decision: Decision, manifest: Manifest) -> dict[str, str]:
    """If no unit is in two groups, each is a stratum. Otherwise --exact makes the strata."""
    matches = decision.matching.matches
    if (decision.is_exact or not matches.overlapping) and not matches.weighted:
        return {"stratum": "grp"}
    mask = exact_mask(manifest.layout, set(manifest.exact) - {START})
    return {f"stratum_{word}": f"({word} & {bits})" for word, bits in mask.kept.items()}


def with_event_study(
    run: Run,
    request: MatchRequest,
    record: Record,
    panel: Panel,
    weighted: MatchedPanel,
    controls: int,
    by: Sequence[ByField] = (),
) -> Record:
    """`controls` counts the matched ones, once for each start."""
    options, window, notes = request.panel, weighted.window, run.notes
    with run.timings.of("effects"):
        progress("Comparing the changes")
        found = compare(panel, weighted, controls, by, request.work.seed, notes)
    record = with_changes(record, panel, window, options, found)
    _tell_of_periods(found.during, window, notes)
    if panel.counts["restarts"] and record.panel:
        _check_washout(record.panel, notes)
    if found.has_placebo_intervals and found.during.overall[0].difference.interval:
        notes.notice(
            "So few units are treated that the intervals come from placebo starts among the controls. They are for "
            "these units' own effects, and assume that their noise is like the controls', up to its size."
        )
    if "baseline" not in options.model_fields_set and record.panel and record.panel.is_flat_before:
        with run.timings.of("effects"):
            _suggest_baseline(weighted, panel, notes)
    return record


def finish_panel(run: Run, request: MatchRequest, stored: StoredRun, record: Record, matched: Pass) -> Result:
    progress("Storing the result")
    store_tables(run, stored, record, matched)
    stored, drafts = with_decisions(run, stored, {None: Draft(record, run.notes)}, {})
    return closing.finish(run, stored, drafts, Result, keep=request.store.keep, output=request.output)


def _tell_of_periods(found: Differences, window: EventWindow, notes: Notes) -> None:
    if not found.overall:
        return
    if lost := found.treated_periods - round(found.overall[0].figures.unit_periods or 0):
        text = (
            f"In {lost:,} of the starters' {found.treated_periods:,} periods, no matched control still counts, so the "
            "effects leave those out. Give fewer --leads, or --controls never."
        )
        if lost > FEW_WITHOUT_OVERLAP * found.treated_periods:
            notes.caution("overlap", text)
        else:
            notes.notice(text)
    if window.lags:
        last = -window.reference
        matched_on = f"Period −{last} was" if window.lags == 1 else f"Periods −{last + window.lags - 1} to −{last} were"
        notes.caution(
            "trends",
            f"{matched_on} matched on, so flatness there proves nothing. Matching on noisy earlier outcomes can itself "
            "bias a difference in differences: if the arms differ in their usual level, the matched controls drift "
            "back to theirs. Compare with --lags 0.",
        )


def _check_washout(figures: PanelFigures, notes: Notes) -> None:
    """Where units start again, and serve as controls, soon after a spell."""
    after = figures.after_end
    if after and after.std_error and abs(after.estimate or 0.0) > _CLEAR_CARRY_OVER * after.std_error:
        notes.caution(
            "bias",
            f"The effect outlasts the treatment: it is {number(after.estimate, 3)} in the {WASHOUT} periods after. "
            "If it is still fading after those, later starts and their controls carry some of it. For the effects of a "
            "first start alone, give it in --treated-from.",
        )


def _suggest_baseline(matched: MatchedPanel, panel: Panel, notes: Notes) -> None:
    engine, names = matched.engine, {"members": matched.members({}), "paths": panel.paths, "window": matched.window}
    # An odd step, so that it does not fall in with a pattern in the ids.
    one_in = panel.counts["units"] // _UNITS_TO_JUDGE | 1
    found = np.array(engine.rows(engine.sql("panel/baseline_noise", one_in=one_in, **names)), float).reshape(-1, 3)
    from_last, from_all = found[:, 0] @ found[:, 1:]
    if from_all <= _NARROWER**2 * from_last and from_last > 0:
        notes.notice(
            "Every change is measured from one period, whose noise widens the interval. --baseline all would narrow "
            f"it by about {1 - math.sqrt(from_all / from_last):.0%}, if the trends were parallel in all the earlier "
            "periods."
        )
