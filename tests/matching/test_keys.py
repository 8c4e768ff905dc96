"""Fields and their masks."""

import numpy as np

from flame_db.matching.keys import Mask, Masks, pack
from flame_db.sources.coding import Coding
from flame_db.sources.values import Slot


def fields_of(sizes, gaps):
    codings = (
        Coding(Slot(f"x{at}", f"c{at}", "integer"), tuple(range(size)), False, gap)
        for at, (size, gap) in enumerate(zip(sizes, gaps, strict=True))
    )
    return pack(codings, [f"x{at}" for at in range(len(sizes))])


def test_labels_are_listed_once_however_often_they_are_read():
    (field,) = fields_of([50_000], [True])
    assert field.all_labels is field.all_labels
    assert field.all_labels[-2:] == ("49999", "(missing)")


def test_quick_masks_are_the_plain_ones():
    random = np.random.default_rng(0)
    fields = fields_of(random.integers(2, 300, 30).tolist(), (random.random(30) < 0.3).tolist())
    for count in range(30):
        names = random.permutation([field.name for field in fields]).tolist()
        dropped, rest = names[:count], names[count:]
        assert Masks(fields).without_each(dropped, rest) == [Mask.of(fields, [*dropped, name]) for name in rest]
