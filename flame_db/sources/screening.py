"""Which rows can take part, and the checks that refuse a source."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from flame_db.common.arms import ByArm, Counts
from flame_db.engines.base import Engine, Table
from flame_db.errors import InputError, listing
from flame_db.sources.coding import Extent, distinct_values, extents_from
from flame_db.sources.magnitudes import LARGEST_VALUE, check_range, weight_unit_for
from flame_db.sources.values import Outcome, Slot

ARM_NAMES = ("control", "treated")


@dataclass(frozen=True)
class ScreenedRows:
    table: Table
    # SQL for 1 (treated), 0 (control) or NULL (excluded).
    arm: str
    arm_sizes: Counts
    # How many rows lack each thing that they need.
    lacking: Mapping[str, int]
    # Subtracted from the outcome, so that sums of squares do not cancel.
    centre: float
    binary_outcome: bool
    fingerprint: str
    # The outcome's least and greatest value.
    ends: tuple[float, float]
    # What the sampling weights are divided by.
    weight_unit: float
    # Of some columns, over all the rows.
    extents: Mapping[Slot, Extent]

    @property
    def excluded(self) -> int:
        return self.table.rows - sum(self.arm_sizes)

    def in_units_of(self, unit: float) -> ScreenedRows:
        """Once the outcome has been divided by it."""
        return replace(self, centre=self.centre / unit, ends=(self.ends[0] / unit, self.ends[1] / unit))


class _ScreenRow(NamedTuple):
    """The row of `sql/sources/screen.sql`, up to its counts of what the excluded rows lack."""

    controls: int
    treated: int
    low: float
    high: float
    mean: float
    not_binary: int
    least_weight: float
    least_positive_weight: float
    greatest_weight: float
    hashed: int


def screen(
    engine: Engine,
    table: Table,
    where: str,
    slots: Sequence[Slot],
    treated: str,
    needs: Mapping[str, str],
    outcome: Outcome | None,
    weight: Slot | None,
    measured: Sequence[Slot],
) -> ScreenedRows:
    """`needs` pairs the words for what a row may lack with the SQL condition that it has it."""
    arm = f"CASE WHEN {' AND '.join(needs.values())} THEN {treated} END"
    query = engine.sql(
        "sources/screen",
        rows=table,
        arm=arm,
        outcome=outcome.number(engine) if outcome else engine.literal(0.0),
        weight=weight.number(engine) if weight else "1",
        needs=list(needs.values()),
        columns=[slot.sql for slot in slots],
        largest=LARGEST_VALUE,
        slots=measured,
    )
    row = engine.row(query)
    found, rest = _ScreenRow._make(row[: len(_ScreenRow._fields)]), row[len(_ScreenRow._fields) :]
    lacking, extents = rest[: len(needs)], extents_from(rest[len(needs) :])
    lacks = {words: count for words, count in zip(needs, lacking, strict=True) if count}
    arm_sizes = ByArm(found.controls, found.treated)
    for name, size in zip(ARM_NAMES, arm_sizes, strict=True):
        if size == 0:
            causes = f" Rows are excluded: {describe_lacks(lacks)}." if lacks else ""
            raise InputError(f"No {name} row of {where} can be used.{causes} Both arms are needed.")
    if outcome:
        check_range(outcome.slot.name, found.low, found.high, where)
    weight_unit = 1.0
    if weight:
        weight_unit = weight_unit_for(
            weight.name, found.least_weight, found.least_positive_weight, found.greatest_weight
        )
    return ScreenedRows(
        table=table,
        arm=arm,
        arm_sizes=arm_sizes,
        lacking=lacks,
        centre=centre_of(found.low, found.high, found.mean),
        binary_outcome=not found.not_binary,
        fingerprint=f"{int(found.hashed) % 2**64:016x}",
        ends=(found.low, found.high),
        weight_unit=weight_unit,
        extents=dict(zip(measured, extents, strict=True)),
    )


def describe_lacks(lacking: Mapping[str, int]) -> str:
    return "; ".join(f"{count:,} {words}" for words, count in lacking.items())


def centre_of(low: float, high: float, mean: float) -> float:
    """The mean, on a binary grid: subtracting it is then exact, and the order of summing cannot change it."""
    if low == high:
        return low
    step = 2.0 ** math.floor(math.log2(high - low))
    return round(mean / step) * step


def treatment_values(engine: Engine, rows: Table, treatment: Slot, ids: Sequence[Slot], most: int) -> list[Any]:
    """Up to so many. The same scan checks the ids, unless a quicker way can."""
    if not ids or _is_surely_unique(engine, rows, ids):
        return distinct_values(engine, rows, treatment, most)
    query = engine.sql("sources/arms_and_ids", rows=rows, treatment=treatment, ids=ids, most=most)
    values = [value for (value,) in engine.rows(query)]
    if None in values or len(values) == most:
        check_ids(engine, rows, ids)
    return values


def _is_surely_unique(engine: Engine, rows: Table, ids: Sequence[Slot]) -> bool:
    return len(ids) == 1 and ids[0].kind == "integer" and engine.is_surely_unique(rows, ids[0].sql)


def check_ids(engine: Engine, rows: Table, ids: Sequence[Slot]) -> None:
    names = listing(slot.name for slot in ids)
    if bad := bad_id(engine, rows, ids):
        if bad.is_missing:
            raise InputError(f"--id {names} is missing in some rows. Fill it in, or leave --id out.")
        raise InputError(
            f"--id {names} is not unique: {listing(bad.values)} occurs {bad.rows} times. "
            "Name a unique column or set of columns, or leave --id out."
        )


class BadId(NamedTuple):
    is_missing: bool
    rows: int
    values: Sequence[object]


def bad_id(engine: Engine, rows: Table, ids: Sequence[Slot]) -> BadId | None:
    """One that is repeated or missing, if there is any."""
    if _is_surely_unique(engine, rows, ids):
        return None
    found = engine.rows(engine.sql("sources/bad_id", rows=rows, ids=ids))
    return BadId(found[0][0], found[0][1], found[0][2:]) if found else None
