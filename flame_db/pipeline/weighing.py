"""From any method's matches to the stored units and groups, under the outcome model that was asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from flame_db.engines.base import Table
from flame_db.estimation.models.bias import likely_bias
from flame_db.estimation.models.learning import Models
from flame_db.estimation.outcome_model import OutcomeModel
from flame_db.estimation.tables import Predictions, build_tables
from flame_db.estimation.weights.balancing import add_balanced_weights
from flame_db.estimation.weights.widening import Balancing
from flame_db.methods.problem import Decision, Problem


@dataclass(frozen=True)
class Weighed:
    units: Table
    groups: Table
    # None if there is neither an outcome nor anything to balance.
    model: OutcomeModel | Balancing | None
    balanced_weights: Literal["stored", "groups", "none"]

    @property
    def balancing(self) -> Balancing | None:
        return self.model if isinstance(self.model, Balancing) else None


def weigh(problem: Problem[Any], decision: Decision, outcome_model: str, into: Sequence[str | None]) -> Weighed:
    """The tables are scratch, or have the names `into`. The matched units are dropped."""
    engine, is_auto = problem.engine, outcome_model == "auto"
    scores = (
        ["prognosis", "log_odds"] * bool(problem.models)
        + ["score_key"] * bool(problem.score_bins)
        + list(decision.unit_columns)
    )
    # Where every group agrees on every value, any model cancels. The ridge model then only gauges the noise.
    needs_model = not decision.is_exact and decision.left != decision.taking_part
    # Risk sets keep their own weights, since the odds of ever being treated are known only in hindsight.
    if is_auto and problem.models and needs_model and not problem.layout.risk_sets:
        return _balanced(problem, decision, problem.models, scores, into)
    model, boosted, predictions = None, None, Predictions([engine.literal(0.0)] * 2, [1.0, 1.0])
    if problem.layout.outcome:
        model, boosted = _ridge(problem, decision.matched.units, outcome_model == "boosting")
        predictions = Predictions(model.sql(engine), [fit.residual_variance for fit in model.fits])
    if boosted:
        with_trees = [f"{sql} + boosted{arm}" for arm, sql in enumerate(predictions.sql)]
        predictions = Predictions(with_trees, predictions.noise, "boosted_effect", boosted)
    built = build_tables(engine, problem.layout, decision.matched, predictions, scores, into[1])
    units = engine.materialise(built.units, into[0])
    engine.drop(*built.scratch, *filter(None, [boosted]))
    return Weighed(units, built.groups, model, "groups" if is_auto else "none")


def _balanced(
    problem: Problem[Any], decision: Decision, models: Models, scores: Sequence[str], into: Sequence[str | None]
) -> Weighed:
    engine, layout = problem.engine, problem.layout
    predictions = Predictions(["prognosis", "prognosis + lift"], models.noise)
    built = build_tables(engine, layout, decision.matched, predictions, scores, into[1])
    # The odds describe the matched units only if being matched does not depend on the treatment.
    from_odds = problem.score_bins is not None and not problem.study.roles.exact
    treated, control = decision.taking_part.less(decision.left)
    units, widening = add_balanced_weights(engine, layout, built, (control, treated), models, from_odds, into[0])
    return Weighed(units, built.groups, Balancing(widening, likely_bias(models, (control, treated))), "stored")


def _ridge(problem: Problem[Any], units: Table, boosts: bool) -> tuple[OutcomeModel, Table | None]:
    """With boosting, the ridge model is fitted to what the trees leave, and the table holds their part."""
    layout, samples = problem.layout, problem.samples.model
    if not boosts:
        return OutcomeModel(layout, samples), None
    from flame_db.estimation.boosting import Boosting

    trees = Boosting(layout, samples, problem.seed)
    offsets = [trees.predict(sample)[arm] for arm, sample in enumerate(samples)]
    return OutcomeModel(layout, samples, offsets), trees.score(problem.engine, units)
