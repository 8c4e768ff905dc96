"""FLAME, DAME and the hybrid: which covariates each round drops, and when to stop.

FLAME (Wang et al., 2021) drops, for good, the covariate with the best match quality, C × BF − PE. The balancing factor
BF is the share of the unmatched controls that the round would match, plus that of the unmatched treated; PE is the
error of predicting the outcome without it. DAME (Liu et al., 2018) tries each set of covariates in the order of its PE.
The hybrid starts as FLAME and ends as DAME.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from flame_db.common.arms import ByArm, Counts, less
from flame_db.errors import FlameError
from flame_db.planner.interface import Dropped, Matcher, Plan, Round, balancing_factor
from flame_db.planner.lattice import new_active_sets
from flame_db.planner.quality import Quality
from flame_db.planner.search import DropSearch

# Enough to try every subset of ten covariates.
DAME_ROUNDS = 1024
_LEFT_FOR_DAME = 10
# Within blocks, FLAME may drop several covariates in a round for as long as it has more than this.
_MOST_ONE_BY_ONE = 64
_NOTHING_LEFT = "No covariate is left to drop."
CANNOT_RESUME = "The stopped run's rounds cannot be reproduced. Run again without --resume."


@dataclass(frozen=True)
class Settings:
    method: str
    # The covariates that may be dropped, in the order that breaks ties.
    droppable: Sequence[str]
    has_exact: bool = False
    replace: bool = False
    tradeoff: float = 0.0
    max_rounds: int | None = None
    flame_rounds: int | None = None
    stop_unmatched_treated: float | None = None
    stop_unmatched_control: float | None = None
    # The units are in blocks, so every covariate may go, and FLAME takes over if DAME meets its cap.
    in_blocks: bool = False
    # The matcher holds a sample, so matching all of it is no reason to stop.
    on_sample: bool = False
    # FLAME drops these before any other.
    first: Dropped = frozenset()


class Planner:
    def __init__(
        self,
        matcher: Matcher,
        quality: Quality,
        settings: Settings,
        on_round: Callable[[Round], None] = lambda _: None,
        finished: Sequence[tuple[Dropped, Counts]] = (),
    ) -> None:
        """`finished` holds an earlier attempt's rounds, which the matcher already reflects."""
        self._matcher, self._quality, self._settings = matcher, quality, settings
        self._on_round, self._finished = on_round, finished
        self._unmatched = matcher.total
        self._rounds: list[Round] = []
        self._dropped: Dropped = frozenset()
        # No round matches on an empty set.
        self._most_dropped = len(settings.droppable) - (0 if settings.has_exact or settings.in_blocks else 1)
        self._met_a_limit = False

    def run(self) -> Plan:
        settings = self._settings
        self._commit(frozenset(), for_good=True)
        if settings.method == "flame":
            return self._plan(self._flame(math.inf))
        if settings.method == "hybrid":
            left = min(_LEFT_FOR_DAME, math.ceil(len(settings.droppable) / 2))
            self._flame(len(settings.droppable) - left if settings.flame_rounds is None else settings.flame_rounds)
        if reason := self._dame(DAME_ROUNDS if settings.max_rounds is None else math.inf):
            return self._plan(reason)
        if settings.in_blocks:
            return self._plan(self._flame(math.inf), met_default_cap=True)
        reason = f"DAME met its default cap of {DAME_ROUNDS} rounds; --max-rounds raises it."
        return self._plan(reason, met_default_cap=True)

    def _plan(self, stop_reason: str, met_default_cap: bool = False) -> Plan:
        return Plan(self._rounds, stop_reason, met_default_cap, self._met_a_limit)

    def _refused(self, dropped: Dropped) -> str:
        self._met_a_limit = True
        return f"The next drop would {self._quality.refusal(dropped)}."

    def _commit(self, dropped: Dropped, for_good: bool) -> None:
        number, before = len(self._rounds), self._unmatched
        is_new = number >= len(self._finished)
        if not is_new and dropped != self._finished[number][0]:
            raise FlameError(CANNOT_RESUME)
        matched = self._matcher.commit(number, dropped, for_good) if is_new else self._finished[number][1]
        self._unmatched = less(before, matched)
        bf = balancing_factor(matched, before)
        self._rounds.append(Round(number, dropped, self._quality.pe(dropped), bf, matched, for_good=for_good))
        self._accept(dropped, for_good)
        if is_new:
            self._on_round(self._rounds[-1])

    def _accept(self, dropped: Dropped, for_good: bool) -> None:
        self._quality.accept(dropped, for_good)
        if for_good:
            self._dropped = dropped

    def _reason_to_stop(self) -> str | None:
        settings, left, total = self._settings, self._unmatched, self._matcher.total
        if not any(left) and not settings.on_sample:
            return "Every unit is matched."
        if not all(left) and not settings.replace:
            arm = "control" if left.treated else "treated"
            return f"Every {arm} unit is matched, so no more groups can form."
        shares = ByArm(control=settings.stop_unmatched_control, treated=settings.stop_unmatched_treated)
        for arm, share, unmatched, size in zip(shares._fields, shares, left, total, strict=True):
            if share is not None and unmatched / size <= share:
                return f"At most {share * 100:g}% of the {arm} units are unmatched (--stop-unmatched-{arm})."
        if settings.max_rounds == 0:
            return "Only exact matching was asked for (--max-rounds 0)."
        if settings.max_rounds is not None and len(self._rounds) > settings.max_rounds:
            return f"Round {settings.max_rounds} was the last one allowed (--max-rounds)."
        return None

    def _flame(self, most_rounds: float) -> str:
        quality = self._quality
        search = DropSearch(self._matcher, quality, self._settings.tradeoff)
        tried_by_dame, may_leap = {done.dropped for done in self._rounds}, self._settings.in_blocks
        while not (reason := self._reason_to_stop()):
            dropped, number = self._dropped, len(self._rounds)
            if len(dropped) >= min(self._most_dropped, most_rounds):
                return _NOTHING_LEFT
            options = {name: dropped | {name} for name in self._settings.droppable if name not in dropped}
            allowed = [name for name, option in options.items() if not quality.refusal(option)]
            if not allowed:
                return self._refused(min(options.values(), key=quality.cost))
            if number < len(self._finished):
                chosen = self._finished[number][0]
            elif may_leap and (leap := self._leap({name: options[name] for name in allowed}, most_rounds)):
                chosen = leap
            else:
                may_leap = False
                urgent = [name for name in allowed if name in self._settings.first]
                chosen = options[search.best_drop(dropped, urgent or allowed)]
            if chosen in tried_by_dame:
                self._accept(chosen, for_good=True)
            else:
                self._commit(chosen, for_good=True)
        return reason

    def _leap(self, options: Mapping[str, Dropped], most_dropped: float) -> Dropped | None:
        """Of very many covariates the cheapest go in one round, if even that would match nobody."""
        left = len(self._settings.droppable) - len(self._dropped)
        count = int(min(left // 2, left - _MOST_ONE_BY_ONE, most_dropped - len(self._dropped)))
        quality, first = self._quality, self._settings.first
        cheapest = sorted(options, key=lambda name: (name not in first, quality.rank(quality.cost(options[name]))))
        while count > 1:
            leap = self._dropped.union(cheapest[:count])
            (matched,) = self._matcher.scope([leap]).gains(leap - {cheapest[0]}, cheapest[:1])
            if not any(matched) and not quality.refusal(leap):
                return leap
            count //= 2
        return None

    def _dame(self, most_rounds: float) -> str | None:
        """None if it stops only because of `most_rounds`."""
        names = [name for name in self._settings.droppable if name not in self._dropped]
        base, last = self._dropped, len(self._rounds) - 1 + most_rounds
        processed: set[frozenset[int]] = set()
        active: list[tuple[bool, int, list[int]]] = []
        latest: frozenset[int] = frozenset()
        while not (reason := self._reason_to_stop()):
            processed.add(latest)
            if len(base) + len(latest) < self._most_dropped:
                for grown in new_active_sets(latest, processed, range(len(names))):
                    option = base.union(names[place] for place in grown)
                    # A set beyond the limits comes last, even if it costs less than one within them.
                    rank = self._quality.rank(self._quality.cost(option))
                    heapq.heappush(active, (bool(self._quality.refusal(option)), rank, sorted(grown)))
            if not active:
                return "Every set of covariates has been tried."
            latest = frozenset(heapq.heappop(active)[2])
            dropped = base.union(names[place] for place in latest)
            if self._quality.refusal(dropped):
                return self._refused(dropped)
            if len(self._rounds) > last:
                return None
            self._commit(dropped, for_good=False)
        return reason
