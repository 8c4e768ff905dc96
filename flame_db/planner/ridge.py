"""The predictive error (PE) of any set of covariates, by ridge regression from Gram matrices alone.

As in Wang et al. (2021), PE is the mean squared error of the outcome's regression on the kept covariates among the
controls, plus the same among the treated. With G the inverse of XᵀX + αI, dropping the columns D changes the
coefficients by −G[:, D] G[D, D]⁻¹ β[D], so no drop needs a new fit. Choosing α by cross-validation is our own default.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from flame_db.common.arrays import Floats, Ints
from flame_db.common.parallel import each_in_parallel
from flame_db.planner.features import FOLDS, ArmDesign
from flame_db.planner.interface import Dropped

PAPER_ALPHA = 0.1
_ALPHAS = PAPER_ALPHA * 10 ** (np.arange(13) / 2)
# With fewer, a drop takes less time than starting a thread.
_COLUMNS_FOR_THREADS = 150


def _best_alpha(trains: Floats, tests: Floats) -> float:
    errors = np.zeros(len(_ALPHAS))
    for train, test in zip(trains, tests, strict=True):
        values, vectors = np.linalg.eigh(train[:-1, :-1])
        fits = vectors @ ((vectors.T @ train[:-1, -1])[:, None] / (values[:, None] + _ALPHAS))
        errors += np.sum(fits * (test[:-1, :-1] @ fits), axis=0) - 2 * test[:-1, -1] @ fits
    # Of penalties that do equally well, the least.
    return float(_ALPHAS[np.argmax(errors <= errors.min() + 1e-12 * tests[:, -1, -1].sum())])


def _centred(gram: Floats, by: Floats) -> Floats:
    """The products of the columns and `y`, less the means in `by`. This leaves the intercept unpenalised."""
    means = by[-2] / by[-2, -2]
    moved = gram - np.outer(means, gram[-2]) - np.outer(gram[-2] - gram[-2, -2] * means, means)
    return np.asarray(np.delete(np.delete(moved, -2, axis=0), -2, axis=1))


def _by_fold(design: ArmDesign, folds: int) -> tuple[Floats, Floats]:
    """The centred products of the rows that each fold is fitted on, and of those that it is tested on."""
    grams = [design.products(design.y, slice(fold, None, folds)) for fold in range(folds)]
    whole, (trains, tests) = reduce(np.add, grams), np.empty((2, folds, design.width + 1, design.width + 1))
    for fold, gram in enumerate(grams):
        rest = whole - gram if folds > 1 else gram
        trains[fold], tests[fold] = _centred(rest, rest), _centred(gram, rest)
    return trains, tests


class _ArmRidge:
    """One fit for each fold, stacked.

    With H the inverse of the penalised Gram matrix, removing the columns S turns the coefficients b
    into b − H[:, S] z, where H[S, S] z = b[S]. So any drop costs one solve of the size of S.
    """

    def __init__(self, design: ArmDesign, cross_validate: bool) -> None:
        self._design, self._rows = design, len(design.y)
        folds = min(FOLDS, self._rows) if cross_validate else 1
        trains, tests = _by_fold(design, folds)
        alpha = _best_alpha(trains, tests) if folds > 1 and design.width else PAPER_ALPHA
        self._by_width: dict[int, dict[str, Ints]] = {}
        for name, columns in design.columns.items():
            self._by_width.setdefault(len(columns), {})[name] = columns
        self._place, self._kept = np.arange(design.width), np.ones(design.width, bool)
        self._inverse: Floats = np.asarray(np.linalg.inv(trains[:, :-1, :-1] + alpha * np.eye(design.width)), float)
        self._train_xy, self._test_xy = trains[:, :-1, -1:].copy(), tests[:, :-1, -1:].copy()
        del trains  # On a wide table each of these stacks takes tens of megabytes.
        self._test_xx = tests[:, :-1, :-1]
        self._curvature = self._inverse @ self._test_xx @ self._inverse
        self.without_covariates = float(tests[:, -1, -1].sum()) / self._rows
        self._fit()

    @property
    def width(self) -> int:
        return len(self._kept)

    def _fit(self) -> None:
        self._coefficients = self._inverse @ self._train_xy
        misfit = self._test_xx @ self._coefficients - self._test_xy
        self._slope = self._inverse @ misfit
        explained = np.sum(self._coefficients * (self._test_xy - misfit))
        self._error = self.without_covariates - float(explained) / self._rows
        self._singles: dict[str, float] = {}

    def _columns(self, names: Dropped) -> Ints:
        return self._place[self._design.columns_of(names)]

    def error(self, names: Dropped) -> float:
        if len(names) != 1:
            return float(self._errors(self._columns(names)[None])[0])
        if not self._singles:
            # Whoever asks about one covariate goes on to ask about the others.
            for alike in self._by_width.values():
                errors = self._errors(self._place[np.array(list(alike.values()), int)])
                self._singles.update(zip(alike, errors.tolist(), strict=True))
        return self._singles[next(iter(names))]

    def _errors(self, gone: Ints) -> Floats:
        """For each row of columns to remove."""
        block = (slice(None), gone[:, :, None], gone[:, None, :])
        shift = np.linalg.solve(self._inverse[block], self._coefficients[:, gone])
        change = np.sum(shift * (self._curvature[block] @ shift - 2 * self._slope[:, gone]), axis=(0, 2, 3))
        return np.asarray(self._error + change / self._rows)

    def remove(self, names: Dropped) -> None:
        """In place: the removed columns' rows of H become 0, and are cut out once they are many."""
        gone = self._columns(names)
        inverse, curvature = self._inverse, self._curvature
        step = np.linalg.solve(inverse[:, gone[:, None], gone], inverse[:, gone])
        half = curvature[:, gone] - curvature[:, gone[:, None], gone] @ step / 2
        inverse -= step.swapaxes(-1, -2) @ inverse[:, gone]
        curvature -= np.concatenate([step, half], axis=1).swapaxes(-1, -2) @ np.concatenate([half, step], axis=1)
        self._kept[gone] = False
        for name in names:
            width = len(self._design.columns[name])
            del self._by_width[width][name]
            if not self._by_width[width]:
                del self._by_width[width]
        inverse[:, gone], inverse[:, :, gone] = 0, 0
        if 0 < self._kept.sum() < 0.8 * len(self._kept):
            kept = np.flatnonzero(self._kept)
            self._inverse, self._curvature, self._test_xx = (
                matrix.take(kept, axis=1).take(kept, axis=2) for matrix in (inverse, curvature, self._test_xx)
            )
            self._train_xy, self._test_xy = self._train_xy[:, kept], self._test_xy[:, kept]
            self._place, self._kept = (np.cumsum(self._kept) - 1).clip(0)[self._place], self._kept[kept]
        self._fit()


class RidgeError:
    """In-sample with the paper's penalty, or cross-validated with a penalty tuned once, at round 0."""

    def __init__(self, designs: Sequence[ArmDesign], cross_validate: bool) -> None:
        self._arms = each_in_parallel(lambda design: _ArmRidge(design, cross_validate), designs)
        self._settled: Dropped = frozenset()
        self.without_covariates = sum(arm.without_covariates for arm in self._arms)

    def __call__(self, dropped: Dropped) -> float:
        names = dropped - self._settled
        return sum(arm.error(names) for arm in self._arms)

    def settle(self, dropped: Dropped) -> None:
        names = dropped - self._settled
        if self._arms[0].width >= _COLUMNS_FOR_THREADS:
            each_in_parallel(lambda arm: arm.remove(names), self._arms)
        else:
            for arm in self._arms:
                arm.remove(names)
        self._settled = dropped
