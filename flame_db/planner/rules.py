"""A binary tree of thresholds, which gives the same leaf in Python and in SQL."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from flame_db.common.arrays import Floats, Ints


@dataclass(frozen=True)
class Split:
    """Rows whose `column` is at most `threshold` go left. A whole number is a leaf."""

    column: int
    threshold: float
    left: Split | int
    right: Split | int


def leaves_of(rule: Split | int, x: Floats) -> Ints:
    leaves, waiting = np.zeros(len(x), int), [(rule, np.arange(len(x)))]
    while waiting:
        node, rows = waiting.pop()
        if isinstance(node, Split):
            left = x[rows, node.column] <= node.threshold
            waiting += [(node.left, rows[left]), (node.right, rows[~left])]
        else:
            leaves[rows] = node
    return leaves


def regions(
    rule: Split | int, low: Sequence[float], high: Sequence[float]
) -> Iterator[tuple[int, list[float], list[float]]]:
    """Each leaf with its bounds: above `low`, and at most `high`."""
    if not isinstance(rule, Split):
        yield rule, list(low), list(high)
        return
    at = rule.column
    yield from regions(rule.left, low, [*high[:at], rule.threshold, *high[at + 1 :]])
    yield from regions(rule.right, [*low[:at], rule.threshold, *low[at + 1 :]], high)


def as_case(
    rule: Split | int, columns: Sequence[str], number: Callable[[float], str], leaf: Callable[[int], str]
) -> str:
    if not isinstance(rule, Split):
        return leaf(rule)
    left, right = (as_case(side, columns, number, leaf) for side in (rule.left, rule.right))
    return f"CASE WHEN {columns[rule.column]} <= {number(rule.threshold)} THEN {left} ELSE {right} END"
