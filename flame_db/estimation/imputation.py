"""Multiple imputation of covariates, by chained equations with predictive mean matching.

Each covariate with missing values is regressed, in turn, on the other covariates, the treatment and the outcome. A unit
that lacks it takes the value of a random one of the five units whose predictions are nearest to its own. Each
imputation fits on a bootstrap sample, and `intervals.pool` joins their results by Rubin's rules. Using a few principal
directions of a category's predicted levels is our own heuristic.

The models are fitted on a bounded sample. Only the rows that lack a value pass through Python.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Batch, Floats, Ints
from flame_db.engines.base import Engine, Table
from flame_db.errors import InputError
from flame_db.matching.keys import Field
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample, sample_from, uniform
from flame_db.matching.streaming import transform
from flame_db.scores.additive import AdditiveDesign, Inputs

DEFAULT_IMPUTATIONS = 5
_ROWS_PER_ARM = 10_000
# Passes over the covariates, so that each one's imputed values can settle on the others'.
_FITTING_SWEEPS = 3
_DRAWING_SWEEPS = 3
# With fewer donors the imputations would vary too little, and with more the donors would be unlike the unit.
_DONORS = 5
# A search for near donors is quick only in a few dimensions.
_MOST_LEVELS_PREDICTED = 50
_MOST_DIRECTIONS = 4
# A direction with less variance is rounding error.
_ROUNDING = 1e-9
# It breaks ties between donors.
_JITTER = 1e-6
# With fewer known values in an arm, both arms share one model.
_LEAST_FOR_OWN_MODEL = 50
# The time of a fit grows with the cube of its columns.
_MOST_INDICATORS = 1500


@dataclass(frozen=True)
class _Scaling:
    """Standardises a binned covariate's own value. Where that is missing, the mean of its imputed bin stands in."""

    centre: float
    scale: float
    stand_ins: Floats

    @classmethod
    def of(cls, field: Field, sample: Sample) -> _Scaling:
        is_known = ~np.isnan(sample.numbers[field.name])
        values, codes = sample.numbers[field.name][is_known], sample.codes(field)[is_known]
        centre, scale = (float(values.mean()), float(values.std()) or 1.0) if len(values) else (0.0, 1.0)
        sums, counts = (np.bincount(codes, amounts, field.size) for amounts in ((values - centre) / scale, None))
        return cls(centre, scale, sums / np.maximum(counts, 1))

    def applied(self, values: Floats, codes: Ints) -> Floats:
        return np.where(np.isnan(values), self.stand_ins[codes], (values - self.centre) / self.scale)


@dataclass
class _Rows:
    """Units with their missing codes filled in so far."""

    sample: Sample
    arm: Ints
    codes: dict[str, Ints]

    def lacks(self, field: Field) -> Ints:
        return np.asarray(self.sample.codes(field) == len(field.labels))


@dataclass(frozen=True)
class _Donors:
    """Finds units with a known value whose predicted levels are near a unit's own."""

    arms: tuple[int, ...]
    design: AdditiveDesign
    projection: Floats
    tree: KDTree
    codes: Ints


class Imputer:
    def __init__(self, layout: Layout, samples: ByArm[Sample], seed: int, number: int) -> None:
        self._layout, self._salt = layout, (seed, number)
        self._fields = [field for field in layout.covariates if field.has_missing]
        samples = ByArm(*(sample.first(_ROWS_PER_ARM) for sample in samples))
        sample = Sample.joined(samples)
        self._scalings = {field.name: _Scaling.of(field, sample) for field in layout.binned}
        self._centre, self._scale = sample.y.mean(), sample.y.std() or 1.0
        self._known = {f.name: sample.codes(f)[sample.codes(f) < len(f.labels)] for f in self._fields}
        for name, codes in self._known.items():
            if not len(codes):
                raise InputError(f"{name!r} has too few values to impute from. Leave it out with --exclude.")
        rows = self._start(sample, np.repeat([0, 1], [len(arm) for arm in samples]))
        # A bootstrap sample of donors carries the models' own uncertainty into the imputations.
        self._copies = np.random.default_rng(self._salt).multinomial(len(sample), np.full(len(sample), 1 / len(sample)))
        self._donors: dict[str, list[_Donors]] = {}
        for sweep in range(_FITTING_SWEEPS if len(self._fields) > 1 else 1):
            for place, field in enumerate(self._fields):
                self._donors[field.name] = self._fit(rows, field)
                self._redraw(rows, field, place, _DRAWING_SWEEPS + sweep)

    def _start(self, sample: Sample, arm: Ints) -> _Rows:
        rows = _Rows(sample, arm, {field.name: sample.codes(field).copy() for field in self._layout.covariates})
        for place, field in enumerate(self._fields):
            lacking, known = rows.lacks(field), self._known[field.name]
            chance = uniform(sample.draw[lacking], *self._salt, place)
            rows.codes[field.name][lacking] = known[(chance * len(known)).astype(int)]
        return rows

    def _predictors(self, rows: _Rows, target: Field, chosen: Ints) -> Inputs:
        """The other covariates, the treatment and the outcome: leaving the last two out would bias the effect."""
        others = [field.name for field in self._layout.covariates if field != target]
        inputs: dict[str, list[Any]] = {name: [rows.codes[name][chosen]] for name in others}
        for name in filter(self._scalings.__contains__, others):
            inputs[name].append(self._scalings[name].applied(rows.sample.numbers[name][chosen], inputs[name][0]))
        outcome = (rows.sample.y[chosen] - self._centre) / self._scale
        return inputs | {target.name: [outcome, rows.arm[chosen].astype(float)]}

    def _fit(self, rows: _Rows, field: Field) -> list[_Donors]:
        known = ~rows.lacks(field)
        separate = np.bincount(rows.arm[known], minlength=2).min() >= _LEAST_FOR_OWN_MODEL
        models, most_levels = [], max(_MOST_INDICATORS // len(self._layout.covariates), 2)
        for arms in [(0,), (1,)] if separate else [(0, 1)]:
            eligible = np.flatnonzero(known & np.isin(rows.arm, arms))
            chosen = np.repeat(eligible, self._copies[eligible]) if self._copies[eligible].any() else eligible
            design = AdditiveDesign(self._predictors(rows, field, chosen), most_levels=most_levels)
            x, codes = design.dense(), rows.codes[field.name][chosen]
            levels = np.argsort(-np.bincount(codes), kind="stable")[:_MOST_LEVELS_PREDICTED]
            centred = x - x.mean(axis=0)
            fit = np.linalg.solve(centred.T @ centred + np.eye(x.shape[1]), centred.T @ (codes[:, None] == levels))
            spreads, directions = np.linalg.eigh((centred @ fit).T @ (centred @ fit))
            projection = fit @ directions[:, ::-1][:, : max(1, min(_MOST_DIRECTIONS, np.sum(spreads > _ROUNDING)))]
            # Which way a direction points is arbitrary; fixing it makes every machine draw alike.
            projection *= np.where(projection.sum(axis=0) < 0, -1, 1)
            tree = KDTree(self._scattered(x @ projection, rows.sample.draw[chosen] + np.arange(len(chosen)), 0))
            models.append(_Donors(arms, design, projection, tree, codes))
        return models

    def _scattered(self, points: Floats, draw: Ints, sweep: int) -> Floats:
        """A little noise, so that among equal predictions the nearest donors are random ones."""
        noise = [uniform(draw, *self._salt, sweep, axis, 1) for axis in range(points.shape[1])]
        return np.asarray(points + _JITTER * np.column_stack(noise))

    def _redraw(self, rows: _Rows, field: Field, place: int, sweep: int) -> None:
        for donors in self._donors[field.name]:
            chosen = np.flatnonzero(rows.lacks(field) & np.isin(rows.arm, donors.arms))
            if len(chosen):
                x, draw = self._predictors(rows, field, chosen), rows.sample.draw[chosen]
                points = donors.design.times(x, donors.projection)
                count = min(_DONORS, len(donors.codes))
                _, near = donors.tree.query(self._scattered(points, draw, sweep + 1), list(range(1, count + 1)))
                pick = (uniform(draw, *self._salt, place, sweep, 2) * count).astype(int)
                rows.codes[field.name][chosen] = donors.codes[near[np.arange(len(chosen)), pick]]

    def _filled_words(self, batch: Batch, layout: Layout) -> Batch:
        rows = self._start(sample_from(batch, layout), batch["arm"])
        for sweep in range(_DRAWING_SWEEPS if len(self._fields) > 1 else 1):
            for place, field in enumerate(self._fields):
                self._redraw(rows, field, place, sweep)
        words = {word: rows.sample.words[int(word[1:])].copy() for word in layout.words}
        for field in self._fields:
            word = f"k{field.word}"
            words[word] = words[word] & ~field.mask | rows.codes[field.name].astype(np.int64) << field.shift
        return {"unit": rows.sample.unit, **words}

    def fill(self, engine: Engine, units: Table, layout: Layout) -> Table:
        """A copy of the units whose keys lack nothing. The source's own columns stay as they were."""
        lacking = " OR ".join(f"{field.code_sql} = {len(field.labels)}" for field in self._fields)
        query = engine.sql("matching/sample", units=units, layout=layout, where=f"arm IS NOT NULL AND ({lacking})")
        filled = transform(engine, query, lambda batch: self._filled_words(batch, layout))
        if filled is None:
            return engine.materialise(engine.sql("sources/everything", source=units))
        columns = [column.name for column in engine.columns_of(units)]
        with engine.scratch() as scratch:
            names = {"filled": scratch.add(filled), "columns": columns, "words": layout.words}
            return engine.materialise(engine.sql("estimation/imputed", units=units, **names))
