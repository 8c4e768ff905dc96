"""A date of treatment that the run was not told of. With a time to an event, ignoring it is immortal time bias."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from flame_db.common.notes import Notes
from flame_db.engines.base import Engine, Table
from flame_db.sources.copying import SourceCopy
from flame_db.sources.roles import NAMES_A_WAIT, ORDERED_KINDS
from flame_db.sources.screening import ScreenedRows
from flame_db.sources.values import Slot

# The shares of each arm that have a date of treatment. A few may be entered wrongly, and many not at all.
_MOST_CONTROLS = 0.01
_LEAST_TREATED = 0.5
# A wait never outlasts the follow-up, but for slips.
_MOST_OUTLASTING = 0.01
# Unlike a small dose, it often takes up over half of the follow-up.
_LEAST_LONG_WAITS = 0.05
_MOST_WAITS = 300


def is_date_of_treatment(share_of_controls: float, share_of_treated: float) -> bool:
    """From the share of each arm that has the date."""
    return share_of_controls < _MOST_CONTROLS and share_of_treated > _LEAST_TREATED


def suggest_risk_sets(slot: Slot, is_fault: bool, notes: Notes) -> None:
    tell = notes.fail if is_fault else notes.caution
    tell(
        "data",
        f"The {'date' if slot.is_date else 'number'} {slot.name!r} is present only for the treated. If it is when they "
        f"were treated, give --index-date {slot.name}: comparing them with the never treated credits the "
        "treatment with the time that they had to last to get it. Otherwise leave it out with --exclude.",
    )


def check_dates_of_treatment(
    engine: Engine, screened: ScreenedRows, dates: Sequence[Slot], time: Slot | None, notes: Notes
) -> None:
    """`dates` have no role. `time` is the outcome, if that is a time to an event."""
    if not dates:
        return
    conditions = [f"{screened.arm} = {arm} AND {slot.value(engine)} IS NOT NULL" for slot in dates for arm in (0, 1)]
    counts = engine.count_where(screened.table, *conditions)
    for slot, controls, treated in zip(dates, counts[::2], counts[1::2], strict=True):
        if is_date_of_treatment(controls / screened.arm_sizes.control, treated / screened.arm_sizes.treated):
            suggest_risk_sets(slot, time is not None and _is_a_wait(engine, screened, slot, time), notes)


def with_date_of_treatment(engine: Engine, copied: SourceCopy, arm: str, notes: Notes) -> SourceCopy:
    """If a column says when the treated were treated, on the clock of the time to an event, it is the index date."""
    roles, rows = copied.roles, copied.tables[0]
    time, covariates = copied.slots[str(roles.outcome)], [copied.slots[name] for name in roles.covariates]
    free = [slot for slot in covariates if slot.kind in ORDERED_KINDS and slot.name not in roles.exact]
    waits = [slot for slot in (*copied.possible_starts, *free[:_MOST_WAITS]) if slot.is_date == time.is_date]
    if not waits or time.kind not in ORDERED_KINDS or roles.entry or len(copied.tables) > 1:
        return copied
    tests = [f"{arm} = 1", *(f"({arm} = 1) <> ({slot.value(engine)} IS NOT NULL)" for slot in waits)]
    treated, *exceptions = engine.count_where(rows, *tests)
    for slot, count in zip(waits, exceptions, strict=True):
        if not count and _fits_the_follow_up(engine, rows, arm, treated, slot, time, most_outlasting=0):
            notes.notice(
                f"Only the treated have a {slot.name!r}, and it lies within their {time.name!r}. So it is taken as "
                f"--index-date {slot.name}: each is compared with those who were still untreated then, and --horizon "
                "counts from there. If it is not when they were treated, give --exclude."
            )
            return replace(copied, roles=roles.with_index_date(slot.name), slots={**copied.slots, slot.name: slot})
    return copied


def _is_a_wait(engine: Engine, screened: ScreenedRows, slot: Slot, time: Slot) -> bool:
    """A number that only the treated have may be a dose instead."""
    if slot.is_date:
        return True
    if NAMES_A_WAIT.search(slot.name):
        return engine.count_where(screened.table, f"{screened.arm} = 1 AND {slot.number(engine)} > 0")[0] > 0
    return _fits_the_follow_up(
        engine, screened.table, screened.arm, screened.arm_sizes.treated, slot, time, _MOST_OUTLASTING
    )


def _fits_the_follow_up(
    engine: Engine, rows: Table, arm: str, treated: int, slot: Slot, time: Slot, most_outlasting: float
) -> bool:
    wait, lasted = slot.number(engine), time.number(engine)
    conditions = (f"{wait} > {lasted}", f"2 * {wait} > {lasted}")
    outlasting, long = engine.count_where(rows, *(f"{arm} = 1 AND {condition}" for condition in conditions))
    return outlasting <= most_outlasting * treated and long > _LEAST_LONG_WAITS * treated
