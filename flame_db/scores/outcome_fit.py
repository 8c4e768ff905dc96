"""The whole model of the outcome on its sample: the regression, plus any trees on what that leaves.

    standardised outcome ≈ regression + trees of the outcome without treatment + treated × trees of the effect

After each set of trees the regression is solved again, as one round of backfitting.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flame_db.common.arrays import Floats, Ints
from flame_db.scores.fitting import NO_NOISE
from flame_db.scores.regressions import Regressions
from flame_db.scores.trees import Feature, Trees, grow_trees
from flame_db.scores.variables import LINEAR_PREDICTOR, Variable

# The trees see only the most important variables, which bounds their time.
_MOST_FEATURES = 30
# Effects that differ only by rounding must rank alike on every engine.
_DIGITS_OF_EFFECTS = 9


@dataclass(frozen=True)
class TreeFit:
    """Some trees, and what they predict for each sampled row."""

    trees: Trees | None = None
    predicted: Floats | float = 0.0


@dataclass(frozen=True)
class OutcomeFit:
    regressions: Regressions
    # The outcome is modelled in standard deviations, `scale`, about its mean, `centre`.
    centre: float
    scale: float
    untreated: TreeFit = TreeFit()
    effect: TreeFit = TreeFit()

    @property
    def left_by_trees(self) -> Floats:
        regressions = self.regressions
        left = regressions.y - self.untreated.predicted - regressions.arm * self.effect.predicted
        return np.asarray(left * regressions.observed)

    @cached_property
    def residual(self) -> Floats:
        """In standard deviations, times the row's weight. That is 0 where the outcome is missing."""
        return self.left_by_trees - self.regressions.outcome.mean * self.regressions.observed

    @property
    def unweighted_residual(self) -> Floats:
        observed = self.regressions.observed
        return np.asarray(self.residual / np.where(observed, observed, 1.0))

    @cached_property
    def prognosis(self) -> Floats:
        """The centred outcome without treatment, in its own units."""
        regressions = self.regressions
        from_terms = regressions.design.times(regressions.without_effect(regressions.outcome.coefficients))
        return np.asarray(self.centre + self.scale * (from_terms + self.untreated.predicted))

    def with_trees(self, is_search_complete: bool, fold: Ints, seed: int) -> OutcomeFit:
        """Trees find nothing where the search saw no interaction, or no effect that varies; nor beyond exact terms."""
        fit, regressions = self, self.regressions
        has_outcome = np.broadcast_to(regressions.observed, len(fold)) > 0
        for part in ("untreated", "effect"):
            if part == "untreated":
                rows, seen = has_outcome, [term for term in regressions.admitted if len(term.covariates) > 1]
            else:
                rows = has_outcome & (regressions.arm == 1)
                seen = [term for term in regressions.admitted if term.treated_only]
            is_settled = not seen or (is_search_complete and all(term.is_exact for term in seen))
            if not is_settled and (trees := fit._grown(np.flatnonzero(rows), fold, seed)):
                boosted = TreeFit(trees, trees.predict(regressions.values, fold))
                fit = replace(fit, untreated=boosted) if part == "untreated" else replace(fit, effect=boosted)
                fit = replace(fit, regressions=fit.regressions.refitted_to(fit.left_by_trees))
        return fit

    def _grown(self, rows: Ints, fold: Ints, seed: int) -> Trees | None:
        regressions, residual = self.regressions, self.residual[rows]
        if not len(rows) or residual.std() <= NO_NOISE:
            return None
        features = [
            self._feature(variable) for variable in (LINEAR_PREDICTOR, *regressions.by_importance()[:_MOST_FEATURES])
        ]
        values = {variable: column[rows] for variable, column in regressions.values.items()}
        return grow_trees(features, values, residual, fold[rows], seed)

    def _feature(self, variable: Variable) -> Feature:
        if variable.ordered or variable.levels <= 2:
            return Feature(variable)
        effects = self.regressions.level_effects(variable).round(_DIGITS_OF_EFFECTS)
        return Feature(variable, np.argsort(np.argsort(effects, kind="stable")).astype(float))
