"""Every estimator, by the name that `--outcome-model` takes."""

from __future__ import annotations

from typing import TYPE_CHECKING

from flame_db.common.arms import Counts
from flame_db.estimation.estimators.contract import Estimator, Grouped, Weighed

if TYPE_CHECKING:
    from flame_db.engines.base import Engine
    from flame_db.estimation.corrections import Correction
    from flame_db.estimation.outcomes.modelling import Fitted, SampledOutcomes
    from flame_db.matching.layout import Layout


class Balanced(Estimator):
    """Bias-corrected matching, with the default models and entropy-balanced weights."""

    needs_scores = True
    measures_bias = True

    def weigh(self, grouped: Grouped) -> Weighed:
        from flame_db.estimation.estimators.weighing import with_balanced_weights, with_ridge

        # Where every group agrees on every value, any model cancels. The ridge model then only estimates the noise.
        # Risk sets keep their own weights, since the odds of ever being treated are known only in hindsight.
        if grouped.is_exact or not any(grouped.matched_sizes) or grouped.layout.risk_sets or not grouped.models:
            return with_ridge(grouped, "groups")
        return with_balanced_weights(grouped, grouped.models)


class Ridge(Estimator):
    """Bias-corrected matching, with an additive regression and the groups' own weights."""

    needs_outcome = True
    on_further_outcomes = "--outcome-model applies to --outcome. Further outcomes use the default models."

    def weigh(self, grouped: Grouped) -> Weighed:
        from flame_db.estimation.estimators.weighing import with_ridge

        return with_ridge(grouped, "none")


class Boosting(Ridge):
    """The same, after boosted trees."""

    def weigh(self, grouped: Grouped) -> Weighed:
        from flame_db.estimation.estimators.weighing import with_boosting

        return with_boosting(grouped)


class NoModel(Estimator):
    """The groups' own differences, as in the papers."""

    allows_blocks = False
    corrects = False

    def weigh(self, grouped: Grouped) -> Weighed:
        from flame_db.estimation.estimators.weighing import with_no_model

        return with_no_model(grouped, "groups")

    def fit_outcomes(self, sampled: SampledOutcomes) -> list[Fitted]:
        from flame_db.estimation.outcomes.modelling import unmodelled

        return unmodelled(sampled)

    def refitted(self, engine: Engine, units: str, layout: Layout, arm_sizes: Counts) -> Correction:
        from flame_db.estimation.corrections import ByRegression

        return ByRegression(None)


ESTIMATORS: dict[str, Estimator] = {"auto": Balanced(), "ridge": Ridge(), "boosting": Boosting(), "none": NoModel()}
