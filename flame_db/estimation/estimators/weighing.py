"""From any method's groups to the stored units and groups, under each kind of outcome model."""

from __future__ import annotations

from dataclasses import replace

from flame_db.common.parallel import meanwhile
from flame_db.estimation.corrections import ByBalancing, ByRegression
from flame_db.estimation.estimators.contract import BalancedWeights, Grouped, Weighed
from flame_db.estimation.models.bias import likely_bias
from flame_db.estimation.models.learning import Models
from flame_db.estimation.outcome_model import OutcomeModel
from flame_db.estimation.tables import Tables
from flame_db.estimation.unit_tables import Predictions
from flame_db.estimation.weights.balancing import add_balanced_weights
from flame_db.estimation.weights.widening import Balancing, weighted_samples, widening


def with_balanced_weights(grouped: Grouped, models: Models) -> Weighed:
    engine, layout, sizes = grouped.engine, grouped.layout, grouped.matched_sizes
    untreated = models.untreated_column
    predictions = Predictions(
        [untreated, f"{untreated} + lift"], models.noise, cluster_variance=models.cluster_variance
    )
    # The units are stored once they have their balanced weights.
    into = replace(grouped.into, units=None)
    with meanwhile(lambda: likely_bias(models, sizes)) as bias:
        tables = Tables(engine, layout, grouped.matched, predictions, grouped.kept_columns, into)
    stored = add_balanced_weights(engine, layout, tables.units, sizes, models, grouped.into.units)
    units = stored.whole(engine, layout)
    weighted = weighted_samples(engine, layout, units, sizes, models)
    with meanwhile(lambda: Balancing(widening(models, weighted), bias.result())) as balancing:
        groups = tables.store_groups(stored)
    return Weighed(units, stored.storage, groups, ByBalancing(balancing.result()), "stored")


def with_ridge(grouped: Grouped, balanced_weights: BalancedWeights) -> Weighed:
    if grouped.layout.outcome is None:
        return with_no_model(grouped, balanced_weights)
    model = OutcomeModel(grouped.layout, grouped.samples)
    predictions = Predictions(model.sql(grouped.engine), [fit.residual_variance for fit in model.fits])
    return _with_group_weights(grouped, predictions, model, balanced_weights)


def with_boosting(grouped: Grouped) -> Weighed:
    """The ridge model is fitted to what the trees leave, and a table holds their part."""
    from flame_db.estimation.boosting import Boosting

    if grouped.layout.outcome is None:
        return with_no_model(grouped, "none")
    trees = Boosting(grouped.layout, grouped.samples, grouped.seed)
    offsets = [trees.predict(sample)[arm] for arm, sample in enumerate(grouped.samples)]
    model = OutcomeModel(grouped.layout, grouped.samples, offsets)
    sums = [f"{sql} + boosted{arm}" for arm, sql in enumerate(model.sql(grouped.engine))]
    boosted = trees.score(grouped.engine, grouped.matched.units)
    predictions = Predictions(sums, [fit.residual_variance for fit in model.fits], "boosted_effect", boosted)
    return _with_group_weights(grouped, predictions, model, "none")


def with_no_model(grouped: Grouped, balanced_weights: BalancedWeights) -> Weighed:
    nothing = [grouped.engine.literal(0.0)] * 2
    predictions = Predictions(nothing, [float(sample.y.var()) for sample in grouped.samples])
    return _with_group_weights(grouped, predictions, None, balanced_weights)


def _with_group_weights(
    grouped: Grouped, predictions: Predictions, model: OutcomeModel | None, balanced_weights: BalancedWeights
) -> Weighed:
    engine, layout = grouped.engine, grouped.layout
    tables = Tables(engine, layout, grouped.matched, predictions, grouped.kept_columns, grouped.into)
    units, groups = tables.units, tables.store_groups(tables.units)
    correction = ByRegression(model, None if model else tables.noise)
    return Weighed(units.whole(engine, layout), units.storage, groups, correction, balanced_weights)
