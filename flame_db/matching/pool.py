"""Matches rounds on cells: one row for each distinct key, with its counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from flame_db.engines.base import Engine, Statement, Table
from flame_db.matching.keys import Mask
from flame_db.matching.layout import Layout
from flame_db.planner.interface import Counts, Dropped


@dataclass(frozen=True)
class Matches:
    """What a method hands to estimation."""

    # One row a group: grp, round.
    groups: Table
    # One row for each key and group that it is in: the `on` columns, grp, is_main.
    members: Table
    on: Sequence[str]
    # Whether a key can be in several groups.
    overlapping: bool


@dataclass(frozen=True)
class CellScope:
    pool: Pool
    source: Table | Statement
    cells: int
    unmatched: Counts

    def narrow(self, dropped: Dropped) -> CellScope:
        pool = self.pool
        table = pool.engine.materialise(pool.sql("narrow", cells=self.source, mask=pool.mask(dropped)))
        return CellScope(pool, table, table.rows, pool.count(table))

    def gains(self, dropped: Dropped, candidates: Sequence[str]) -> list[Counts]:
        pool = self.pool
        masks = [pool.mask(dropped | {name}) for name in candidates]
        found = pool.engine.rows(pool.sql("gains", cells=self.source, mask=pool.mask(dropped), masks=masks))
        counts = {place: Counts(treated, control) for place, treated, control in found}
        return [counts.get(place, Counts(0, 0)) for place in range(len(candidates))]

    def release(self) -> None:
        if isinstance(self.source, Table):
            self.pool.engine.drop(self.source)


class Pool:
    """The cells that later rounds can use.

    n1 and n0 count a cell's treated and control units; u1 and u0 count those still unmatched. Without
    replacement, matched cells leave the pool, so the two are the same and only n1 and n0 are kept.
    """

    def __init__(
        self,
        engine: Engine,
        units: Table,
        layout: Layout,
        holdout: Sequence[int],
        replace: bool,
        groups_table: str | None = None,
    ) -> None:
        """The groups' keys go to `groups_table` if it is given, so that they outlive the process."""
        self.engine, self._layout, self._replace = engine, layout, replace
        self._settled = self.mask(frozenset())
        self._cells = engine.materialise(self.sql("cells", units=units, holdout=holdout))
        self._table = self._cells
        self._live: Table | Statement = self._cells
        self._size = self._cells.rows
        self._groups = engine.materialise(self.sql("no_groups"), groups_table)
        self._masks: dict[int, Mask] = {}
        self.total = self.unmatched = self.count(self._cells)

    def sql(self, step: str, **names: Any) -> Statement:
        u1, u0 = ("u1", "u0") if self._replace else ("n1", "n0")
        shared = {"replace": self._replace, "u1": u1, "u0": u0, "words": list(self._settled.kept)}
        return self.engine.sql(f"matching/{step}", all_words=self._layout.words, **shared, **names)

    def mask(self, dropped: Dropped) -> Mask:
        return Mask.of(self._layout.covariates, dropped)

    def count(self, cells: Table) -> Counts:
        return Counts(*self.engine.row(self.sql("count", cells=cells))) if cells.rows else Counts(0, 0)

    def scope(self) -> CellScope:
        return CellScope(self, self._live, self._size, self.unmatched)

    def commit(self, number: int, dropped: Dropped, for_good: bool) -> Counts:
        engine, mask = self.engine, self.mask(dropped)
        if for_good:
            if number:
                # Cells that now share a key stay together in every later round, so they merge.
                self._replace_table(self.sql("merge", cells=self._live, mask=mask))
            self._settled = mask
            query = self.sql("valid_cells", cells=self._table, mask=mask)
        else:
            query = self.sql("valid_groups", cells=self._live, mask=mask)
        found = engine.materialise(query)
        matched = self.count(found)
        if found.rows:
            self._masks[number] = mask
            engine.append(self._groups, self.sql("record_groups", found=found, mask=mask, round=number))
            if for_good:
                self._live = self.sql("retire_valid", cells=self._table, mask=mask)
                self._size -= 0 if self._replace else found.rows
            else:
                self._replace_table(self.sql("retire_found", cells=self._live, found=found, mask=mask))
        engine.drop(found)
        self.unmatched = self.unmatched.less(matched)
        return matched

    def _replace_table(self, query: Statement) -> None:
        old = self._table
        self._table = self._live = self.engine.materialise(query)
        self._size = self._table.rows
        if old is not self._cells:
            self.engine.drop(old)

    def restore(self, groups: str, finished: Sequence[tuple[Dropped, Counts]]) -> None:
        """Take up an earlier attempt's rounds from the keys of their groups."""
        self.engine.append(self._groups, self.sql("earlier_groups", groups=groups, rounds=len(finished)))
        for number, (dropped, matched) in enumerate(finished):
            self.unmatched = self.unmatched.less(matched)
            if any(matched):
                self._masks[number] = self.mask(dropped)
        so_far = self._matches()
        found = self.engine.materialise(self.sql("matched_cells", members=so_far.members))
        self._replace_table(self.sql("retire_found", cells=self._cells, found=found, mask=self._settled))
        self.engine.drop(found, so_far.groups, so_far.members)

    def finish(self) -> Matches:
        matches = self._matches()
        self.engine.drop(*{self._cells, self._table})
        return matches

    def _matches(self) -> Matches:
        """Number the groups, and let the cells meet them."""
        groups = self.engine.materialise(self.sql("number_groups", groups=self._groups))
        masks = self._masks or {0: self.mask(frozenset())}
        members = self.engine.materialise(self.sql("members", cells=self._cells, groups=groups, masks=masks))
        return Matches(groups, members, self._layout.words, self._replace)
