"""The training rows as PE sees them. Categories are indicators, never quantities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flame_db.common.arrays import Floats, Ints
from flame_db.matching.keys import Field
from flame_db.matching.sample import Sample
from flame_db.scores.additive import AdditiveDesign, level_means

FOLDS = 5
# Gram matrices grow with the square of the columns. Past this, the widest covariates get one column each.
MOST_COLUMNS = 1200


@dataclass(frozen=True)
class Arm:
    """One arm's training rows, in random order: the outcome, and each covariate's level codes."""

    y: Floats
    codes: Mapping[str, Ints]

    @classmethod
    def of(cls, sample: Sample, covariates: Sequence[Field]) -> Arm:
        return cls(sample.y, {field.name: sample.codes(field) for field in covariates})


class ArmDesign(AdditiveDesign):
    def __init__(self, arm: Arm, summarised: frozenset[str]) -> None:
        """Those that are `summarised` enter as their levels' mean outcomes, in standard deviations."""
        self.y = arm.y - arm.y[0] - np.mean(arm.y - arm.y[0])
        fold, scaled = np.arange(len(self.y)) % FOLDS, self.y / (self.y.std() or 1.0)
        inputs = {
            name: [level_means(codes, scaled, fold) if name in summarised else codes]
            for name, codes in arm.codes.items()
        }
        super().__init__(inputs, every_level=True)


def designs(arms: Sequence[Arm], most_columns: int | None = None) -> tuple[list[ArmDesign], frozenset[str]]:
    """A design for each arm, and the covariates that had too many levels for an indicator each."""
    names = list(arms[0].codes)
    levels = {name: max(int(np.count_nonzero(np.bincount(arm.codes[name]))) for arm in arms) for name in names}
    widths = {name: count if count > 2 else 1 for name, count in levels.items()}
    summarised = set()
    for name in sorted(names, key=lambda name: -widths[name]):
        if sum(widths.values()) > min(most_columns or MOST_COLUMNS, MOST_COLUMNS) and widths[name] > 1:
            widths[name] = 1
            summarised.add(name)
    return [ArmDesign(arm, frozenset(summarised)) for arm in arms], frozenset(summarised)
