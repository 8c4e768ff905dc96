"""Fails a run whose table of events leaves out an arm, or most of the units. The limits are our own heuristics."""

from __future__ import annotations

from typing import NamedTuple

from flame_db.common.notes import Notes
from flame_db.common.text import counted, share
from flame_db.sources.screening import ARM_NAMES

# If the others' share with events would give this many units, hardly any is no chance.
_EXPECTED_UNITS = 20
# No treatment makes having any event at all twenty times as likely, or as unlikely.
_HARDLY_ANY = 0.05
# With events for under this share of the units, the table may be an extract.
_FEW_UNITS = 0.25
# Where events are just rare, far more than this share of those who have any have only one.
_FEW_WITH_ONE_EVENT = 0.15
_UNITS_TO_JUDGE = 50
# This share of the treated may have ids beyond all that have events. Their sums of 0 shrink the effect by as much.
_MOST_BEYOND = 0.1


class Presence(NamedTuple):
    """Of those who are ever treated, or of those who never are."""

    units: int = 0
    # Those with an event in some window, and with only one.
    active: int = 0
    with_one_event: int = 0
    # Those whose id is below or above all the active ones'.
    beyond: int = 0


def check_presence(controls: Presence, treated: Presence, where: str, has_outcome: bool, notes: Notes) -> None:
    for name, arm, other in zip(ARM_NAMES, (controls, treated), (treated, controls), strict=True):
        expected = arm.units * other.active / max(other.units, 1)
        if expected >= _EXPECTED_UNITS and arm.active <= _HARDLY_ANY * expected:
            notes.fail(
                "data",
                f"{'Hardly any' if arm.active else 'No'} {name} unit has a row in {where} within its windows, against "
                f"{share(other.active, other.units)} of the other arm. Their sums and counts are 0, so the effects "
                "show only whom the table records. Use one that covers both arms.",
                arm.active / expected,
                _HARDLY_ANY,
            )
            return
    remedy = "The others' sums and counts are 0. Load their events, or leave them out of the units with --query."
    units, active = controls.units + treated.units, controls.active + treated.active
    with_one_event = controls.with_one_event + treated.with_one_event
    if _UNITS_TO_JUDGE <= active < _FEW_UNITS * units and with_one_event < _FEW_WITH_ONE_EVENT * active:
        notes.fail(
            "data",
            f"Only {active:,} of {counted(units, 'unit')} ({share(active, units)}) have a row in {where} within their "
            f"windows, yet nearly all of those have several. So it seems to hold only some of the ids. {remedy}",
            active / units,
            _FEW_UNITS,
        )
    elif has_outcome and treated.beyond > _MOST_BEYOND * treated.units:
        # Without an outcome, the newest ids may just have no past.
        expected = treated.beyond * treated.active / max(treated.units - treated.beyond, 1)
        if expected >= _EXPECTED_UNITS:
            notes.fail(
                "data",
                f"The ids of {counted(treated.beyond, 'treated unit')} ({share(treated.beyond, treated.units)}) lie "
                f"beyond all that have a row in {where}. So it seems to be cut short, and to hold only some of the "
                f"ids. {remedy}",
                treated.beyond / treated.units,
                _MOST_BEYOND,
            )
