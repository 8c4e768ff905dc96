"""Finds FLAME's best drop without asking for every BF. The choice is that of the exhaustive search.

Dropping a block of candidates matches every unit that dropping one of them would. So the block's BF
bounds each member's, and its members need only be tried on the cells that the block matches. The
constants here decide only how much work is done, never the choice.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache

from flame_db.common.arms import NOBODY, Counts
from flame_db.planner.interface import Dropped, Matcher, Scope, balancing_factor
from flame_db.planner.quality import Quality

# Up to this many cells times candidates, one query for all of them is cheaper than narrowing first.
DIRECT_WORK = 120_000
# Smaller pools are not worth setting cells aside from.
FOCUS_CELLS = 20_000
_SMALLEST_BLOCK = 3
_LEAST_LOOKAHEAD = 2


class DropSearch:
    def __init__(self, matcher: Matcher, quality: Quality, tradeoff: float) -> None:
        self._matcher, self._quality, self._tradeoff = matcher, quality, tradeoff
        self._last_bf: dict[str, float] = {}
        # Learned as it goes: how many covariates can be dropped while few cells match, and how wide a block may be.
        self._depth: int | None = None
        self._width = math.inf

    def best_drop(self, dropped: Dropped, candidates: Sequence[str]) -> str:
        """The candidate with the least cost − C·BF; of equals, the first."""
        options = {name: dropped | {name} for name in candidates}
        costs = {name: self._quality.cost(option) for name, option in options.items()}
        places = {name: place for place, name in enumerate(candidates)}
        before = self._matcher.unmatched
        reward = cache(lambda gain: self._tradeoff * balancing_factor(gain, before))

        def standing(name: str, gain: Counts) -> tuple[int, int]:
            return self._quality.rank(costs[name] - reward(gain)), places[name]

        best = min(standing(name, NOBODY) for name in candidates)
        contenders = [name for name in candidates if standing(name, before) <= best]
        if len(contenders) == 1:
            return contenders[0]
        contenders.sort(key=lambda name: costs[name] - self._tradeoff * self._last_bf.get(name, 0.0))
        order = itertools.count()
        blocks: list[tuple[tuple[int, int], int, list[str], Scope]] = []

        def add(block: list[str], scope: Scope) -> None:
            heapq.heappush(blocks, (min(standing(name, scope.unmatched) for name in block), next(order), block, scope))

        whole = self._scope(dropped, contenders, [options[name] for name in contenders])
        add(contenders, whole)
        with ExitStack() as scopes:
            while blocks and blocks[0][0] < best:
                _, _, block, scope = heapq.heappop(blocks)
                block = [name for name in block if standing(name, scope.unmatched) <= best]
                if len(block) == 1 and not blocks and standing(block[0], NOBODY) == best:
                    break  # It leads even if it matches nobody.
                parts = _split(block, min(self._width, math.ceil(len(block) / 2)))
                # Where statements are dear to start, more candidates are scored in each.
                is_light = scope.cells * len(block) <= DIRECT_WORK * self._matcher.statement_cost
                if len(parts[0]) < _SMALLEST_BLOCK or is_light:
                    for name, gain in zip(block, scope.gains(dropped, block), strict=True):
                        best, self._last_bf[name] = min(best, standing(name, gain)), balancing_factor(gain, before)
                    continue
                narrowed = [scope.narrow(dropped.union(part)) for part in parts]
                for part, cells in zip(parts, narrowed, strict=True):
                    scopes.callback(cells.release)
                    add(part, cells)
                if scope is whole and not self._matcher.focused:
                    self._adapt_width(len(parts[0]), sum(cells.cells for cells in narrowed) / len(parts) / scope.cells)
        return candidates[best[1]]

    def _adapt_width(self, width: int, share_left: float) -> None:
        if share_left > 0.55 or (share_left > 0.3 and width > _SMALLEST_BLOCK):
            self._width = math.floor(0.8 * width)

    def _scope(self, dropped: Dropped, contenders: Sequence[str], options: Sequence[Dropped]) -> Scope:
        """While matches are rare, set aside the cells that cannot match in the next few rounds.

        Those rounds probably drop the leading contenders. If they do not, the matcher takes the cells back.
        """
        whole = self._matcher.scope(options)
        if self._depth is None:
            self._depth = len(dropped) + math.ceil(0.65 * len(contenders))
        while not self._matcher.focused and whole.cells >= FOCUS_CELLS * self._matcher.statement_cost:
            reach = min(self._depth - len(dropped), len(contenders) - 2)
            ahead = reach // 2
            if ahead < _LEAST_LOOKAHEAD:
                break
            sets = [dropped.union(contenders[:ahead], part) for part in _split(contenders[ahead:], reach - ahead)]
            if len(sets) > 2 * ahead:
                break
            first = whole.narrow(sets[0])
            share_left = len(sets) * first.cells / whole.cells
            if share_left > 0.3:
                first.release()
                self._depth = len(dropped) + math.floor(0.7 * reach)
                continue
            self._depth += 2 * (share_left < 0.01)
            self._matcher.focus(sets, [first, *map(whole.narrow, sets[1:])])
        return self._matcher.scope(options)


def _split(names: Sequence[str], width: float) -> list[list[str]]:
    """Into the fewest runs of at most `width`, of nearly equal lengths, the longest first."""
    count = math.ceil(len(names) / width)
    ends = [math.ceil(len(names) * part / count) for part in range(count + 1)]
    return [list(names[start:end]) for start, end in itertools.pairwise(ends)]
