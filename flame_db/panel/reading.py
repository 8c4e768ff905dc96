"""Reads a panel: its periods, its units and when each starts, and each unit's path."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pyarrow as pa

from flame_db.common.notes import Notes
from flame_db.engines.base import Engine, Statement, Table
from flame_db.errors import InputError, listing
from flame_db.options.panel import PanelOptions
from flame_db.panel.clock import Clock, clock_of
from flame_db.panel.counts import count_units
from flame_db.panel.spells import read_spells
from flame_db.sources.codes import checked_range
from flame_db.sources.coding import distinct_values
from flame_db.sources.copying import copy_columns, idle_clusters, with_arms_named
from flame_db.sources.inputs import Input
from flame_db.sources.labels import split_arms
from flame_db.sources.magnitudes import check_not_tiny, check_varies, has_natural_origin
from flame_db.sources.outcomes import read_outcome
from flame_db.sources.roles import NUMERIC_KINDS, Roles
from flame_db.sources.values import Slot, draw_of, indicator

_MOST_TIMES = 200_000
_NEVER = ("0", "never", "none")


@dataclass(frozen=True)
class Panel:
    rows: Table
    slots: Mapping[str, Slot]
    roles: Roles
    # The rows with their periods, and a row for each unit, numbered as `person`.
    dated: Statement
    people: Table
    # If the treatment ever ends, a row for each of a unit's episodes.
    episodes: Table | None
    paths: Table
    clock: Clock
    last: int
    # By period, how many units start in it.
    starts: Mapping[int, int]
    counts: dict[str, int]
    # Whether 0 is the outcome's natural origin, and whether it is also never below 0, so that it may grow in ratios.
    has_origin: bool
    is_an_amount: bool
    # Whether its units are clusters, each with new people in every period.
    is_of_cross_sections: bool = False


@dataclass(frozen=True)
class DatedRows:
    rows: Table
    slots: Mapping[str, Slot]
    roles: Roles
    # The rows with their `period`, `start_period`, `is_on` and `outcome`.
    dated: Statement
    clock: Clock
    last: int
    # Further columns of those that the paths show, by their names there.
    shown: Mapping[str, str] = field(default_factory=dict)


def read_panel(
    engine: Engine, source: Input, roles: Roles, options: PanelOptions, seed: int, into: str, notes: Notes
) -> Panel:
    """The paths are stored as `into`."""
    idle = idle_clusters(source, roles)
    as_written = (*roles.ids, roles.cluster or "", *idle)
    rows, slots = copy_columns(engine, source, [*roles.columns, *idle], as_written, "the source")
    (units,) = engine.row(engine.sql("panel/units", rows=rows, ids=[slots[name] for name in roles.ids]))
    if units == rows.rows:
        raise _not_a_panel(roles)
    dated = with_periods(engine, source, rows, slots, roles, options, units, notes)
    return follow_units(engine, dated, seed, into, notes)


def with_periods(
    engine: Engine,
    source: Input,
    rows: Table,
    slots: Mapping[str, Slot],
    roles: Roles,
    options: PanelOptions,
    units: int,
    notes: Notes,
) -> DatedRows:
    """`units` counts the different ids."""
    assert roles.time
    assert roles.outcome
    time, ids = slots[roles.time], [slots[name] for name in roles.ids]
    times = _moments(engine, rows, time)
    clock = clock_of(time, times, options.time_step, rows.rows / units)
    last, outcome = (
        max(map(clock.period, times)),
        read_outcome(engine, rows, slots[roles.outcome], notes).number(engine),
    )
    if clock.waves:
        notes.notice(f"The times in {time.name!r} are uneven, so each of its {len(clock.waves):,} waves is one period.")
    elif options.time_step is None:
        notes.notice(f"A period of {time.name!r} is {clock.words}. --time-step changes that.")
    names = {
        "rows": rows,
        "ids": ids,
        "time": _moment(engine, time),
        "times": _periods(engine, time, times, clock.period),
    }
    if roles.treated_from:
        start = slots[roles.treated_from]
        if roles.treatment != roles.treated_from:
            notes.notice(f"The starts come from {start.name!r}, so {roles.treatment!r} is not used.")
        starts = _periods(
            engine, start, _starts(engine, rows, start, time, times, notes), partial(clock.start, is_date=start.is_date)
        )
        names |= {"start": _moment(engine, start), "starts": starts, "is_on": None}
    else:
        treatment = slots[roles.treatment]
        values = distinct_values(engine, rows, treatment, 1000)
        treated = with_arms_named(roles, source, values, notes).treated_value
        is_on = indicator(engine, treatment, *split_arms(treatment.name, values, treated))
        names |= {"start": None, "is_on": is_on}
        outcome = f"CASE WHEN {is_on} IS NOT NULL THEN {outcome} END"
    return DatedRows(rows, slots, roles, engine.sql("panel/dated", outcome=outcome, **names), clock, last)


def follow_units(engine: Engine, read: DatedRows, seed: int, into: str, notes: Notes) -> Panel:
    """The paths are stored as `into`."""
    rows, slots, roles, dated, clock, last = read.rows, read.slots, read.roles, read.dated, read.clock, read.last
    assert roles.outcome
    ids = [slots[name] for name in roles.ids]
    keys, draw = [slot.sql for slot in ids], draw_of(engine, ids, seed)
    people = engine.materialise_numbered(engine.sql("panel/people", dated=dated, ids=keys, draw=draw), "person", keys)
    paths = engine.materialise(engine.sql("panel/paths", dated=dated, people=people, ids=keys, shown=read.shown), into)
    low, high = checked_range(engine, paths, Slot(roles.outcome, "flame_outcome", "float"), notes)
    check_varies(roles.outcome, (low, high), "the source")
    check_not_tiny(roles.outcome, (low, high))

    def name_of(where: str) -> str:
        unit = engine.sql("sources/some_rows", rows=people, where=where)
        return listing(engine.row(engine.sql("sources/one_id", rows=unit, ids=ids)))

    for person, period, count in engine.rows(engine.sql("panel/repeated", paths=paths)):
        raise InputError(
            f"The unit {name_of(f'person = {person}')} has {count} rows in the period {clock.label(period)}. Give each "
            "unit one row a period, for example with a --query that sums them, or check --id and --time-step."
        )
    counts = count_units(engine, people, last, can_turn_off=not roles.treated_from)
    counts |= {"periods": last + 1, "rows_without_id_or_time": rows.rows - paths.rows}
    if counts.pop("with_two_starts") and roles.treated_from:
        raise InputError(
            f"{roles.treated_from!r} differs between the rows of the unit {name_of('start_period < last_start')}. "
            "Give each unit one start, with --query."
        )
    spells = read_spells(engine, dated, people, keys) if counts["turned_off"] else None
    episodes = spells.episodes if spells else None
    starting: dict[int, int] = dict(engine.rows(engine.sql("panel/starts", people=episodes or people, last=last)))
    counts |= {"restarts": spells.restarts if spells else 0, "too_soon": spells.too_soon if spells else 0}
    if not starting:
        raise InputError(
            f"No unit starts the treatment after a period without it: {counts['treated_from_the_first']:,} are treated "
            f"from their first period, and {counts['never_treated']:,} never. If the treatment marks a group, give "
            "--treated-from."
        )
    has_origin = has_natural_origin(str(roles.outcome), (low, high))
    return Panel(
        rows=rows,
        slots=slots,
        roles=roles,
        dated=dated,
        people=people,
        episodes=episodes,
        paths=paths,
        clock=clock,
        last=last,
        starts=starting,
        counts=counts,
        has_origin=has_origin,
        is_an_amount=has_origin and low >= 0,
    )


def _not_a_panel(roles: Roles) -> InputError:
    return InputError(
        f"Every {listing(roles.ids)} has only one row, so there are new units in each period, and none has a change to "
        "compare. For such repeated cross-sections, remove --id, and name in --cluster what was treated, such as the "
        "state."
    )


def _moment(engine: Engine, slot: Slot) -> str:
    return slot.value(engine) if slot.kind == "text" else slot.number(engine)


def _moments(engine: Engine, rows: Table, slot: Slot) -> list[Any]:
    values = distinct_values(engine, rows, slot, _MOST_TIMES + 1)
    if len(values) > _MOST_TIMES:
        raise InputError(
            f"{slot.name!r} has more than {_MOST_TIMES:,} distinct times. Round them to periods with --query."
        )
    return sorted(text for text in values if text.strip()) if slot.kind == "text" else sorted(map(float, values))


def _starts(engine: Engine, rows: Table, start: Slot, time: Slot, times: Sequence[Any], notes: Notes) -> list[Any]:
    """The values that are starts. A 0 often stands for never, but may be a period like any other."""
    values = _moments(engine, rows, start)
    if start.kind == "text":
        return [text for text in values if text.strip().casefold() not in _NEVER]
    if start.is_date or 0 not in values:
        return values
    is_a_period = time.kind in NUMERIC_KINDS and times[0] <= 0 <= times[-1]
    if is_a_period and engine.count_where(rows, f"{start.value(engine)} IS NULL")[0]:
        notes.notice(f"A {start.name!r} of 0 is a start in period 0, since the never treated are empty there.")
        return values
    if is_a_period and times[0] < 0:
        raise InputError(
            f"A {start.name!r} of 0 could mean never treated, or a start in period 0. If it means never, give "
            f"--na {start.name}=0. If those units start then, leave the never treated empty with --na "
            f"{start.name}=THEIR_CODE, or count the periods from 1 with --query."
        )
    notes.notice(f"A {start.name!r} of 0 is read as never treated.")
    return [value for value in values if value != 0]


def _periods(engine: Engine, slot: Slot, moments: list[Any], period_of: Callable[[Any], int]) -> Table:
    listed = pa.array(moments, pa.string() if slot.kind == "text" else pa.float64())
    return engine.upload_table(
        "panel/periods", pa.table({"moment": listed, "period": pa.array(map(period_of, moments), pa.int64())})
    )
