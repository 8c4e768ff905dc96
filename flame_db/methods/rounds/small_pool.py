"""Finds the rounds' groups from a pool's counts in memory, once those are few enough. The groups are the same."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from flame_db.common.arms import NOBODY, Counts, less
from flame_db.matching.keys import Masks
from flame_db.methods.rounds.tallies import Tallies
from flame_db.planner.interface import Dropped

# Merging pays once this share of the rows has been in a round's groups.
_CROWDED = 0.25


@dataclass(frozen=True)
class TallyScope:
    masks: Masks
    tallies: Tallies
    cells: int
    unmatched: Counts

    @classmethod
    def of(cls, masks: Masks, tallies: Tallies) -> TallyScope:
        return cls(masks, tallies, len(tallies), tallies.unmatched)

    def narrow(self, dropped: Dropped) -> TallyScope:
        return self.of(self.masks, self.tallies.might_match(self.masks.without(dropped)))

    def gains(self, dropped: Dropped, candidates: Sequence[str]) -> list[Counts]:
        if not any(self.unmatched):
            return [NOBODY] * len(candidates)
        return self.tallies.gains(self.masks.without_each(dropped, candidates))

    def release(self) -> None:
        """It holds nothing in the engine."""


class SmallPool:
    statement_cost = 0.1

    def __init__(self, cells: pa.Table, masks: Masks, reuses_units: bool, quorum: int = 1) -> None:
        """`cells` has the words of the key, and the counts of the treated and the controls, then of the unmatched."""
        arms = {arm: np.flatnonzero(cells[arm].to_numpy()) for arm in ("treated", "controls")}
        prefix = "unmatched_" if reuses_units else ""
        waiting = [cells[prefix + arm].to_numpy().take(rows) for arm, rows in arms.items()]
        rows, names = np.concatenate(list(arms.values())), [name for name in masks.words if name in cells.column_names]
        words = {name: cells[name].to_numpy().take(rows).astype(np.uint64) for name in names}
        supply = np.concatenate([cells[arm].to_numpy().take(rows) for arm, rows in arms.items()])
        self._whole = Tallies.of(words, len(arms["treated"]), np.concatenate(waiting).astype(np.int64), supply, quorum)
        self._live, self._sets = self._whole, list[Dropped]()
        self._masks, self._reuses_units, self.unmatched = masks, reuses_units, self._whole.unmatched
        self.total = self.unmatched
        self._settled: Dropped = frozenset()
        self._is_merged = True
        # For each round since `take_groups`, its groups' keys.
        self._found: list[pa.Table] = []

    @property
    def focused(self) -> bool:
        return bool(self._sets)

    def scope(self, options: Sequence[Dropped]) -> TallyScope:
        self._take_back_unless_covered(options)
        return TallyScope.of(self._masks, self._live)

    def would_match(self, dropped: Dropped) -> Counts:
        return self._whole.groups(self._masks.without(dropped)).matched.unmatched

    def focus(self, sets: Sequence[Dropped], scopes: Sequence[TallyScope]) -> None:
        chosen = np.zeros(len(self._whole), bool)
        for scope in scopes:
            chosen[scope.tallies.place] = True
        self._live, self._sets = self._whole.take(np.flatnonzero(chosen)), list(sets)

    def _take_back_unless_covered(self, options: Sequence[Dropped]) -> None:
        if self._sets and not all(any(option <= covered for covered in self._sets) for option in options):
            self._live, self._sets = self._whole, []
            self._retire()

    def commit(self, number: int, dropped: Dropped, for_good: bool) -> Counts:
        self._take_back_unless_covered([dropped])
        if not for_good:
            self._merge()
        mask = self._masks.without(dropped)
        groups = self._live.groups(mask)
        matched, is_crowded = groups.matched.unmatched, groups.rows > _CROWDED * len(self._live)
        # Round 0 gives the table of groups its columns, even if it finds none.
        if (count := len(groups.treated)) or not number:
            keys = dict(zip(mask.kept, (word.view(np.int64) for word in groups.key), strict=True))
            words = {name: keys.get(name, np.zeros(count, np.int64)) for name in self._masks.words}
            supplies = {"treated": groups.treated, "controls": groups.controls}
            self._found.append(pa.table({"round": np.full(count, number, np.int32), **words, **supplies}))
            self._whole.waiting[groups.matched.place] = 0
            self._retire()
        if for_good:
            self._settled, self._is_merged = dropped, self._is_merged and dropped == self._settled
            if is_crowded:
                self._merge()
        self.unmatched = less(self.unmatched, matched)
        return matched

    def _retire(self) -> None:
        """Without replacement, the matched leave the pool."""
        live = replace(self._live, waiting=self._whole.waiting.take(self._live.place)) if self._sets else self._whole
        if not self._reuses_units:
            live = live.take(np.flatnonzero(live.waiting))
        if not self._sets:
            live = self._whole = replace(live, place=np.arange(len(live)))
        self._live = live

    def _merge(self) -> None:
        if not (self._is_merged or self._sets):
            self._whole = self._live = self._whole.merged(self._masks.without(self._settled))
            self._is_merged = True

    def take_groups(self) -> pa.Table | None:
        found, self._found = self._found, []
        return pa.concat_tables(found) if found else None
