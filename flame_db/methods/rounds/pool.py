"""Matches rounds in SQL, on one row for each distinct key with its counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from flame_db.common.arms import NOBODY, ByArm, Counts, less
from flame_db.engines.base import Engine, Statement, Table, TableOrQuery
from flame_db.matching.cells import Cells, where_to_work
from flame_db.matching.keys import Mask, Masks
from flame_db.methods.rounds.members import GroupKeys
from flame_db.methods.rounds.quorum import ONE_UNIT, Quorum
from flame_db.planner.interface import Dropped

# The columns of the cells' counts.
_ARMS = ByArm(control="controls", treated="treated")
_UNMATCHED = ByArm(control="unmatched_controls", treated="unmatched_treated")
_MOST_COUNTS = 5
# Their sums count a round's groups, and the controls and the treated that it matched.
_FOUND = ("sign(matched_controls + matched_treated)", "matched_controls", "matched_treated")
# A round that matches less than this share of the unmatched leaves the pool sparse.
_SPARSE_SHARE = 0.01
# A pool is small up to so many cells times one more than the words of their key.
MOST_HELD = 8_000_000


@dataclass(frozen=True)
class CellScope:
    pool: Pool
    source: Table | Statement
    cells: int
    unmatched: Counts

    def narrow(self, dropped: Dropped) -> CellScope:
        pool = self.pool
        mask = pool.mask(dropped)
        if pool.sparse and not pool.reuses_units:
            has_fewer_treated = self.unmatched.treated < self.unmatched.control
            smaller, larger = ("treated", "controls") if has_fewer_treated else ("controls", "treated")
            found = pool.sql("rare_groups", cells=self.source, mask=mask, smaller=smaller, larger=larger)
        else:
            found = pool.sql("rounds", cells=self.source, masks={0: mask}, quiet=[], keeps_pool=False)
        table, unmatched = pool.counted(pool.engine, pool.sql("narrow", found=found, cells=self.source, mask=mask))
        return CellScope(pool, table, table.rows, unmatched)

    def gains(self, dropped: Dropped, candidates: Sequence[str]) -> list[Counts]:
        pool = self.pool
        masks = pool.masks.without_each(dropped, candidates)
        found = pool.engine.rows(pool.sql("gains", cells=self.source, mask=pool.mask(dropped), masks=masks))
        counts = {place: ByArm(control, treated) for place, treated, control in found}
        return [counts.get(place, NOBODY) for place in range(len(candidates))]

    def release(self) -> None:
        if isinstance(self.source, Table):
            self.pool.engine.drop(self.source)


@dataclass(frozen=True)
class _Aside:
    """The pool as it stood when all but the `chosen` cells were set aside."""

    sets: Sequence[Dropped]
    whole: Table | Statement
    table: Table
    chosen: Table
    words: Sequence[str]


class Pool:
    """The cells that later rounds can use.

    A cell counts its treated and its controls. With replacement it also counts those still unmatched; without,
    matched cells leave the pool.
    """

    def __init__(
        self,
        cells: Cells,
        embedded: Engine,
        masks: Masks,
        reuses_units: bool,
        eligible: str = "TRUE",
        quorum: Quorum = ONE_UNIT,
    ) -> None:
        """`eligible` is SQL for the cells that may be matched. A `quorum` of several units needs replacement."""
        self.engine, self.masks, self.reuses_units, self.quorum = cells.engine, masks, reuses_units, quorum
        self._unmatched_columns = _UNMATCHED if reuses_units else _ARMS
        self._settled = self.mask(frozenset())
        query = self.sql("cells", cells=cells, eligible=eligible, least=quorum.units, stratum=quorum.stratum)
        counts, self.total = self.counted(cells.engine, query)
        self.engine = where_to_work(cells.engine, embedded, counts.rows * (len(masks.words) + _MOST_COUNTS))
        self.statement_cost = self.engine.statement_cost
        self.all_cells = self._table = self.engine.taken_from(cells.engine, counts)
        self._live: Table | Statement = self._table
        self._size = self._table.rows
        # The keys of the groups so far, and the masks of the rounds that found any.
        self.groups: Table | None = None
        self._masks: dict[int, Mask] = {}
        self._aside: _Aside | None = None
        self.sparse = True
        self.unmatched = self.total

    def sql(self, step: str, **names: Any) -> Statement:
        counts = [_ARMS.treated, _ARMS.control]
        if self.reuses_units:
            counts += [_UNMATCHED.treated, _UNMATCHED.control]
        return self.engine.sql(
            f"methods/rounds/{step}",
            words=list(self._settled.kept),
            all_words=self.masks.words,
            quorum=self.quorum.whole,
            reuses_units=self.reuses_units,
            unmatched=self._unmatched_columns,
            counts=counts,
            **names,
        )

    def mask(self, dropped: Dropped) -> Mask:
        return self.masks.without(dropped)

    def counted(self, engine: Engine, query: Statement) -> tuple[Table, Counts]:
        """A query's cells, and their unmatched units."""
        table, sums = engine.materialise_measured(query, [f"sum({column})" for column in self._unmatched_columns])
        return table, ByArm(*(int(total or 0) for total in sums))

    @property
    def is_small(self) -> bool:
        return self._size * (len(self._settled.kept) + 1) <= MOST_HELD

    def live_cells(self, where: str = "TRUE") -> pa.Table:
        return self.engine.arrow(self.sql("live_cells", cells=self._live, where=where))

    # Setting cells aside

    @property
    def focused(self) -> bool:
        return self._aside is not None

    def scope(self, options: Sequence[Dropped]) -> CellScope:
        self._take_back_unless_covered(options)
        return CellScope(self, self._live, self._size, self.unmatched)

    def focus(self, sets: Sequence[Dropped], scopes: Sequence[CellScope]) -> None:
        chosen = scopes[0].source
        if len(scopes) > 1 or not isinstance(chosen, Table):
            chosen = self.engine.materialise(self.sql("union", tables=[scope.source for scope in scopes]))
            for scope in scopes:
                scope.release()
        self._aside = _Aside(sets, self._live, self._table, chosen, list(self._settled.kept))
        self._table, self._live, self._size = chosen, chosen, chosen.rows

    def _take_back_unless_covered(self, options: Sequence[Dropped]) -> None:
        aside = self._aside
        if aside and not all(any(option <= covered for covered in aside.sets) for option in options):
            query = self.sql("take_back", aside=aside, cells=self._live, mask=self._settled)
            self._replace_table(self.engine.materialise(query))
            self._aside = None
            self.engine.drop(*{aside.table, aside.chosen} - {self.all_cells})

    # Matching

    def commit(self, number: int, dropped: Dropped, for_good: bool) -> Counts:
        self._take_back_unless_covered([dropped])
        if self._size == 0 and self.groups:
            return NOBODY
        mask = self.mask(dropped)
        query = self.sql("rounds", cells=self._live, masks={number: mask}, quiet=[], keeps_pool=for_good)
        table, sums = self.engine.materialise_measured(query, [f"sum({amount})" for amount in _FOUND])
        groups, controls, treated = (int(total or 0) for total in sums)
        if groups:
            self._masks[number] = mask
        if groups or self.groups is None:
            self.add_groups(self.sql("record_groups", rounds=table))
        if for_good:
            self._replace_table(table)
            self._settled = mask
            self._live = self.sql("left_cells", round=table)
            self._size -= 0 if self.reuses_units else groups
        else:
            if groups:
                self._replace_table(self._once_matched(self._live, table, mask))
            self.engine.drop(table)
        self.sparse = controls + treated < _SPARSE_SHARE * sum(self.unmatched)
        self.unmatched = less(self.unmatched, ByArm(controls, treated))
        return ByArm(controls, treated)

    def match_together(self, rounds: Sequence[Dropped], quiet: Sequence[int]) -> tuple[list[Counts], GroupKeys]:
        """Every round in one statement, in place of `commit` and `finish`. Each must drop all that the one before did.

        `quiet` has rising counts of the first rounds, which are expected to match few units.
        """
        engine, masks = self.engine, dict(enumerate(map(self.mask, rounds)))
        query = self.sql("rounds", cells=self.all_cells, masks=masks, quiet=quiet, keeps_pool=False)
        groups = engine.materialise_numbered(query, "grp", ["round", *self.masks.words])
        matched = {number: ByArm(*arms) for number, *arms in engine.rows(self.sql("round_counts", groups=groups))}
        with_groups = {number: masks[number] for number in sorted(matched) or [0]}
        found = GroupKeys(engine, self.sql, self.masks.words, self.all_cells, groups, with_groups)
        return [matched.get(number, NOBODY) for number in masks], found

    def _once_matched(self, cells: TableOrQuery, found: TableOrQuery, mask: Mask) -> Table:
        step = "mark_found" if self.reuses_units else "retire_found"
        return self.engine.materialise(self.sql(step, cells=cells, found=found, mask=mask))

    def _replace_table(self, cells: Table) -> None:
        old = self._table
        self._table, self._live, self._size = cells, cells, cells.rows
        if old is not self.all_cells and not (self._aside and old is self._aside.chosen):
            self.engine.drop(old)

    # The groups

    def note_round(self, number: int, dropped: Dropped) -> None:
        """Its groups were found elsewhere, and come by `add_groups`."""
        self._masks[number] = self.mask(dropped)

    def add_groups(self, keys: Statement | pa.Table) -> None:
        if not isinstance(keys, Statement):
            self.groups = self.engine.upload_more("methods/rounds/group_keys", keys, self.groups)
        elif self.groups:
            self.engine.append(self.groups, keys)
        else:
            self.groups = self.engine.materialise(keys)

    def restore(self, groups: Table, finished: Sequence[tuple[Dropped, Counts]]) -> None:
        """Take up an earlier attempt's rounds from the keys of their groups."""
        self.groups = groups
        for number, (dropped, counts) in enumerate(finished):
            self.unmatched = less(self.unmatched, counts)
            if any(counts):
                self.note_round(number, dropped)
        so_far = self._numbered_groups()
        with self.engine.scratch() as scratch:
            scratch.add(so_far.groups)
            matched = scratch.materialise(self.sql("matched_cells", meetings=so_far.meetings()))
            self._replace_table(self._once_matched(self.all_cells, matched, self._settled))

    def finish(self) -> GroupKeys:
        found = self._numbered_groups()
        aside = (self._aside.table, self._aside.chosen) if self._aside else ()
        self.engine.drop(*filter(None, {self._table, self.groups, *aside} - {self.all_cells}))
        return found

    def _numbered_groups(self) -> GroupKeys:
        masks, keys = (
            self._masks or {0: self.mask(frozenset())},
            self.engine.sql("sources/everything", source=self.groups),
        )
        groups = self.engine.materialise_numbered(keys, "grp", ["round", *self.masks.words])
        return GroupKeys(self.engine, self.sql, self.masks.words, self.all_cells, groups, masks)
