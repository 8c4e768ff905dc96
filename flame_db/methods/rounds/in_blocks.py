"""The default rounds: FLAME, DAME or the hybrid within blocks of the two scores, reusing units.

1. The planner chooses the drops by PE and BF, or by the lattice, in a rehearsal on a sample of whole blocks. Blocks
   do not meet until they are widened, so such a sample has the density of the table.
2. Those rounds are matched on the whole table, down to a round that keeps no covariate.
3. For whoever is left, further rounds merge neighbouring blocks.

A unit's main group is the first that has a quorum of the other arm.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flame_db.common.arms import NOBODY, Counts, less
from flame_db.common.progress import progress
from flame_db.engines.base import DerivedTable
from flame_db.errors import FlameError
from flame_db.matching.keys import BLOCK_WORD, Masks, block_bits
from flame_db.matching.matches import Matching
from flame_db.methods.problem import Decision, Problem, cells_by_key
from flame_db.methods.rounds.matcher import PoolMatcher
from flame_db.methods.rounds.members import GroupKeys
from flame_db.methods.rounds.options import RoundOptions
from flame_db.methods.rounds.pool import Pool
from flame_db.methods.rounds.quorum import Quorum
from flame_db.methods.rounds.recording import Recorder
from flame_db.methods.rounds.small_pool import SmallPool
from flame_db.planner.interface import Dropped, Plan, Round, balancing_factor
from flame_db.planner.quality import Quality
from flame_db.planner.rounds import CANNOT_RESUME, Planner, Settings
from flame_db.planner.search import FOCUS_CELLS
from flame_db.scores.blocks import QUORUM, Blocks

_HAS_OVERLAP = f"{BLOCK_WORD} >= 0"
# The rehearsal takes this share of the table, within these bounds, from at least this many blocks.
_REHEARSED_SHARE = 0.02
_FEWEST_REHEARSED = 30_000
_MOST_REHEARSED = 1_000_000
_FEWEST_BLOCKS = 8
# A covariate of more levels than this goes first if, even on it alone, under this share of the treated would match.
# Kept to the last, it would leave the others agreeing on nothing.
_MANY_LEVELS = 10
_LEAST_REACH = 0.8
# Early rounds that together match under one of these shares of the units look only at the cells that can match in them.
_QUIET_SHARES = (0.005, 0.1)
_FEWEST_QUIET_ROUNDS = 3


def match_in_blocks(
    problem: Problem[RoundOptions], blocks: Blocks, quality: Callable[[], Quality], settings: Settings
) -> Decision:
    layout, roles = problem.layout, problem.study.roles
    masks = Masks(layout.covariates, blocks.bits)
    droppable = frozenset(roles.covariates) - roles.exact
    quorum = Quorum(QUORUM, masks.without([*droppable, *block_bits(blocks.bits)]))
    cells = cells_by_key(problem, masks.words)
    pool = Pool(cells, problem.embedded, masks, reuses_units=True, eligible=_HAS_OVERLAP, quorum=quorum)

    rehearsed = _rehearse(problem, pool, quality(), settings)
    planned = [*rehearsed.rounds, *_wider_rounds(rehearsed.rounds, droppable, blocks)]
    are_nested = all(each.for_good for each in planned)
    if are_nested and pool.is_small and not problem.options.resume:
        done, found = _match_together(pool, planned)
    else:
        done, found = _match_in_turn(problem, pool, planned, are_nested)

    block_masks = {each.number: masks.without(each.dropped).kept[BLOCK_WORD] for each in done}
    described = pool.sql(
        "described_groups",
        groups=found.groups,
        block_masks=block_masks,
        propensity_bits=blocks.propensity_bits,
        ranges={
            "propensity": blocks.propensity_ranges(),
            "prognosis": blocks.prognosis_ranges(layout.centre, layout.outcome_unit),
        },
    )
    matches = found.matches(cells, DerivedTable.of(described, found.groups), True, all(each.for_good for each in done))
    rounds = [_on_covariates(each, blocks) for each in done]
    taking_part = problem.study.source.arm_sizes
    stop_reason = _stop_reason(rehearsed, done, pool.total, taking_part)
    return Decision(
        Matching(problem.units, replace(matches, described=True, in_blocks=True), [each.dropped for each in rounds]),
        Plan(rounds, stop_reason, rehearsed.met_default_cap),
        taking_part,
        reuses_units=True,
        score_masks=block_masks,
        stored_state={"quorum": QUORUM},
    )


def _rehearse(problem: Problem[RoundOptions], pool: Pool, quality: Quality, settings: Settings) -> Plan:
    progress("Planning the rounds", 0.3)
    wanted = int(np.clip(_REHEARSED_SHARE * sum(pool.total), _FEWEST_REHEARSED, _MOST_REHEARSED))
    is_whole = pool.all_cells.rows <= wanted
    cells = pool.live_cells("TRUE" if is_whole else _some_blocks(pool, wanted, problem.layout.draws))
    sample = SmallPool(cells, pool.masks, True, pool.quorum.whole)
    settings = replace(settings, in_blocks=True, on_sample=not is_whole, first=_out_of_reach(problem, sample, settings))
    return Planner(sample, quality, settings, lambda _: problem.engine.check_cancelled()).run()


def _some_blocks(pool: Pool, wanted: int, draws: int) -> str:
    """SQL for about `wanted` units, in whole blocks unless those are too large."""
    sizes = sorted(pool.engine.rows(pool.sql("block_sizes", cells=pool.all_cells)))
    chosen, units = list[str](), 0
    for at in np.random.default_rng(0).permutation(len(sizes)):
        if units >= wanted and len(chosen) >= _FEWEST_BLOCKS:
            break
        block, size = sizes[at]
        chosen.append(str(block))
        units += size
    draws_kept = min(draws, draws * 2 * wanted // units)
    return f"{BLOCK_WORD} IN ({', '.join(chosen)}) AND draw < {draws_kept}"


def _out_of_reach(problem: Problem[RoundOptions], sample: SmallPool, settings: Settings) -> Dropped:
    """The covariates of many levels on which too few of the treated could be matched."""
    droppable = frozenset(settings.droppable)
    wide = [name for name in settings.droppable if problem.layout.field(name).size > _MANY_LEVELS]
    enough = _LEAST_REACH * sample.would_match(droppable).treated
    return frozenset(name for name in wide if sample.would_match(droppable - {name}).treated < enough)


def _wider_rounds(rounds: Sequence[Round], droppable: Dropped, blocks: Blocks) -> Iterator[Round]:
    """A round on the blocks alone, unless there has been one, and then one for each halving of their number."""
    has_blocks_alone = any(each.dropped == droppable for each in rounds)
    for number, bits in enumerate(range(1 if has_blocks_alone else 0, blocks.bits + 1), len(rounds)):
        yield Round(number, droppable.union(block_bits(bits)), None, 0.0, NOBODY)


def _match_together(pool: Pool, planned: Sequence[Round]) -> tuple[list[Round], GroupKeys]:
    """That takes a moment, and so leaves no checkpoint."""
    progress(f"Rounds 0 to {planned[-1].number}", 0.4)
    matched, found = pool.match_together([each.dropped for each in planned], _quiet_rounds(pool, planned))
    return _follow(planned, pool.total, lambda each: matched[each.number]), found


def _match_in_turn(
    problem: Problem[RoundOptions], pool: Pool, planned: Sequence[Round], are_nested: bool
) -> tuple[list[Round], GroupKeys]:
    leaving_sql = PoolMatcher(pool)
    matcher = pool if are_nested else leaving_sql
    recorder = Recorder(problem, pool, leaving_sql.save_groups)
    finished = recorder.finished
    if any(each.dropped != dropped for each, (dropped, _) in zip(planned, finished, strict=False)):
        raise FlameError(CANNOT_RESUME)
    if not finished and (quiet := _quiet_rounds(pool, planned)):
        dropped = planned[quiet[-1] - 1].dropped
        narrowed: Any = matcher.scope([]).narrow(dropped)
        matcher.focus([dropped], [narrowed])

    def match(planned: Round) -> Counts:
        if planned.number < len(finished):
            return finished[planned.number][1]
        matched = matcher.commit(planned.number, planned.dropped, planned.for_good)
        recorder.record(replace(planned, matched=matched))
        return matched

    return _follow(planned, pool.total, match), matcher.finish()


def _follow(planned: Sequence[Round], unmatched: Counts, match: Callable[[Round], Counts]) -> list[Round]:
    """Match the planned rounds until nobody is left. Returns them with the whole table's counts."""
    done: list[Round] = []
    for each in planned:
        if done and not any(unmatched):
            break
        matched = match(each)
        done.append(replace(each, bf=balancing_factor(matched, unmatched), matched=matched))
        unmatched = less(unmatched, matched)
    # Widening the blocks for units that can never match says nothing.
    while len(done) > 1 and done[-1].pe is None and not any(done[-1].matched):
        done.pop()
    return done


def _quiet_rounds(pool: Pool, planned: Sequence[Round]) -> list[int]:
    """Rising counts of the first rounds that drop for good and matched few in the rehearsal, if worth using."""
    if pool.all_cells.rows < FOCUS_CELLS:
        return []
    matched, counts = np.cumsum([sum(each.matched) for each in planned]), list[int]()
    for share in _QUIET_SHARES:
        is_quiet = [
            each.for_good and so_far < share * matched[-1] for each, so_far in zip(planned, matched, strict=True)
        ]
        if (count := is_quiet.index(False)) >= max(counts, default=0) + _FEWEST_QUIET_ROUNDS:
            counts.append(count)
    return counts


def _on_covariates(done: Round, blocks: Blocks) -> Round:
    """As it is reported: the covariates that it dropped, and the bins of the scores that it kept."""
    bits = done.dropped.intersection(block_bits(blocks.bits))
    return replace(done, dropped=done.dropped - bits, score_bins=blocks.bins_left(len(bits)))


def _stop_reason(rehearsed: Plan, done: Sequence[Round], with_overlap: Counts, taking_part: Counts) -> str:
    if not all(with_overlap):
        reason = "The arms do not overlap."
    elif sum(sum(each.matched) for each in done) < sum(with_overlap):
        reason = "The units that are left have nobody of the other arm with the same --exact values."
    else:
        reason = "Every unit is matched." if with_overlap == taking_part else "Every unit with overlap is matched."
    if rehearsed.met_a_limit and len(done) > len(rehearsed.rounds):
        return f"{rehearsed.stop_reason} The rest were matched on the scores alone. {reason}"
    return reason
