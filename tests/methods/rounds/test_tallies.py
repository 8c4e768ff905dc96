"""Keys in memory are compared exactly, however their hashes fall."""

import numpy as np
import pytest

from flame_db.matching.keys import Mask
from flame_db.methods.rounds import tallies
from flame_db.methods.rounds.tallies import Tallies


@pytest.mark.parametrize("is_crowded", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_groups_and_gains_equal_a_dictionarys(seed, is_crowded, monkeypatch):
    if is_crowded:
        hashed = tallies._buckets
        monkeypatch.setattr(tallies, "_buckets", lambda *arguments: hashed(*arguments) % 5)
    random, rows, treated = np.random.default_rng(seed), 300, 110
    words = {name: (random.integers(0, 16, rows) << shift).astype(np.uint64) for name, shift in (("k0", 59), ("k1", 0))}
    supply, quorum = random.integers(1, 3, rows), 1 + seed // 2
    tallied = Tallies.of(words, treated, random.integers(0, 3, rows), supply, quorum)
    masks = [Mask({"k0": bits << 59, "k1": 15}, {"k1": 8} if seed % 2 else {}) for bits in (15, 7, 5, 1)]
    expected = []
    for mask in masks:
        by_key = {}
        for row in range(rows):
            if not int(words["k1"][row]) & mask.flags.get("k1", 0):
                by_key.setdefault(tuple(int(words[name][row]) & bits for name, bits in mask.kept.items()), []).append(
                    row
                )
        newly_matched = [
            [
                row
                for row in group
                if tallied.waiting[row]
                and sum(supply[other] for other in group if (other < treated) != (row < treated)) >= quorum
            ]
            for group in by_key.values()
        ]
        found = tallied.groups(mask)
        assert found.matched.place.tolist() == sorted(row for group in newly_matched for row in group)
        assert len(found.treated) == sum(map(bool, newly_matched)) > 0
        assert tallied.merged(mask).groups(mask).matched.unmatched == found.matched.unmatched
        expected.append(found.matched.unmatched)
    assert tallied.gains(masks) == expected
