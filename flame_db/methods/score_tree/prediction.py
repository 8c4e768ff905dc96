"""A stored tree's effect for new rows: in Python, or as one SQL expression."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import expit

from flame_db.common.arrays import as_arrays
from flame_db.common.notes import Notes
from flame_db.engines.base import Engine, Table
from flame_db.engines.dialect import nested_sum
from flame_db.errors import InputError
from flame_db.matching.dimensions import Dimension, expressions, fetch_points, matrix, points
from flame_db.matching.layout import Layout
from flame_db.methods.score_tree.rule import TreeRule
from flame_db.methods.score_tree.scores import OPTIONS, Scorer, fit_scores, linear
from flame_db.options.reading import SourceOptions
from flame_db.planner.regressors import estimator_for
from flame_db.planner.rules import as_case, leaves_of
from flame_db.sources.copying import slots_of
from flame_db.sources.roles import ColumnFinder
from flame_db.sources.values import Slot
from flame_db.sources.workspace import Access, open_workspace


def is_linear(rule: TreeRule) -> bool:
    return all(score.intercept is not None for score in rule.scores)


def linear_scorer(rule: TreeRule) -> Scorer:
    return Scorer(rule.scores, [linear(score) for score in rule.scores])


def refitted_scorer(
    engine: Engine, units: str, layout: Layout, dimensions: Sequence[Dimension], rule: TreeRule, given: Sequence[Any]
) -> Scorer:
    """Models are never pickled: a stored run holds the rows and the settings that they came from."""
    models = list(given)
    for which, score in enumerate(rule.scores):
        if score.intercept is None and models[which] is None:
            name = OPTIONS[which][2:].replace("-", "_")
            if score.model is None:
                raise InputError(f"This run's {name} could not be stored. Pass it again: predict(rows, {name}=…).")
            model = estimator_for(score.model, OPTIONS[which], rule.seed, (), ("classifier", "regressor")[which])
            models[which] = model.set_params(**score.settings or {})
    rows = fetch_points(engine, points(engine, units, layout, dimensions, rule.sampled), len(dimensions))
    scorer = fit_scores(rows["x"], rows["outcome"], rows["arm"], models, rule.seed, rule.scores)
    scores = scorer(rows["x"])
    if (np.abs(scores.mean(axis=0) - rule.checksum) > 1e-7 * scores.std(axis=0) + 1e-12).any():
        raise InputError(
            "The refitted models do not give this run's scores. Pass the same models, with the same "
            "scikit-learn version, or match again."
        )
    return scorer


def predict(
    layout: Layout,
    dimensions: Sequence[Dimension],
    rule: TreeRule,
    scorer: Scorer,
    rows: Any,
    check_values: Callable[[Engine, Table, Mapping[str, Slot]], None],
) -> pa.Table:
    """`check_values` refuses rows that are unlike the run's."""
    with open_workspace(rows, Access(SourceOptions.pick({})), Notes(), "read") as workspace:
        source, engine = workspace.source(), workspace.engine
        find, fitted = (
            ColumnFinder(source.columns, "the new rows"),
            [field.slot for field in layout.covariates],
        )
        columns = [find.columns[find.one(slot.name, "covariates")] for slot in fitted]
        source.raise_doubts(column.name for column in columns)
        copied = source.copy(engine, columns, ())
        slots = list(slots_of(engine, copied, [slot.name for slot in fitted]).values())
        check_values(engine, copied, {slot.name: slot for slot in slots})
        query = engine.sql("methods/score_tree/new_points", rows=copied, values=expressions(engine, dimensions, slots))
        batches = (batch for batch in map(as_arrays, engine.batches(query)) if len(batch["unit"]))
        scores = np.vstack([np.zeros((0, 2)), *(scorer(matrix(batch, len(dimensions))) for batch in batches)])
    leaf = leaves_of(rule.tree, scores)
    effect, low, high = np.array(rule.effects, float)[leaf - 1].T
    columns_out = {"flame_group": leaf, "flame_cate": effect, "flame_cate_low": low, "flame_cate_high": high}
    return pa.table(
        columns_out | {"flame_propensity": expit(scores[:, 0]), "flame_prognosis": scores[:, 1] + layout.centre}
    )


def rule_sql(engine: Engine, layout: Layout, dimensions: Sequence[Dimension], rule: TreeRule) -> str:
    if not is_linear(rule):
        raise InputError("Only linear scores can be written as SQL. Use predict, or match with the default models.")
    slots = [replace(slot, sql=engine.quote(slot.name)) for slot in layout.slots]
    values = expressions(engine, dimensions, slots)
    scores = [
        nested_sum(
            [
                engine.literal(score.intercept),
                *(f"{engine.literal(c)} * {v}" for c, v in zip(score.coefficients, values, strict=True) if c),
            ]
        )
        for score in rule.scores
    ]
    return as_case(rule.tree, scores, engine.literal, lambda group: engine.literal(rule.effects[group - 1][0]))
