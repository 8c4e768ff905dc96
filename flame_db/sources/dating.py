"""Puts every unit on an index date, and measures its activity and its follow-up from there."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from flame_db.common.notes import Notes, progress
from flame_db.common.text import counted, share
from flame_db.engines.base import Engine, Table
from flame_db.errors import InputError
from flame_db.options.measures import Window
from flame_db.sources.activity.defaults import default_covariates
from flame_db.sources.activity.feed import Feed
from flame_db.sources.activity.tables import Activity
from flame_db.sources.activity.windows import (
    DatedUnits,
    covered_by,
    reading_feeds,
    spans_of,
    units_by_day,
    with_measures,
)
from flame_db.sources.copying import SourceCopy
from flame_db.sources.days import Calendar
from flame_db.sources.drawing import Draw
from flame_db.sources.outcomes import read_end, read_event
from flame_db.sources.roles import INDEX_DATE, Roles
from flame_db.sources.study import EVENT_FOLLOWED, TIME_FOLLOWED, treated_sql
from flame_db.sources.values import DAY, NO_DATE, NOT_COVERED, Dating, Slot

# The default covariates are as long as this share of the treated have history for.
_WITH_FULL_HISTORY = 0.98
# A date that passes the index date for this share of the controls, and for a tenth as many treated, is suspect.
_NOT_YET_THERE = 0.01
# Controls who did not yet exist have no events, which lowers the controls' mean by up to their share.
_MOST_NOT_YET_THERE = 0.05
# If the controls' share would give this many treated units such a date, a tenth as many is no chance.
_EXPECTED_TREATED = 15
# The share of the controls who may be treated later. An outcome with no clock loses as much of the effect.
_MOST_IN_BOTH_ARMS = 0.02


def with_index_dates(
    engine: Engine, copied: SourceCopy, activity: Activity | None, seed: int, notes: Notes
) -> SourceCopy:
    """The copy is dropped, and one with the dates and measures takes its place."""
    roles, rows = copied.roles, copied.tables[0]
    given = copied.slots[str(roles.treated_from)]
    calendar = activity.calendar if activity else Calendar(None, given.is_date)
    index, given_day = given, calendar.day(engine, rows, given)
    if activity:
        # Windows count in whole days.
        index = (
            Slot(given.name, engine.date_of(given_day), "date")
            if given.is_date
            else Slot(given.name, given_day, "float")
        )
    has_own_dates = _controls_have_dates(engine, copied)
    with reading_feeds(engine, activity, notes) as feeds:
        windows = _windows(engine, copied, activity, feeds, given_day, notes) if activity else {}
        is_covered = covered_by(feeds, list(windows.values())).sql(engine, given_day)
        _check_covered(engine, copied, feeds, is_covered, notes)
        progress("Giving each unit its index date")
        if has_own_dates:
            columns = [column.name for column in engine.columns_of(rows) if column.name != "unit"]
            names = {"index": index.sql, "is_covered": is_covered, "no_date": NO_DATE, "not_covered": NOT_COVERED}
            dated = engine.materialise(engine.sql("sources/dates/own_dates", rows=rows, columns=columns, **names))
        else:
            dated = Draw(engine, copied, calendar, index, is_covered, seed).dated(notes)
        engine.drop(rows)
        dating = Dating(
            people=rows.rows,
            index=Slot(INDEX_DATE, "index_date", index.kind),
            treated_from=None if has_own_dates else given,
            treated_later=None if has_own_dates else Slot("flame_censor_date", "treated_later", index.kind),
            left_out=Slot("flame_left_out", "left_out", "text"),
            measures={name: activity.written(window) for name, window in windows.items() if activity},
        )
        slots = {
            **copied.slots,
            **{slot.name: slot for slot in (dating.index, dating.treated_later, dating.left_out) if slot},
        }
        is_treated = f"CASE WHEN {_is_treated(engine, copied, has_own_dates)} THEN 1 ELSE 0 END"
        if windows:
            ids, index_day = [slots[name] for name in roles.ids], calendar.day(engine, dated, dating.index)
            measured, measures = with_measures(
                engine, DatedUnits(dated, ids, index_day, is_treated, "left_out IS NULL"), feeds, windows, notes
            )
            engine.drop(dated)
            dated, slots = measured, slots | measures
    if roles.event:
        dated, slots = _followed(engine, dated, roles, slots, dating)
    _tell(engine, dated, roles, slots, dating, is_treated, notes)
    made = [name for name in windows if name not in roles.computed]
    weights = roles.weights and dict.fromkeys(made, max(roles.weights.values())) | dict(roles.weights)
    roles = replace(roles, covariates=(*roles.covariates, *made), weights=weights)
    # A treated unit's second row is no repeat to warn of.
    return replace(copied, tables=[dated], slots=slots, roles=roles, dating=dating, possible_keys=())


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


def _is_treated(engine: Engine, copied: SourceCopy, has_own_dates: bool) -> str:
    if has_own_dates:
        return f"{treated_sql(engine, copied)} = 1"
    return f"{copied.slots[str(copied.roles.treated_from)].value(engine)} IS NOT NULL"


def _windows(
    engine: Engine, copied: SourceCopy, activity: Activity, feeds: Mapping[str, Feed], index_day: str, notes: Notes
) -> dict[str, Window]:
    """Those that were asked for and, if none of them is a covariate, the default ones."""
    roles = copied.roles
    asked = {name: window for name, window in activity.windows.items() if name in roles.columns}
    if outcome := asked.get(roles.outcome or ""):
        feeds[str(outcome.table)].refuse_if_empty(outcome)
    if any(name in roles.covariates for name in asked):
        return asked
    covered = covered_by(feeds, list(asked.values()))
    days, counts = units_by_day(engine, copied.tables[0], index_day)
    counts[(days < covered.first) | (days > covered.last)] = 0
    if not counts.any():
        return asked
    earliest = days[np.searchsorted(np.cumsum(counts), (1 - _WITH_FULL_HISTORY) * counts.sum(), side="right")]
    made = default_covariates(asked, feeds, float(earliest), [*copied.slots, *activity.windows, *roles.ratios])
    if made:
        listed = "; ".join(f"{name}={activity.written(window)}" for name, window in made.items())
        notes.notice(f"No --measure ends before day 0, so these were made as covariates: {listed}.")
    else:
        notes.fail(
            "data",
            f"The activity has no days before the first index dates ({spans_of(feeds)}), so the units are not matched "
            "on what they did before, and any difference in that passes for an effect. Load earlier events, or leave "
            "out the earliest dates with --query.",
        )
    return asked | made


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


def _followed(
    engine: Engine, rows: Table, roles: Roles, slots: Mapping[str, Slot], dating: Dating
) -> tuple[Table, dict[str, Slot]]:
    end = read_end(slots[str(roles.outcome)], slots[str(roles.treated_from)])
    later = dating.treated_later.number(engine) if dating.treated_later else f"CAST(NULL AS {engine.double})"
    query = engine.sql(
        "sources/dates/followed",
        rows=rows,
        start=dating.index.number(engine),
        end=end.number(engine),
        event=read_event(engine, rows, slots[str(roles.event)], roles.event_value, Notes(quiet=True)).number(engine),
        treated_later=later,
        unit=DAY if dating.index.is_date else 1,
    )
    return engine.replaced(rows, query), {**slots, **{slot.name: slot for slot in (TIME_FOLLOWED, EVENT_FOLLOWED)}}


def _tell(
    engine: Engine, rows: Table, roles: Roles, slots: Mapping[str, Slot], dating: Dating, is_treated: str, notes: Notes
) -> None:
    if dating.treated_from is None:
        notes.notice(f"The controls have a {roles.treated_from!r} too, so it is each unit's own index date.")
        return
    notes.notice(
        f"Each control's index date is drawn from the treated's, and units are matched on it. "
        f"{counted(rows.rows - dating.people, 'treated unit')} drew a date before their own, and are controls then."
    )
    ends = (roles.outcome,) if roles.event else ()
    fixed = [
        name
        for name in (roles.outcome, *roles.further)
        if name and name not in (*dating.measures, *ends, *roles.placebos)
    ]
    if fixed:
        _check_outcome_without_a_clock(engine, rows, fixed[0], dating, is_treated, notes)
    dates = [slots[name] for name in roles.covariates if slots[name].is_date and name != INDEX_DATE]
    if dates and dating.index.is_date and not roles.eligible[0]:
        _check_units_not_yet_there(engine, rows, dates, dating, is_treated, notes)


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


def _check_units_not_yet_there(
    engine: Engine, rows: Table, dates: list[Slot], dating: Dating, is_treated: str, notes: Notes
) -> None:
    after = ["TRUE", *(f"{slot.number(engine)} >= {dating.index.number(engine)} + {DAY}" for slot in dates)]
    counts = engine.count_where(rows, *(f"{is_treated} = {arm} AND {test}" for test in after for arm in (0, 1)))
    for slot, controls, treated in zip(dates, counts[2::2], counts[3::2], strict=True):
        too_early = controls / counts[0]
        if too_early >= _NOT_YET_THERE and treated / counts[1] < too_early / 10:
            is_fault = too_early > _MOST_NOT_YET_THERE and too_early * counts[1] >= _EXPECTED_TREATED
            tell = notes.fail if is_fault else notes.caution
            tell(
                "data",
                f"{slot.name!r} is after the index date for {counted(controls, 'control')}, and for {treated:,} of the "
                "treated. So those controls seem not to have been there yet, and their lack of events would pass for "
                f"an effect. Give --eligible-from {slot.name}.",
                too_early,
                _MOST_NOT_YET_THERE,
            )
