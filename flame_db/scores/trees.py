"""Gradient-boosted trees on the residuals that the regression terms leave.

They are cross-fitted, so no unit is predicted by trees that saw its outcome. The trial that decides whether to grow
them is our own heuristic.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from flame_db.common.arrays import Floats, Ints
from flame_db.scores.variables import Values, Variable

# Each fold's trees are written out in the SQL, so there are as few as cross-fitting allows.
FOLDS = 2
# On fewer rows trees find nothing that the terms did not.
_LEAST_ROWS = 300
# The trial is kept small, since most tables fail it.
_TRIAL_ROWS = 20_000
_TRIAL_TREES = 12
_TRIAL_BINS = 63
# Every row of the table pays for each tree, so there are few, and each takes a long step.
_MOST_TREES = 70
_LEARNING_RATE = 0.3
_BINS = 255
# A tree has √rows ÷ this many leaves, within the next two bounds.
_ROOT_ROWS_PER_LEAF = 5
_FEWEST_LEAVES = 4
_MOST_LEAVES = 32
_LEAST_IN_A_LEAF = 10
# A leaf is shrunk as if by so many more rows.
_LEAF_PENALTY = 5.0
# The last trees are left out if they add only this share of the gain.
_NEGLIGIBLE_GAIN = 0.003
# A trial must explain this share of the residual, and by this many standard errors.
_LEAST_GAIN = 0.004
_LEAST_SIGNIFICANCE = 3.0


@dataclass(frozen=True, eq=False)
class Feature:
    """A number as it is, or a category's rank in the order of its levels' effects."""

    variable: Variable
    ranks: Floats | None = None

    def read(self, values: Values) -> Floats:
        column = values[self.variable]
        return column if self.ranks is None else self.ranks[column.astype(int)]


@dataclass(frozen=True)
class Trees:
    features: Sequence[Feature]
    # For each fold, the scikit-learn model that was fitted without it. Its first `count` trees are used.
    models: Sequence[Any]
    count: int
    # The variance that more rows would let trees explain, as a share of what these do.
    unresolved: float = 0.0

    def predict(self, values: Values, fold: Ints) -> Floats:
        x, predicted = _matrix(self.features, values), np.zeros(len(fold))
        for number, model in enumerate(self.models):
            if (in_fold := fold % FOLDS == number).any():
                predicted[in_fold] = next(islice(model.staged_predict(x[in_fold]), self.count - 1, None))
        return predicted

    def nodes(self, fold: int) -> tuple[float, list[Any]]:
        """The starting value and each tree's nodes. scikit-learn has no public name for these."""
        model = self.models[fold]
        return float(model._baseline_prediction.item()), [tree.nodes for (tree,) in model._predictors[: self.count]]


def _matrix(features: Sequence[Feature], values: Values) -> Floats:
    return np.column_stack([feature.read(values) for feature in features])


def boosted_trees(count: int, leaves: int, seed: int) -> Any:
    """An unfitted scikit-learn model. PE and the hyper-boxes use such trees too."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    return HistGradientBoostingRegressor(
        learning_rate=_LEARNING_RATE,
        max_iter=count,
        max_leaf_nodes=leaves,
        min_samples_leaf=_LEAST_IN_A_LEAF,
        l2_regularization=_LEAF_PENALTY,
        max_bins=_TRIAL_BINS if count <= _TRIAL_TREES else _BINS,
        early_stopping=False,
        random_state=seed,
    )


def _cross_fitted(x: Floats, residual: Floats, fold: Ints, count: int, leaves: int, seed: int) -> list[Any]:
    models = []
    for number in range(FOLDS):
        rest, model = fold % FOLDS != number, boosted_trees(count, leaves, seed)
        # A column with no value in these rows cannot be binned.
        known = np.where(np.isnan(x[rest]).all(axis=0), 0.0, x[rest])
        # On so few rows, more threads mostly wait for each other.
        with threadpool_limits(1, "openmp"):
            models.append(model.fit(known, residual[rest]))
    return models


def _errors(models: Sequence[Any], x: Floats, residual: Floats, fold: Ints) -> Floats:
    """The held-out squared error after each tree."""
    parts = [fold % FOLDS == number for number in range(FOLDS)]
    staged = [
        [np.sum((residual[held_out] - predicted) ** 2) for predicted in model.staged_predict(x[held_out])]
        for model, held_out in zip(models, parts, strict=True)
    ]
    return np.asarray(np.sum(staged, axis=0) / len(residual))


def _leaves(rows: int) -> int:
    return int(np.clip(np.sqrt(rows) / _ROOT_ROWS_PER_LEAF, _FEWEST_LEAVES, _MOST_LEAVES))


def grow_trees(features: Sequence[Feature], values: Values, residual: Floats, fold: Ints, seed: int) -> Trees | None:
    """None unless a quick trial on some of the rows shows that trees would pay."""
    every = math.ceil(len(fold) / _TRIAL_ROWS) or 1
    tried, tried_fold = residual[::every], fold[::every]
    if not features or np.bincount(tried_fold % FOLDS, minlength=FOLDS).min() < _LEAST_ROWS / FOLDS:
        return None
    x = _matrix(features, values)
    models = _cross_fitted(x[::every], tried, tried_fold, _TRIAL_TREES, _leaves(len(tried)) // 2 + 2, seed)
    predicted = Trees(features, models, _TRIAL_TREES).predict(
        {v: column[::every] for v, column in values.items()}, tried_fold
    )
    products = (predicted - predicted.mean()) * (tried - tried.mean())
    is_clear = products.sum() > _LEAST_SIGNIFICANCE * np.sqrt(products @ products)
    if not is_clear or products.mean() ** 2 < _LEAST_GAIN * predicted.var() * tried.var():
        return None
    models = _cross_fitted(x, residual, fold, _MOST_TREES, _leaves(len(fold)), seed)
    errors = _errors(models, x, residual, fold)
    gain = residual.var() - errors.min()
    if gain <= 0:
        return None
    count = int(np.argmax(errors <= errors.min() + _NEGLIGIBLE_GAIN * gain)) + 1
    # An error that halves when the rows are multiplied by four has as much left as it lost in that last step.
    coarse = _cross_fitted(x[::4], residual[::4], fold[::4], count, _leaves(len(fold) // 4), seed)
    last_step = min(_errors(coarse, x, residual, fold).min(), residual.var()) - errors.min()
    return Trees(features, models, count, max(float(last_step / gain), 0.0))
