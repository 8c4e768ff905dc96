"""`match` on a panel, step by step: read, stack, match, compare the changes, publish."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from flame_db.common.notes import Notes, progress
from flame_db.common.text import number
from flame_db.engines.base import Engine
from flame_db.errors import listing
from flame_db.estimation.diagnostics import MOST_WITHOUT_OVERLAP, warn_of_answer
from flame_db.estimation.effects import Effect
from flame_db.estimation.figures import as_json, subgroups_json
from flame_db.estimation.intervals import LEVEL
from flame_db.panel.differences import Differences, differences, members_of
from flame_db.panel.placebo_starts import MOST_TREATED, with_placebo_intervals
from flame_db.panel.reading import Panel, read_panel, tell_of_units
from flame_db.panel.stacking import START, stack
from flame_db.panel.window import Window
from flame_db.pipeline import closing
from flame_db.pipeline.analysis import Analysis
from flame_db.pipeline.deciding import with_decisions
from flame_db.pipeline.findings import findings_of
from flame_db.pipeline.match import store_tables, task_of
from flame_db.pipeline.opening import running
from flame_db.pipeline.request import MatchRequest
from flame_db.results.result import Result
from flame_db.sources.study import read_study
from flame_db.store.groups import json_value
from flame_db.store.manifest import PANEL_PARTS, Manifest
from flame_db.store.stored_run import StoredRun

# A longer baseline is suggested if it would leave no more than this share of the interval, to judge by so many units.
_NARROWER, _UNITS_TO_JUDGE = 2 / 3, 5000


def run_panel(source: Any, request: MatchRequest) -> Result:
    options, method = request.panel, request.method
    with running(source, request, task_of(request)) as (job, run):
        session, engine, notes, roles = run.session, run.session.engine, run.notes, job.roles
        with run.timings.of("read"):
            progress("Reading the panel")
            panel = read_panel(engine, job.source, roles, options, request.work.seed, session.table("paths"), notes)
            window = Window.of(options, panel.last)
            copied = stack(engine, panel, roles, options, window, notes)
            tell_of_units(panel.counts, notes)
            drops_missing = request.coding.missing == "drop"
            study = read_study(
                engine, copied, notes, drops_missing=drops_missing, matches_on_bins=method.matches_on_bins
            )
            # A change is an amount, even where every one of them is 0 or 1.
            study = replace(study, source=replace(study.source, binary_outcome=False))
        (matched,) = Analysis(run, study, request, estimates=False).run()
        manifest = replace(matched.manifest, estimands=("att",), outcome_parts=PANEL_PARTS)
        stored = StoredRun(session.schema, session.run, manifest)
        in_groups = matched.decision.is_exact or not matched.decision.matched.matches.overlapping
        in_groups &= not matched.decision.matched.matches.weighted
        with run.timings.of("effects"):
            progress("Comparing the changes")
            shared = (engine, stored.table(engine, "units"), panel.paths, manifest, in_groups, window)
            overall = differences(*shared)
            if has_few_treated := bool(overall.overall) and overall.overall[0].figures["treated"] <= MOST_TREATED:
                overall = with_placebo_intervals(*shared[:4], window, overall, request.work.seed)
            by = {field: differences(*shared, field).overall for field in map(manifest.layout.field, roles.by)}

        found: dict[str, Any] = findings_of(study, [matched]) | {
            "treatment": roles.treatment,
            "outcome": roles.outcome,
            "id": list(roles.ids),
        }
        found |= _findings(panel, overall, window)
        found["panel"] |= {"time": roles.time, "controls": options.controls, "baseline": options.baseline}
        found["panel"] |= {"anticipation": options.anticipation, "placebo_intervals": has_few_treated}
        found["subgroups"] += [
            row
            for field, by_code in by.items()
            for row in subgroups_json(field, {code: {"att": each} for code, each in by_code.items()}, "number")
        ]
        # A start with one unit has no interval, which no merging mends; and each start is weighted apart.
        judged = {
            "subgroups": found["subgroups"][len(overall.by_start) :],
            "balance": [row for row in found["balance"] if row["covariate"] != START],
        }
        warn_of_answer(found | judged, ["att"], request.remedies, notes)
        _warn(overall, window, found, notes)
        found["panel"]["is_flat_before"] = _check_trends(overall, window, notes) if overall.overall else None
        if has_few_treated and overall.overall[0].difference.interval:
            notes.notice(
                "So few units are treated that the intervals come from placebo starts among the controls. They are for "
                "these units' own effects, and assume that their noise is like the controls', up to its size."
            )
        if "baseline" not in options.model_fields_set and found["panel"]["is_flat_before"]:
            with run.timings.of("effects"):
                _suggest_baseline(engine, stored.table(engine, "units"), panel, manifest, window, notes)

        progress("Storing the result")
        summary = closing.whole_summary(run, found)
        store_tables(run, stored, summary, matched)
        stored = with_decisions(run, stored, summary)
        return closing.finish(
            run, stored, summary, Result, keep=request.store.keep, gates=request.gates, output=request.output
        )


def _row(effect: Effect) -> dict[str, Any]:
    figures = as_json({"att": effect}, "number")["att"]
    return {key: figures[key] for key in ("estimate", "std_error", "ci_low", "ci_high", "treated", "control")}


def _findings(panel: Panel, found: Differences, window: Window) -> dict[str, Any]:
    labels = [json_value(panel.clock.label(period)) for period in range(panel.last + 1)]
    periods = {
        period: _row(effect) | {"treated": round(effect.figures["unit_periods"])}
        for period, effect in found.by_period.items()
    }
    if found.overall and window.baseline == 1:
        # The base, from which every change is taken.
        base = _row(found.overall[0]) | {
            "treated": periods[min(period for period in periods if period >= 0)]["treated"]
        }
        periods[window.reference] = base | dict.fromkeys(("estimate", "std_error", "ci_low", "ci_high"), 0.0)
    return {
        "effects": as_json({"att": found.overall[0]} if found.overall else {}, "number"),
        "subgroups": [
            {
                "by": START,
                "subgroup": str(labels[period]),
                "binned": False,
                "effects": as_json({"att": effect}, "number"),
            }
            for period, effect in found.by_start.items()
        ],
        "event_study": [
            {"period": period, **periods[period], "is_check": period <= window.last_check, "role": window.role(period)}
            for period in sorted(periods)
        ],
        "panel": {
            "step": panel.clock.words,
            "times": labels,
            "lags": window.lags,
            **panel.counts,
            "starts": [{"start": labels[period], **_row(effect)} for period, effect in found.by_start.items()],
            "before": _row(found.before) if found.before else None,
        },
    }


def _warn(found: Differences, window: Window, summary: Mapping[str, Any], notes: Notes) -> None:
    if not found.overall:
        if summary["groups"]:
            notes.warn("No matched starter has a control that still counts after the start, so there is no estimate.")
        return
    if lost := found.treated_periods - round(found.overall[0].figures["unit_periods"]):
        tell = notes.warn if lost > MOST_WITHOUT_OVERLAP * found.treated_periods else notes.notice
        tell(
            f"In {lost:,} of the starters' {found.treated_periods:,} periods, no matched control still counts, so the "
            "effects leave those out. Give fewer --leads, or --controls never."
        )
    if window.lags:
        last = -window.reference
        matched_on = f"Period −{last} was" if window.lags == 1 else f"Periods −{last + window.lags - 1} to −{last} were"
        notes.warn(
            f"{matched_on} matched on, so flatness there proves nothing. Matching on noisy earlier outcomes can itself "
            "bias a difference in differences: if the arms differ in their usual level, the matched controls drift "
            "back to theirs. Compare with --lags 0."
        )


def _check_trends(found: Differences, window: Window, notes: Notes) -> bool | None:
    """Whether the periods before the start are flat; None if there are none to check."""
    checks = {period: effect.difference for period, effect in found.by_period.items() if period <= window.last_check}
    lacking = "No earlier period has an interval" if checks else "There is no earlier period"
    checks = {period: check for period, check in checks.items() if check.interval}
    if not (checks and found.before):
        notes.warn(f"{lacking} to check the trends in, so nothing shows that they were parallel.")
        return None
    # Half of the 5% goes to their mean, and half to the periods one by one.
    level = (1 + LEVEL) / 2
    ends = {period: check.interval_at(level ** (1 / len(checks))) for period, check in checks.items()}
    off = [period for period, interval in ends.items() if interval and _leaves_out_zero(interval, found.before)]
    mean = found.before.difference
    if off or ((mean_interval := mean.interval_at(level)) and _leaves_out_zero(mean_interval, found.before)):
        which = f", and periods {listing(off, 6)} differ from 0" if off else ""
        notes.warn(
            f"The periods before the start are not flat: their mean difference is {number(mean.value, 3)}"
            f"{which}. The arms were already moving apart, or "
            "the treatment was foreseen, so the effects may be biased. Match on what drives the trends, or give "
            "--anticipation."
        )
        return False
    return True


def _suggest_baseline(
    engine: Engine, units: str, panel: Panel, manifest: Manifest, window: Window, notes: Notes
) -> None:
    names = {"members": members_of(engine, units, manifest, window, {}), "paths": panel.paths, "window": window}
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


def _leaves_out_zero(interval: tuple[float, float], effect: Effect) -> bool:
    rounding = 1e-9 * effect.outcome_sd
    return interval[0] > rounding or interval[1] < -rounding
