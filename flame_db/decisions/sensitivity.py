"""Bounds on the bias from a hidden confounder, benchmarked on the observed covariates (Cinelli and Hazlett, 2020).

Suppose that a hidden confounder explains a share R²y of the outcome's variance that the treatment and the covariates
leave, and a share R²t of the treatment's variance that the covariates leave. In a linear regression its bias is at most

    √(R²y × R²t ÷ (1 − R²t)) × (sd of the outcome's residual ÷ sd of the treatment's residual)

Their formulas give the two shares for a confounder that is k times as strong as an observed covariate. The robustness
value is the one share, of both, at which the bias equals the estimate. The tests hold these against PySensemakr.

Three choices are our own. The regression is on a sample of the matched units, with a linear spline for each number, and
its bias is laid about the run's own ATT. A covariate's shares are reduced by what its columns would explain by chance.
And covariates that all but repeat each other, or are the dummy columns of one category, are taken together, since each
alone adds little to the rest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from flame_db.common.arrays import Bools, Floats, Ints
from flame_db.decisions.matched import MatchedUnits
from flame_db.estimation.weighted_sample import MatchedSample
from flame_db.matching.keys import Field
from flame_db.record.decisions import Benchmark, Sensitivity
from flame_db.record.effects import EffectFigures
from flame_db.scores.additive import AdditiveDesign, linear_inputs, standardised

MOST_BENCHMARKS = 10
_ROWS_OF_AN_ARM = 10_000
_ROWS_PER_COLUMN = 10
_MOST_COLUMNS = 400
_KNOTS = (0.25, 0.5, 0.75)
_MOST_LEVELS = 30
# Where the rows allow only the plainest columns, those may be this many times as many.
_MOST_PLAIN_LEVELS = 4
_MOST_CROWDING = 3
# Covariates that correlate this much are also taken together.
_ALIKE = 0.8
# Two yes/no covariates exclude each other if no row has both, where chance would give so many.
_CLEARLY_EXCLUSIVE = 8
# For each row. It lets columns that sum to each other be inverted.
_PENALTY = 1e-7
# A share of 1 would allow any bias.
_MOST_SHARE = 0.999
# A strength is not sought beyond this many times a covariate's.
_MOST_TIMES = 1e4
# They find a strength to well within a billionth.
_HALVINGS = 55


class PartialR2(NamedTuple):
    """Partial R² values."""

    outcome: float
    treatment: float

    def of_a_confounder(self, times: float) -> PartialR2:
        """From an observed covariate's, those of a hidden one that is so many times as strong."""
        treatment = min(times * self.treatment / (1 - self.treatment), _MOST_SHARE)
        left = max(1 - times * self.treatment, 1 - _MOST_SHARE)
        # Given the treatment, the two are no longer independent.
        linked = min(times * self.treatment**2 / (left * (1 - self.treatment)), _MOST_SHARE)
        outcome = (math.sqrt(times) + math.sqrt(linked)) ** 2 / (1 - linked) * self.outcome / (1 - self.outcome)
        return PartialR2(min(outcome, 1.0), treatment)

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

    def shares(self, columns: Ints) -> PartialR2:
        def share(inverse: Floats) -> float:
            links = inverse[columns, -1]
            explained = links @ np.linalg.solve(inverse[np.ix_(columns, columns)], links) / inverse[-1, -1]
            return float(np.clip(explained - len(columns) / self.spare_rows, 0.0, _MOST_SHARE))

        return PartialR2(share(self.of_outcome), share(self.of_treatment))


def sensitivity_of(matched: MatchedUnits) -> Sensitivity | None:
    """None where there is no ATT, or too few units to tell the covariates apart."""
    if (att := matched.att) is None or att.estimate is None:
        return None
    sampled, fields = matched.sampled_without_model.first(_ROWS_OF_AN_ARM), matched.layout.covariates
    design = design_of(sampled, fields)
    if not design or not sampled.sample.y.std():
        return None
    columns = design.dense()
    regression = _fitted(sampled, columns)
    categories = _dummies(sampled, [field for field in fields if field.name in design.columns])
    places = {name: at for name, at in design.columns.items() if not any(name in names for names in categories)}
    places |= {" + ".join(names): design.columns_of(names) for names in (*categories, *_alike(design, columns))}
    scale = regression.scale * float(sampled.sample.y.std()) / float(sampled.arm.std())
    scale *= matched.layout.outcome_unit * matched.manifest.effect_factor
    rows = [_benchmark(name, regression.shares(at), att, scale) for name, at in places.items()]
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


def _benchmark(name: str, observed: PartialR2, att: EffectFigures, scale: float) -> Benchmark:
    estimate = att.estimate or 0.0

    hidden = observed.of_a_confounder(1)
    bias = scale * hidden.bias_factor
    return Benchmark(
        covariate=name,
        low=estimate - bias,
        high=estimate + bias,
        ci_low=None if att.ci_low is None else att.ci_low - bias,
        ci_high=None if att.ci_high is None else att.ci_high + bias,
        outcome_r2=hidden.outcome,
        treatment_r2=hidden.treatment,
        times_to_erase=_times_to_erase(observed, abs(estimate) / scale),
    )


def _times_to_erase(observed: PartialR2, effect: float) -> float | None:
    """By bisection, since SciPy's solvers take longer to load than all the bounds take to find."""
    too_weak, enough = 0.0, _MOST_TIMES
    if observed.of_a_confounder(enough).bias_factor <= effect:
        return None
    for _ in range(_HALVINGS):
        middle = (too_weak + enough) / 2
        if observed.of_a_confounder(middle).bias_factor < effect:
            too_weak = middle
        else:
            enough = middle
    return too_weak


def design_of(sampled: MatchedSample, fields: Sequence[Field]) -> AdditiveDesign | None:
    """As rich as the rows allow. None if even the plainest columns are too many."""
    room, targets = len(sampled.arm) / _ROWS_PER_COLUMN, (sampled.sample.y, sampled.arm.astype(float))
    knots: Sequence[float] = _KNOTS
    most_levels = _MOST_LEVELS
    richest = sum(len(knots) + 1 if field.binned else min(field.size, most_levels) - 1 for field in fields)
    if richest > min(room, _MOST_COLUMNS):
        knots, most_levels = (), _MOST_PLAIN_LEVELS
    inputs = {field.name: linear_inputs(field, sampled.sample, most_levels, knots, targets) for field in fields}
    design = AdditiveDesign({name: found for name, found in inputs.items() if found})
    return design if 0 < design.width <= _MOST_CROWDING * room else None


def _fitted(sampled: MatchedSample, columns: Floats) -> _Regression:
    weight = sampled.stands_for * sampled.sample.weight
    weight = weight / weight.sum()
    matrix = standardised(np.column_stack([columns, sampled.arm, sampled.sample.y]))
    matrix -= (matrix @ weight)[:, None]
    matrix *= np.sqrt(weight)
    covariance = matrix @ matrix.T + _PENALTY * np.eye(len(matrix))
    spare_rows = max(1 / float(weight @ weight) - len(matrix), 1.0)
    of_treatment, of_outcome = (np.asarray(np.linalg.inv(part), float) for part in (covariance[:-1, :-1], covariance))
    return _Regression(of_treatment, of_outcome, spare_rows)


def _alike(design: AdditiveDesign, columns: Floats) -> list[list[str]]:
    """Sets of covariates that are linked by high correlations of their first columns."""
    first = standardised(columns[:, [at[0] for at in design.columns.values()]])
    return _linked(list(design.columns), np.abs(first @ first.T) >= _ALIKE * first.shape[1])


def _dummies(sampled: MatchedSample, fields: Sequence[Field]) -> list[list[str]]:
    """Sets of yes/no covariates that are never both yes, and so spell out one category."""
    flags = [field for field in fields if field.size == 2 and not field.binned]
    if not flags:
        return []
    is_yes = np.array([sampled.sample.codes(field) for field in flags], float)
    by_chance = np.outer(is_yes.sum(axis=1), is_yes.mean(axis=1))
    return _linked([field.name for field in flags], (is_yes @ is_yes.T == 0) & (by_chance >= _CLEARLY_EXCLUSIVE))


def _linked(names: Sequence[str], links: Bools) -> list[list[str]]:
    count, sets = connected_components(links, directed=False)
    found = [[name for name, at in zip(names, sets, strict=True) if at == number] for number in range(count)]
    return [members for members in found if len(members) > 1]
