"""Finds FLAME's best drop without asking for every BF. The choice is that of the exhaustive search."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Sequence
from contextlib import ExitStack

from flame_db.planner.interface import Counts, Dropped, Matcher, Scope, balancing_factor
from flame_db.planner.quality import Quality

# Up to this many cells times candidates, one query for all of them is cheaper than narrowing first.
DIRECT_WORK = 150_000


def best_drop(matcher: Matcher, quality: Quality, dropped: Dropped, candidates: Sequence[str], tradeoff: float) -> str:
    """The candidate with the least cost − C·BF; of equals, the first.

    Dropping a block of candidates matches every unit that dropping one of them would, so the block's
    BF bounds each member's, and its members need only be tried on the cells that the block matches.
    """
    costs = {name: quality.cost(dropped | {name}) for name in candidates}
    places = {name: place for place, name in enumerate(candidates)}
    before = matcher.unmatched

    def standing(name: str, gain: Counts) -> tuple[int, int]:
        return quality.rank(costs[name] - tradeoff * balancing_factor(gain, before)), places[name]

    best = min(standing(name, Counts(0, 0)) for name in candidates)
    order = itertools.count()
    blocks: list[tuple[tuple[int, int], int, list[str], Scope]] = []

    def add(block: list[str], scope: Scope) -> None:
        heapq.heappush(blocks, (min(standing(name, scope.unmatched) for name in block), next(order), block, scope))

    with ExitStack() as scopes:
        add(sorted(candidates, key=costs.__getitem__), matcher.scope())
        while blocks and blocks[0][0] < best:
            _, _, block, scope = heapq.heappop(blocks)
            block = [name for name in block if standing(name, scope.unmatched) <= best]
            if len(block) == 1 and not blocks and standing(block[0], Counts(0, 0)) == best:
                break  # It leads even if it matches nobody.
            if len(block) <= 3 or scope.cells * len(block) <= DIRECT_WORK:
                best = min(best, *map(standing, block, scope.gains(dropped, block)))
                continue
            for half in (block[: len(block) // 2], block[len(block) // 2 :]):
                narrowed = scope.narrow(dropped.union(half))
                scopes.callback(narrowed.release)
                add(half, narrowed)
    return candidates[best[1]]
