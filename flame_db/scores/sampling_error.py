"""How the noise in the sampled outcomes reaches an estimate through the fitted regression.

A ridge regression is linear in the outcomes. With G = XᵀX + the penalties, a correction of (imbalance in X) · β is
the same as giving each sampled outcome the further weight

    implied weight = −x G⁻¹ (imbalance in X)

and a row's squared residual keeps about the share 1 − x G⁻¹ xᵀ of its noise, which is one less its leverage.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.matching.sample import Sample
from flame_db.scores.outcome_fit import OutcomeFit
from flame_db.scores.terms import predict
from flame_db.scores.variables import ARM, LINEAR_PREDICTOR, Values, Variable, values_of

# The rows of greatest weight get their own leverage, and the rest the mean.
_EXACT_LEVERAGES = 4000
# A row that the fit all but passes through would otherwise get an infinite variance.
_LEAST_KEPT = 0.02
# Of the conjugate gradients. The implied weights are a small part of the variance.
_PRECISION = 1e-4
# Weights that differ only by rounding must rank alike on every engine.
_DIGITS_OF_WEIGHTS = 12


@dataclass(frozen=True)
class SamplingError:
    _fit: OutcomeFit
    _inputs: Sequence[Variable]

    @property
    def residual(self) -> Floats:
        """Of each sampled row, in the outcome's units."""
        return self._fit.unweighted_residual * self._fit.scale

    def values_of(self, sample: Sample) -> Values:
        """What the regression reads of other rows than its own."""
        regressions = self._fit.regressions
        values = values_of([*self._inputs, *regressions.derived], sample) | {ARM: np.zeros(len(sample))}
        return values | {LINEAR_PREDICTOR: predict(regressions.linear_predictor, values)}

    def implied_weights(self, weights: Floats, elsewhere: tuple[Values, Floats], arm: int) -> Floats:
        """For the correction of one arm's mean, from the signed weights of the sampled rows and of other rows."""
        design, outcome = self._fit.regressions.design, self._fit.regressions.outcome

        def in_the_arm(values: Values) -> Values:
            return values | {ARM: np.full(len(values[ARM]), float(arm))}

        imbalance = design.totals(weights)
        for term in design.columns:
            if term.treated_only:
                imbalance[design.columns[term]] = term.totals(in_the_arm(design.values), weights) if arm else 0.0
        values, their_weights = elsewhere
        if len(their_weights):
            imbalance += design.totals_elsewhere(in_the_arm(values), their_weights)
        return np.asarray(-outcome.weight * design.times(outcome.curvature.solve(imbalance, _PRECISION)))

    def noise_kept(self, weight: Floats) -> Floats:
        """The share of each row's noise that is left in its squared residual. `weight` says which rows matter most."""
        design, curvature = self._fit.regressions.design, self._fit.regressions.outcome.curvature
        inverse = np.zeros_like(design.gram)
        in_gram = curvature.dense - design.first_dense
        inverse[np.ix_(in_gram, in_gram)] = curvature.inverse()
        leverage = np.full(design.rows, np.sum(inverse * design.gram) / design.rows)
        heaviest = np.argsort(-weight.round(_DIGITS_OF_WEIGHTS), kind="stable")[:_EXACT_LEVERAGES]
        rows = design.dense_rows(heaviest)
        leverage[heaviest] = np.sum(rows @ inverse * rows, axis=1)
        kept = np.maximum(1 - leverage, _LEAST_KEPT)
        for term in design.wide:
            count = term.matrix(design.values) @ curvature.counts[design.columns[term]]
            share = 1 / (count + curvature.penalties[term])
            kept *= 1 - 2 * share + count * share**2
        return kept

    @property
    def cluster_noise_kept(self) -> float:
        """Where whole clusters are treated, the share of their shocks that the fit of their own covariates leaves."""
        regressions = self._fit.regressions
        if not (clusters := regressions.clusters):
            return 1.0
        parameters = sum(
            term.size - 1
            for term in regressions.mains
            if clusters.is_constant_within(regressions.values[term.factors[0].variable])
        )
        return max(1 - parameters / len(clusters), _LEAST_KEPT)
