"""Dates among the covariates that lie after a unit's index date, and so were not known on it.

Such a date is read as empty. A control is left out if its date puts it where the treated all but never are: it had not
yet arrived, or it had left already. The limits are our own heuristics.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

from flame_db.common.arms import ByArm, Counts
from flame_db.common.notes import Notes
from flame_db.common.text import counted
from flame_db.engines.base import Engine, Table
from flame_db.sources.days import Calendar
from flame_db.sources.roles import INDEX_DATE, Roles
from flame_db.sources.values import NOT_ELIGIBLE, Dating, Slot, with_values

# That such a date is not yet known says that something happens later, which is often the outcome itself.
_NAMES_THE_LATEST = re.compile(r"(?i)(^|[_ ])(last|latest|recent|updated|modified)([_ ]|$)|^last(?-i:[A-Z])")
# The treated all but never have what this share of the controls has, if they have it a tenth as often.
_SOME_CONTROLS = 0.01
_HARDLY_EVER = 0.1
# Unless none has it, the controls' share must give this many of them.
_EXPECTED_TREATED = 15
# A date that a smaller share of the units knew says nothing more.
_FEW_KNOWN = 0.01
_IF_KNOWN = "If it was known in advance, name it in --covariates."


@dataclass(frozen=True)
class _DateColumn:
    slot: Slot
    # SQL for its lying after the index date, and the units of each arm for whom it does, and for whom it does not.
    is_later: str
    later: Counts
    known: Counts


def without_later_dates(
    engine: Engine,
    rows: Table,
    roles: Roles,
    slots: Mapping[str, Slot],
    dating: Dating,
    calendar: Calendar,
    is_treated: str,
    notes: Notes,
) -> tuple[Table, Roles]:
    """In place of the rows. A covariate that the user named may have been known in advance, and keeps its values."""
    dates = [slots[name] for name in roles.covariates if name in slots and slots[name].is_date and name != INDEX_DATE]
    if not (dates and dating.index.is_date):
        return rows, roles
    index_day = calendar.day(engine, rows, dating.index)
    are_later = [f"{calendar.day(engine, rows, slot)} > {index_day}" for slot in dates]
    tests = ["TRUE", *(test for is_later in are_later for test in (is_later, f"NOT ({is_later})"))]
    counts = engine.count_where(
        rows, *(f"left_out IS NULL AND {is_treated} = {arm} AND {test}" for test in tests for arm in (0, 1))
    )
    sizes, *by_test = (ByArm(*counts[at : at + 2]) for at in range(0, len(counts), 2))
    values, absent, dropped = {}, [], []
    for column in map(_DateColumn, dates, are_later, by_test[::2], by_test[1::2]):
        slot, known = column.slot, sum(column.known)
        if not any(column.later):
            continue
        is_default = not (roles.are_chosen or slot.name in (*roles.exact, *roles.measured.values()))
        if is_default and _NAMES_THE_LATEST.search(slot.name):
            known = 0
        elif dating.treated_from and _is_for_controls_alone(column.later, sizes):
            absent.append(column.is_later)
            _tell_of_absent(slot, column.later, "after", "they were not there yet", notes)
        elif dating.treated_from and _is_for_controls_alone(column.known, sizes):
            absent.append(f"NOT ({column.is_later})")
            _tell_of_absent(slot, column.known, "on or before", "they had left", notes)
            known = column.known.treated
        if is_default:
            values[slot.sql] = f"CASE WHEN NOT ({column.is_later}) THEN {slot.sql} END"
            dropped += [slot.name] if known < _FEW_KNOWN * sum(sizes) else []
            _tell_of_unknown(column, slot.name in dropped, notes)
    if absent:
        is_absent = f"{is_treated} = 0 AND ({' OR '.join(absent)})"
        values["left_out"] = f"coalesce(left_out, CASE WHEN {is_absent} THEN {engine.literal(NOT_ELIGIBLE)} END)"
    if values:
        rows = engine.replaced(rows, with_values(engine, rows, values))
    return rows, replace(roles, covariates=tuple(name for name in roles.covariates if name not in dropped))


def without_hindsight_in_sets(
    engine: Engine, rows: Table, roles: Roles, slots: Mapping[str, Slot], notes: Notes
) -> Roles:
    """In risk sets a control has many index dates, so a default covariate that may lie after them is left out."""
    index = slots[str(roles.risk_sets)]
    free = [name for name in roles.covariates if name not in (*roles.exact, *roles.measured.values())]
    dates = [slots[name] for name in free if slots[name].is_date]
    if roles.are_chosen or not (dates and index.is_date):
        return roles
    are_later = (f"{slot.number(engine)} > {index.number(engine)}" for slot in dates)
    treated, *later = engine.count_where(rows, f"{index.sql} IS NOT NULL", *are_later)
    dropped = [slot.name for slot, count in zip(dates, later, strict=True) if count > _FEW_KNOWN * treated]
    for name in dropped:
        notes.notice(f"{name!r} often lies after the date of treatment, so it is not matched on. {_IF_KNOWN}")
    return replace(roles, covariates=tuple(name for name in roles.covariates if name not in dropped))


def _is_for_controls_alone(having: Counts, sizes: Counts) -> bool:
    share = having.control / max(sizes.control, 1)
    expected = share * sizes.treated
    is_clear = not having.treated or expected >= _EXPECTED_TREATED
    return share >= _SOME_CONTROLS and having.treated < _HARDLY_EVER * expected and is_clear


def _tell_of_absent(slot: Slot, having: Counts, when: str, meaning: str, notes: Notes) -> None:
    notes.notice(
        f"{slot.name!r} is {when} the index date for {counted(having.control, 'control')}, and for "
        f"{having.treated:,} of the treated. So it seems that {meaning}, and those controls are left out."
    )


def _tell_of_unknown(column: _DateColumn, is_dropped: bool, notes: Notes) -> None:
    what = "it is not matched on" if is_dropped else "it is read as empty for them"
    units = counted(sum(column.later), "unit")
    notes.notice(f"{column.slot.name!r} lies after the index date for {units}, so {what}. {_IF_KNOWN}")
