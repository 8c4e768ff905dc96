"""Puts every unit on an index date, and measures its activity and its follow-up from there."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from flame_db.common.notes import Notes
from flame_db.common.progress import progress
from flame_db.common.text import counted, share
from flame_db.engines.base import Engine, Table
from flame_db.errors import InputError
from flame_db.sources.activity.feed import Feed
from flame_db.sources.activity.history import Wanted, days_of_history, plan_measures
from flame_db.sources.activity.tables import Activity
from flame_db.sources.activity.windows import (
    DatedUnits,
    covered_by,
    reading_feeds,
    spans_of,
    with_measures,
)
from flame_db.sources.copying import SourceCopy
from flame_db.sources.days import Calendar
from flame_db.sources.drawing import Draw
from flame_db.sources.following import with_time_followed
from flame_db.sources.later_dates import without_later_dates
from flame_db.sources.outcomes import read_bound
from flame_db.sources.roles import INDEX_DATE, Roles
from flame_db.sources.study import EVENT_FOLLOWED, TIME_FOLLOWED, treated_sql
from flame_db.sources.values import NO_DATE, NOT_COVERED, Dating, Slot

# The share of the controls who may be treated later. An outcome with no clock loses as much of the effect.
_MOST_IN_BOTH_ARMS = 0.02


def with_index_dates(
    engine: Engine, copied: SourceCopy, activity: Activity | None, seed: int, corrects: bool, notes: Notes
) -> SourceCopy:
    """The copy is dropped, and one with the dates and measures takes its place. A run with a model `corrects`."""
    given = copied.slots[str(copied.roles.treated_from)]
    calendar = activity.calendar if activity else Calendar(None, given.is_date)
    with reading_feeds(engine, activity, notes) as feeds:
        wanted = _wanted(engine, copied, activity, feeds, corrects) if activity else None
        needed = [*wanted.outcomes.values(), *wanted.covariates, *wanted.needed] if wanted else []
        is_covered = covered_by(feeds, needed).sql(engine, calendar.day(engine, copied.tables[0], given))
        _check_covered(engine, copied, feeds, is_covered, notes)
        progress("Giving each unit its index date")
        copied, dating = _dated(engine, copied, calendar, is_covered, activity is not None, seed, notes)
        is_treated = _is_treated(engine, copied, dating)
        rows, roles = without_later_dates(
            engine, copied.tables[0], copied.roles, copied.slots, dating, calendar, is_treated, notes
        )
        copied = replace(copied, tables=[rows], roles=roles)
        if activity and wanted:
            copied, dating = _measured(engine, copied, dating, activity, feeds, wanted, notes)
    rows, roles, slots = copied.tables[0], copied.roles, dict(copied.slots)
    if roles.event:
        rows = with_time_followed(engine, rows, roles, slots, dating, calendar, notes)
        slots |= {slot.name: slot for slot in (TIME_FOLLOWED, EVENT_FOLLOWED)}
    _tell(engine, rows, roles, dating, is_treated, notes)
    # A treated unit's second row is no repeat to warn of.
    return replace(copied, tables=[rows], slots=slots, dating=dating, possible_keys=(), possible_starts=())


def _dated(
    engine: Engine, copied: SourceCopy, calendar: Calendar, is_covered: str, in_days: bool, seed: int, notes: Notes
) -> tuple[SourceCopy, Dating]:
    """For windows, the index dates are `in_days`, and any time of day has a column of its own."""
    roles, rows = copied.roles, copied.tables[0]
    given = copied.slots[str(roles.treated_from)]
    index, time_of_day = given, None
    if in_days:
        day, time_of_day = calendar.day(engine, rows, given), calendar.time_if_given(engine, rows, given)
        index = Slot(given.name, engine.date_of(day), "date") if given.is_date else Slot(given.name, day, "float")
    if has_own_dates := _controls_have_dates(engine, copied):
        query = engine.sql(
            "sources/dates/own_dates",
            rows=rows,
            columns=[column.name for column in engine.columns_of(rows) if column.name != "unit"],
            index=index.sql,
            time_of_day=time_of_day,
            is_covered=is_covered,
            no_date=NO_DATE,
            not_covered=NOT_COVERED,
        )
        dated = engine.materialise(query)
    else:
        dated = Draw(engine, copied, calendar, index, is_covered, time_of_day, seed).dated(notes)
    engine.drop(rows)
    observed_from, observed_until = (read_bound(copied.slots[name], given) if name else None for name in roles.observed)
    dating = Dating(
        people=rows.rows,
        index=Slot(INDEX_DATE, "index_date", index.kind),
        treated_from=None if has_own_dates else given,
        treated_later=None if has_own_dates else Slot("flame_censor_date", "treated_later", index.kind),
        left_out=Slot("flame_left_out", "left_out", "text"),
        measures={},
        time_of_day=Slot("flame_index_time", "index_time", "float") if time_of_day else None,
        observed_from=observed_from,
        observed_until=observed_until,
    )
    added = (dating.index, dating.treated_later, dating.left_out, dating.time_of_day)
    return replace(copied, tables=[dated], slots={**copied.slots, **{s.name: s for s in added if s}}), dating


def _controls_have_dates(engine: Engine, copied: SourceCopy) -> bool:
    """As when a campaign went to some customers and not to others, each on a known day."""
    roles = copied.roles
    if roles.treatment == roles.treated_from:
        return False
    treated, has_date = (
        treated_sql(engine, copied),
        f"{copied.slots[str(roles.treated_from)].value(engine)} IS NOT NULL",
    )
    controls, dated, undated_treated = engine.count_where(
        copied.tables[0], f"{treated} = 0", f"{treated} = 0 AND {has_date}", f"{treated} = 1 AND NOT {has_date}"
    )
    if 2 * dated <= controls and (dated or undated_treated):
        raise InputError(
            f"{undated_treated:,} treated rows have no {roles.treated_from!r}, and {dated:,} controls have one. It is "
            "the date of treatment, empty if never; or else every unit's own index date. Correct it with --query, or "
            "leave out --treatment."
        )
    if dated and any(roles.eligible):
        raise InputError(
            f"The controls have their own {roles.treated_from!r}, so none is drawn, and --eligible-from and "
            "--eligible-until do not apply. Remove them."
        )
    return dated > 0


def _is_treated(engine: Engine, copied: SourceCopy, dating: Dating) -> str:
    """SQL for 1 or 0, on the index date."""
    test = (
        f"{dating.treated_from.value(engine)} IS NOT NULL"
        if dating.treated_from
        else f"{treated_sql(engine, copied)} = 1"
    )
    return f"CASE WHEN {test} THEN 1 ELSE 0 END"


def _wanted(
    engine: Engine, copied: SourceCopy, activity: Activity, feeds: Mapping[str, Feed], corrects: bool
) -> Wanted:
    roles, rows = copied.roles, copied.tables[0]
    asked = {name: window for name, window in activity.windows.items() if name in roles.columns}
    if outcome := asked.get(roles.outcome or ""):
        feeds[str(outcome.table)].refuse_if_empty(outcome)
    outcomes = {name: asked[name] for name in (roles.outcome, *roles.further) if name in asked}
    index_day = activity.calendar.day(engine, rows, copied.slots[str(roles.treated_from)])
    return Wanted(
        outcomes=outcomes,
        covariates=[window for name, window in asked.items() if name not in outcomes],
        history=days_of_history(engine, rows, index_day, feeds, list(asked.values())),
        taken=[*copied.slots, *activity.windows, *roles.ratios],
        corrects=corrects,
        excluded=roles.excluded_history,
    )


def _measured(
    engine: Engine,
    copied: SourceCopy,
    dating: Dating,
    activity: Activity,
    feeds: Mapping[str, Feed],
    wanted: Wanted,
    notes: Notes,
) -> tuple[SourceCopy, Dating]:
    """With the measures that were asked for, and with the history among the covariates."""
    rows, roles, slots, calendar = copied.tables[0], copied.roles, copied.slots, activity.calendar
    day = calendar.day(engine, rows, dating.index)
    dated = DatedUnits(
        rows, [slots[name] for name in roles.ids], day, _is_treated(engine, copied, dating), "left_out IS NULL"
    ).within(engine, calendar, dating.time_of_day, dating.observed_from, dating.observed_until)
    covariates = [slots[name] for name in roles.covariates if name in slots]
    plan = plan_measures(engine, dated, feeds, wanted, covariates, notes)
    if plan.history:
        listed = "; ".join(f"{name}={activity.written(window)}" for name, window in plan.history.items())
        notes.notice(f"The units are also matched on their history: {listed}. --exclude drops any of it.")
    elif not (wanted.covariates or any(wanted.history.values())):
        notes.fail(
            "data",
            f"The activity has no days before the first index dates ({spans_of(feeds)}), so the units are not matched "
            "on what they did before, and any difference in that passes for an effect. Load earlier events, or leave "
            "out the earliest dates with --query.",
        )
    asked = {name: window for name, window in activity.windows.items() if name in roles.columns}
    windows = asked | plan.outcomes | plan.history | plan.earlier
    if windows:
        measured, measures = with_measures(engine, dated, feeds, windows, notes, unchecked=plan.earlier)
        engine.drop(rows)
        copied = replace(copied, tables=[measured], slots={**slots, **measures})
    weights = roles.weights and dict.fromkeys(plan.history, max(roles.weights.values())) | dict(roles.weights)
    roles = replace(roles, covariates=(*roles.covariates, *plan.history), weights=weights)
    written = {name: activity.written(window) for name, window in windows.items()}
    return replace(copied, roles=roles, profile=plan.profile), replace(
        dating, measures=written, earlier=plan.earlier_of
    )


def _check_covered(
    engine: Engine, copied: SourceCopy, feeds: Mapping[str, Feed], is_covered: str, notes: Notes
) -> None:
    given = copied.slots[str(copied.roles.treated_from)]
    has_date = f"{given.value(engine)} IS NOT NULL"
    dated, covered = engine.count_where(copied.tables[0], has_date, f"{has_date} AND {is_covered}")
    if not dated:
        raise InputError(f"No row has a {given.name!r}, so nobody is treated. Check --index-date.")
    if not covered:
        raise InputError(
            f"Every unit's windows run past an end of the activity: {spans_of(feeds)}. Shorten the windows, or load "
            "more events."
        )
    if covered < dated:
        notes.warn(
            f"{dated - covered:,} of {dated:,} units with a {given.name!r} ({share(dated - covered, dated)}) are left "
            f"out, since a window runs past an end of the activity, where no row does not mean no event: "
            f"{spans_of(feeds)}. The estimates and totals do not speak for them. To keep them, shorten the windows."
        )


def _tell(engine: Engine, rows: Table, roles: Roles, dating: Dating, is_treated: str, notes: Notes) -> None:
    if dating.treated_from is None:
        if not roles.fixed_date:
            notes.notice(f"The controls have a {roles.treated_from!r} too, so it is each unit's own index date.")
        return
    notes.notice(
        f"Each control's index date is drawn from the treated's, and units are matched on it. "
        f"{counted(rows.rows - dating.people, 'treated unit')} drew a date before their own, and are controls then."
    )
    ends = (roles.outcome,) if roles.event else ()
    of_windows = [name for name, difference in roles.differences.items() if difference.minuend in dating.measures]
    fixed = [
        name
        for name in (roles.outcome, *roles.further)
        if name and name not in (*dating.measures, *of_windows, *ends, *roles.placebos)
    ]
    if fixed:
        _check_outcome_without_a_clock(engine, rows, fixed[0], dating, is_treated, notes)


def _check_outcome_without_a_clock(
    engine: Engine, rows: Table, name: str, dating: Dating, is_treated: str, notes: Notes
) -> None:
    is_control = f"{is_treated} = 0 AND left_out IS NULL"
    controls, in_both = engine.count_where(rows, is_control, f"{is_control} AND unit > {dating.people}")
    diluted = in_both / max(controls, 1)
    tell = notes.fail if diluted > _MOST_IN_BOTH_ARMS else notes.caution
    tell(
        "data",
        f"{name!r} is a column of the source, so it cannot count from a control's index date. {in_both:,} of the "
        f"controls ({share(in_both, controls)}) are treated later and have the same value in both arms, which hides as "
        "much of the effect. Compute it from events, with --activity and --measure; or if it has no clock, give "
        "--treatment in place of --index-date.",
        diluted,
        _MOST_IN_BOTH_ARMS,
    )
