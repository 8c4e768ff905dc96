"""Matches rounds on cells: one row for each distinct key, with its counts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa

from flame_db.common.arms import NOBODY, ByArm, Counts, less
from flame_db.engines.base import Engine, Row, Statement, Table, TableOrQuery
from flame_db.matching.keys import Mask, Masks
from flame_db.methods.rounds.members import Found
from flame_db.methods.rounds.quorum import ONE_UNIT, Quorum
from flame_db.planner.interface import Dropped

# The columns of the cells' counts.
_ARMS = ByArm(control="controls", treated="treated")
_UNMATCHED = ByArm(control="unmatched_controls", treated="unmatched_treated")
# A round that matches less than this share of the unmatched leaves the pool sparse.
_SPARSE_SHARE = 0.01


def _counts(sums: Row) -> tuple[int, Counts]:
    cells, control, treated = (total or 0 for total in sums)
    return cells, ByArm(control, treated)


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
            found = pool.groups_among(self.source, mask)
        return CellScope(pool, *pool.counted(pool.sql("narrow", found=found, cells=self.source, mask=mask)))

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
        engine: Engine,
        units: Table,
        masks: Masks,
        eligible: str,
        replace: bool,
        groups_table: str | None = None,
        quorum: Quorum = ONE_UNIT,
    ) -> None:
        """`eligible` is SQL for the units that may be matched.

        The groups' keys go to `groups_table` if it is given, so that they outlive the process. A `quorum` of
        several units needs replacement.
        """
        self.engine, self.reuses_units, self.quorum = engine, replace, quorum
        self.masks, self.statement_cost = masks, engine.statement_cost
        self._unmatched_columns = _UNMATCHED if replace else _ARMS
        self._settled = self.mask(frozenset())
        self._cells, _, self.total = self.counted(self._cells_of(units, eligible))
        self._table = self._cells
        self._live: Table | Statement = self._cells
        self._size = self._cells.rows
        self._groups_table = groups_table
        self._masks: dict[int, Mask] = {}
        self._aside: _Aside | None = None
        self.sparse = True
        self.unmatched = self.total

    @cached_property
    def _groups(self) -> Table:
        return self.engine.materialise(self.sql("no_groups"), self._groups_table)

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

    def _cells_of(self, units: Table, eligible: str) -> Statement:
        cells = self.sql("cells", units=units, eligible=eligible)
        if self.quorum == ONE_UNIT:
            return cells
        least, stratum = self.quorum.units, self.quorum.stratum
        return self.sql("cells_with_quorum", cells=cells, units=units, eligible=eligible, least=least, stratum=stratum)

    def cells_of(self, units: Table, eligible: str) -> pa.Table:
        """The counts of a bounded sample of the units."""
        return self.engine.arrow(self._cells_of(units, eligible))

    def groups_among(self, cells: Table | Statement, mask: Mask) -> Statement:
        return self.sql("valid_groups", merged=self.sql("merge", cells=cells, mask=mask), is_group=self._is_group(mask))

    def _is_group(self, mask: Mask) -> str:
        return self.sql("is_group", mask=mask).text

    def _once_matched(self, cells: TableOrQuery, found: TableOrQuery, mask: Mask) -> Statement:
        return self.sql("mark_found" if self.reuses_units else "retire_found", cells=cells, found=found, mask=mask)

    def mask(self, dropped: Dropped) -> Mask:
        return self.masks.without(dropped)

    def counted(self, query: Statement, valid_on: Mask | None = None) -> tuple[Table, int, Counts]:
        """A query's cells, how many there are, and their unmatched units. Given a mask, only its groups count."""
        table, sums = self.engine.materialise_measured(query, self._measures(valid_on))
        return table, *_counts(sums)

    def _measures(self, valid_on: Mask | None) -> list[str]:
        is_group = self._is_group(valid_on) if valid_on else None
        return [self.sql("unmatched_sum", arm=arm, is_group=is_group).text for arm in (None, 0, 1)]

    @property
    def focused(self) -> bool:
        return self._aside is not None

    def scope(self, options: Sequence[Dropped]) -> CellScope:
        self._take_back_unless_covered(options)
        return CellScope(self, self._live, self._size, self.unmatched)

    def focus(self, sets: Sequence[Dropped], scopes: Sequence[CellScope]) -> None:
        chosen = self.engine.materialise(self.sql("union", tables=[scope.source for scope in scopes]))
        for scope in scopes:
            scope.release()
        self._aside = _Aside(sets, self._live, self._table, chosen, list(self._settled.kept))
        self._table, self._live, self._size = chosen, chosen, chosen.rows

    def _take_back_unless_covered(self, options: Sequence[Dropped]) -> None:
        aside = self._aside
        if aside and not all(any(option <= covered for covered in aside.sets) for option in options):
            everything = self.sql("take_back", aside=aside, cells=self._live)
            self._replace_table(self.sql("merge", cells=everything, mask=self._settled))
            self._aside = None
            self.engine.drop(*{aside.table, aside.chosen} - {self._cells})

    def commit(self, number: int, dropped: Dropped, for_good: bool) -> Counts:
        self._take_back_unless_covered([dropped])
        engine, mask = self.engine, self.mask(dropped)
        if self._size == 0:
            return NOBODY
        found: Table | Statement
        if for_good:
            if number:
                # Cells that now share a key stay together in every later round, so they merge.
                merged, groups, matched = self.counted(self.sql("merge", cells=self._live, mask=mask), mask)
                self._replace_table(merged)
            else:
                measured = engine.sql("engines/measure", table=self._table, measures=self._measures(mask))
                groups, matched = _counts(engine.row(measured))
            self._settled = mask
            found = self.sql("valid_groups", merged=self._table, is_group=self._is_group(mask))
        else:
            found, groups, matched = self.counted(self.groups_among(self._live, mask), mask)
        if groups:
            self._masks[number] = mask
            engine.append(self._groups, self.sql("record_groups", found=found, mask=mask, round=number))
            if for_good:
                step = "mark_valid" if self.reuses_units else "retire_valid"
                self._live = self.sql(step, cells=self._table, is_group=self._is_group(mask))
                self._size -= 0 if self.reuses_units else groups
            else:
                self._replace_table(self._once_matched(self._live, found, mask))
        if isinstance(found, Table):
            engine.drop(found)
        self.sparse = sum(matched) < _SPARSE_SHARE * sum(self.unmatched)
        self.unmatched = less(self.unmatched, matched)
        return matched

    def _replace_table(self, cells: Statement | Table) -> None:
        old = self._table
        self._table = self._live = cells if isinstance(cells, Table) else self.engine.materialise(cells)
        self._size = self._table.rows
        if old is not self._cells and not (self._aside and old is self._aside.chosen):
            self.engine.drop(old)

    @property
    def size(self) -> int:
        """Its cells times one more than the words of their key."""
        return self._size * (len(self._settled.kept) + 1)

    def live_cells(self) -> pa.Table:
        return self.engine.arrow(self.sql("live_cells", cells=self._live))

    def note_round(self, number: int, dropped: Dropped) -> None:
        """Its groups were found elsewhere, and come by `add_groups`."""
        self._masks[number] = self.mask(dropped)

    def add_groups(self, keys: pa.Table) -> None:
        self.engine.upload_more("methods/rounds/group_keys", keys, self._groups)

    def restore(self, groups: str, finished: Sequence[tuple[Dropped, Counts]]) -> None:
        """Take up an earlier attempt's rounds from the keys of their groups."""
        self.engine.append(self._groups, self.sql("earlier_groups", groups=groups, rounds=len(finished)))
        for number, (dropped, counts) in enumerate(finished):
            self.unmatched = less(self.unmatched, counts)
            if any(counts):
                self._masks[number] = self.mask(dropped)
        so_far = self._found()
        with self.engine.scratch() as scratch:
            scratch.add(so_far.groups)
            matched = scratch.materialise(self.sql("matched_cells", meetings=so_far.meetings()))
            self._replace_table(self._once_matched(self._cells, matched, self._settled))

    def finish(self) -> Found:
        aside = (self._aside.table, self._aside.chosen) if self._aside else ()
        self.engine.drop(*{self._table, *aside} - {self._cells})
        return self._found()

    def found_elsewhere(self, groups: pa.Table, innermost: pa.Table, masks: Mapping[int, Mask]) -> Found:
        """In place of `finish`, where every round was matched in memory."""
        uploaded = self.engine.upload_table("methods/rounds/group_keys", groups)
        placed = self.engine.upload_table("methods/rounds/placed_cells", innermost)
        return Found(self.engine, self.sql, self.masks.words, self._cells, uploaded, masks, placed)

    def _found(self) -> Found:
        words, keys = self.masks.words, self.sql("found_groups", groups=self._groups)
        groups = self.engine.materialise_numbered(keys, "grp", ["round", *words])
        return Found(self.engine, self.sql, words, self._cells, groups, self._masks or {0: self.mask(frozenset())})
