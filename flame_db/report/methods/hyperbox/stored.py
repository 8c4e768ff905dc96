"""Reads boxes back from a stored run."""

from __future__ import annotations

import math

from flame_db.matching.dimensions import expressions
from flame_db.methods.hyperbox.words import BoxWords
from flame_db.record.answers import NamedRow
from flame_db.report.facts import Facts

_MOST_SHOWN = 60
# An open end is None.
Side = tuple[float | None, float | None]


def _sides(facts: Facts, groups: list[int]) -> dict[int, dict[int, Side]]:
    """Each box's closed sides, by dimension."""
    sides: dict[int, dict[int, Side]] = {group: {} for group in groups}
    for side in facts.rows("methods/hyperbox/sides", "boxes", groups=groups) if groups else ():
        sides[side["flame_group"]][side["dimension"]] = side["low"], side["high"]
    return sides


def some_boxes(facts: Facts) -> list[tuple[NamedRow, dict[int, Side]]]:
    """Some of the largest, each with its sides."""
    groups = facts.largest_groups[:: math.ceil(len(facts.largest_groups) / _MOST_SHOWN) or 1]
    return list(zip(groups, _sides(facts, [group["flame_group"] for group in groups]).values(), strict=True))


def inside_box(facts: Facts, group: int) -> tuple[list[str], dict[str, str]]:
    """The SQL conditions for being inside a box, and in words what it allows of each covariate that it bounds."""
    engine, dimensions, slots = facts.engine, facts.manifest.dimensions, facts.manifest.layout.slots
    values, tests = expressions(engine, dimensions, slots), []
    lows, highs = [-math.inf] * len(values), [math.inf] * len(values)
    for at, (low, high) in _sides(facts, [group])[group].items():
        lows[at], highs[at] = lows[at] if low is None else low, highs[at] if high is None else high
        tests.append(f"{values[at]} BETWEEN {engine.literal(lows[at])} AND {engine.literal(highs[at])}")
    return tests, {
        name: words for name, words in BoxWords(dimensions, slots).by_covariate(lows, highs).items() if words
    }
