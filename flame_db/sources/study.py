"""Copies the source and works out how to read each of its columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from flame_db.common.notes import Notes
from flame_db.engines.base import Engine, Table
from flame_db.errors import InputError, listing
from flame_db.sources.coding import Coding, choose_coding, distinct_values, measure
from flame_db.sources.inputs import Input
from flame_db.sources.labels import split_arms, split_yes_no
from flame_db.sources.roles import NUMERIC_KINDS, ColumnFinder, Roles
from flame_db.sources.screening import Screened, check_ids, describe_lacks, screen
from flame_db.sources.values import Outcome, Slot, indicator

MAX_SUBGROUPS = 200
_MOST_TREATMENT_LABELS = 50
_MOST_OUTCOME_LABELS = 1000


@dataclass(frozen=True)
class Study:
    """The copied source and what was learned about it."""

    roles: Roles
    source: Screened
    # The rows of --holdout-from, which hold the treatment, outcome and covariates in the same slots.
    training: Screened | None
    slots: Mapping[str, Slot]
    outcome: Outcome
    codings: Mapping[str, Coding]
    categorical: frozenset[str]

    @property
    def fingerprint(self) -> str:
        return "-".join(rows.fingerprint for rows in (self.source, self.training) if rows)


def read_study(
    engine: Engine,
    source: Input,
    training: Input | None,
    roles: Roles,
    notes: Notes,
    *,
    drops_missing: bool = False,
    matches_on_bins: bool = False,
) -> Study:
    shared = [roles.treatment, roles.outcome, *roles.covariates]
    rows, slots = _copy(engine, source, list(dict.fromkeys([*shared, *roles.columns])), roles, "the source")
    tables = [rows]
    if training:
        training_rows, training_slots = _copy(engine, training, shared, roles, "--holdout-from")
        _check_same_kinds(slots, training_slots)
        tables.append(training_rows)
    everything = _stacked(engine, [(table, None) for table in tables], [slots[name] for name in shared])
    if training:
        slots |= slots_of(engine, everything, shared)
    if roles.ids and not (roles.ids == source.primary_key and source.key_enforced):
        check_ids(engine, rows, [slots[name] for name in roles.ids])

    treatment = slots[roles.treatment]
    labels = distinct_values(engine, everything, treatment, _MOST_TREATMENT_LABELS)
    treated_value = source.value_labels.get(treatment.name, {}).get(str(roles.treated_value), roles.treated_value)
    treated = indicator(engine, treatment, *split_arms(treatment.name, labels, treated_value))
    outcome = _read_outcome(engine, everything, slots[roles.outcome], notes)
    needs = {
        f"with no {roles.treatment!r}": f"{treated} IS NOT NULL",
        f"with no {roles.outcome!r}": f"{outcome.number(engine)} IS NOT NULL",
    }
    if drops_missing:
        present = (f"{slots[name].value(engine)} IS NOT NULL" for name in roles.covariates)
        needs["with a missing covariate (--missing drop)"] = f"({' AND '.join(present)})"
    needs |= {f"with no {name!r}": f"{slots[name].value(engine)} IS NOT NULL" for name in roles.predictions}
    weight = slots[roles.sample_weight] if roles.sample_weight else None
    source_needs = needs | _design_needs(engine, weight, slots[roles.cluster] if roles.cluster else None)
    screened = [screen(engine, rows, "the source", list(slots.values()), treated, source_needs, outcome, weight)]
    if training:
        shared_slots = [slots[name] for name in shared]
        screened.append(screen(engine, tables[1], "--holdout-from", shared_slots, treated, needs, outcome, None))
    for part, where in zip(screened, ("rows", "rows of --holdout-from"), strict=False):
        if part.excluded:
            notes.warn(
                f"{part.excluded:,} of {part.table.rows:,} {where} are excluded: {describe_lacks(part.lacking)}. "
                "If they differ from the rest, the estimates do not speak for them."
            )

    categorical = roles.categorical | (source.categorical - set(roles.bins))
    # Where numbers are used as they are, only the bins that are matched or reported on are news.
    binned = [name for name in roles.covariates if matches_on_bins or name in (*roles.exact, *roles.by)]
    aside, unbinned = Notes(quiet=True), [name for name in roles.covariates if name not in binned]
    codings = _codings(engine, screened, [slots[name] for name in binned], roles, categorical, notes)
    codings |= _codings(engine, screened, [slots[name] for name in unbinned], roles, categorical, aside)
    for warning in aside.warnings:
        notes.warn(warning)
    others = [slots[name] for name in roles.by if name not in codings]
    codings |= _codings(engine, screened[:1], others, roles, categorical, notes)
    for name in roles.by:
        check_subgroups(name, len(codings[name].labels))
    return Study(roles, screened[0], screened[1] if training else None, slots, outcome, codings, categorical)


def check_subgroups(name: str, levels: int) -> None:
    if levels > MAX_SUBGROUPS:
        raise InputError(
            f"--by {name} would give {levels:,} subgroups and the limit is {MAX_SUBGROUPS}. "
            "Group its values with --bins or --query."
        )


def _copy(
    engine: Engine, source: Input, names: Sequence[str], roles: Roles, where: str
) -> tuple[Table, dict[str, Slot]]:
    find = ColumnFinder(source.columns, where)
    columns = [find.columns[find.one(name, "holdout_from")] for name in names]
    source.raise_doubts(column.name for column in columns if column.name not in roles.ids)
    rows = source.copy(engine, columns, (*roles.ids, roles.cluster or ""))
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


def _stacked(engine: Engine, parts: Sequence[tuple[Table, str | None]], slots: Sequence[Slot]) -> object:
    """The tables' rows together; where an arm is given, only the rows that have one."""
    if len(parts) == 1 and parts[0][1] is None:
        return parts[0][0]
    return engine.sql("sources/stacked", parts=parts, slots=slots)


def _read_outcome(engine: Engine, rows: object, slot: Slot, notes: Notes) -> Outcome:
    if slot.kind in ("date", "timestamp"):
        raise InputError(f"The outcome {slot.name!r} must be numeric, not a {slot.kind}. Convert it with --query.")
    if slot.kind != "text":
        return Outcome(slot)
    yes, no = split_yes_no(slot.name, sorted(distinct_values(engine, rows, slot, _MOST_OUTCOME_LABELS)))
    if yes and no:
        notes.notice(f"The outcome {slot.name!r} is read as 1 for {listing(yes)} and 0 for {listing(no)}.")
    return Outcome(slot, tuple(yes), tuple(no))


def _design_needs(engine: Engine, weight: Slot | None, cluster: Slot | None) -> dict[str, str]:
    needs = {}
    if weight:
        needs[f"with a zero or missing {weight.name!r}"] = f"coalesce({weight.number(engine)}, 0) <> 0"
    if cluster:
        needs[f"with no {cluster.name!r}"] = f"{cluster.value(engine)} IS NOT NULL"
    return needs


def _codings(
    engine: Engine,
    parts: Sequence[Screened],
    slots: Sequence[Slot],
    roles: Roles,
    categorical: frozenset[str],
    notes: Notes,
) -> dict[str, Coding]:
    """Levels and bins come from the rows that take part, so an excluded row changes nothing."""
    rows = _stacked(engine, [(part.table, part.arm if part.excluded else None) for part in parts], slots)
    return {
        slot.name: choose_coding(engine, rows, slot, extent, roles.bins.get(slot.name), slot.name in categorical, notes)
        for slot, extent in zip(slots, measure(engine, rows, slots), strict=True)
    }
