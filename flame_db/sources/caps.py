"""Caps amounts at a quantile of both arms together, and keeps each uncapped as an outcome of its own."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from flame_db.common.notes import Notes
from flame_db.common.text import number
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.errors import InputError
from flame_db.record.effects import Cap
from flame_db.sources.roles import NUMERIC_KINDS
from flame_db.sources.values import Outcome, Slot

# So that 0.99 of 100 rows is 99, whichever way the product rounds.
_ROUNDING = 1e-9


def uncapped_name(name: str) -> str:
    return f"{name} (uncapped)"


def caps_of(
    engine: Engine, rows: TableOrQuery, amounts: Iterable[Slot], quantile: float | None, notes: Notes
) -> dict[str, Cap]:
    """By name, for those that have a value above the quantile."""
    if quantile is None:
        return {}
    found = {slot.name: _cap_of(engine, rows, slot, quantile) for slot in amounts if slot.kind in NUMERIC_KINDS}
    caps = {name: cap for name, cap in found.items() if cap}
    if not caps:
        notes.notice(
            f"--cap changes nothing, since no outcome is an amount with values above its {quantile:g} quantile."
        )
    return caps


def _cap_of(engine: Engine, rows: TableOrQuery, slot: Slot, quantile: float) -> Cap | None:
    amount = slot.number(engine)
    known, other_than_yes_or_no = engine.count_where(rows, f"{amount} IS NOT NULL", f"{amount} NOT IN (0, 1)")
    if not other_than_yes_or_no:
        return None
    from_the_top = known - math.ceil(quantile * known - _ROUNDING) + 1
    value, above, cut, total, least = engine.row(
        engine.sql("sources/cap", rows=rows, amount=amount, from_the_top=from_the_top)
    )
    if not above:
        return None
    if value == least:
        raise InputError(
            f"--cap {quantile:g} would cut every value of {slot.name!r} to {number(value)}, since only {above:,} of "
            f"{known:,} rows have a greater one. Give a higher quantile."
        )
    share = cut / total if 0 < total < math.inf else None
    return Cap(quantile=quantile, value=value, rows=above, share_of_total=share)


def capped(outcome: Outcome, caps: dict[str, Cap]) -> Outcome:
    cap = caps.get(outcome.slot.name)
    return replace(outcome, cap=cap.value) if cap else outcome


def with_caps(outcomes: Sequence[Outcome], caps: dict[str, Cap], slots: Mapping[str, Slot]) -> list[Outcome]:
    """The outcomes under their caps, and then each that has a cap once more without it."""
    uncapped = (Outcome(replace(slots[name], name=uncapped_name(name))) for name in caps)
    return [*(capped(outcome, caps) for outcome in outcomes), *uncapped]
