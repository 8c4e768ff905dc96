"""`--outcome-model boosting`: gradient-boosted trees, cross-fitted on a sample and scored in streamed batches.

One model predicts the larger arm's outcome, and a second how the other arm departs from that, so a small arm need not
learn the whole shape. The settings are our own choice.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats, Ints
from flame_db.engines.base import Engine, Table
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample, sample_from
from flame_db.matching.streaming import Batch, transform

FOLDS = 5
# scikit-learn's trees take up to 255 categories.
_MOST_CATEGORIES = 250
# With fewer rows, none could be spared to decide when to stop, and the mean is used.
_LEAST_ROWS = 20
# Many small trees, until the error on a held-out share has stopped falling.
_SETTINGS = {"max_iter": 500, "learning_rate": 0.1, "max_leaf_nodes": 8, "min_samples_leaf": 10, "n_iter_no_change": 20}
_HELD_OUT = 0.15


class TreeInputs:
    """Covariates as trees take them: numbers unbinned, text as categories, and NaN for missing."""

    def __init__(self, layout: Layout, sample: Sample) -> None:
        self._values: dict[str, Floats] = {}
        self._fields, self.categorical = [], []
        for field in layout.covariates:
            counts = np.bincount(sample.codes(field), minlength=len(field.labels) + 1)[: len(field.labels)]
            if not counts.any():
                continue
            values = np.arange(len(counts), dtype=float)
            is_category = field.slot.kind == "text" and len(counts) > 2
            if is_category:
                ranks = np.argsort(np.argsort(-counts, kind="stable"))
                values = np.where(ranks < _MOST_CATEGORIES, ranks, np.nan)
            self._values[field.name] = np.append(values, np.nan)
            self._fields.append(field)
            self.categorical.append(is_category)

    def of(self, sample: Sample) -> Floats:
        columns = [sample.numbers[f.name] if f.binned else self._values[f.name][sample.codes(f)] for f in self._fields]
        return np.column_stack(columns) if columns else np.zeros((len(sample), 0))


def fit_trees(x: Floats, y: Floats, weight: Floats, categorical: Sequence[bool], seed: int, **settings: Any) -> Any:
    if len(y) < _LEAST_ROWS or not x.shape[1]:
        return (
            DummyRegressor().fit(x, y, weight)
            if len(y)
            else DummyRegressor(strategy="constant", constant=0).fit([[0]], [0])
        )
    # A column with no value in these rows cannot be binned.
    x = np.where(np.isnan(x).all(axis=0), 0.0, x)
    model = HistGradientBoostingRegressor(
        categorical_features=list(categorical) if any(categorical) else None,
        early_stopping=True,
        validation_fraction=_HELD_OUT,
        random_state=seed,
        **_SETTINGS | settings,
    )
    return model.fit(x, y, weight if np.ptp(weight) else None)


class _Learner:
    """One model of the larger arm's outcome, and a second of how the other arm departs from it."""

    def __init__(self, x: Floats, y: Floats, arm: Ints, weight: Floats, categorical: Sequence[bool], seed: int) -> None:
        self._larger = int(arm.mean() > 0.5) if len(arm) else 0
        in_larger_arm = arm == self._larger
        self._base = fit_trees(x[in_larger_arm], y[in_larger_arm], weight[in_larger_arm], categorical, seed)
        rest = (
            y[~in_larger_arm] - self._base.predict(x[~in_larger_arm]) if (~in_larger_arm).any() else y[~in_larger_arm]
        )
        self._departure = fit_trees(x[~in_larger_arm], rest, weight[~in_larger_arm], categorical, seed)

    def predict(self, x: Floats) -> Floats:
        base = self._base.predict(x)
        both = np.array([base, base + self._departure.predict(x)])
        return both[::-1] if self._larger else both


class Boosting:
    """No unit is predicted by a model that saw its outcome."""

    def __init__(self, layout: Layout, samples: ByArm[Sample], seed: int) -> None:
        sample, arm = Sample.joined(samples), np.repeat([0, 1], [len(part) for part in samples])
        self._layout, self._inputs = layout, TreeInputs(layout, sample)
        # Standardised, because the trees' stopping rule has an absolute tolerance.
        self._centre, self._scale = sample.y.mean(), sample.y.std() or 1.0
        x, y = self._inputs.of(sample), (sample.y - self._centre) / self._scale
        rests = [sample.fold % FOLDS != fold for fold in range(FOLDS)]
        self._learners = [
            _Learner(x[rest], y[rest], arm[rest], sample.weight[rest], self._inputs.categorical, seed) for rest in rests
        ]

    def predict(self, sample: Sample) -> Floats:
        """The centred outcome without treatment, and with it."""
        x, predicted = self._inputs.of(sample), np.zeros((2, len(sample)))
        for fold, learner in enumerate(self._learners):
            if (in_fold := sample.fold % FOLDS == fold).any():
                predicted[:, in_fold] = learner.predict(x[in_fold])
        return np.asarray(self._centre + self._scale * predicted)

    def score(self, engine: Engine, units: Table) -> Table | None:
        def answer(batch: Batch) -> dict[str, Any]:
            control, treated = self.predict(sample_from(batch, self._layout, slice(None)))
            return {
                "unit": batch["unit"],
                "boosted0": control,
                "boosted1": treated,
                "boosted_effect": treated - control,
            }

        query = engine.sql("matching/sample", units=units, layout=self._layout, where="arm IS NOT NULL")
        return transform(engine, query, answer)
