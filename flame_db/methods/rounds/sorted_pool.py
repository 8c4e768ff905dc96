"""Matches rounds whose drops are known beforehand and are all for good, from the cells' counts in memory.

The key is packed again with the bits that are dropped last in the highest places, and the cells are sorted by it.
Every group is then a range of neighbours, and a round only joins ranges. So all rounds together touch each boundary
between two cells once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from flame_db.common.arms import ByArm, Counts, less
from flame_db.common.arrays import Ints
from flame_db.common.parallel import each_in_parallel
from flame_db.matching.keys import WORD_BITS, Mask

# The bits of a word are moved this many at a time, by looking them up.
_LOOKUP_BITS = 11
# So many cells' keys stay within the processor's cache.
_CELLS_AT_ONCE = 65_536
# The columns of the cells' counts.
_ARMS = ByArm(control="controls", treated="treated")


@dataclass(frozen=True)
class _Ranges:
    """Runs of sorted cells, from `first` to `last`, in ascending order."""

    first: Ints
    last: Ints


def can_be_sorted(masks: Sequence[Mask]) -> bool:
    """Whether each round keeps only bits that the one before it kept, and no gap stops keeping units out."""
    return all(
        later.flags == earlier.flags
        and all(bits & ~earlier.kept.get(word, 0) == 0 for word, bits in later.kept.items())
        for earlier, later in pairwise(masks)
    )


class SortedPool:
    """Units are reused. A group matches those of one arm if the other arm supplies the `quorum`."""

    def __init__(self, cells: pa.Table, words: Sequence[str], masks: Sequence[Mask], quorum: int) -> None:
        """`masks` has one for each round, and the first keeps the whole key."""
        self._cells, self._masks, self._quorum = cells, masks, quorum
        self._words = {word: cells[word].to_numpy().astype(np.int64, copy=False) for word in words}
        self._order, joined_in = _sorted(self._words, masks)
        # For each round, the cells that it joins to the one before them.
        by_round = np.argsort(joined_in, kind="stable") + 1
        self._joins = np.split(by_round, np.cumsum(np.bincount(joined_in, minlength=len(masks))))
        # Each range is known at both of its ends. At its first cell, it has the count of its unmatched units.
        self._first_of, self._last_of = np.arange(len(cells)), np.arange(len(cells))
        self._waiting = each_in_parallel(lambda arm: self._in_order(f"unmatched_{arm}"), _ARMS)
        self._supplied = each_in_parallel(lambda arm: np.append(0, np.cumsum(self._in_order(arm))), _ARMS)
        self.total = self.unmatched = ByArm(*(int(waiting.sum()) for waiting in self._waiting))
        self._groups: list[_Ranges] = []

    def _in_order(self, count: str) -> Ints:
        return np.asarray(self._cells[count].to_numpy().take(self._order))

    def commit(self, number: int) -> Counts:
        """The rounds must come in order."""
        ranges = self._join(self._joins[number]) if number else _Ranges(self._first_of, self._last_of)
        is_complete = np.ones(len(ranges.first), bool)
        for word, flags in self._masks[number].flags.items():
            is_complete &= self._words[word].take(self._order.take(ranges.first)) & flags == 0
        is_group, matched = np.zeros(len(ranges.first), bool), []
        for waiting, other_arm in zip(self._waiting, reversed(self._supplies(ranges)), strict=True):
            matches = is_complete & (other_arm >= self._quorum) & (waiting.take(ranges.first) > 0)
            matched.append(int(waiting[ranges.first[matches]].sum()))
            waiting[ranges.first[matches]] = 0
            is_group |= matches
        self._groups.append(_Ranges(ranges.first[is_group], ranges.last[is_group]))
        self.unmatched = less(self.unmatched, ByArm(*matched))
        return ByArm(*matched)

    def _join(self, cells: Ints) -> _Ranges:
        """Join the range that starts at each of the cells to the range before it. Returns the new ranges."""
        if not len(cells):
            return _Ranges(cells, cells)
        before = self._first_of.take(cells - 1)
        # Several ranges in a row may become one.
        starts = np.flatnonzero(np.append(True, before[1:] != cells[:-1]))
        joined = _Ranges(before.take(starts), self._last_of.take(cells.take(np.append(starts[1:], len(cells)) - 1)))
        for waiting in self._waiting:
            waiting[joined.first] += np.add.reduceat(waiting.take(cells), starts)
        self._first_of[joined.last], self._last_of[joined.first] = joined.first, joined.last
        return joined

    def _supplies(self, ranges: _Ranges) -> list[Ints]:
        return [so_far.take(ranges.last + 1) - so_far.take(ranges.first) for so_far in self._supplied]

    def finish(self) -> tuple[pa.Table, pa.Table]:
        """The groups, numbered by round and then key; and each cell that is in one, with the innermost as `place`."""
        tables, numbers, count = [], [], 0
        for number, (ranges, mask) in enumerate(zip(self._groups, self._masks, strict=False)):
            cells = self._order.take(ranges.first)
            key = {word: values.take(cells) & mask.kept.get(word, 0) for word, values in self._words.items()}
            grp = np.empty(len(cells), np.int64)
            grp[np.lexsort(list(key.values())[::-1])] = np.arange(count + 1, count + len(cells) + 1)
            controls, treated = self._supplies(ranges)
            supplies = {_ARMS.treated: treated, _ARMS.control: controls}
            tables.append(pa.table({"grp": grp, "round": np.full(len(cells), number, np.int32), **key, **supplies}))
            numbers.append(grp)
            count += len(cells)
        place = np.empty(len(self._cells), np.int64)
        place[self._order] = _innermost(self._groups, numbers, len(self._cells))
        placed = self._cells.select(list(self._words)).append_column("place", pa.array(place))
        return pa.concat_tables(tables), placed if place.all() else placed.filter(pa.array(place > 0))


def _sorted(words: dict[str, Ints], masks: Sequence[Mask]) -> tuple[Ints, Ints]:
    """The order of the cells, and for each but the first the round in which it first has the key of the one before."""
    dropped_in = {
        (word, bit): sum(mask.kept.get(word, 0) >> bit & 1 for mask in masks)
        for word, kept in masks[0].kept.items()
        for bit in range(kept.bit_length())
        if kept >> bit & 1
    }
    bits_left = sorted(dropped_in, key=dropped_in.__getitem__)
    order = np.arange(len(next(iter(words.values()))))
    joined_in = np.zeros(max(len(order) - 1, 0), np.uint16)
    # The places in the order that the bits so far do not tell from a neighbour, and the run of equals that each is in.
    tied, run = order.copy(), np.zeros(len(order), np.int64)
    while bits_left and len(tied):
        # Sorting plain numbers is far quicker than finding their order, so each carries its place in its lowest bits.
        place_bits = len(tied).bit_length()
        room = WORD_BITS - place_bits - int(run[-1]).bit_length()
        bits, bits_left, cells = bits_left[-room:], bits_left[:-room], order.take(tied)
        packed = (run << len(bits) | _repacked(words, bits, cells)) << place_bits | np.arange(len(tied))
        packed.sort()
        order[tied] = cells.take(packed & (1 << place_bits) - 1)
        differing = (packed[1:] ^ packed[:-1]) >> place_bits
        in_one_run = np.flatnonzero(differing < 1 << len(bits))
        # Neighbours meet once the highest bit in which they differ is dropped.
        rounds = np.array([0, *(dropped_in[bit] for bit in bits)], np.uint16)
        joined_in[tied.take(in_one_run)] = rounds.take(_bit_lengths(differing.take(in_one_run)))
        is_equal = differing == 0
        still_tied = np.flatnonzero(np.append(is_equal, False) | np.append(False, is_equal))
        tied, run = tied.take(still_tied), np.cumsum(np.append(True, ~is_equal).take(still_tied))
    return order, joined_in


def _bit_lengths(values: Ints) -> Ints:
    """Without the bit below its highest, no value rounds up to the next power of two as a float."""
    return np.asarray(np.frexp((values & ~(values >> 1)).astype(float))[1])


def _repacked(words: dict[str, Ints], bits: Sequence[tuple[str, int]], cells: Ints) -> Ints:
    """For some cells, a word that has these bits of the key, the lowest first."""
    chunk, tables = np.arange(1 << _LOOKUP_BITS), dict[tuple[str, int], Ints]()
    for place, (word, bit) in enumerate(bits):
        table = tables.setdefault((word, bit - bit % _LOOKUP_BITS), np.zeros_like(chunk))
        table |= (chunk >> bit % _LOOKUP_BITS & 1) << place
    packed = np.zeros(len(cells), np.int64)

    def pack(start: int) -> None:
        part = slice(start, start + _CELLS_AT_ONCE)
        keys = {word: words[word].take(cells[part]) for word in {word for word, _ in tables}}
        for (word, shift), table in tables.items():
            packed[part] |= table.take(keys[word] >> shift & len(chunk) - 1)

    each_in_parallel(pack, range(0, len(cells), _CELLS_AT_ONCE))
    return packed


def _innermost(groups: Sequence[_Ranges], numbers: Sequence[Ints], cells: int) -> Ints:
    """For each sorted cell, the number of the first group that holds it, or 0. Both lists go by round."""
    first, last = (np.concatenate([getattr(ranges, end) for ranges in groups]) for end in ("first", "last"))
    number = np.concatenate(numbers)
    around, outermost, seen = np.zeros(len(number), np.int64), np.arange(0), 0
    for ranges, of_round in zip(groups, numbers, strict=True):
        if len(of_round):
            nearest = np.searchsorted(ranges.first, first[outermost], side="right") - 1
            is_inside = (nearest >= 0) & (first[outermost] <= ranges.last[nearest])
            around[outermost[is_inside]] = of_round[nearest[is_inside]]
            outermost = np.append(outermost[~is_inside], seen + np.arange(len(of_round)))
            seen += len(of_round)
    # Along the cells, the number changes to a group's at its start, and back to that of the group around it at its end.
    changes = np.zeros(cells + 1, np.int64)
    np.add.at(changes, first, number - around)
    np.subtract.at(changes, last + 1, number - around)
    return np.cumsum(changes[:-1])
