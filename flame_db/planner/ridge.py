"""Ridge PE for any set of covariates, from Gram matrices alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flame_db.planner.features import FOLDS, Design, Floats, Ints
from flame_db.planner.interface import Dropped

PAPER_ALPHA = 0.1
_ALPHAS = PAPER_ALPHA * 10 ** (np.arange(13) / 2)


def _centred(gram: Floats, by: Floats) -> Floats:
    """The products of columns and outcome, less the means in `by`. This leaves the intercept unpenalised."""
    means = by[-2] / by[-2, -2]
    moved = gram - np.outer(means, gram[-2]) - np.outer(gram[-2], means) + gram[-2, -2] * np.outer(means, means)
    return np.asarray(np.delete(np.delete(moved, -2, axis=0), -2, axis=1))


def _best_alpha(trains: Floats, tests: Floats) -> float:
    errors = np.zeros(len(_ALPHAS))
    for train, test in zip(trains, tests, strict=True):
        values, vectors = np.linalg.eigh(train[:-1, :-1])
        fits = vectors @ ((vectors.T @ train[:-1, -1])[:, None] / (values[:, None] + _ALPHAS))
        errors += np.sum(fits * (test[:-1, :-1] @ fits), axis=0) - 2 * test[:-1, -1] @ fits
    # Of penalties that do equally well, the least.
    return float(_ALPHAS[np.argmax(errors <= errors.min() + 1e-12 * tests[:, -1, -1].sum())])


class _ArmRidge:
    """One fit for each fold, stacked.

    With H the inverse of the penalised Gram matrix, removing the columns S turns the coefficients b
    into b − H[:, S] z, where H[S, S] z = b[S]. So any drop costs one solve of the size of S.
    """

    def __init__(self, design: Design, cross_validate: bool) -> None:
        self._design, self._rows = design, len(design.y)
        folds = min(FOLDS, self._rows) if cross_validate else 1
        grams = [design.gram(np.arange(fold, self._rows, folds)) for fold in range(folds)]
        whole = np.sum(grams, axis=0)
        rests = [whole - gram for gram in grams] if folds > 1 else grams
        trains = np.array([_centred(rest, rest) for rest in rests])
        tests = np.array([_centred(gram, rest) for gram, rest in zip(grams, rests, strict=True)])
        alpha = _best_alpha(trains, tests) if folds > 1 and design.width else PAPER_ALPHA
        self._place = np.arange(design.width)
        self._inverse = np.linalg.inv(trains[:, :-1, :-1] + alpha * np.eye(design.width))
        self._train_xy, self._test_xy = trains[:, :-1, -1:].copy(), tests[:, :-1, -1:].copy()
        self._test_xx = tests[:, :-1, :-1]
        self._curvature = self._inverse @ self._test_xx @ self._inverse
        self.without_covariates = float(tests[:, -1, -1].sum()) / self._rows
        self._fit()

    def _fit(self) -> None:
        self._coefficients = self._inverse @ self._train_xy
        misfit = self._test_xx @ self._coefficients - self._test_xy
        self._slope = self._inverse @ misfit
        explained = np.sum(self._coefficients * (self._test_xy - misfit))
        self._error = self.without_covariates - float(explained) / self._rows

    def _columns(self, names: Dropped) -> Ints:
        return self._place[self._design.columns_of(names)]

    def error(self, names: Dropped) -> float:
        gone = self._columns(names)
        block = (slice(None), gone[:, None], gone)
        shift = np.linalg.solve(self._inverse[block], self._coefficients[:, gone])
        change = np.sum(shift * (self._curvature[block] @ shift - 2 * self._slope[:, gone]))
        return self._error + float(change) / self._rows

    def remove(self, names: Dropped) -> None:
        gone = self._columns(names)
        kept = np.delete(np.arange(self._inverse.shape[1]), gone)
        inverse, curvature = self._inverse, self._curvature
        gone_gone, gone_kept, kept_kept = (
            (slice(None), rows[:, None], columns) for rows, columns in ((gone, gone), (gone, kept), (kept, kept))
        )
        step = np.linalg.solve(inverse[gone_gone], inverse[gone_kept])
        half = step.mT @ (curvature[gone_kept] - curvature[gone_gone] @ step / 2)
        self._inverse = inverse[kept_kept] - step.mT @ inverse[gone_kept]
        self._curvature = curvature[kept_kept] - half - half.mT
        self._test_xx = self._test_xx[kept_kept]
        self._train_xy, self._test_xy = self._train_xy[:, kept], self._test_xy[:, kept]
        self._place = self._place - np.searchsorted(np.sort(gone), self._place)
        self._fit()


class RidgeError:
    """In-sample with the paper's penalty, or cross-validated with a penalty tuned once, at round 0."""

    def __init__(self, designs: Sequence[Design], cross_validate: bool) -> None:
        self._arms = [_ArmRidge(design, cross_validate) for design in designs]
        self._settled: Dropped = frozenset()
        self.without_covariates = sum(arm.without_covariates for arm in self._arms)

    def __call__(self, dropped: Dropped) -> float:
        return sum(arm.error(dropped - self._settled) for arm in self._arms)

    def settle(self, dropped: Dropped) -> None:
        for arm in self._arms:
            arm.remove(dropped - self._settled)
        self._settled = dropped
