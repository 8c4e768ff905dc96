"""What each covariate's imbalance adds to an ATT that no model corrects.

    bias from a covariate = (the weighted difference between the arms in its columns) · (their slopes)

The slopes are those of a linear regression of the outcome on every covariate, in a sample of the matched controls. So a
covariate that does not bear on the outcome adds nothing, however far apart the arms are in it.
"""

from __future__ import annotations

import math

import numpy as np

from flame_db.decisions.matched import MatchedUnits
from flame_db.decisions.sensitivity import design_of
from flame_db.scores.additive import standardised

_ROWS_OF_AN_ARM = 10_000
# In standard errors, for the imbalance and for the slope alike.
_CLEAR = 4.0
# For each row. It lets columns that sum to each other be inverted.
_PENALTY = 1e-6
_FEWEST_SPARE_ROWS = 10


def biases_by_covariate(matched: MatchedUnits) -> dict[str, float]:
    """Only for those that are clearly imbalanced, and clearly bear on the outcome."""
    if matched.att is None:
        return {}
    sampled = matched.sampled_without_model.first(_ROWS_OF_AN_ARM)
    if (design := design_of(sampled, matched.layout.covariates)) is None:
        return {}
    is_control, weight_by_arm = sampled.arm == 0, np.bincount(sampled.arm, sampled.att, 2)
    spare_rows = int(is_control.sum()) - design.width - 1
    if not weight_by_arm.all() or spare_rows < _FEWEST_SPARE_ROWS:
        return {}

    columns = standardised(design.dense())
    x, y = columns[:, is_control], sampled.sample.y[is_control]
    x, y = x - x.mean(axis=1, keepdims=True), y - y.mean()
    inverse = np.linalg.inv(x @ x.T + _PENALTY * len(y) * np.eye(len(x)))
    slopes = inverse @ (x @ y)
    noise = float(np.sum((y - slopes @ x) ** 2)) / spare_rows

    contrast = np.where(is_control, -1, 1) * sampled.att / weight_by_arm[sampled.arm]
    differences = columns @ contrast
    unit = matched.layout.outcome_unit * matched.manifest.effect_factor
    # Matching takes some of the chance out of an imbalance. The rest is part of the ATT's own standard error.
    most_by_chance = (matched.att.std_error or math.inf) / unit * math.sqrt(sampled.stands_for.max())
    biases = {}
    for name, at in design.columns.items():
        bias = float(differences[at] @ slopes[at])
        error_of_slopes = math.sqrt(
            noise * max(float(differences[at] @ inverse[np.ix_(at, at)] @ differences[at]), 0.0)
        )
        error_of_chance = float((slopes[at] @ columns[at]).std()) * math.sqrt(contrast @ contrast)
        if abs(bias) > _CLEAR * max(error_of_slopes, min(error_of_chance, most_by_chance)):
            biases[name] = bias * unit
    return biases
