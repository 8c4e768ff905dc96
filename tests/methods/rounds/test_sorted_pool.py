"""Rounds on sorted cells, against grouping the cells again in each round."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from flame_db.matching.keys import Mask
from flame_db.methods.rounds.sorted_pool import SortedPool, can_be_sorted

QUORUM = 3


def random_cells(random, words):
    """Each word has 21 fields of three bits. Most are 0, so that many cells share most of their key."""
    fields = [(f"k{word}", 7 << shift) for word in range(words) for shift in range(0, 63, 3)]
    cells = pd.DataFrame(0, range(600), [f"k{word}" for word in range(words)])
    for word, bits in fields:
        cells[word] |= random.integers(0, 2**63, len(cells)) & bits * (random.random(len(cells)) < 3 / len(fields))
    cells = cells.drop_duplicates().reset_index(drop=True)
    cells["treated"] = cells["unmatched_treated"] = random.poisson(0.4, len(cells))
    cells["controls"] = cells["unmatched_controls"] = random.poisson(0.8, len(cells)) + (cells.treated == 0)
    kept, masks = {word: 2**63 - 1 for word, _ in fields}, []
    flags = {fields[0][0]: 1}
    for at in random.permutation(range(1, len(fields))):
        masks.append(Mask({word: bits for word, bits in kept.items() if bits}, flags))
        kept[fields[at][0]] &= ~fields[at][1]
    return cells, masks


def plain_rounds(cells, words, masks):
    waiting, groups, place, counts = cells[["controls", "treated"]].copy(), [], pd.Series(0, cells.index), []
    for number, mask in enumerate(masks):
        before = waiting.sum()
        key = pd.DataFrame({word: cells[word] & mask.kept.get(word, 0) for word in words})[cells.k0 & 1 == 0]
        for values, rows in sorted(key.groupby(words).groups.items()):
            treated, controls = cells.treated.to_numpy()[rows].sum(), cells.controls.to_numpy()[rows].sum()
            arms = [arm for arm, others in (("treated", controls), ("controls", treated)) if others >= QUORUM]
            if arms and waiting.loc[rows, arms].to_numpy().any():
                waiting.loc[rows, arms] = 0
                groups.append((len(groups) + 1, number, *np.atleast_1d(values), treated, controls))
                place[rows] = place[rows].replace(0, len(groups))
        counts.append(tuple(before - waiting.sum()))
    return counts, groups, place


@pytest.mark.filterwarnings("ignore:.*`groups` by one element list")
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.slow
def test_against_grouping_in_each_round(count):
    cells, masks = random_cells(np.random.default_rng(count), count)
    words = [f"k{word}" for word in range(count)]
    counts, groups, place = plain_rounds(cells, words, masks)
    assert can_be_sorted(masks)
    pool = SortedPool(pa.table(cells), words, masks, QUORUM)
    assert [tuple(pool.commit(number)) for number in range(len(masks))] == counts
    found, placed = pool.finish()
    assert len(groups) > 20
    assert sorted(tuple(row.values()) for row in found.to_pylist()) == groups
    assert placed.to_pandas().equals(cells[words].assign(place=place)[place > 0].reset_index(drop=True))


def test_rounds_that_take_a_covariate_back_or_admit_a_gap_are_not_sorted():
    assert not can_be_sorted([Mask({"k0": 3}, {}), Mask({"k0": 1}, {}), Mask({"k0": 2}, {})])
    assert not can_be_sorted([Mask({"k0": 7}, {"k0": 4}), Mask({"k0": 1}, {})])
