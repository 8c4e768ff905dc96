"""Copies the source once, and parts the copy by arm."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from flame_db.engines.base import Engine, Table
from flame_db.errors import InputError
from flame_db.sources.coding import distinct_values, label
from flame_db.sources.inputs import Input
from flame_db.sources.labels import arms_against, meaning
from flame_db.sources.roles import NUMERIC_KINDS, ColumnFinder, Roles
from flame_db.sources.screening import check_ids
from flame_db.sources.values import Slot, indicator

MAX_ARMS = 20
_MOST_TREATMENT_LABELS = 1000


@dataclass(frozen=True)
class Copied:
    # The source's rows and any of --holdout-from, which hold the columns that they share in the same slots.
    tables: Sequence[Table]
    slots: Mapping[str, Slot]
    # With the values for treated and control as the source holds them.
    roles: Roles
    treatment_values: Sequence[Any]
    categorical: frozenset[str]

    def everything(self, engine: Engine) -> object:
        shared = [self.slots[name] for name in self.roles.trained_on]
        return stacked(engine, [(table, None) for table in self.tables], shared)

    def arms(self) -> dict[str, list[Any]]:
        """Each arm that is to be compared with --control-value, by its label; none if the treated are named."""
        roles, slot = self.roles, self.slots[self.roles.treatment]
        if roles.control_value is None or roles.treated_value is not None:
            return {}
        others, _ = arms_against(slot.name, self.treatment_values, roles.control_value)
        if len(others) > MAX_ARMS:
            raise InputError(
                f"The treatment {slot.name!r} has more than {MAX_ARMS} arms besides the control. "
                "Group its values with --query, or name one with --treated-value."
            )
        return {label(slot, values[0]).strip(): values for values in others}

    def rows_in_no_arm(self, engine: Engine) -> int:
        known = [value for value in self.treatment_values if meaning(value) is not None]
        where = f"{indicator(engine, self.slots[self.roles.treatment], known, ())} IS NULL"
        rows = engine.sql("sources/some_rows", rows=self.tables[0], where=where)
        return int(engine.row(engine.sql("engines/measure", table=rows, measures=["count(*)"]))[0])

    def by_arm(self, engine: Engine) -> Iterator[tuple[str, Copied]]:
        """For each arm, a copy of its rows and the controls'."""
        slot = self.slots[self.roles.treatment]
        _, control = arms_against(slot.name, self.treatment_values, self.roles.control_value)
        for name, values in self.arms().items():
            where = f"{indicator(engine, slot, values, control)} IS NOT NULL"
            tables = [engine.materialise(engine.sql("sources/some_rows", rows=t, where=where)) for t in self.tables]
            roles = replace(self.roles, treated_value=values[0])
            yield name, replace(self, tables=tables, roles=roles, treatment_values=[*values, *control])


def copy_source(engine: Engine, source: Input, training: Input | None, roles: Roles) -> Copied:
    shared, keys = roles.trained_on, (*roles.ids, roles.cluster or "")
    rows, slots = copy_columns(engine, source, list(dict.fromkeys([*shared, *roles.columns])), keys, "the source")
    tables = [rows]
    if training:
        training_rows, training_slots = copy_columns(engine, training, shared, keys, "--holdout-from")
        _check_same_kinds(slots, training_slots)
        tables.append(training_rows)
    everything = stacked(engine, [(table, None) for table in tables], [slots[name] for name in shared])
    if training:
        slots |= slots_of(engine, everything, shared)
    if roles.ids and not (roles.ids == source.primary_key and source.key_enforced):
        check_ids(engine, rows, [slots[name] for name in roles.ids])
    codes = source.value_labels.get(roles.treatment, {})
    treated, control = (codes.get(str(value), value) for value in (roles.treated_value, roles.control_value))
    return Copied(
        tables,
        slots,
        replace(roles, treated_value=treated, control_value=control),
        ()
        if roles.treatment == roles.treated_from
        else distinct_values(engine, everything, slots[roles.treatment], _MOST_TREATMENT_LABELS),
        roles.categorical | (source.categorical - set(roles.bins)),
    )


def copy_columns(
    engine: Engine, source: Input, names: Sequence[str], keys: Sequence[str], where: str
) -> tuple[Table, dict[str, Slot]]:
    """`keys` are copied exactly, however many digits they have."""
    find = ColumnFinder(source.columns, where)
    columns = [find.columns[find.one(name, "holdout_from")] for name in names]
    source.raise_doubts(column.name for column in columns if column.name not in keys)
    rows = source.copy(engine, columns, keys)
    if rows.rows == 0:
        raise InputError(f"There are no rows in {where}. Check the table, file or --query.")
    return rows, slots_of(engine, rows, names)


def slots_of(engine: Engine, rows: object, names: Sequence[str]) -> dict[str, Slot]:
    kinds = {column.name: column.kind for column in engine.columns_of(rows)}
    return {name: Slot(name, f"c{position}", kinds[f"c{position}"]) for position, name in enumerate(names)}


def _check_same_kinds(slots: Mapping[str, Slot], training_slots: Mapping[str, Slot]) -> None:
    for name, slot in training_slots.items():
        if slot.kind != slots[name].kind and not {slot.kind, slots[name].kind} <= set(NUMERIC_KINDS):
            raise InputError(
                f"The column {name!r} is {slots[name].kind} in the source but {slot.kind} in "
                "--holdout-from. Give both the same type."
            )


def stacked(engine: Engine, parts: Sequence[tuple[Table, str | None]], slots: Sequence[Slot]) -> object:
    """The tables' rows together; where an arm is given, only the rows that have one."""
    if len(parts) == 1 and parts[0][1] is None:
        return parts[0][0]
    return engine.sql("sources/stacked", parts=parts, slots=slots)
