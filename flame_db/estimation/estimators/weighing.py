"""From any method's groups to the stored units and groups, under each kind of outcome model."""

from __future__ import annotations

from dataclasses import replace

from flame_db.common.arms import ByArm
from flame_db.common.parallel import meanwhile
from flame_db.estimation.corrections import ByBalancing, ByRegression
from flame_db.estimation.estimators.contract import BalancedWeights, Grouped, Weighed
from flame_db.estimation.outcome_model import OutcomeModel
from flame_db.estimation.tables import Tables
from flame_db.estimation.unit_tables import Predictions
from flame_db.estimation.weights.balancing import add_balanced_weights
from flame_db.estimation.weights.inflation import Balancing, variance_inflation, weighted_samples
from flame_db.scores.contract import Models


def with_balanced_weights(grouped: Grouped, models: Models) -> Weighed:
    engine, layout, sizes = grouped.engine, grouped.layout, grouped.matched_sizes
    untreated, findings = models.training.untreated_column, models.findings
    predictions = Predictions(
        ByArm(untreated, f"{untreated} + lift"), findings.residual_variance, cluster_variance=findings.cluster_variance
    )
    # The units are stored once they have their balanced weights.
    into = replace(grouped.into, units=None)
    with meanwhile(lambda: models.likely_bias(sizes)) as bias:
        tables = Tables(engine, layout, grouped.matched, predictions, grouped.kept_columns, into)
    stored = add_balanced_weights(engine, layout, tables.units, sizes, models, grouped.into.units)
    units = stored.whole(engine, layout)
    weighted = weighted_samples(engine, layout, units, sizes, models)
    with meanwhile(lambda: Balancing(variance_inflation(models, weighted), bias.result())) as balancing:
        groups = tables.store_groups(stored)
    return Weighed(units, stored.storage, groups, ByBalancing(balancing.result()), "stored")


def with_ridge(grouped: Grouped, balanced_weights: BalancedWeights) -> Weighed:
    if grouped.layout.outcome is None:
        return with_no_model(grouped, balanced_weights)
    model = OutcomeModel(grouped.layout, grouped.samples)
    predictions = Predictions(model.sql(grouped.engine), model.residual_variance)
    return _with_group_weights(grouped, predictions, model, balanced_weights)


def with_boosting(grouped: Grouped) -> Weighed:
    """The ridge model is fitted to what the trees leave, and a table holds their part."""
    from flame_db.estimation.boosting import Boosting

    if grouped.layout.outcome is None:
        return with_no_model(grouped, "none")
    trees = Boosting(grouped.layout, grouped.samples, grouped.seed)
    offsets = [trees.predict(sample)[arm] for arm, sample in enumerate(grouped.samples)]
    model = OutcomeModel(grouped.layout, grouped.samples, offsets)
    sums = ByArm(*(f"{sql} + boosted{arm}" for arm, sql in enumerate(model.sql(grouped.engine))))
    boosted = trees.score(grouped.engine, grouped.matched.units)
    predictions = Predictions(sums, model.residual_variance, "boosted_effect", boosted)
    return _with_group_weights(grouped, predictions, model, "none")


def with_no_model(grouped: Grouped, balanced_weights: BalancedWeights) -> Weighed:
    zero = grouped.engine.literal(0.0)
    predictions = Predictions(ByArm(zero, zero), ByArm(*(float(sample.y.var()) for sample in grouped.samples)))
    return _with_group_weights(grouped, predictions, None, balanced_weights)


def _with_group_weights(
    grouped: Grouped, predictions: Predictions, model: OutcomeModel | None, balanced_weights: BalancedWeights
) -> Weighed:
    engine, layout = grouped.engine, grouped.layout
    tables = Tables(engine, layout, grouped.matched, predictions, grouped.kept_columns, grouped.into)
    units, groups = tables.units, tables.store_groups(tables.units)
    correction = ByRegression(model, None if model else tables.noise)
    return Weighed(units.whole(engine, layout), units.storage, groups, correction, balanced_weights)
