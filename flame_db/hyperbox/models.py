"""The outcome models that shape the boxes, and the tuning of the algorithm. Both see the holdout alone."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from flame_db.errors import InputError
from flame_db.estimation.boosting import fit_trees
from flame_db.hyperbox.blocks import ONE_BLOCK, Block
from flame_db.hyperbox.fast import FastGrower
from flame_db.hyperbox.mip import MipSolver, is_inside
from flame_db.planner.columns import Floats, Ints
from flame_db.planner.regressors import estimator_for
from flame_db.spec import MatchSpec

Solver = FastGrower | MipSolver
_DEPTHS = (1, 2, 4)
_FOLDS = 3
_TRIED = {"growth": (0.3, 0.6, 1.1, 1.6, 2.2), "beta": (0.25, 0.5, 1.0, 2.0, 4.0)}
_VALIDATION_UNITS = {"growth": 500, "beta": 40}


def _shallowest_good_trees(x: Floats, y: Floats, seed: int) -> Any:
    """Deeper trees than the data needs invent bumps along idle covariates, and boxes stop at them."""

    def fitted(rows: Any, depth: int) -> Any:
        settings = {"max_iter": 150, "learning_rate": 0.15, "min_samples_leaf": 5, "n_iter_no_change": 10}
        return fit_trees(x[rows], y[rows], np.ones(len(y))[rows], (), seed, max_depth=depth, **settings)

    fold, errors = np.arange(len(y)) % _FOLDS, np.zeros((len(_DEPTHS), len(y)))
    for depth, own in zip(_DEPTHS, errors, strict=True):
        for test in (fold == number for number in np.unique(fold)):
            own[test] = (y[test] - fitted(~test, depth).predict(x[test])) ** 2
    excess = errors - errors[np.argmin(errors.mean(axis=1))]
    return fitted(slice(None), _DEPTHS[int(np.argmax(excess.mean(axis=1) <= 2 * excess.std(axis=1) / np.sqrt(len(y))))])


class ArmModels:
    def __init__(self, x: Floats, y: Floats, arm: Ints, spec: MatchSpec) -> None:
        self.x, self._centre, self._scale = x, y.mean(), y.std() or 1.0
        self._models = [self._fit(x[arm == which], y[arm == which], spec) for which in (0, 1)]

    def _fit(self, x: Floats, y: Floats, spec: MatchSpec) -> Any:
        y = (y - self._centre) / self._scale
        if spec.box_model is None or spec.box_model == "boosting":
            return _shallowest_good_trees(x, y, spec.seed)
        try:
            return estimator_for(spec.box_model, "--box-model", spec.seed, ["boosting"]).fit(x, y)
        except ValueError as error:
            raise InputError(f"--box-model failed on the holdout: {error} Choose another model.") from None

    def predict(self, x: Floats) -> Floats:
        """Without treatment and with it, in standard deviations of the outcome."""
        return np.array([np.ravel(model.predict(x)) for model in self._models])

    def solver(self, spec: MatchSpec) -> Solver:
        gamma = np.array([spec.gamma0, spec.gamma1])
        if spec.method == "ahb":
            return FastGrower(self.predict, gamma / gamma.mean(), spec.growth)
        spread, widths = self.predict(self.x).std(axis=1), self.x.std(axis=0)
        return MipSolver(
            # A model that predicts a constant has no gaps to weigh.
            gamma=gamma / np.where(spread > 1e-9, spread, np.inf),
            beta=spec.beta,
            candidates=spec.candidates,
            outcome_gap=spec.max_outcome_gap or np.inf,
            covariate_gap=(spec.max_covariate_gap or np.inf) * np.where(widths > 0, widths, 1.0),
            seconds=spec.time_limit,
        )


def tune(x: Floats, y: Floats, arm: Ints, spec: MatchSpec) -> tuple[str, dict[float, float]]:
    """The paper's section 6.3: the loss of predicting each validation unit's outcome from its own arm in its box."""
    setting = "growth" if spec.method == "ahb" else "beta"
    validates = np.zeros(len(y), bool)
    for which in (0, 1):
        validates[np.flatnonzero(arm == which)[1::3]] = True
    models = ArmModels(x[~validates], y[~validates], arm[~validates], spec)
    x, y, arm, validates = x[:ONE_BLOCK], y[:ONE_BLOCK], arm[:ONE_BLOCK], validates[:ONE_BLOCK]
    block, owners = (
        Block(x, np.array([1 - arm, arm]), models.predict(x)),
        np.flatnonzero(validates)[: _VALIDATION_UNITS[setting]],
    )
    peers = (arm[owners, None] == arm) & (owners[:, None] != np.arange(len(y)))
    losses = {}
    for value in _TRIED[setting]:
        solver: Any = replace(models.solver(spec), **{setting: value})  # type: ignore[arg-type]
        levels = block.levels(solver.most_levels)
        first, last, _ = solver.boxes(block, levels, owners, peers.astype(int), spec.min_matches)
        inside = np.array([is_inside(levels.codes, low, high) for low, high in zip(first, last, strict=True)])
        used = np.where((inside & peers).any(axis=1, keepdims=True), inside & peers, peers)
        losses[value] = float(np.mean((y[owners] - used @ y / np.maximum(used.sum(axis=1), 1)) ** 2))
    return setting, losses
