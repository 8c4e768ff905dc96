"""PE from any scikit-learn regressor, refitted for each set of covariates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import all_estimators

from flame_db.common.arrays import Floats, Ints
from flame_db.errors import InputError, nearest_hint
from flame_db.planner.features import ArmDesign
from flame_db.planner.interface import Dropped

_FOLDS = 3


def estimator_for(model: Any, option: str, seed: int, our_names: Sequence[str] = (), kind: str = "regressor") -> Any:
    """A seeded copy of a scikit-learn estimator that is given as an object or by its class's name."""
    if isinstance(model, str):
        known = dict(all_estimators(type_filter=kind))
        if model not in known:
            raise InputError(f"{option}: there is no model {model!r}. {nearest_hint(model, [*our_names, *known])}")
    try:
        copy = known[model]() if isinstance(model, str) else clone(model)
        unseeded = [key for key, value in copy.get_params().items() if key.endswith("random_state") and value is None]
        needed = "predict" if kind == "regressor" else "predict_proba"
        if not (hasattr(copy, "fit") and hasattr(copy, needed)):
            raise TypeError(f"it lacks fit or {needed}")
    except (TypeError, AttributeError) as error:
        raise InputError(f"{option} must be a scikit-learn {kind} that is ready to fit: {error}") from None
    return copy.set_params(**dict.fromkeys(unseeded, seed))


class RegressorError:
    def __init__(self, designs: Sequence[ArmDesign], regressor: Any, cross_validate: bool) -> None:
        self._regressor, self._cross_validate = regressor, cross_validate
        self._arms = [(design, design.dense()) for design in designs]
        self.without_covariates = self(frozenset(designs[0].columns))

    def __call__(self, dropped: Dropped) -> float:
        return sum(
            self._error(np.delete(matrix, design.columns_of(dropped), axis=1), design.y)
            for design, matrix in self._arms
        )

    def _error(self, x: Floats, y: Floats) -> float:
        rows = np.arange(len(y))
        splits = [(rows, rows)]
        if self._cross_validate:
            splits = [(rows[rows % _FOLDS != fold], rows[fold::_FOLDS]) for fold in range(min(_FOLDS, len(y)))]
        return sum(float(np.sum((y[test] - self._predict(x, y, train, test)) ** 2)) for train, test in splits) / len(y)

    def _predict(self, x: Floats, y: Floats, train: Ints, test: Ints) -> Any:
        if x.shape[1] == 0:
            return y[train].mean()
        try:
            return np.ravel(clone(self._regressor).fit(x[train], y[train]).predict(x[test]))
        except ValueError as error:
            raise InputError(f"--pe-model failed on the holdout: {error} Choose another model.") from None

    def settle(self, dropped: Dropped) -> None:
        """Nothing carries over between fits."""
