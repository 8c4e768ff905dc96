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
WEIGHTS = ("s", *ESTIMANDS)
_SPAN_BITS = 11
_SUMS_AT_ONCE = 60


class Totals:
    """Arrays are indexed [subgroup, arm, weight, …]. With no `by` there is one subgroup."""

    def __init__(self, engine: Engine, units: object, layout: Layout, features: Features, by: Field | None) -> None:
        self.engine, self.layout, self.by, self._features = engine, layout, by, features
        self.subgroups = by.size if by else 1
        self.rows = engine.sql("estimation/weighted", units=units, layout=layout, by=by)
        # {w} is the weight.
        sums = self._sums(
            [
                "{w}",
                "{w} * y",
                "{w} * mu0",
                "{w} * mu1",
                "{w} * y * y",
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
        return self._sums([f"{'{w} * ' * (1 + squared_weights)}{column}" for column in columns])

    def _sums(self, terms: Sequence[str]) -> Floats:
        sums = np.zeros((self.subgroups, 2, len(WEIGHTS), len(terms)))
        for start in range(0, len(terms), _SUMS_AT_ONCE):
            batch = slice(start, start + _SUMS_AT_ONCE)
            query = self.engine.sql("estimation/sums", rows=self.rows, weights=WEIGHTS, terms=terms[batch])
            for subgroup, arm, *values in self.engine.rows(query):
                sums[subgroup, arm, :, batch] = np.reshape([value or 0 for value in values], (len(WEIGHTS), -1))
        return sums

    @cached_property
    def levels(self) -> dict[str, Floats]:
        """For each covariate, the weight in each level. One query counts a whole span of covariates."""
        levels: dict[str, Any] = {}
        for span in spans(self.layout.covariates, _SPAN_BITS - (self.subgroups - 1).bit_length() // 2):
            table = self.engine.arrow(self.engine.sql("estimation/level_sums", rows=self.rows, span=span))
            subgroup, arm, key, before, att, atc = (column.to_numpy() for column in table.columns)
            for field in span.fields:
                cell = (subgroup.astype(np.int64) * 2 + arm) * field.size + field.code_of(key, span.shift)
                size = self.subgroups * 2 * field.size
                sums = [np.bincount(cell, weight, size) for weight in (before, att, att + atc, atc)]
                levels[field.name] = np.stack([s.reshape(self.subgroups, 2, field.size) for s in sums], axis=2)
        return levels

    @cached_property
    def features(self) -> Floats:
        slopes = self.sums([slope.sql(self.engine) for slope in self._features.slopes])
        return self._features.totals(self.levels, slopes)


def over_targets(sums: Floats, estimand: str) -> Floats:
    """Add up one subgroup's sums over the units that the estimand is about."""
    treated, controls = sums[1, WEIGHTS.index("att")], sums[0, WEIGHTS.index("atc")]
    return np.asarray({"att": treated, "atc": controls, "ate": treated + controls}[estimand])
