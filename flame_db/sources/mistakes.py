"""Warnings about a table that would give a confident wrong number: repeats, codes for missing, and hindsight."""

from __future__ import annotations

import re
from collections.abc import Sequence

from flame_db.common.notes import Notes
from flame_db.common.text import counted, spelled
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.sources.coding import Extent
from flame_db.sources.copying import Copied
from flame_db.sources.roles import NUMERIC_KINDS
from flame_db.sources.screening import Screened
from flame_db.sources.values import Outcome, Slot

_CODE_FOR_MISSING = re.compile(r"-[1789]|9|-?9+[789](\.9+)?|-?(7777*|8888*)")
_LEAST_CODED, _SUSPECTS_AT_ONCE = 5, 300
_JUDGED_ROWS, _MOST_COMPARED, _LEAST_REPEATED = 200_000, 12, 20


def looks_like_missing(value: float) -> bool:
    return bool(_CODE_FOR_MISSING.fullmatch(spelled(float(value))))


def reach_of_code(code: float) -> int:
    """Larger codes for missing come in runs, such as 997, 998 and 999."""
    return 2 if abs(code) > 90 else 0


def warn_of_codes_for_missing(
    engine: Engine, rows: TableOrQuery, columns: Sequence[tuple[Slot, Extent]], notes: Notes
) -> None:
    """A code is the least or greatest value, is made of nines or the like, and lies well apart from the rest."""
    suspects = [
        (slot, end)
        for slot, extent in columns
        if slot.kind in NUMERIC_KINDS and extent.present and extent.high - extent.low > 3
        for end, sign in ((extent.low, -1), (extent.high, 1))
        if looks_like_missing(end) and sign * end > 0
    ]
    for start in range(0, len(suspects), _SUSPECTS_AT_ONCE):
        batch = suspects[start : start + _SUSPECTS_AT_ONCE]
        codes = [(slot.number(engine), float(end), reach_of_code(end)) for slot, end in batch]
        found = engine.row(engine.sql("sources/apart_from_codes", rows=rows, codes=codes))
        for (slot, end), count, low, high in zip(batch, found[::3], found[1::3], found[2::3], strict=True):
            if (
                count >= _LEAST_CODED
                and low is not None
                and high > low
                and max(low - float(end), float(end) - high) > max(1, (high - low) / 4)
            ):
                code = spelled(float(end))
                notes.warn(
                    f"{slot.name!r} is {code} in {counted(count, 'row')}, and otherwise from {spelled(low)} to "
                    f"{spelled(high)}. That looks like a code for missing, but is read as a value. If it is one, "
                    f"give --na {slot.name}={code}."
                )


def warn_of_repeats(engine: Engine, screened: Screened, copied: Copied, outcome: Outcome | None, notes: Notes) -> None:
    """Rows that share an id-like column, most covariates, and more of their outcome than chance would."""
    roles = copied.roles
    for key in () if roles.cluster else copied.possible_keys:
        others = [copied.slots[name] for name in roles.covariates if name != key.name][:_MOST_COMPARED]
        number = key.sql if key.kind == "integer" else engine.draw(key.as_text(engine))
        # A prime, so that ids in steps of ten are sampled too.
        one_in = next(
            prime
            for prime in (1, 3, 7, 31, 127, 509, 2039, 8191)
            if screened.table.rows / prime <= _JUDGED_ROWS or prime == 8191
        )
        query = engine.sql(
            "sources/repeats",
            rows=screened.table,
            where=f"{screened.arm} IS NOT NULL AND {key.sql} IS NOT NULL"
            + (f" AND {number} % {one_in} = 0" if one_in > 1 else ""),
            key=key.sql,
            others=[slot.value(engine) for slot in others],
            outcome=f"{outcome.number(engine)} - {engine.literal(screened.centre)}" if outcome else "0",
        )
        keys, repeated, rows, within, between, *steady = (float(value or 0) for value in engine.row(query))
        is_alike = not others or 2 * sum(share > 0.95 for share in steady) >= len(others)
        if (
            repeated >= _LEAST_REPEATED
            and rows > 1.1 * keys
            and is_alike
            and (outcome is None or between > 1.3 * within)
        ):
            notes.warn(
                f"The rows repeat by {key.name!r}, about {rows / keys:.2g} for each value, and are treated as "
                f"strangers, so the intervals are too narrow. Give --cluster {key.name}; or, if they follow each unit "
                f"over time, --id {key.name} and --time."
            )
            return


def is_date_of_treatment(share_of_controls: float, share_of_treated: float) -> bool:
    """From the share of each arm that has the date."""
    return share_of_controls < 0.01 and share_of_treated > 0.5


def suggest_risk_sets(slot: Slot, notes: Notes) -> None:
    name, is_date = slot.name, slot.is_date
    notes.warn(
        f"The {'date' if is_date else 'number'} {name!r} is present only for the treated. If it is when they were "
        f"treated, give --index-date {name}: comparing them with the never treated credits the "
        "treatment with the time that they had to last to get it. Otherwise leave it out with --exclude."
    )


def warn_of_dates_of_treatment(engine: Engine, screened: Screened, dates: Sequence[Slot], notes: Notes) -> None:
    if not dates:
        return
    conditions = [f"{screened.arm} = {arm} AND {slot.value(engine)} IS NOT NULL" for slot in dates for arm in (0, 1)]
    counts = engine.count_where(screened.table, *conditions)
    for slot, controls, treated in zip(dates, counts[::2], counts[1::2], strict=True):
        if is_date_of_treatment(controls / screened.arm_sizes.control, treated / screened.arm_sizes.treated):
            suggest_risk_sets(slot, notes)
