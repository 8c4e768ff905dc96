"""Keeps each finished round where a later run can go on from it, and tells the user of the progress."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from flame_db.common.arms import Counts, less
from flame_db.common.progress import progress
from flame_db.engines.base import Engine, Table
from flame_db.methods.problem import Problem
from flame_db.methods.rounds.options import RoundOptions
from flame_db.methods.rounds.pool import Pool
from flame_db.planner.interface import Dropped, Round


class Recorder:
    def __init__(self, problem: Problem[RoundOptions], pool: Pool, save_groups: Callable[[], None]) -> None:
        """If a stopped run is being resumed, the pool takes up its `finished` rounds.

        `save_groups` gives the pool the groups that were found outside it.
        """
        self._problem, self._checkpoint, self._pool, self._save_groups = problem, problem.checkpoint, pool, save_groups
        self.finished: Sequence[tuple[Dropped, Counts]] = ()
        if earlier := problem.earlier:
            self.finished = earlier.read()
            problem.notes.notice(f"Resuming run {earlier.run} after round {len(self.finished) - 1}.")
            pool.restore(earlier.groups_in(pool.engine, len(self.finished)), self.finished)
        self._unmatched = pool.unmatched
        if self._checkpoint:
            self._checkpoint.start(self.finished, self._groups, eager=problem.options.resume)

    def _groups(self) -> tuple[Engine, Table]:
        self._save_groups()
        assert self._pool.groups
        return self._pool.engine, self._pool.groups

    def record(self, done: Round) -> None:
        if self._checkpoint:
            self._checkpoint.save(done.number, done.dropped, done.matched)
        self._unmatched = less(self._unmatched, done.matched)
        share = 1 - sum(self._unmatched) / max(sum(self._pool.total), 1)
        dropped = len(done.dropped.intersection(self._problem.study.roles.covariates))
        progress(f"Round {done.number}: {dropped} covariates dropped, {share:.1%} matched", share)
