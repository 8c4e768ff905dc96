"""Weighted sums over the unit table, small enough to bring into Python."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from flame_db.common.arrays import Floats, Ints
from flame_db.engines.base import Engine, Table, TableOrQuery
from flame_db.estimation.outcome_model import Features
from flame_db.matching.keys import Field, Subgrouping, spans
from flame_db.matching.layout import Layout
from flame_db.matching.streaming import Batch, as_arrays

ESTIMANDS = ("att", "ate", "atc")
# The sampling weight stands for the sample before matching.
WEIGHTS = ("sampling_weight", *ESTIMANDS)
BALANCED = "balanced_"
_SPAN_BITS = 11
_SUMS_AT_ONCE, _SPANS_AT_ONCE = 280, 8
# A table that is this small and this wide has its covariates added up in memory.
_MOST_HELD_ROWS, _LEAST_HELD_COVARIATES = 25_000, 50


class Totals:
    """Arrays are indexed [subgroup, arm, weight, …]. With no `by` there is one subgroup."""

    def __init__(
        self,
        engine: Engine,
        units: TableOrQuery,
        layout: Layout,
        by: Subgrouping | None,
        balanced: bool = False,
        layers: int = 1,
    ) -> None:
        """If the units have `balanced` weights, those follow the groups' own.

        With several `layers`, each unit comes once for each outcome, and each layer has its own run of subgroups.
        """
        self.engine, self.layout, self.by = engine, layout, by
        self.codes = by.size if by else 1
        self.subgroups = self.codes * layers
        self.kinds = ("", BALANCED) if balanced else ("",)
        self.weights = ("sampling_weight", *(kind + estimand for kind in self.kinds for estimand in ESTIMANDS))
        subgroup = by.code_sql if by else "0"
        if layers > 1:
            subgroup = f"layer * {self.codes} + {subgroup}"
        self.rows = engine.sql("estimation/weighted", units=units, layout=layout, subgroup=subgroup, kinds=self.kinds)
        # An ATE's weight is the sum of the ATT's and the ATC's, so most of its sums need no query.
        self._summed = [weight for weight in self.weights if not weight.endswith("ate")]
        self._parts = np.array(
            [[w in (weight_name, f"{weight_name[:-1]}e") for weight_name in self._summed] for w in self.weights], float
        )
        # Each unit is a cluster of its own unless --cluster is given.
        self.cluster = layout.cluster_sql or "unit"
        self._features: Floats | None = None
        is_small = isinstance(units, Table) and units.rows <= _MOST_HELD_ROWS
        self._is_small_and_wide = is_small and len(layout.covariates) >= _LEAST_HELD_COVARIATES
        # {w} is the weight.
        linear = ["{w}", "{w} * outcome", "{w} * control_prediction", "{w} * treated_prediction"]
        of_all = ["CASE WHEN {w} > 0 THEN 1 END", "{w} * {w}"]
        terms = [
            *_for_each(self._summed, linear),
            *_for_each(self.weights, of_all),
            "sampling_weight * outcome * outcome",
        ]
        sums = summed(engine, self.rows, terms, self.subgroups)
        first = self._parts @ sums[..., : len(self._summed) * len(linear)].reshape(self.subgroups, 2, -1, len(linear))
        second = sums[..., len(self._summed) * len(linear) : -1].reshape(self.subgroups, 2, -1, len(of_all))
        self.weight, self.y, self.predicted = first[..., 0], first[..., 1], first[..., 2:]
        self.count, self.weight_squared = second[..., 0], second[..., 1]
        # By the sampling weight alone.
        self.y_squared = sums[..., -1:]

    @cached_property
    def weight_fourth(self) -> Floats:
        return self._sums(["{w} * {w} * {w} * {w}"])[..., 0]

    def sums(self, columns: Sequence[str], squared_weights: bool = False) -> Floats:
        """The weighted sum of each SQL expression."""
        if squared_weights:
            return self._sums([f"{{w}} * {{w}} * {column}" for column in columns])
        terms = [f"{{w}} * ({column})" for column in columns]
        return np.asarray(self._parts @ weighted_sums(self.engine, self.rows, self._summed, terms, self.subgroups))

    def _sums(self, terms: Sequence[str]) -> Floats:
        return weighted_sums(self.engine, self.rows, self.weights, terms, self.subgroups)

    @cached_property
    def levels(self) -> dict[str, Floats]:
        """For each covariate, the weight in each level."""
        fields = self.layout.covariates
        if self._is_small_and_wide:
            held = self._held(self.layout.words)
            amounts = [held[weight] for weight in self.weights]
            return {
                field.name: _by_level(
                    held["side"], field.code_of(held[f"k{field.word}"]), field, amounts, self.subgroups
                )
                for field in fields
            }
        found = level_sums(self.engine, self.rows, fields, self._summed, self.subgroups)
        return {name: self._parts @ sums for name, sums in found.items()}

    def moments(self, values: Sequence[str]) -> tuple[Floats, Floats]:
        """The weighted sum of each SQL expression, and of its square."""
        if not self._is_small_and_wide:
            first, second = np.split(self.sums([*values, *(f"{value} * {value}" for value in values)]), 2, axis=-1)
            return first, second
        sums = np.zeros((2, self.subgroups * 2, len(self.weights), len(values)))
        for start in range(0, len(values), _SUMS_AT_ONCE):
            batch = dict(enumerate(values[start : start + _SUMS_AT_ONCE]))
            held = self._held([f"{value} AS value{at}" for at, value in batch.items()])
            numbers = np.nan_to_num(np.array([held[f"value{at}"] for at in batch], float))
            for side in np.unique(held["side"]):
                weights = np.array([np.where(held["side"] == side, held[weight], 0) for weight in self.weights])
                sums[:, side, :, start : start + len(batch)] = weights @ numbers.T, weights @ numbers.T**2
        first, second = sums.reshape(2, self.subgroups, 2, len(self.weights), -1)
        return first, second

    def _held(self, columns: Sequence[str]) -> Batch:
        query = self.engine.sql("estimation/held", rows=self.rows, columns=[*self.weights, *columns])
        return as_arrays(self.engine.arrow(query))

    def features(self, features: Features) -> Floats:
        """The sums of the ridge model's columns."""
        if self._features is None:
            slopes = self.sums([slope.sql(self.engine) for slope in features.slopes])
            self._features = features.totals(self.levels, slopes)
        return self._features


def summed(engine: Engine, rows: TableOrQuery, terms: Sequence[str], subgroups: int) -> Floats:
    """An array [subgroup, arm, term]."""
    sums = np.zeros((subgroups, 2, len(terms)))
    for start in range(0, len(terms), _SUMS_AT_ONCE):
        batch = slice(start, start + _SUMS_AT_ONCE)
        for subgroup, arm, *values in engine.rows(engine.sql("estimation/sums", rows=rows, terms=terms[batch])):
            sums[subgroup, arm, batch] = [value or 0 for value in values]
    return sums


def _for_each(weights: Sequence[str], terms: Sequence[str]) -> list[str]:
    return [term.replace("{w}", weight) for weight in weights for term in terms]


def weighted_sums(
    engine: Engine, rows: TableOrQuery, weights: Sequence[str], terms: Sequence[str], subgroups: int
) -> Floats:
    """An array [subgroup, arm, weight, term]. In a term, {w} stands for the weight."""
    return summed(engine, rows, _for_each(weights, terms), subgroups).reshape(subgroups, 2, len(weights), len(terms))


def _by_level(side: Ints, codes: Ints, field: Field, amounts: Sequence[Floats], subgroups: int) -> Floats:
    """An array [subgroup, arm, amount, level]. A row's `side` is twice its subgroup, plus its arm."""
    cell = side.astype(np.int64) * field.size + codes
    sums = [np.bincount(cell, amount, subgroups * 2 * field.size) for amount in amounts]
    return np.stack([each.reshape(subgroups, 2, field.size) for each in sums], axis=2)


def level_sums(
    engine: Engine, rows: TableOrQuery, fields: Sequence[Field], weights: Sequence[str], subgroups: int
) -> dict[str, Floats]:
    """By covariate, an array [subgroup, arm, weight, level]. The engine counts a whole span of covariates as one."""
    levels: dict[str, Any] = {}
    every_span = spans(fields, _SPAN_BITS - (subgroups - 1).bit_length() // 2)
    for start in range(0, len(every_span), _SPANS_AT_ONCE):
        batch = every_span[start : start + _SPANS_AT_ONCE]
        found = as_arrays(engine.arrow(engine.sql("estimation/level_sums", rows=rows, spans=batch, weights=weights)))
        for at, span in enumerate(batch):
            of_span = np.flatnonzero(found[f"levels{at}"] >= 0)
            side, key = found["side"][of_span], found[f"levels{at}"][of_span]
            amounts = [found[weight][of_span] for weight in weights]
            for field in span.fields:
                levels[field.name] = _by_level(side, field.code_of(key, span.shift), field, amounts, subgroups)
    return levels


def over_targets(sums: Floats, estimand: str) -> Floats:
    """Add up one subgroup's sums over the units that the estimand is about."""
    treated, controls = sums[1, WEIGHTS.index("att")], sums[0, WEIGHTS.index("atc")]
    return np.asarray({"att": treated, "atc": controls, "ate": treated + controls}[estimand])
