"""Finds a column, such as an account or a school, within whose values the treatment is constant.

Its values, and not the rows, are then the independent draws. With m rows at a value, of which t are treated,

    mixing = Σ over the values of t × (m − t) ÷ m

is about p × (1 − p) × Σ (m − 1) if a share p of the rows is treated one by one, and 0 if values are treated whole.
The limits are our own heuristics.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from flame_db.common.arrays import Floats
from flame_db.common.notes import Notes
from flame_db.engines.base import Engine, Table
from flame_db.errors import listing
from flame_db.sources.coding import DEFAULT_BINS
from flame_db.sources.roles import CLUSTER_KINDS, Roles, names_a_cluster
from flame_db.sources.tally import Expression, Tally
from flame_db.sources.values import Slot

# The first rows of each arm rule out most columns, without a scan.
_FIRST_ROWS = 1000
_JUDGED_ROWS = 200_000
_MOST_JUDGED_COLUMNS = 24
_HASHES = 2**40
# As shares of what chance would give: the mixing that is allowed for slips, and that which rules a column out early.
_MOST_MIXING = 0.05
_CLEARLY_MIXED = 0.3
# Chance must have given this much, or its absence proves nothing.
_LEAST_EXPECTED = 8.0
# A column with fewer values, or with one for most of an arm, is another name for the treatment.
_FEWEST_VALUES = 8
_FEWEST_IN_AN_ARM = 3
_MOST_OF_AN_ARM = 0.5
# Along a number that sets the treatment by a rule, the arms take turns far less often than by chance.
_LEAST_TURNS = 0.25
# The rows with no value are left out, as under --cluster.
_MOST_WITHOUT = 0.05


@dataclass(frozen=True)
class _ByValue:
    """The controls and the treated at each value, in the order of the values."""

    counts: Floats

    @classmethod
    def of(cls, values: NDArray[Any], arms: NDArray[Any], rows: Floats | None = None) -> _ByValue:
        distinct, place = np.unique(values, return_inverse=True)
        return cls(np.bincount(2 * place + arms.astype(int), rows, 2 * len(distinct)).reshape(-1, 2).astype(float))

    @property
    def mixing(self) -> float:
        return float(np.sum(self.counts.prod(axis=1) / self.counts.sum(axis=1)))

    @property
    def by_chance(self) -> float:
        rows = self.counts.sum()
        return float(self.counts.sum(axis=0).prod() / rows**2 * (rows - len(self.counts))) if rows else 0.0

    @property
    def is_treated_whole(self) -> bool:
        is_spread = (
            len(self.counts) >= _FEWEST_VALUES
            and np.count_nonzero(self.counts, axis=0).min() >= _FEWEST_IN_AN_ARM
            and (self.counts.max(axis=0) <= _MOST_OF_AN_ARM * self.counts.sum(axis=0)).all()
        )
        return bool(is_spread) and self.by_chance >= _LEAST_EXPECTED and self.mixing <= _MOST_MIXING * self.by_chance

    @property
    def follows_a_rule(self) -> bool:
        is_treated = self.counts[:, 1] > self.counts[:, 0]
        turns = np.count_nonzero(np.diff(is_treated))
        return bool(turns <= max(_LEAST_TURNS * 2 * is_treated.var() * len(is_treated), 2))


def with_treated_clusters(
    engine: Engine, rows: Table, arm: str, roles: Roles, slots: Sequence[Slot], notes: Notes
) -> Roles:
    """With such a column as the cluster, if one of the `slots` is. `arm` is SQL for 1, 0 or NULL."""
    free = [slot for slot in slots if slot.kind in CLUSTER_KINDS and slot.name not in roles.cannot_be_clusters]
    if roles.cluster or not free:
        return roles
    suspects = _not_ruled_out(engine, rows, arm, roles, free)
    tally = Tally(engine, rows)
    expressions = {slot: _value_and_arm(engine, rows, arm, slot, _is_a_quantity(slot, roles)) for slot in suspects}
    for expression in expressions.values():
        tally.ask(expression)
    sizes = {}
    for slot, expression in expressions.items():
        if not (counted := tally.of(expression)):
            continue
        by_value = _ByValue.of(counted.values // 2, counted.values % 2, counted.counts.astype(float))
        if by_value.is_treated_whole and not (_is_a_quantity(slot, roles) and by_value.follows_a_rule):
            sizes[slot] = len(by_value.counts)
    # Of several, such as schools and their classes, the largest units hold the others.
    for slot in sorted(sizes, key=lambda slot: (sizes[slot], _is_a_quantity(slot, roles), slot.name)):
        if engine.count_where(rows, f"{slot.value(engine)} IS NULL")[0] <= _MOST_WITHOUT * rows.rows:
            return _clustered(roles, slot, list(sizes), notes)
    return roles


def _is_a_quantity(slot: Slot, roles: Roles) -> bool:
    """A covariate whose order may mean something, such as an age or a school's size."""
    is_a_label = slot.kind == "text" or slot.name in roles.categorical or names_a_cluster(slot.name)
    return slot.name in roles.covariates and not is_a_label


def _not_ruled_out(engine: Engine, rows: Table, arm: str, roles: Roles, slots: Sequence[Slot]) -> list[Slot]:
    """Values that are all different may be those of small clusters, but not if they are a quantity or fractions."""
    values = [slot.value(engine) for slot in slots]
    first = engine.arrow(engine.sql("sources/first_of_each_arm", rows=rows, arm=arm, values=values, most=_FIRST_ROWS))
    suspects = []
    for slot, column in zip(slots, first.columns[1:], strict=True):
        if slot.kind in ("decimal", "float") and not pc.all(pc.equal(column, pc.floor(column))).as_py():
            continue
        is_known = pc.is_valid(column)
        by_value = _ByValue.of(column.filter(is_known).to_numpy(), first["arm"].filter(is_known).to_numpy())
        if by_value.by_chance < _LEAST_EXPECTED:
            is_suspect = not _is_a_quantity(slot, roles)
        else:
            is_suspect = by_value.mixing < _CLEARLY_MIXED * by_value.by_chance
        if is_suspect:
            suspects.append(slot)
    return sorted(suspects, key=lambda slot: not names_a_cluster(slot.name))[:_MOST_JUDGED_COLUMNS]


def _value_and_arm(engine: Engine, rows: Table, arm: str, slot: Slot, keeps_order: bool) -> Expression:
    """In a large table: for all the rows of some values, which shows small clusters, and for some of all the rows."""
    # A category that one arm spells in another case is a fault, and no cluster.
    label = f"lower(trim({slot.value(engine)}))" if slot.kind == "text" else slot.sql
    hashed, is_judged = f"abs({engine.row_hash([label])} % {_HASHES})", f"{slot.value(engine)} IS NOT NULL"
    if (one_in := math.ceil(rows.rows / _JUDGED_ROWS)) > 1:
        # An odd step does not fall in with arms that alternate.
        is_judged += f" AND ({hashed} % {one_in} = 0 OR unit % {one_in | 1} = 0)"
    value = f"floor({slot.number(engine)})" if keeps_order else hashed
    return Expression(f"CASE WHEN {is_judged} THEN 2 * {value} + {arm} END")


def _clustered(roles: Roles, cluster: Slot, whole: Sequence[Slot], notes: Notes) -> Roles:
    """A label that lies in one arm cannot be matched on. A quantity still can be, by its bins."""
    labels = [slot.name for slot in whole if slot.name in roles.covariates and not _is_a_quantity(slot, roles)]
    covariates = tuple(name for name in roles.covariates if name not in labels)
    if not (covariates or roles.time):
        return roles
    left_out = f" {listing(labels)} is not matched on, since none of its values has both arms." if labels else ""
    notes.notice(
        f"The treatment is the same within each value of {cluster.name!r}, so the intervals are clustered by it. "
        f"--cluster changes that.{left_out}"
    )
    quantities = dict.fromkeys((slot.name for slot in whole if _is_a_quantity(slot, roles)), DEFAULT_BINS)
    return replace(
        roles,
        cluster=cluster.name,
        covariates=covariates,
        bins=quantities | dict(roles.bins),
        weights=roles.weights and {name: weight for name, weight in roles.weights.items() if name not in labels},
    )
