"""Cross-validation of effect models with scikit-learn's tools."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import BaseCrossValidator

from flame_db.api import match
from flame_db.assessment.distances import make_distance
from flame_db.assessment.errors import check_outcome, pair_losses
from flame_db.assessment.flow import Edges
from flame_db.assessment.options import PairOptions
from flame_db.assessment.pairing import PairRules, pair_up
from flame_db.common.arrays import Floats, Ints
from flame_db.errors import InputError, nearest_hint
from flame_db.options.running import WorkOptions

STRATEGIES = ("match-then-split", "split-then-match", "response")
_PAIR_OPTIONS = ("distance", "objective", "min_matches", "max_matches", "candidates", "trees", "family", "seed")


def _with_treatment(x: Any, treatment: Any, value: int) -> Any:
    copy = x.copy()
    copy[treatment if isinstance(x, pd.DataFrame) else (slice(None), treatment)] = value
    return copy


def predicted_effects(estimator: Any, x: Any, treatment: Any) -> Floats:
    """By the estimator's `effect` method if it has one, else by predicting with and without treatment."""
    if hasattr(estimator, "effect"):
        return np.ravel(estimator.effect(x)).astype(float)
    without, treated = (np.ravel(estimator.predict(_with_treatment(x, treatment, value))) for value in (0, 1))
    return np.asarray(treated - without, float)


def _rows(x: Any, rows: Ints) -> Any:
    return x.iloc[rows] if isinstance(x, pd.DataFrame) else x[rows]


def _fingerprint(x: Any, y: Any) -> bytes:
    return bytes(
        pd.util.hash_pandas_object(pd.DataFrame(x), index=False).to_numpy().tobytes() + np.asarray(y, float).tobytes()
    )


class MatchedCV(BaseCrossValidator):  # type: ignore[misc]
    """A splitter, and by `score` a scorer: `GridSearchCV(model, grid, cv=cv, scoring=cv.score).fit(x, y)`.

    `x` is a frame or array that includes the 0/1 `treatment` column. The other options are those of `assess`.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        treatment: Any,
        *,
        n_splits: int = 10,
        strategy: str = STRATEGIES[0],
        exact: Sequence[Any] = (),
        **options: Any,
    ) -> None:
        for name, known in [(strategy, STRATEGIES), *((name, _PAIR_OPTIONS) for name in options)]:
            if name not in known:
                raise InputError(f"MatchedCV has no option or strategy {name!r}. {nearest_hint(name, known)}")
        pairing, seed = PairOptions.pick(options), WorkOptions.pick(options).seed
        self.treatment, self.n_splits, self.strategy, self.exact = treatment, n_splits, strategy, exact
        self._family, self._y, frame = pairing.family, np.asarray(y, float), pd.DataFrame(x)
        if treatment not in frame or set(frame[treatment]) != {0, 1} or not np.isfinite(self._y).all():
            raise InputError(f"x needs a column {treatment!r} of 0 and 1, and y may have no missing value.")
        check_outcome(self._y, pairing.family)
        arm, random = frame[treatment].to_numpy(int), np.random.default_rng(seed)
        self.folds = random.permutation(len(arm)) % max(n_splits, 1)
        self.pairs = Edges(np.arange(0), np.arange(0), np.zeros(0))
        if strategy != "response":
            self._match(frame, arm, pairing, seed, random)
        used = self.folds if strategy == "response" else self.folds[self.pairs.treated]
        if n_splits < 2 or not len(used) or (strategy != "split-then-match" and len(set(used)) < n_splits):
            raise InputError(f"These rows cannot be split into {n_splits} folds that can be scored. Change n_splits.")
        self._fold_of = {
            _fingerprint(_rows(x, test), self._y[test]): fold for fold, (_, test) in enumerate(self.split(x))
        }

    def _match(
        self, frame: pd.DataFrame, arm: Ints, pairing: PairOptions, seed: int, random: np.random.Generator
    ) -> None:
        numbers = pd.get_dummies(frame.drop(columns=self.treatment)).astype(float)
        values = np.hstack(
            [numbers.fillna(numbers.median()).fillna(0), numbers.isna().loc[:, numbers.isna().any()]]
        ).astype(float)
        distance = make_distance(pairing.distance, values, self._y, arm, pairing.trees, seed)
        stratum = (
            frame.groupby(list(self.exact), dropna=False).ngroup().to_numpy() if self.exact else np.zeros(len(arm), int)
        )
        rules = PairRules(pairing.min_matches, pairing.max_matches, pairing.objective, True, pairing.candidates)
        if self.strategy == "split-then-match":
            stratum = stratum * self.n_splits + self.folds
        self.pairs = pair_up(distance, arm, stratum, rules).pairs
        if self.strategy == "match-then-split":
            links = coo_array(
                (np.ones(len(self.pairs)), (self.pairs.treated, self.pairs.control)), shape=(len(arm),) * 2
            )
            count, star = connected_components(links, directed=False)
            # Dealt out from the largest down, so that every fold gets its share of pairs.
            order = np.lexsort((random.permutation(count), -np.bincount(star)))
            self.folds = np.argsort(order)[star] % max(self.n_splits, 1)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return self.n_splits

    def _iter_test_indices(self, X: Any = None, y: Any = None, groups: Any = None) -> Iterator[Ints]:
        if len(X) != len(self.folds):
            raise InputError("MatchedCV splits only the rows that it was made from.")
        return (np.flatnonzero(self.folds == fold) for fold in range(self.n_splits))

    def score(self, estimator: Any, x: Any, y: Any) -> float:
        """Minus the error on a test fold, scaled so that the mean over the folds is the error over all pairs."""
        fold = self._fold_of.get(_fingerprint(x, y))
        if fold is None:
            raise InputError("MatchedCV scores only its own test folds. Pass it as both cv= and scoring=.")
        if self.strategy == "response":
            return -float(np.sum((np.asarray(y) - np.ravel(estimator.predict(x))) ** 2)) * self.n_splits / len(self._y)
        pairs, effects = self.pairs.take(np.flatnonzero(self.folds[self.pairs.treated] == fold)), np.zeros(len(self._y))
        effects[self.folds == fold] = predicted_effects(estimator, x, self.treatment)
        losses = pair_losses(self._y[pairs.treated], self._y[pairs.control], effects[pairs.treated], self._family)
        return -float(losses.sum()) * self.n_splits / len(self.pairs)

    def __repr__(self) -> str:
        return f"MatchedCV({self.strategy}, {self.n_splits} folds, {len(self.pairs)} pairs)"


class EffectEstimator(BaseEstimator):  # type: ignore[misc]
    """Lets scikit-learn tune a model whose fit is `fit(y, treatment, X=covariates)`, as econml's is."""

    def __init__(self, model: Any, treatment: Any, settings: dict[str, Any] | None = None) -> None:
        self.model, self.treatment, self.settings = model, treatment, settings

    def fit(self, x: Any, y: Any) -> EffectEstimator:
        """`x` includes the treatment's column."""
        frame, self.model_ = pd.DataFrame(x), clone(self.model, safe=False)
        for name, value in (self.settings or {}).items():
            setattr(self.model_, name, value)
        self.model_.fit(y, frame[self.treatment], X=frame.drop(columns=self.treatment))
        return self

    def effect(self, x: Any) -> Any:
        """The model's predicted effect for each row."""
        return self.model_.effect(pd.DataFrame(x).drop(columns=self.treatment))


class MatchingEstimator(BaseEstimator):  # type: ignore[misc]
    """`match` as an estimator to tune. Any option of `match` is a parameter."""

    def __init__(self, treatment: Any, **options: Any) -> None:
        self.treatment, self.options = treatment, options

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {"treatment": self.treatment, **self.options}

    def set_params(self, **params: Any) -> MatchingEstimator:
        self.treatment, self.options = params.pop("treatment", self.treatment), self.options | params
        return self

    def fit(self, x: Any, y: Any) -> MatchingEstimator:
        """`x` includes the treatment's column. The Result is kept as `result_`."""
        frame = pd.DataFrame(x).rename(columns=str).assign(**{"the outcome": np.asarray(y)})
        self.result_ = match(frame, treatment=str(self.treatment), outcome="the outcome", **self.options)
        return self

    def effect(self, x: Any) -> Floats:
        """Each row's predicted effect, as `Result.predict` gives it."""
        frame, result = pd.DataFrame(x).rename(columns=str).reset_index(drop=True), self.result_
        return np.asarray(result.predict(frame)["flame_cate"])
