"""A date of treatment that the run was not told of. With a time to an event, ignoring it is immortal time bias."""

from __future__ import annotations

from collections.abc import Sequence

from flame_db.common.notes import Notes
from flame_db.engines.base import Engine
from flame_db.sources.roles import NAMES_A_WAIT
from flame_db.sources.screening import ScreenedRows
from flame_db.sources.values import Slot

# The shares of each arm that have a date of treatment. A few may be entered wrongly, and many not at all.
_MOST_CONTROLS = 0.01
_LEAST_TREATED = 0.5
# A wait never outlasts the follow-up, but for slips.
_MOST_OUTLASTING = 0.01
# Unlike a small dose, it often takes up over half of the follow-up.
_LEAST_LONG_WAITS = 0.05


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


def _is_a_wait(engine: Engine, screened: ScreenedRows, slot: Slot, time: Slot) -> bool:
    """A number that only the treated have may be a dose instead."""
    if slot.is_date:
        return True
    wait, lasted, treated = slot.number(engine), time.number(engine), screened.arm_sizes.treated
    conditions = (f"{wait} > 0", f"{wait} > {lasted}", f"2 * {wait} > {lasted}")
    waited, outlasting, long = engine.count_where(
        screened.table, *(f"{screened.arm} = 1 AND {condition}" for condition in conditions)
    )
    if NAMES_A_WAIT.search(slot.name):
        return waited > 0
    return outlasting <= _MOST_OUTLASTING * treated and long > _LEAST_LONG_WAITS * treated
