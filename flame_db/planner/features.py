"""The holdout as a design matrix. Categories are indicators, never quantities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flame_db.common.arrays import Floats, Ints
from flame_db.planner.columns import Columns

FOLDS = 5
# Gram matrices grow with the square of the columns. Past this, the widest covariates get one column each.
MOST_COLUMNS = 1200


@dataclass(frozen=True)
class Arm:
    """One arm's training rows, in random order: the outcome, and each covariate's level codes."""

    y: Floats
    codes: Mapping[str, Ints]


class Design:
    def __init__(self, arm: Arm, names: Sequence[str], summarised: frozenset[str]) -> None:
        self.y = arm.y - arm.y[0] - np.mean(arm.y - arm.y[0])
        self.columns: dict[str, Ints] = {}
        self.x = Columns(len(arm.y), 0)
        for name in names:
            codes, first = arm.codes[name], self.x.width
            if name in summarised:
                self.x.numbers.append((first, _level_means(codes, self.y)))
                self.x.width += 1
            else:
                present = np.flatnonzero(np.bincount(codes))
                with_columns = present[1:] if len(present) <= 2 else present
                column_of = np.full(present[-1] + 1, -1)
                column_of[with_columns] = first + np.arange(len(with_columns))
                self.x.indicators.append((codes, column_of))
                self.x.width += len(with_columns)
            self.columns[name] = np.arange(first, self.x.width)
        self.width = self.x.width

    def columns_of(self, names: Sequence[str] | frozenset[str]) -> Ints:
        return np.concatenate([np.arange(0), *(self.columns[name] for name in sorted(names))])


def designs(arms: Sequence[Arm], most_columns: int | None = None) -> tuple[list[Design], frozenset[str]]:
    """A design for each arm, and the covariates that had too many levels for an indicator each."""
    names = list(arms[0].codes)
    levels = {name: max(int(np.count_nonzero(np.bincount(arm.codes[name]))) for arm in arms) for name in names}
    widths = {name: count if count > 2 else 1 for name, count in levels.items()}
    summarised = set()
    for name in sorted(names, key=lambda name: -widths[name]):
        if sum(widths.values()) > min(most_columns or MOST_COLUMNS, MOST_COLUMNS) and widths[name] > 1:
            widths[name] = 1
            summarised.add(name)
    return [Design(arm, names, frozenset(summarised)) for arm in arms], frozenset(summarised)


def _level_means(codes: Ints, y: Floats) -> Floats:
    """Each row's level's mean outcome among the other folds, shrunk toward 0 and in standard deviations."""
    fold = np.arange(len(y)) % FOLDS
    size = int(codes.max()) + 1
    sums = np.bincount(codes + fold * size, y, FOLDS * size).reshape(FOLDS, size)
    counts = np.bincount(codes + fold * size, minlength=FOLDS * size).reshape(FOLDS, size)
    means = (sums.sum(axis=0) - sums) / (counts.sum(axis=0) - counts + 1)
    return np.asarray(means[fold, codes] / (y.std() or 1.0))
