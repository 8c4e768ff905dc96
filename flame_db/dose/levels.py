"""Cuts a dose into levels, and gives each level's units with the others that they are matched to."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.notes import Notes
from flame_db.engines.base import Engine, Table
from flame_db.engines.dialect import by_halving
from flame_db.errors import InputError
from flame_db.record.dose import AT_LEVEL, DoseLevel, range_of_doses
from flame_db.sources.codes import checked_range
from flame_db.sources.copying import SourceCopy
from flame_db.sources.drawing import with_ids_to_draw_by
from flame_db.sources.quantiles import ToCut, cuts_of
from flame_db.sources.roles import NUMERIC_KINDS
from flame_db.sources.study import Study, with_clusters_found
from flame_db.sources.tally import Tally
from flame_db.sources.values import DRAWS, Slot, draw_of, with_values

_LEVELS = 10
# Up to so many values are each a level.
_FEW_VALUES = 12
# A smaller table gets fewer levels, since each needs models of its own.
_UNITS_TO_A_LEVEL = 200
# With fewer units, a level is not matched at all.
FEWEST_UNITS = 30
# A mass at zero has at least this share of the rows.
_LEAST_AT_ZERO = 0.01
_LEAST_ABOVE_ZERO = 1e-300
# The others are sampled down to about a level's size, but never below this.
_ENOUGH_OTHERS = 20_000
# The column of the arms: at first the upper half of the doses, and later each level.
_ARM = "at_level"
# The dose goes by this name while the halves have its own.
_RAW_DOSE = "flame_dose"


@dataclass(frozen=True)
class Levels:
    # The rows that take part, with their `dose_code` and whether each `is_sampled`.
    rows: Table
    whole: Study
    dose: Slot
    # With their ranges and counts, and no estimates yet.
    levels: list[DoseLevel]
    # For each level: its `dose_code`, and how many of the other levels' units are sampled.
    codes: list[int]
    others: list[int]
    sampled_share: float

    def study_at(self, engine: Engine, level: DoseLevel) -> Study:
        """Its own units are the treated. The covariates keep the whole table's bins."""
        whole, name = self.whole, self.dose.name
        columns = ["unit", *(slot.sql for slot in whole.slots.values() if slot.sql != _ARM)]
        code = self.codes[level.level - 1]
        slots = {each: slot for each, slot in whole.slots.items() if each != _RAW_DOSE}
        sizes = ByArm(self.others[level.level - 1], level.units)
        rows = engine.materialise(engine.sql("dose/at_level", rows=self.rows, columns=columns, code=code))
        return replace(
            whole,
            roles=replace(whole.roles, treatment=AT_LEVEL),
            source=replace(whole.source, table=rows, arm=_ARM, arm_sizes=sizes, lacking={}),
            slots=slots | {name: self.dose, AT_LEVEL: Slot(AT_LEVEL, _ARM, "integer")},
        )


def cuts_of_dose(engine: Engine, copied: SourceCopy, notes: Notes) -> list[float]:
    """The least dose of each level but the first."""
    rows, slot = copied.tables[0], copied.slots[copied.roles.treatment]
    if slot.kind not in NUMERIC_KINDS:
        raise InputError(
            f"--dose needs numbers, but {slot.name!r} is {slot.kind}. For arms that have names, give --treatment and "
            "--control-value."
        )
    if len(copied.treatment_values) <= 2:
        raise InputError(f"--dose {slot.name!r} has at most two values. Give it as --treatment.")
    dose = Slot(slot.name, slot.number(engine), "float")
    low, high = checked_range(engine, rows, dose, notes)
    if len(copied.treatment_values) <= _FEW_VALUES:
        return sorted(map(float, copied.treatment_values))[1:]
    known, zeros = engine.count_where(rows, f"{dose.sql} IS NOT NULL", f"{dose.sql} = 0")
    if zeros < max(_LEAST_AT_ZERO * known, FEWEST_UNITS):
        return _quantiles(engine, rows, ToCut(dose, known, low, high, _count_of_levels(known, _LEVELS), 0))
    others = replace(dose, sql=f"NULLIF({dose.sql}, 0)")
    bins = _count_of_levels(known - zeros, _LEVELS - 1)
    cuts = _quantiles(engine, rows, ToCut(others, known - zeros, low, high, bins, 0))
    return sorted({*cuts, 0.0, _LEAST_ABOVE_ZERO})


def _count_of_levels(units: int, most: int) -> int:
    return int(np.clip(units // _UNITS_TO_A_LEVEL, 2, most))


def _quantiles(engine: Engine, rows: Table, column: ToCut) -> list[float]:
    return list(cuts_of(Tally(engine, rows), rows.rows, [column])[column.slot].values)


def in_two_halves(engine: Engine, copied: SourceCopy, cuts: list[float], notes: Notes) -> SourceCopy:
    """With the higher doses as the treated, so that the whole table is read and checked once, as any other is."""
    rows, slot = copied.tables[0], copied.slots[copied.roles.treatment]
    dose = slot.number(engine)
    known, *above = engine.count_where(
        rows, f"{dose} IS NOT NULL", *(f"{dose} >= {engine.literal(cut)}" for cut in cuts)
    )
    middle = cuts[int(np.argmin(np.abs(np.array(above) - known / 2)))]
    half = f"CASE WHEN {dose} >= {engine.literal(middle)} THEN 1 WHEN {dose} IS NOT NULL THEN 0 END"
    halves = engine.replaced(rows, with_values(engine, rows, {_ARM: half}))
    slots = {**copied.slots, slot.name: Slot(slot.name, _ARM, "integer")}
    others = [each for each in copied.possible_clusters if each != slot]
    copied = replace(copied, tables=[halves], slots=slots, treatment_values=[0, 1], possible_clusters=others)
    copied = with_clusters_found(engine, copied, notes)
    return replace(copied, slots={**copied.slots, _RAW_DOSE: replace(slot, name=_RAW_DOSE)})


def levels_of(engine: Engine, whole: Study, cuts: list[float], seed: int) -> Levels:
    """The whole study's rows are dropped."""
    assert whole.outcome
    source, dose = whole.source, replace(whole.slots[_RAW_DOSE], name=whole.roles.treatment)
    units = sum(source.arm_sizes)
    share = min(max(_ENOUGH_OTHERS / units, 1 / _LEVELS), 1.0)
    between_cuts = by_halving(dose.number(engine), list(map(engine.literal, cuts)), str)
    with engine.scratch() as scratch:
        rows, is_sampled = source.table, "TRUE"
        if share < 1:
            rows, ids = with_ids_to_draw_by(engine, scratch, rows, whole.slots, whole.roles.ids)
            is_sampled = f"{draw_of(engine, ids, f'dose {seed}')} < {math.ceil(share * DRAWS)}"
        rows = engine.materialise(
            engine.sql("dose/coded", rows=rows, taking_part=source.arm, code=between_cuts, is_sampled=is_sampled)
        )
    engine.drop(source.table)
    weight = whole.slots[whole.roles.sample_weight].number(engine) if whole.roles.sample_weight else "1"
    outcome = replace(whole.outcome, unit=1.0).number(engine)
    found = engine.rows(engine.sql("dose/levels", rows=rows, dose=dose.number(engine), outcome=outcome, weight=weight))
    levels, sampled = [], sum(row[2] for row in found)
    for place, (_, count, _, low, high, mean_dose, mean) in enumerate(found):
        levels.append(
            DoseLevel(
                level=place + 1,
                dose=min(max(mean_dose, low), high),
                dose_low=low,
                dose_high=high,
                words=f"{dose.name} {range_of_doses(low, high)}",
                units=count,
                raw_mean=mean,
            )
        )
    if sum(level.units >= FEWEST_UNITS for level in levels) < 2:
        raise InputError(
            f"Fewer than two levels of {dose.name!r} have {FEWEST_UNITS} units, so there is no curve. Add rows, or "
            "part the doses into two arms with --query and give that as --treatment."
        )
    return Levels(rows, whole, dose, levels, [row[0] for row in found], [sampled - row[2] for row in found], share)
