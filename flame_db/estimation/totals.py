"""Weighted sums over the unit table, small enough to bring into Python."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from flame_db.engines.base import Engine
from flame_db.estimation.outcome_model import Features
from flame_db.matching.keys import Field, spans
from flame_db.matching.layout import Layout
from flame_db.planner.columns import Floats

ESTIMANDS = ("att", "ate", "atc")
# The sampling weight stands for the sample before matching.
WEIGHTS = ("sampling_weight", *ESTIMANDS)
BALANCED = "balanced_"
_SPAN_BITS = 11
_SUMS_AT_ONCE = 280


class Totals:
    """Arrays are indexed [subgroup, arm, weight, …]. With no `by` there is one subgroup."""

    def __init__(
        self, engine: Engine, units: object, layout: Layout, by: Field | None, balanced: bool = False, layers: int = 1
    ) -> None:
        """If the units have `balanced` weights, those follow the groups' own.

        With several `layers`, each unit comes once for each outcome, and each layer has its own run of subgroups.
        """
        self.engine, self.layout, self.by = engine, layout, by
        self.codes = by.size if by else 1
        self.subgroups = self.codes * layers
        self.kinds = ("", BALANCED) if balanced else ("",)
        self.weights = ("sampling_weight", *(kind + estimand for kind in self.kinds for estimand in ESTIMANDS))
        subgroup = f"layer * {self.codes} + " * (layers > 1) + (by.code_sql if by else "0")
        self.rows = engine.sql("estimation/weighted", units=units, layout=layout, subgroup=subgroup, kinds=self.kinds)
        # An ATE's weight is the sum of the ATT's and the ATC's, so most of its sums need no query.
        self._summed = [weight for weight in self.weights if not weight.endswith("ate")]
        self._parts = np.array([[w in (own, f"{own[:-1]}e") for own in self._summed] for w in self.weights], float)
        # Each unit is a cluster of its own unless --cluster is given.
        self.cluster = layout.cluster_sql or "unit"
        self._features: Floats | None = None
        # {w} is the weight.
        sums = self._sums(
            [
                "{w}",
                "{w} * outcome",
                "{w} * control_prediction",
                "{w} * treated_prediction",
                "{w} * outcome * outcome",
                "sign({w})",
                "{w} * {w}",
                "{w} * {w} * {w} * {w}",
            ]
        )
        self.predicted = sums[..., 2:4]
        self.weight, self.y, _, _, self.y_squared, self.count, self.weight_squared, self.weight_fourth = np.moveaxis(
            sums, -1, 0
        )

    def sums(self, columns: Sequence[str], squared_weights: bool = False) -> Floats:
        """The weighted sum of each SQL expression."""
        if squared_weights:
            return self._sums([f"{{w}} * {{w}} * {column}" for column in columns])
        terms = [f"{{w}} * {column}" for column in columns]
        return np.asarray(self._parts @ weighted_sums(self.engine, self.rows, self._summed, terms, self.subgroups))

    def _sums(self, terms: Sequence[str]) -> Floats:
        return weighted_sums(self.engine, self.rows, self.weights, terms, self.subgroups)

    @cached_property
    def levels(self) -> dict[str, Floats]:
        """For each covariate, the weight in each level."""
        found = level_sums(self.engine, self.rows, self.layout.covariates, self._summed, self.subgroups)
        return {name: self._parts @ sums for name, sums in found.items()}

    def features(self, features: Features) -> Floats:
        """The sums of the ridge model's columns."""
        if self._features is None:
            slopes = self.sums([slope.sql(self.engine) for slope in features.slopes])
            self._features = features.totals(self.levels, slopes)
        return self._features


def weighted_sums(engine: Engine, rows: object, weights: Sequence[str], terms: Sequence[str], subgroups: int) -> Floats:
    """An array [subgroup, arm, weight, term]. In a term, {w} stands for the weight."""
    sums, step = np.zeros((subgroups, 2, len(weights), len(terms))), _SUMS_AT_ONCE // len(weights)
    for start in range(0, len(terms), step):
        batch = slice(start, start + step)
        query = engine.sql("estimation/sums", rows=rows, weights=weights, terms=terms[batch])
        for subgroup, arm, *values in engine.rows(query):
            sums[subgroup, arm, :, batch] = np.reshape([value or 0 for value in values], (len(weights), -1))
    return sums


def level_sums(
    engine: Engine, rows: object, fields: Sequence[Field], weights: Sequence[str], subgroups: int
) -> dict[str, Floats]:
    """By covariate, an array [subgroup, arm, weight, level]. One query counts a whole span of covariates."""
    levels: dict[str, Any] = {}
    for span in spans(fields, _SPAN_BITS - (subgroups - 1).bit_length() // 2):
        table = engine.arrow(engine.sql("estimation/level_sums", rows=rows, span=span, weights=weights))
        subgroup, arm, key, *amounts = (column.to_numpy() for column in table.columns)
        for field in span.fields:
            cell = (subgroup.astype(np.int64) * 2 + arm) * field.size + field.code_of(key, span.shift)
            sums = [np.bincount(cell, own, subgroups * 2 * field.size) for own in amounts]
            levels[field.name] = np.stack([own.reshape(subgroups, 2, field.size) for own in sums], axis=2)
    return levels


def over_targets(sums: Floats, estimand: str) -> Floats:
    """Add up one subgroup's sums over the units that the estimand is about."""
    treated, controls = sums[1, WEIGHTS.index("att")], sums[0, WEIGHTS.index("atc")]
    return np.asarray({"att": treated, "atc": controls, "ate": treated + controls}[estimand])
