"""The check of sampling weights that follow the outcome, for a run that cannot keep them.

Within a group the controls' weights are rescaled to the treated's. That is right if the weights depend on the
covariates alone. Otherwise small groups undo the weighting, and the controls' mean moves toward the sample's own. With
the weight w and the outcome y each less its regression on the covariates,

    the most that the mean can move = covariance of w and y ÷ mean weight

The limits are our own heuristics.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.notes import Notes
from flame_db.common.text import number
from flame_db.estimation.suspects import some_rows
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample
from flame_db.record.matching import ATTRITION_WEIGHT
from flame_db.scores.additive import AdditiveDesign, linear_inputs

# Of the weight and the outcome, given the covariates. Surveys that oversample by age or income stay well below it.
_MOST_CORRELATION = 0.1
# In standard errors of that correlation.
_CLEAR = 5.0
# In standard errors of a difference in means.
_MOST_MOVED = 1.0
# Exact groups of this size keep the weighting.
_LARGE_GROUP = 200
_MOST_COLUMNS = 300
_MOST_LEVELS = 60
_ROWS_PER_COLUMN = 5
_ROUNDING = 1e-9


def check_weights_in_groups(
    name: str, layout: Layout, samples: ByArm[Sample], units: int, exact_groups: int, notes: Notes
) -> None:
    """For a match's own outcome. `exact_groups` is 0 unless every group agrees on every value."""
    if not (exact_groups and units >= _LARGE_GROUP * exact_groups):
        check_sampling_weights(name, layout, samples, units, notes)


def check_sampling_weights(name: str, layout: Layout, samples: ByArm[Sample], units: int, notes: Notes) -> None:
    """`samples` have the outcome `name`, and stand for so many matched units."""
    if layout.weight is None or layout.weight.name == ATTRITION_WEIGHT or not all(map(len, samples)):
        return
    sample, arm = some_rows(samples)
    inputs: list[Any] = [np.ones(len(arm)), arm]
    inputs += [values for field in layout.covariates for values in linear_inputs(field, sample, _MOST_LEVELS)]
    # A survey's strata are often bands of a number.
    inputs += [sample.codes(field) for field in layout.binned]
    most = max(min(_MOST_COLUMNS, len(arm) // _ROWS_PER_COLUMN), 2)
    x = AdditiveDesign({"": inputs[:most]}).dense()[:, :most]
    x /= np.maximum(np.abs(x).max(axis=0), _ROUNDING)
    both = np.column_stack([sample.weight / sample.weight.mean(), sample.y])
    weight, y = (both - x @ np.linalg.lstsq(x.T @ x, x.T @ both)[0]).T
    if weight.std() <= _ROUNDING or y.std() <= _ROUNDING * sample.y.std():
        return
    products = weight * y
    moved = float(products.mean())
    correlation = abs(moved) / float(weight.std() * y.std())
    if correlation <= _MOST_CORRELATION or abs(moved) <= _CLEAR * products.std() / math.sqrt(len(arm)):
        return
    std_error = y.std() / (arm.std() * math.sqrt(max(units, 1)))
    tell = notes.fail if abs(moved) > _MOST_MOVED * std_error else notes.caution
    tell(
        "bias",
        f"The weights in {layout.weight.name!r} follow {name!r} beyond what the covariates explain, as in a "
        f"case-control sample. Small groups undo such weights, which can move the effect by up to "
        f"{number(abs(moved), 2)}. Add what the sample was drawn by to --covariates. If that is the outcome itself, "
        "match again with the default method and model, which keep such weights.",
        correlation,
        _MOST_CORRELATION,
    )
