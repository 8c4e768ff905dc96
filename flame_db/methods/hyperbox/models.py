"""The outcome models that shape the boxes, and the tuning of the algorithm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.dummy import DummyRegressor

from flame_db.common.arrays import Batch, Floats, Ints
from flame_db.errors import InputError
from flame_db.methods.hyperbox.blocks import ONE_BLOCK, Block
from flame_db.methods.hyperbox.fast import FastGrower
from flame_db.methods.hyperbox.mip import MipSolver, is_inside
from flame_db.methods.hyperbox.options import BoxOptions, ExactBoxOptions, FastBoxOptions
from flame_db.planner.regressors import estimator_for
from flame_db.scores.trees import boosted_trees

Solver = FastGrower | MipSolver
_DEPTHS = (1, 2, 4)
FOLDS = 3
_MOST_TREES = 150
_MOST_LEAVES = 8
# A box's sides stop at any step in the predictions, so these trees take short ones, and stop once they fit only noise.
_FOR_SMOOTH_SIDES = {
    "learning_rate": 0.15,
    "min_samples_leaf": 5,
    "l2_regularization": 0.0,
    "early_stopping": True,
    "validation_fraction": 0.15,
}
# With fewer rows, none could be spared to decide when to stop, and the mean is used.
_LEAST_ROWS = 20
_TRIED = {"growth": (0.3, 0.6, 1.1, 1.6, 2.2), "beta": (0.25, 0.5, 1.0, 2.0, 4.0)}
_VALIDATION_UNITS = {"growth": 500, "beta": 40}


def _trees(x: Floats, y: Floats, depth: int, seed: int) -> Any:
    if len(y) < _LEAST_ROWS:
        return DummyRegressor(strategy="constant", constant=y.mean() if len(y) else 0.0).fit([[0]], [0])
    return boosted_trees(_MOST_TREES, _MOST_LEAVES, seed).set_params(max_depth=depth, **_FOR_SMOOTH_SIDES).fit(x, y)


def _shallowest_good(errors: Floats) -> int:
    """Which row of squared errors to take, given one for each depth.

    Deeper trees than the data needs invent bumps along idle covariates, and boxes stop at them.
    """
    excess = errors - errors[np.argmin(errors.mean(axis=1))]
    return int(np.argmax(excess.mean(axis=1) <= 2 * excess.std(axis=1) / np.sqrt(errors.shape[1])))


def _cross_validated(x: Floats, targets: Sequence[Floats], tests: Sequence[Ints], seed: int) -> tuple[int, list[Any]]:
    """The depth to use, and for each of `tests` the trees of that depth that were trained without it."""
    parts = list(zip(targets, tests, strict=True))
    models = [[_trees(x[~test], y[~test], depth, seed) for y, test in parts] for depth in _DEPTHS]
    errors = np.zeros((len(_DEPTHS), len(x)))
    for squared_errors, of_depth in zip(errors, models, strict=True):
        for model, (y, test) in zip(of_depth, parts, strict=True):
            if test.any():
                squared_errors[test] = (y[test] - model.predict(x[test])) ** 2
    chosen = _shallowest_good(errors)
    return _DEPTHS[chosen], models[chosen]


def _fit_arm_by_fold(x: Floats, targets: Sequence[Floats], tests: Sequence[Ints], model: Any, seed: int) -> list[Any]:
    """The fits that choose the depth are the folds' models, so cross-fitting costs no more of them."""
    if _is_boosted(model):
        return _cross_validated(x, targets, tests, seed)[1]
    return [_fit_chosen(x[~test], y[~test], model, seed) for y, test in zip(targets, tests, strict=True)]


def _fit_whole_arm(x: Floats, y: Floats, model: Any, seed: int) -> Any:
    if not _is_boosted(model):
        return _fit_chosen(x, y, model, seed)
    fold = np.arange(len(y)) % FOLDS
    tests = [fold == number for number in np.unique(fold)]
    return _trees(x, y, _cross_validated(x, [y] * len(tests), tests, seed)[0], seed)


def _is_boosted(model: Any) -> bool:
    return model is None or model == "boosting"


def _fit_chosen(x: Floats, y: Floats, model: Any, seed: int) -> Any:
    try:
        return estimator_for(model, "--box-model", seed, ["boosting"]).fit(x, y)
    except ValueError as error:
        raise InputError(f"--box-model failed on the training rows: {error} Choose another model.") from None


def _standardised(y: Floats, rows: Ints | slice) -> Floats:
    return np.asarray((y - y[rows].mean()) / (y[rows].std() or 1.0))


@dataclass(frozen=True)
class ArmModels:
    # The points over which the spreads of the predictions and covariates are measured.
    x: Floats
    models: Sequence[Any]

    @classmethod
    def fitted(cls, x: Floats, y: Floats, arm: Ints, model: Any, seed: int) -> ArmModels:
        y = _standardised(y, slice(None))
        return cls(x, [_fit_whole_arm(x[arm == which], y[arm == which], model, seed) for which in (0, 1)])

    @classmethod
    def cross_fitted(cls, x: Floats, y: Floats, arm: Ints, fold: Ints, model: Any, seed: int) -> list[ArmModels]:
        """For each fold, models of the other folds' outcomes, which alone set their centre and scale too."""
        tests = [fold == number for number in range(FOLDS)]
        targets = [_standardised(y, ~test) for test in tests]
        arms = [
            _fit_arm_by_fold(
                x[in_arm], [target[in_arm] for target in targets], [test[in_arm] for test in tests], model, seed
            )
            for in_arm in (arm == 0, arm == 1)
        ]
        return [cls(x, pair) for pair in zip(*arms, strict=True)]

    def predict(self, x: Floats) -> Floats:
        """Without treatment and with it, in standard deviations of the outcome."""
        return np.array([np.ravel(model.predict(x)) for model in self.models])

    def solver(self, options: BoxOptions) -> Solver:
        gamma = np.array([options.gamma0, options.gamma1])
        if isinstance(options, FastBoxOptions):
            return FastGrower(self.predict, gamma / gamma.mean(), options.growth)
        assert isinstance(options, ExactBoxOptions)
        spread, widths = self.predict(self.x).std(axis=1), self.x.std(axis=0)
        return MipSolver(
            # A model that predicts a constant has no gaps to weigh.
            gamma=gamma / np.where(spread > 1e-9, spread, np.inf),
            beta=options.beta,
            candidates=options.candidates,
            outcome_gap=options.max_outcome_gap or np.inf,
            covariate_gap=(options.max_covariate_gap or np.inf) * np.where(widths > 0, widths, 1.0),
            seconds=options.time_limit,
        )


def tune(training: Batch, fitted: Sequence[ArmModels], options: BoxOptions, seed: int) -> dict[float, float]:
    """The paper's section 6.3: the loss of predicting each validation unit's outcome from its own arm in its box."""
    setting = options.sized_by
    x, y, arm, fold = (training[name] for name in ("x", "outcome", "arm", "own_fold"))
    if len(fitted) > 1:
        largest = int(np.bincount(fold[:ONE_BLOCK]).argmax())
        validates, models = fold == largest, fitted[largest]
    else:
        validates = np.zeros(len(y), bool)
        for which in (0, 1):
            validates[np.flatnonzero(arm == which)[1::3]] = True
        models = ArmModels.fitted(x[~validates], y[~validates], arm[~validates], options.box_model, seed)
    x, y, arm, validates = x[:ONE_BLOCK], y[:ONE_BLOCK], arm[:ONE_BLOCK], validates[:ONE_BLOCK]
    block, owners = (
        Block(x, np.array([1 - arm, arm]), models.predict(x)),
        np.flatnonzero(validates)[: _VALIDATION_UNITS[setting]],
    )
    peers = (arm[owners, None] == arm) & (owners[:, None] != np.arange(len(y)))
    losses = {}
    for value in _TRIED[setting]:
        solver: Any = replace(models.solver(options), **{setting: value})  # type: ignore[arg-type]
        levels = block.levels(solver.most_levels)
        first, last, _ = solver.boxes(block, levels, owners, peers.astype(int), options.min_matches)
        inside = np.array([is_inside(levels.codes, low, high) for low, high in zip(first, last, strict=True)])
        used = np.where((inside & peers).any(axis=1, keepdims=True), inside & peers, peers)
        losses[value] = float(np.mean((y[owners] - used @ y / np.maximum(used.sum(axis=1), 1)) ** 2))
    return losses
