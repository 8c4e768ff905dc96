"""Measures the activity of a stored match's units, each from the index date that it was matched on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from flame_db.common.notes import Notes
from flame_db.common.text import share
from flame_db.engines.base import Engine, Table
from flame_db.errors import InputError
from flame_db.options.measures import Window
from flame_db.sources.activity.feed import Feed
from flame_db.sources.activity.history import Plan, Wanted, days_of_history, plan_measures
from flame_db.sources.activity.tables import Activity
from flame_db.sources.activity.windows import DatedUnits, covered_by, spans_of, with_measures
from flame_db.sources.values import Slot


@dataclass(frozen=True)
class MatchedOn:
    """What the match knew of its units."""

    covariates: list[Slot]
    # Those of them that were measures, and the name of every column.
    windows: list[Window]
    names: list[str]
    is_modelled: bool


@dataclass(frozen=True)
class LaterMeasures:
    # A copy of the units. In risk sets a person has a row, and so a window, for each set.
    units: Table
    plan: Plan
    # These two have the outcomes, their pasts and their earlier windows.
    windows: dict[str, Window]
    slots: dict[str, Slot]


def with_later_measures(
    engine: Engine,
    dated: DatedUnits,
    matched_on: MatchedOn,
    activity: Activity,
    feeds: Mapping[str, Feed],
    notes: Notes,
) -> LaterMeasures:
    asked = list(activity.windows.values())
    outcomes = [window for window in asked if not window.is_before]
    if outcomes and all(window in feeds[str(window.table)].empty_windows for window in outcomes):
        feeds[str(outcomes[0].table)].refuse_if_empty(outcomes[0])
    _check_covered(engine, dated, activity.windows, feeds, notes)
    treated_days = f"CASE WHEN arm = 1 THEN {dated.index_day} END"
    wanted = Wanted(
        outcomes=activity.windows,
        # The match's events may have been any of these tables.
        covariates=[replace(window, table=table) for window in matched_on.windows for table in feeds],
        history=days_of_history(engine, dated.rows, treated_days, feeds, asked),
        taken=[*matched_on.names, *activity.windows],
        corrects=matched_on.is_modelled,
        is_later=True,
    )
    plan = plan_measures(engine, dated, feeds, wanted, matched_on.covariates, notes)
    if not matched_on.is_modelled:
        plan = replace(plan, history={})
    if plan.history:
        listed = "; ".join(map(activity.written, plan.history.values()))
        notes.notice(f"The models also adjust for the outcomes' own past: {listed}.")
    windows = plan.outcomes | plan.history | plan.earlier
    # The match may have measures of its own.
    rows, slots = with_measures(engine, dated, feeds, windows, notes, prefix="later_measure", unchecked=plan.earlier)
    return LaterMeasures(rows, plan, windows, slots)


def _check_covered(
    engine: Engine, dated: DatedUnits, windows: Mapping[str, Window], feeds: Mapping[str, Feed], notes: Notes
) -> None:
    for name, window in windows.items():
        is_covered = covered_by(feeds, [window]).sql(engine, dated.index_day)
        matched, covered = engine.count_where(dated.rows, "status = 'matched'", f"status = 'matched' AND {is_covered}")
        if not covered:
            raise InputError(
                f"The window of {name!r} runs past an end of the activity for every matched unit: {spans_of(feeds)}. "
                "Shorten it, or wait for more events."
            )
        if covered < matched:
            notes.warn(
                f"{matched - covered:,} of {matched:,} matched units ({share(matched - covered, matched)}) are left "
                f"out of {name!r}, since its window runs past an end of the activity, where no row does not mean no "
                f"event: {spans_of(feeds)}."
            )
