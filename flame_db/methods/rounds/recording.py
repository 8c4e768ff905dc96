"""Keeps each finished round where a later run can go on from it, and tells the user of the progress."""

from __future__ import annotations

from collections.abc import Sequence

from flame_db.common.arms import Counts
from flame_db.common.notes import progress
from flame_db.methods.problem import Problem
from flame_db.methods.rounds.matcher import PoolMatcher
from flame_db.methods.rounds.options import RoundOptions
from flame_db.methods.rounds.pool import Pool
from flame_db.planner.interface import Dropped, Round


class Recorder:
    def __init__(self, problem: Problem[RoundOptions], pool: Pool, matcher: PoolMatcher) -> None:
        """If a stopped run is being resumed, the pool takes up its `finished` rounds."""
        self._problem, self._checkpoint, self._matcher = problem, problem.checkpoint, matcher
        self.finished: Sequence[tuple[Dropped, Counts]] = ()
        if earlier := problem.earlier:
            self.finished = earlier.read()
            problem.notes.notice(f"Resuming run {earlier.run} after round {len(self.finished) - 1}.")
            pool.restore(earlier.groups, self.finished)
        if self._checkpoint:
            self._checkpoint.start(self.finished, matcher.save_groups, eager=problem.options.resume)

    def record(self, done: Round) -> None:
        if self._checkpoint:
            self._checkpoint.save(done.number, done.dropped, done.matched)
        tell_of_round(self._problem, done, self._matcher.unmatched, self._matcher.total)


def tell_of_round(problem: Problem[RoundOptions], done: Round, unmatched: Counts, total: Counts) -> None:
    share = 1 - sum(unmatched) / max(sum(total), 1)
    dropped = len(done.dropped.intersection(problem.study.roles.covariates))
    progress(f"Round {done.number}: {dropped} covariates dropped, {share:.1%} matched", share)
