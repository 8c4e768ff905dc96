"""Bounds on the bias from a hidden confounder, benchmarked on the observed covariates (Cinelli and Hazlett, 2020).

Suppose that a hidden confounder explains a share R²y of the outcome's variance that the treatment and the covariates
leave, and a share R²t of the treatment's variance that the covariates leave. In a linear regression its bias is at most

    √(R²y × R²t ÷ (1 − R²t)) × (sd of the outcome's residual ÷ sd of the treatment's residual)

Their formulas give the two shares for a confounder that is k times as strong as an observed covariate. The robustness
value is the one share, of both, at which the bias equals the estimate. The tests hold these against PySensemakr.

Three choices are our own. The regression is on a sample of the matched units, with a linear spline for each number, and
its bias is laid about the run's own ATT. A covariate's shares are reduced by what its columns would explain by chance.
And covariates that all but repeat each other are also taken together, since each alone adds little to the rest.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components

from flame_db.common.arrays import Floats, Ints
from flame_db.decisions.matched import MatchedSample, MatchedUnits
from flame_db.matching.keys import Field
from flame_db.record.decisions import Benchmark, Sensitivity
from flame_db.record.effects import EffectFigures

MOST_BENCHMARKS = 10
_ROWS_OF_AN_ARM, _ROWS_PER_COLUMN, _MOST_COLUMNS = 10_000, 10, 400
_KNOTS, _MOST_LEVELS = (0.25, 0.5, 0.75), 30
# Covariates that correlate this much are also taken together.
_ALIKE = 0.8
# For each row. It lets columns that sum to each other be inverted.
_PENALTY = 1e-7
# A share of 1 would allow any bias, and a strength is not sought beyond this many times a covariate's.
_MOST_SHARE, _MOST_TIMES = 0.999, 1e4


class Shares(NamedTuple):
    """Partial R² values."""

    outcome: float
    treatment: float

    def of_a_confounder(self, times: float) -> Shares:
        """From an observed covariate's, those of a hidden one that is so many times as strong."""
        treatment = min(times * self.treatment / (1 - self.treatment), _MOST_SHARE)
        left = max(1 - times * self.treatment, 1 - _MOST_SHARE)
        # Given the treatment, the two are no longer independent.
        linked = min(times * self.treatment**2 / (left * (1 - self.treatment)), _MOST_SHARE)
        outcome = (math.sqrt(times) + math.sqrt(linked)) ** 2 / (1 - linked) * self.outcome / (1 - self.outcome)
        return Shares(min(outcome, 1.0), treatment)

    @property
    def bias_factor(self) -> float:
        return math.sqrt(self.outcome * self.treatment / (1 - self.treatment))


@dataclass(frozen=True)
class _Regression:
    """The inverse covariance of the covariates' columns and the treatment, and that of these and the outcome."""

    of_treatment: Floats
    of_outcome: Floats
    spare_rows: float

    @property
    def scale(self) -> float:
        """The outcome's residual standard deviation over the treatment's."""
        return math.sqrt(self.of_treatment[-1, -1] / self.of_outcome[-1, -1])

    def shares(self, columns: Ints) -> Shares:
        def share(inverse: Floats) -> float:
            links = inverse[columns, -1]
            explained = links @ np.linalg.solve(inverse[np.ix_(columns, columns)], links) / inverse[-1, -1]
            return float(np.clip(explained - len(columns) / self.spare_rows, 0.0, _MOST_SHARE))

        return Shares(share(self.of_outcome), share(self.of_treatment))


def sensitivity_of(matched: MatchedUnits) -> Sensitivity | None:
    """None where there is no ATT, or too few units to tell the covariates apart."""
    if (att := matched.att) is None or att.estimate is None:
        return None
    sampled, fields = matched.sampled_without_model.first(_ROWS_OF_AN_ARM), matched.layout.covariates
    blocks = columns_by_covariate(sampled, fields)
    if not blocks or not sampled.sample.y.std():
        return None
    regression = _fitted(sampled, [column for block in blocks.values() for column in block])
    ends = np.cumsum([len(block) for block in blocks.values()])
    places = {name: np.arange(end - len(block), end) for (name, block), end in zip(blocks.items(), ends, strict=True)}
    places |= {" + ".join(names): np.concatenate([places[name] for name in names]) for names in _alike(blocks)}
    scale = regression.scale * float(sampled.sample.y.std()) / float(sampled.arm.std())
    scale *= matched.layout.outcome_unit * matched.manifest.effect_factor
    rows = [_benchmark(name, regression.shares(columns), att, scale) for name, columns in places.items()]
    # Rounded, so that equal ones come in the same order on every engine.
    rows.sort(key=lambda row: (-round((row.high - row.low) / scale, 9), row.covariate))
    robustness_value_ci = None
    if att.ci_low is not None and att.ci_high is not None:
        robustness_value_ci = _robustness_value(max(att.ci_low, -att.ci_high, 0.0) / scale)
    return Sensitivity(
        robustness_value=_robustness_value(att.estimate / scale),
        robustness_value_ci=robustness_value_ci,
        scale=scale,
        benchmarks=rows[:MOST_BENCHMARKS],
    )


def _robustness_value(effect: float) -> float:
    """The root of share ÷ √(1 − share) = effect, in a form that keeps its digits."""
    return 2 / (1 + math.sqrt(1 + 4 / effect**2)) if abs(effect) > 1e-100 else 0.0


def _benchmark(name: str, observed: Shares, att: EffectFigures, scale: float) -> Benchmark:
    estimate = att.estimate or 0.0

    def left_of_the_estimate(times: float) -> float:
        return float(abs(estimate) / scale - observed.of_a_confounder(times).bias_factor)

    hidden = observed.of_a_confounder(1)
    bias, can_erase = scale * hidden.bias_factor, left_of_the_estimate(_MOST_TIMES) < 0
    return Benchmark(
        covariate=name,
        low=estimate - bias,
        high=estimate + bias,
        ci_low=None if att.ci_low is None else att.ci_low - bias,
        ci_high=None if att.ci_high is None else att.ci_high + bias,
        outcome_r2=hidden.outcome,
        treatment_r2=hidden.treatment,
        times_to_erase=float(brentq(left_of_the_estimate, 0, _MOST_TIMES)) if can_erase else None,
    )


def columns_by_covariate(sampled: MatchedSample, fields: Sequence[Field]) -> dict[str, list[Floats]]:
    """Each covariate's columns, as rich as the rows allow. Empty if even the plainest are too many."""
    room = len(sampled.arm) / _ROWS_PER_COLUMN
    for knots, most_levels, most in ((_KNOTS, _MOST_LEVELS, min(room, _MOST_COLUMNS)), ((), 4, 3 * room)):
        if (
            knots
            and sum(len(knots) + 1 if field.binned else min(field.size, most_levels) - 1 for field in fields) > most
        ):
            continue
        blocks = {field.name: _columns(sampled, field, knots, most_levels) for field in fields}
        if sum(map(len, blocks.values())) <= most:
            return {name: block for name, block in blocks.items() if block}
    return {}


def _columns(sampled: MatchedSample, field: Field, knots: Sequence[float], most_levels: int) -> list[Floats]:
    sample = sampled.sample
    if field.binned:
        values = sample.numbers[field.name]
        is_known = np.isfinite(values)
        if not is_known.any():
            return []
        filled = np.where(is_known, values, np.median(values[is_known]))
        bends = [np.maximum(filled - knot, 0) for knot in np.unique(np.quantile(values[is_known], knots))]
        columns = [filled, *bends, ~is_known]
    elif field.size <= most_levels:
        codes = sample.codes(field)
        columns = [codes == code for code in np.flatnonzero(np.bincount(codes))[1:]]
    else:
        columns = [_level_means(sample.codes(field), target, sample.fold) for target in (sample.y, sampled.arm)]
    return [column for column in columns if column.max() > column.min()]


def _level_means(codes: Ints, target: Floats | Ints, fold: Ints) -> Floats:
    """For very many levels: each row's level's mean in the other half of the rows, shrunk as if by one row more."""
    centred, means, levels = target - target.mean(), np.zeros(len(codes)), int(codes.max()) + 1
    for half in (0, 1):
        held_out = fold % 2 == half
        totals = np.bincount(codes[~held_out], centred[~held_out], levels)
        counts = np.bincount(codes[~held_out], minlength=levels)
        means[held_out] = (totals / (counts + 1))[codes[held_out]]
    return means


def standardised(columns: Sequence[Floats]) -> Floats:
    matrix = np.array(columns, float)
    matrix -= matrix.mean(axis=1, keepdims=True)
    # Squares of very small or large numbers would leave the range of a double.
    matrix /= np.abs(matrix).max(axis=1, keepdims=True)
    return np.asarray(matrix / np.sqrt(np.einsum("ij,ij->i", matrix, matrix) / matrix.shape[1])[:, None])


def _fitted(sampled: MatchedSample, columns: Sequence[Floats]) -> _Regression:
    weight = sampled.stands_for * sampled.sample.weight
    weight = weight / weight.sum()
    matrix = standardised([*columns, sampled.arm.astype(float), sampled.sample.y])
    matrix -= (matrix @ weight)[:, None]
    matrix *= np.sqrt(weight)
    covariance = matrix @ matrix.T + _PENALTY * np.eye(len(matrix))
    spare_rows = max(1 / float(weight @ weight) - len(matrix), 1.0)
    of_treatment, of_outcome = (np.asarray(np.linalg.inv(part), float) for part in (covariance[:-1, :-1], covariance))
    return _Regression(of_treatment, of_outcome, spare_rows)


def _alike(blocks: Mapping[str, Sequence[Floats]]) -> list[list[str]]:
    """Sets of covariates that are linked by high correlations of their first columns."""
    first = standardised([block[0] for block in blocks.values()])
    count, sets = connected_components(np.abs(first @ first.T) >= _ALIKE * first.shape[1], directed=False)
    found = [[name for name, at in zip(blocks, sets, strict=True) if at == number] for number in range(count)]
    return [names for names in found if len(names) > 1]
