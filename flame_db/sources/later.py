"""Reads outcomes that came after a match, and joins them to its units by their id."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from flame_db.common.arms import ByArm, Counts
from flame_db.common.notes import Notes
from flame_db.engines.base import Engine, Table
from flame_db.errors import InputError, listing
from flame_db.options.later import EstimateRequest
from flame_db.sources.copying import copy_columns
from flame_db.sources.inputs import Input
from flame_db.sources.outcomes import read_end, read_event, read_outcome
from flame_db.sources.roles import NUMERIC_KINDS, ColumnFinder, further_outcomes
from flame_db.sources.screening import bad_id
from flame_db.sources.values import Outcome, Slot

_WHERE = "the outcomes' source"


@dataclass(frozen=True)
class LaterRoles:
    ids: tuple[str, ...]
    outcome: str | None
    further: tuple[str, ...]
    placebos: frozenset[str]
    event: str | None

    @property
    def measured(self) -> list[str]:
        return [name for name in (self.outcome, *self.further, self.event) if name]


def later_roles(source: Input, request: EstimateRequest, ids: Sequence[Slot], notes: Notes) -> LaterRoles:
    """`ids` are the match's."""
    find, asked = ColumnFinder(source.columns, _WHERE), request.further
    named = find.several(request.columns.id or [slot.name for slot in ids], "id")
    if len(named) != len(ids):
        raise InputError(f"The match's id is {listing(slot.name for slot in ids)}. Give --id one column for each.")
    outcome, event = find.optional(request.columns.outcome, "outcome"), find.optional(asked.event, "event")
    roles = LaterRoles(named, outcome, *further_outcomes(find, outcome, event, asked.outcomes, asked.placebo), event)
    if both := [name for name in named if name in roles.measured]:
        raise InputError(f"{listing(both)} is both the id and an outcome. Name another column.")
    columns = [find.columns[name] for name in (*named, *roles.measured)]
    for column in columns:
        if column.kind == "unsupported":
            raise InputError(
                f"Cannot use the column {column.name!r} of type {column.type_name}. Convert it with --query."
            )
    source.raise_doubts(roles.measured, roles.measured, notes)
    source.check_readable(columns)
    return roles


@dataclass(frozen=True)
class Joined:
    units: Table
    # The matched controls and treated that have no row.
    absent: Counts


class LaterRows:
    """A copy of the source, with one row for each id."""

    def __init__(self, engine: Engine, source: Input, roles: LaterRoles, index: Slot | None, notes: Notes) -> None:
        """`index` is the match's date of treatment, if it made risk sets."""
        self._engine = engine
        rows, slots = copy_columns(
            engine, source, list(dict.fromkeys([*roles.ids, *roles.measured])), roles.ids, _WHERE
        )
        self._ids = [slots[name] for name in roles.ids]
        self.table = self._one_for_each_id(rows, notes)
        self._values: dict[str, str] = {}
        # By name, as the joined units hold them.
        self.outcomes: dict[str, Outcome] = {}
        for at, name in enumerate(dict.fromkeys(roles.measured)):
            if name == roles.event:
                reading = read_event(engine, self.table, slots[name])
            elif name == roles.outcome and roles.event and index:
                reading = read_end(slots[name], index)
            else:
                reading = read_outcome(engine, self.table, slots[name], notes)
            self._values[f"later{at}"] = reading.number(engine)
            self.outcomes[name] = Outcome(Slot(name, f"later{at}", "float"))

    def _one_for_each_id(self, rows: Table, notes: Notes) -> Table:
        engine, names = self._engine, listing(slot.name for slot in self._ids)
        bad = bad_id(engine, rows, self._ids)
        if bad and bad.is_missing:
            known = " AND ".join(f"{slot.value(engine)} IS NOT NULL" for slot in self._ids)
            kept = engine.materialise(engine.sql("sources/some_rows", rows=rows, where=known))
            notes.warn(
                f"{rows.rows - kept.rows:,} of {rows.rows:,} rows of outcomes have no {names}, and are left out."
            )
            rows, bad = kept, bad_id(engine, kept, self._ids)
        if bad:
            raise InputError(
                f"{names} is repeated in {_WHERE}: {listing(bad.values)} occurs {bad.rows} times. Give each unit "
                "one row, for example with a --query that sums by the id."
            )
        return rows

    def join(
        self, units: str, ids: Sequence[Slot], columns: Sequence[str], absent_is_zero: bool, notes: Notes
    ) -> Joined:
        """`columns` are those of the stored `units` to keep."""
        engine = self._engine
        keys = [self._comparable(ours, theirs, notes) for ours, theirs in zip(ids, self._ids, strict=True)]
        names = {"columns": columns, "values": self._values, "absent_is_zero": absent_is_zero}
        joined = engine.materialise(
            engine.sql("sources/later_outcomes", units=units, rows=self.table, keys=keys, **names)
        )
        counts = {arm: arm_counts for arm, *arm_counts in engine.rows(engine.sql("sources/absent", joined=joined))}
        if not any(present for _, present in counts.values()):
            examples = [
                listing(engine.rows(engine.sql("sources/one_id", rows=rows, ids=slots))[0]) if count else "none"
                for rows, slots, count in ((units, ids, True), (self.table, self._ids, self.table.rows))
            ]
            raise InputError(
                f"No row of {_WHERE} belongs to a unit of the match. The match has ids such as {examples[0]}, and "
                f"the outcomes {examples[1]}. Check --id, or convert it with --query."
            )
        return Joined(joined, ByArm(counts.get(0, [0])[0], counts.get(1, [0])[0]))

    def _comparable(self, ours: Slot, theirs: Slot, notes: Notes) -> tuple[str, str]:
        engine, kinds = self._engine, {ours.kind, theirs.kind}
        if len(kinds) == 1 or kinds == {"date", "timestamp"}:
            return ours.value(engine), theirs.value(engine)
        both = f"The id {ours.name!r} is {ours.kind} in the match but {theirs.kind} in {_WHERE}"
        if not (kinds <= {*NUMERIC_KINDS, "text"} or kinds == {"date", "text"}):
            raise InputError(f"{both}. Convert it with --query, or name another column in --id.")
        if "text" in kinds:
            notes.warn(
                f"{both}. They are compared as text, so 007 does not find 7. To be sure, convert it with --query."
            )
        elif "float" in kinds:
            notes.notice(f"{both}. They are compared as numbers, which a float holds to 15 digits only.")
        return ours.as_text(engine), theirs.as_text(engine)
