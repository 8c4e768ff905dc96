"""For rounds that must be matched one by one: they run in SQL until the pool is small, and then in NumPy.

The planner asks many questions between such rounds, and DAME has up to a thousand of them. In SQL, those make a whole
run over twice as slow.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from flame_db.common.arms import Counts
from flame_db.methods.rounds.members import GroupKeys
from flame_db.methods.rounds.pool import Pool
from flame_db.methods.rounds.small_pool import SmallPool
from flame_db.planner.interface import Dropped, Scope


class PoolMatcher:
    def __init__(self, pool: Pool) -> None:
        self._pool, self.total = pool, pool.total
        self._small: SmallPool | None = None

    @property
    def _current(self) -> Pool | SmallPool:
        return self._small or self._pool

    @property
    def unmatched(self) -> Counts:
        return self._current.unmatched

    @property
    def focused(self) -> bool:
        return self._current.focused

    @property
    def statement_cost(self) -> float:
        return self._current.statement_cost

    def scope(self, options: Sequence[Dropped]) -> Scope:
        self._leave_the_engine_if_small()
        return self._current.scope(options)

    def focus(self, sets: Sequence[Dropped], scopes: Sequence[Any]) -> None:
        self._current.focus(sets, scopes)

    def commit(self, number: int, dropped: Dropped, for_good: bool) -> Counts:
        if number:
            self._leave_the_engine_if_small()
        matched = self._current.commit(number, dropped, for_good)
        if self._small and any(matched):
            self._pool.note_round(number, dropped)
        return matched

    def _leave_the_engine_if_small(self) -> None:
        pool = self._pool
        pool.engine.check_cancelled()
        if not (self._small or pool.focused) and pool.is_small:
            self._small = SmallPool(pool.live_cells(), pool.masks, pool.reuses_units, pool.quorum.whole)

    def save_groups(self) -> None:
        if self._small and (found := self._small.take_groups()):
            self._pool.add_groups(found)

    def finish(self) -> GroupKeys:
        self.save_groups()
        return self._pool.finish()
