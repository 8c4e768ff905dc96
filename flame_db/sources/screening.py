"""Which rows can take part, and the checks that refuse a source."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from flame_db.engines.base import Engine, Table
from flame_db.errors import InputError, listing
from flame_db.sources.values import Outcome, Slot

ARM_NAMES = ("control", "treated")
# Squares and fourth powers of larger values overflow.
_LARGEST_VALUE = 1e60


@dataclass(frozen=True)
class Screened:
    table: Table
    # SQL for 1 (treated), 0 (control) or NULL (excluded).
    arm: str
    arm_sizes: tuple[int, int]
    # How many rows lack each thing that they need.
    lacking: Mapping[str, int]
    # Subtracted from the outcome, so that sums of squares do not cancel.
    centre: float
    binary_outcome: bool
    fingerprint: str

    @property
    def excluded(self) -> int:
        return self.table.rows - sum(self.arm_sizes)


def screen(
    engine: Engine,
    table: Table,
    where: str,
    slots: Sequence[Slot],
    treated: str,
    needs: Mapping[str, str],
    outcome: Outcome,
    weight: Slot | None,
) -> Screened:
    """`needs` pairs the words for what a row may lack with the SQL condition that it has it."""
    arm = f"CASE WHEN {' AND '.join(needs.values())} THEN {treated} END"
    query = engine.sql(
        "sources/screen",
        rows=table,
        arm=arm,
        outcome=outcome.number(engine),
        weight=weight.number(engine) if weight else "1",
        needs=list(needs.values()),
        columns=[slot.sql for slot in slots],
        largest=_LARGEST_VALUE,
    )
    controls, treateds, low, high, mean, not_binary, lightest, heaviest, hashed, *lacking = engine.row(query)
    lacks = {words: count for words, count in zip(needs, lacking, strict=True) if count}
    for name, size in zip(ARM_NAMES, (controls, treateds), strict=True):
        if size == 0:
            causes = f" Rows are excluded: {describe_lacks(lacks)}." if lacks else ""
            raise InputError(f"No {name} row of {where} can be used.{causes} Both arms are needed.")
    if max(-low, high) > _LARGEST_VALUE:
        raise InputError(
            f"The outcome {outcome.slot.name!r} has infinite or huge values in {where}. "
            "Remove or replace them with --query."
        )
    if weight and not 0 <= lightest <= heaviest <= _LARGEST_VALUE:
        raise InputError(f"--sample-weight {weight.name!r} has negative or infinite values. Correct them.")
    fingerprint = f"{int(hashed) % 2**64:016x}"
    return Screened(table, arm, (controls, treateds), lacks, _centre(low, high, mean), not not_binary, fingerprint)


def describe_lacks(lacking: Mapping[str, int]) -> str:
    return "; ".join(f"{count:,} {words}" for words, count in lacking.items())


def _centre(low: float, high: float, mean: float) -> float:
    """The mean, on a binary grid: subtracting it is then exact, and the order of summing cannot change it."""
    if low == high:
        return low
    step = 2.0 ** math.floor(math.log2(high - low))
    return round(mean / step) * step


def check_ids(engine: Engine, rows: Table, ids: Sequence[Slot]) -> None:
    if len(ids) == 1 and ids[0].kind == "integer" and engine.is_surely_unique(rows, ids[0].sql):
        return
    names = listing(slot.name for slot in ids)
    for missing, count, *values in engine.rows(engine.sql("sources/bad_id", rows=rows, ids=ids)):
        if missing:
            raise InputError(f"--id {names} is missing in some rows. Fill it in, or leave --id out.")
        raise InputError(
            f"--id {names} is not unique: {listing(values)} occurs {count} times. "
            "Name a unique column or set of columns, or leave --id out."
        )
