"""A bounded pool's counts in memory, and which of them share a key."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flame_db.common.arms import ByArm, Counts
from flame_db.common.arrays import Ints
from flame_db.matching.keys import Mask

Words = NDArray[np.uint64]
_FACTORS = np.random.default_rng(0).integers(2**63, size=1 << 11, dtype=np.uint64) * np.uint64(2) + np.uint64(1)
_MOST_BUCKET_BITS = 23
_ROWS_AT_ONCE = 100_000


def _buckets(key: Sequence[Words], bits: int, attempt: int) -> Ints:
    factors = _FACTORS.take(np.arange(len(key)) + attempt * len(key), mode="wrap")
    total = key[0] * factors[0]
    for word, factor in zip(key[1:], factors[1:], strict=True):
        total ^= total >> np.uint64(32)
        total += word
        total *= factor
    total >>= np.uint64(64 - bits)
    return np.asarray(total.view(np.int64))


def leaders(key: Sequence[Words]) -> Ints:
    """For each row, one row that has the same key, and the same one for all that do.

    A row takes the last one in its hash bucket if their keys are equal, and otherwise tries again with another hash.
    """
    found, waiting, attempt = np.arange(len(key[0])), None, 0
    while rows := len(key[0]):
        bucket = _buckets(key, bits := rows.bit_length() + 1, attempt)
        last = np.empty(1 << bits, np.int32)
        last[bucket] = np.arange(rows, dtype=np.int32)
        leader = last.take(bucket).astype(np.intp)
        others = np.flatnonzero(np.logical_or.reduce([word.take(leader) != word for word in key]))
        if waiting is None:
            found, waiting = leader, others
        else:
            found[waiting], waiting = waiting.take(leader), waiting.take(others)
        key, attempt = [word.take(others) for word in key], attempt + 1
    return found


def _in_both(label: Ints, labels: int, treated: int) -> Any:
    """Whether each row's label is had both by one of the first `treated` rows and by one of the rest."""
    seen = np.zeros(labels, np.uint8)
    seen[label[:treated]] = 1
    controls = seen.take(label[treated:]).view(bool)
    seen[label[treated:][controls]] = 2
    return np.concatenate([seen.take(label[:treated]) == 2, controls])


def _supplies(leader: Ints, supply: Ints, treated: int, quorum: int) -> tuple[Ints, Ints, NDArray[np.bool_]]:
    """By leader, the supply of the treated and of the controls. By row, whether the other arm's is a quorum."""
    of_treated = np.bincount(leader[:treated], supply[:treated], len(leader)).astype(np.int64)
    of_controls = np.bincount(leader[treated:], supply[treated:], len(leader)).astype(np.int64)
    of_other_arm = np.concatenate([of_controls.take(leader[:treated]), of_treated.take(leader[treated:])])
    return of_treated, of_controls, of_other_arm >= quorum


class RoundGroups(NamedTuple):
    """A round's groups."""

    # For each group: its key, and how much of a quorum its treated and its controls supply.
    key: list[Words]
    treated: Ints
    controls: Ints
    # How many rows are in them, and those of the rows whose units they match.
    rows: int
    matched: Tallies


@dataclass(frozen=True)
class Tallies:
    """One row for each key and arm, the treated first."""

    words: Mapping[str, Words]
    treated: int
    # How many of the row's units are unmatched, and where it stands in the tallies that these were first taken from.
    waiting: Ints
    place: Ints
    # A group matches its units of one arm if the supplies of the other add up to the quorum.
    supply: Ints
    quorum: int

    @classmethod
    def of(cls, words: Mapping[str, Words], treated: int, waiting: Ints, supply: Ints, quorum: int) -> Tallies:
        return cls(words, treated, waiting, np.arange(len(waiting)), supply, quorum)

    def __len__(self) -> int:
        return len(self.waiting)

    @property
    def unmatched(self) -> Counts:
        return ByArm(control=int(self.waiting[self.treated :].sum()), treated=int(self.waiting[: self.treated].sum()))

    def take(self, rows: Ints) -> Tallies:
        """The rows must ascend."""
        words = {name: word.take(rows) for name, word in self.words.items()}
        counts = self.waiting.take(rows), self.place.take(rows), self.supply.take(rows)
        return Tallies(words, int(np.searchsorted(rows, self.treated)), *counts, self.quorum)

    def key(self, mask: Mask) -> list[Words]:
        return [self.words[name] & np.uint64(bits) for name, bits in mask.kept.items()]

    def might_match(self, mask: Mask) -> Tallies:
        """The rows that are in a group under the mask, and a few whose keys only hash alike."""
        found = self
        for attempt in range(3):
            bits, before = min(len(found).bit_length() + 3, _MOST_BUCKET_BITS), len(found)
            kept = _in_both(_buckets(found.key(mask), bits, attempt), 1 << bits, found.treated)
            for name, flags in mask.flags.items():
                kept &= found.words[name] & np.uint64(flags) == 0
            found = found.take(np.flatnonzero(kept))
            if not 0 < len(found) < before / 4:
                break
        return found

    def groups(self, mask: Mask) -> RoundGroups:
        """Those that match someone new."""
        near = self.might_match(mask)
        key = near.key(mask)
        leader = leaders(key)
        treated, controls, has_quorum = _supplies(leader, near.supply, near.treated, self.quorum)
        matched = np.flatnonzero(has_quorum & (near.waiting > 0))
        is_group = np.zeros(len(near), bool)
        is_group[leader.take(matched)] = True
        first = np.flatnonzero(is_group)
        supplies = treated.take(first), controls.take(first)
        rows = int(np.count_nonzero(is_group.take(leader)))
        return RoundGroups([word.take(first) for word in key], *supplies, rows, near.take(matched))

    def gains(self, masks: Sequence[Mask]) -> list[Counts]:
        """The units that each mask would newly match."""
        step = _ROWS_AT_ONCE // max(len(self), 1)
        if step < 4:
            return [self.groups(mask).matched.unmatched for mask in masks]
        return [gain for start in range(0, len(masks), step) for gain in self._gains(masks[start : start + step])]

    def _gains(self, masks: Sequence[Mask]) -> list[Counts]:
        """Each row is repeated for every mask, whose number joins the key."""
        shape = len(self), len(masks)
        key = [np.broadcast_to(np.arange(len(masks), dtype=np.uint64), shape).ravel()]
        is_complete = np.ones(shape, bool)
        for name, word in self.words.items():
            kept, flags = np.array([(mask.kept.get(name, 0), mask.flags.get(name, 0)) for mask in masks], np.uint64).T
            key += [(word[:, None] & kept).ravel()] if kept.any() else []
            if flags.any():
                is_complete &= word[:, None] & flags == 0
        supply = np.repeat(self.supply, len(masks))
        _, _, has_quorum = _supplies(leaders(key), supply, self.treated * len(masks), self.quorum)
        matches = has_quorum.reshape(shape) & is_complete
        arms = (self.waiting[rows] @ matches[rows] for rows in (slice(self.treated), slice(self.treated, None)))
        return [ByArm(int(control), int(treated)) for treated, control in zip(*arms, strict=True)]

    def merged(self, mask: Mask) -> Tallies:
        """With the rows of an arm that share their key under the mask as one."""
        key = self.key(mask)
        leader = leaders([*key, (np.arange(len(self)) < self.treated).astype(np.uint64)])
        rows = np.flatnonzero(leader == np.arange(len(self)))
        waiting, supply = (
            np.bincount(leader, counts, len(self)).take(rows).astype(np.int64) for counts in (self.waiting, self.supply)
        )
        words = {name: word.take(rows) for name, word in zip(mask.kept, key, strict=True)}
        return Tallies.of(words, int(np.searchsorted(rows, self.treated)), waiting, supply, self.quorum)
