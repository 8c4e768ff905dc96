"""Distances between treated and control units. No treated unit's outcome shapes any of them.

The proximity of Gao, Hastie and Tibshirani (2021) counts the trees of a forest, fitted to the controls' outcome, that
put two units in different leaves.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.ensemble import RandomForestRegressor
from sklearn.neighbors import NearestNeighbors

from flame_db.common.arrays import Floats, Ints
from flame_db.matching.whitening import whitened

_LEAF = 10
_CHUNK_CELLS = 2_000_000
_PAIRS_AT_ONCE = 4000


class Distance(ABC):
    # Each unit's place on one line, along which near units tend to be near.
    order: Floats

    @abstractmethod
    def _between(self, first: Ints, second: Ints) -> Any: ...

    @abstractmethod
    def nearest(self, rows: Ints, others: Ints, count: int) -> tuple[Ints, Ints]:
        """Pairs of each row with up to `count` of its nearest others."""

    def between(self, first: Ints, second: Ints) -> Floats:
        step = _PAIRS_AT_ONCE
        parts = (self._between(first[at : at + step], second[at : at + step]) for at in range(0, len(first), step))
        return np.concatenate([np.zeros(0), *parts])


class Euclidean(Distance):
    def __init__(self, places: Floats, squared: bool) -> None:
        self._places, self._squared, self.order = places, squared, places[:, -1]

    def _between(self, first: Ints, second: Ints) -> Any:
        squares = ((self._places[first] - self._places[second]) ** 2).sum(axis=1)
        return squares if self._squared else np.sqrt(squares)

    def nearest(self, rows: Ints, others: Ints, count: int) -> tuple[Ints, Ints]:
        index = NearestNeighbors(n_neighbors=min(count, len(others))).fit(self._places[others])
        near = index.kneighbors(self._places[rows], return_distance=False)
        return np.repeat(rows, near.shape[1]), others[near.ravel()]


class Proximity(Distance):
    """The number of trees in which two units fall in different leaves."""

    def __init__(self, leaves: Ints, order: Floats) -> None:
        self._leaves, self.order = leaves, order
        columns = leaves + np.concatenate([[0], np.cumsum(leaves.max(axis=0) + 1)[:-1]])
        starts = np.arange(0, leaves.size + 1, leaves.shape[1])
        self._in_leaf = sparse.csr_array((np.ones(leaves.size, np.int16), columns.ravel().astype(np.int32), starts))

    def _between(self, first: Ints, second: Ints) -> Any:
        return (self._leaves[first] != self._leaves[second]).sum(axis=1)

    def nearest(self, rows: Ints, others: Ints, count: int) -> tuple[Ints, Ints]:
        members, found = self._in_leaf[others].T.tocsr(), []
        # Equal rows can make a leaf huge, so chunks are sized by the pairs that they touch.
        touched = np.minimum(self._in_leaf[rows] @ np.diff(members.indptr).astype(np.int64), len(others))
        for chunk in np.split(rows, np.flatnonzero(np.diff(np.cumsum(touched) // _CHUNK_CELLS)) + 1):
            shared = self._in_leaf[chunk] @ members
            for row, start, end in zip(chunk, shared.indptr, shared.indptr[1:], strict=False):
                near = shared.indices[start:end]
                if len(near) > count:
                    # Each row breaks ties its own way, so that equal rows do not all pick the same few.
                    closeness = shared.data[start:end] + (near * (2 * int(row) + 1) * 0.6180339887) % 1
                    near = near[np.argpartition(-closeness, count)[:count]]
                found.append(near)
        return np.repeat(rows, [len(near) for near in found]), others[np.concatenate(found)]


def make_distance(
    kind: str, x: Floats, y: Floats, arm: Ints, trees: int | None, seed: int, threads: int | None = None
) -> Distance:
    if kind == "mahalanobis":
        return Euclidean(whitened(x), squared=True)
    controls = arm == 0
    forest = RandomForestRegressor(
        trees or (500 if len(y) <= 5000 else 100),
        min_samples_leaf=min(_LEAF, max(1, int(controls.sum()) // 10)),
        max_features=0.5,
        random_state=seed,
        n_jobs=threads or -1,
    )
    # Ranks survive the trees' single precision, which dates and large ids would not.
    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in x.T]).astype(np.float32)
    forest.fit(ranks[controls], y[controls] - y[controls].mean())
    leaves = forest.apply(ranks).astype(np.int32)
    predicted = np.mean(
        [tree.tree_.value[tree_leaves, 0, 0] for tree, tree_leaves in zip(forest.estimators_, leaves.T, strict=True)],
        axis=0,
    )
    return Euclidean(predicted[:, None], squared=False) if kind == "prognostic" else Proximity(leaves, predicted)
