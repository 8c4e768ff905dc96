"""The score tree's two scores: the log odds of treatment, and the prognostic score (Hansen, 2008).

By default they are a logistic regression of the treatment and a linear regression of the controls' outcome, with a
lasso penalty where the covariates are many.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sklearn
from scipy.special import logit
from sklearn.linear_model import LassoCV, LogisticRegression, LogisticRegressionCV, Ridge

from flame_db.common.arrays import Floats, Ints
from flame_db.errors import InputError
from flame_db.methods.score_tree.rule import Score
from flame_db.planner.regressors import estimator_for

OPTIONS = ("--propensity-model", "--prognostic-model")
# With fewer rows than this for each column in the smaller arm, the covariates are many.
_ROWS_PER_COLUMN = 10
_FOLDS = 10
_SUREST = 1e-6
# scikit-learn renamed these settings.
_RELEASE = tuple(map(int, sklearn.__version__.split(".")[:2]))
_L1 = {"l1_ratios": (1,), "use_legacy_attributes": False} if _RELEASE >= (1, 8) else {"penalty": "l1"}
_ALPHAS = {"alphas" if _RELEASE >= (1, 7) else "n_alphas": 25}


@dataclass(frozen=True)
class Scorer:
    stored: tuple[Score, Score]
    functions: Sequence[Callable[[Floats], Floats]]

    def __call__(self, x: Floats) -> Floats:
        return np.column_stack([function(x) for function in self.functions])


def linear(score: Score) -> Callable[[Floats], Floats]:
    return lambda x: np.asarray(x @ np.array(score.coefficients) + (score.intercept or 0.0))


def fit_scores(
    x: Floats, y: Floats, arm: Ints, models: Sequence[Any], seed: int, known: Sequence[Score] = ()
) -> Scorer:
    """The prognostic model sees the controls alone. A linear score that is `known` is not fitted again."""
    fewest = int(np.bincount(arm, minlength=2).min())
    fitted = []
    for which, (model, rows, target) in enumerate(zip(models, (slice(None), arm == 0), (arm, y), strict=True)):
        if known and known[which].intercept is not None:
            score = known[which]
        elif model is None or model in ("linear", "lasso"):
            many = model == "lasso" or (model is None and fewest < _ROWS_PER_COLUMN * x.shape[1])
            score = _fit_linear(which, x[rows], target[rows], many and fewest >= _FOLDS, seed)
        else:
            fitted.append(_fit_model(which, model, x[rows], target[rows], seed))
            continue
        fitted.append((score, linear(score)))
    return Scorer((fitted[0][0], fitted[1][0]), [function for _, function in fitted])


def _fit_linear(which: int, x: Floats, target: Any, lasso: bool, seed: int) -> Score:
    centre, scale = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    # The plain fits have a trace of a penalty, which settles indicators that add up to 1.
    model = LogisticRegression(C=1e4, solver="newton-cholesky", tol=1e-8) if which == 0 else Ridge(alpha=1e-6)
    if lasso and which == 0:
        model = LogisticRegressionCV(
            Cs=np.geomspace(0.3, 30, 7) / np.sqrt(len(x)),
            solver="liblinear",
            intercept_scaling=100,
            scoring="neg_log_loss",
            cv=_FOLDS,
            random_state=seed,
            **_L1,
        )
    elif lasso:
        model = LassoCV(cv=_FOLDS, eps=0.02, max_iter=5000, **_ALPHAS)
    model.fit((x - centre) / scale, target)
    coefficients = np.ravel(model.coef_) / scale
    return Score(float(np.ravel(model.intercept_)[0] - centre @ coefficients), tuple(coefficients.tolist()))


def _fit_model(which: int, model: Any, x: Floats, target: Any, seed: int) -> tuple[Score, Callable[[Floats], Floats]]:
    estimator = estimator_for(model, OPTIONS[which], seed, ("linear", "lasso"), ("classifier", "regressor")[which])
    try:
        estimator.fit(x, target)
    except ValueError as error:
        raise InputError(f"{OPTIONS[which]} failed: {error} Choose another model.") from None
    score = Score()
    if type(estimator).__module__.startswith("sklearn."):
        try:
            score = Score(
                model=type(estimator).__name__, settings=json.loads(json.dumps(estimator.get_params(), allow_nan=False))
            )
        except (TypeError, ValueError):
            score = Score()
    if which == 0:
        return score, lambda x: logit(np.clip(estimator.predict_proba(x)[:, 1], _SUREST, 1 - _SUREST))
    return score, lambda x: np.ravel(estimator.predict(x))
