"""A regression tree (CART) on the two scores, with cost-complexity pruning chosen by ten-fold cross-validation.

The pruned tree minimises its squared error plus a price for each leaf.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from flame_db.common.arrays import Floats, Ints
from flame_db.planner.rules import Split

FOLDS = 10
# The price of a leaf, as a share of the whole variance. The first leaves no split.
PRICES = np.geomspace(1, 1e-4, 33)
_DEEPEST = 12


def _grown(scores: Floats, target: Floats, weight: Floats, least: int) -> Any:
    return DecisionTreeRegressor(min_samples_leaf=least, max_depth=_DEEPEST, random_state=0).fit(scores, target, weight)


def _pruned(tree: Any, prices: Floats, test_errors: Floats | None = None) -> tuple[Ints, Floats]:
    """For each node and price, whether it is best as a leaf; and for each price, the whole tree's test error."""
    node_error = tree.impurity * tree.weighted_n_node_samples / tree.weighted_n_node_samples[0]
    cost, is_leaf = node_error[:, None] + prices, np.ones((tree.node_count, len(prices)), bool)
    errors = np.zeros(cost.shape) + (0 if test_errors is None else test_errors[:, None])
    # Children come after their parents.
    for node in np.flatnonzero(tree.children_left >= 0)[::-1]:
        children = [tree.children_left[node], tree.children_right[node]]
        below = cost[children].sum(axis=0)
        split = below < cost[node] - 1e-12
        is_leaf[node], cost[node, split], errors[node, split] = (
            ~split,
            below[split],
            errors[children].sum(axis=0)[split],
        )
    return is_leaf, errors[0]


def _standardised(values: Floats) -> Floats:
    return np.asarray((values - values.mean()) / (values.std() or 1.0))


def choose_price(rows: int, matched_among: Callable[[Ints], tuple[Floats, Floats, Floats]], least: int) -> float:
    """The price with the least cross-validated error; of equals, the highest.

    `matched_among` gives some rows' scores, differences and weights. A fold is matched apart from the
    rest: neighbours share outcomes, so differences from one matching would leak across the folds.
    """
    errors = np.zeros(len(PRICES))
    for test in (np.arange(rows) % FOLDS == number for number in range(FOLDS if rows >= max(FOLDS, 2 * least) else 0)):
        (scores, target, weight), (new_scores, new_target, new_weight) = (
            matched_among(np.flatnonzero(part)) for part in (~test, test)
        )
        if len(target) and len(new_target):
            ranks, new_ranks = np.split(_ranks(np.vstack([scores, new_scores])), [len(scores)])
            model = _grown(ranks, _standardised(target), weight, least)
            predicted = target.mean() + target.std() * model.tree_.value[:, 0, 0]
            at, nodes = model.decision_path(new_ranks).nonzero()
            misses = np.bincount(nodes, new_weight[at] * (new_target[at] - predicted[nodes]) ** 2, len(predicted))
            errors += _pruned(model.tree_, PRICES, misses.astype(float))[1]
    return float(PRICES[np.argmax(errors <= errors.min() * (1 + 1e-9))])


def _ranks(scores: Floats) -> Floats:
    """scikit-learn's trees work in single precision, in which ranks are exact. Scores a rounding apart tie."""
    ranks = np.empty(scores.shape)
    for at, column in enumerate(scores.T):
        order = np.argsort(column)
        ranks[order, at] = np.cumsum(np.diff(column[order], prepend=-np.inf) > 1e-9 * column.std())
    return ranks


def grow(scores: Floats, target: Floats, weight: Floats, least: int, price: float) -> Split | int:
    """The leaves are numbered from 1, left to right."""
    ranks = _ranks(scores)
    tree, numbers = _grown(ranks, _standardised(target), weight, least).tree_, count(1)
    is_leaf = _pruned(tree, np.array([price]))[0][:, 0]

    def rule(node: int, rows: Ints) -> Split | int:
        if is_leaf[node]:
            return next(numbers)
        at = int(tree.feature[node])
        left = ranks[rows, at] <= tree.threshold[node]
        threshold = float(scores[rows[left], at].max() + scores[rows[~left], at].min()) / 2
        return Split(
            at, threshold, rule(tree.children_left[node], rows[left]), rule(tree.children_right[node], rows[~left])
        )

    return rule(0, np.arange(len(target)))
