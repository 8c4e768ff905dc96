"""The ridge model of the outcome: one regression for each arm, fitted on a sample and scored in SQL.

Each minimises Σ weight × (y − Xβ)² + penalty × |β|², where X has an indicator for each level and a slope for each
binned number. The size of the penalty is our own choice.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats, Ints
from flame_db.engines.base import Engine
from flame_db.engines.dialect import nested_sum
from flame_db.matching.keys import LOOKUP_BITS, Field, spans
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample, below
from flame_db.planner.columns import Columns, centred

# The time of a fit grows with the cube of its columns.
MOST_INDICATORS = 1500
# The penalty is this many times columns ÷ rows: enough to steady a small fit, too little to bias a large one.
_PENALTY = 10.0
# Above this many rows for each column, every row's leverage is taken to be the mean.
_ROWS_FOR_MEAN_LEVERAGE = 50
# A leverage of 1 would give its row an infinite variance.
_MOST_LEVERAGE = 1 - 1e-9


@dataclass(frozen=True)
class Slope:
    """A binned covariate's own value, standardised. Where it is missing, its level's mean stands in."""

    field: Field
    column: int
    centre: float
    scale: float
    stand_ins: Floats

    def of(self, sample: Sample, codes: Ints | None = None) -> Floats:
        values = (sample.numbers[self.field.name] - self.centre) / self.scale
        return np.where(np.isnan(values), self.stand_ins[sample.codes(self.field) if codes is None else codes], values)

    def sql(self, engine: Engine) -> str:
        value = f"(({self.field.slot.number(engine)} - {engine.literal(self.centre)}) / {engine.literal(self.scale)})"
        if not self.field.has_missing:
            return value
        return f"coalesce({value}, {engine.lookup(self.stand_ins.tolist(), self.field.code_sql)})"


class Features:
    """An indicator for each level (the rarest aside, if there are too many) and a slope for each binned value."""

    def __init__(self, layout: Layout, samples: ByArm[Sample]) -> None:
        self.fields = layout.covariates
        codes = {field.name: np.concatenate([sample.codes(field) for sample in samples]) for field in self.fields}
        counts = {field.name: np.bincount(codes[field.name], minlength=field.size) for field in self.fields}
        for count in counts.values():
            if 0 < np.count_nonzero(count) <= 2:
                count[np.flatnonzero(count)[0]] = 0
        ordered = np.sort(np.concatenate(list(counts.values())))[::-1]
        too_rare = ordered[MOST_INDICATORS] if len(ordered) > MOST_INDICATORS else 0
        self.width = 0
        # For each level its column, or -1.
        self.columns: dict[str, Ints] = {}
        for name, count in counts.items():
            has_column = count > too_rare
            self.columns[name] = np.where(has_column, self.width + np.cumsum(has_column) - 1, -1)
            self.width += int(has_column.sum())
        self.slopes = []
        for field in layout.binned:
            values = np.concatenate([sample.numbers[field.name] for sample in samples])
            self.slopes.append(_slope(field, self.width, values, codes[field.name]))
            self.width += 1

    def matrix(self, sample: Sample) -> Columns:
        indicators = [(sample.codes(field), self.columns[field.name]) for field in self.fields]
        return Columns(len(sample), self.width, indicators, [(slope.column, slope.of(sample)) for slope in self.slopes])

    def totals(self, levels: Mapping[str, Floats], slopes: Floats) -> Floats:
        """Sums of the columns, from sums by level and sums of the slopes. The last axis runs over columns."""
        totals = np.zeros((*slopes.shape[:-1], self.width))
        for name, columns in self.columns.items():
            totals[..., columns[columns >= 0]] = levels[name][..., columns >= 0]
        totals[..., [slope.column for slope in self.slopes]] = slopes
        return totals

    def sql(self, engine: Engine, intercept: float, coefficients: Floats) -> str:
        padded = np.append(coefficients, 0.0)
        terms = [engine.literal(intercept)]
        for span in spans(self.fields, LOOKUP_BITS):
            keys, table = np.arange(1 << span.bits), np.zeros(1 << span.bits)
            for field in span.fields:
                table += np.append(padded[self.columns[field.name]], 0.0).take(
                    field.code_of(keys, span.shift), mode="clip"
                )
            if table.any():
                terms.append(engine.lookup(table.tolist(), span.sql))
        terms += [f"{engine.literal(float(coefficients[s.column]))} * {s.sql(engine)}" for s in self.slopes]
        return nested_sum(terms)


def _slope(field: Field, column: int, values: Floats, codes: Ints) -> Slope:
    known = ~np.isnan(values)
    centre, scale = (float(values[known].mean()), float(values[known].std())) if known.any() else (0.0, 1.0)
    scale = scale or 1.0
    sums = np.bincount(codes[known], (values[known] - centre) / scale, 1 << field.bits)
    return Slope(field, column, centre, scale, sums / np.maximum(np.bincount(codes[known], None, len(sums)), 1))


class ArmFit:
    def __init__(self, features: Features, sample: Sample, offset: Floats | float = 0.0) -> None:
        self.sample, self._x, rows = sample, features.matrix(sample), len(sample)
        self._weight = sample.weight / sample.weight.mean()
        level = float(np.mean(sample.y - offset))
        gram = self._x.gram(sample.y - offset - level, self._weight if np.ptp(self._weight) else None)
        self._means, products = gram[-2, :-2] / rows, centred(gram, gram)
        xx, xy = products[:-1, :-1], products[:-1, -1]
        self._inverse = np.linalg.inv(xx + np.eye(features.width) * _PENALTY * features.width / rows)
        self.coefficients = self._inverse @ xy
        self.intercept = level + float(gram[-2, -1] / rows - self._means @ self.coefficients)
        self.residual_variance = float(products[-1, -1] + self.coefficients @ (xx @ self.coefficients - 2 * xy)) / rows

    @cached_property
    def leverage(self) -> Floats:
        rows, width = self._x.rows, self._x.width
        if rows > _ROWS_FOR_MEAN_LEVERAGE * width:
            return np.full(rows, min((width + 1) / rows, _MOST_LEVERAGE))
        chunks = (chunk - self._means[:, None] for _, chunk in self._x.chunks())
        of_slopes = np.concatenate([np.sum(self._inverse @ chunk * chunk, axis=0) for chunk in chunks])
        return np.asarray(np.minimum(self._weight * (of_slopes + 1 / rows), _MOST_LEVERAGE))

    def implied_weights(self, imbalance: Floats) -> Floats:
        """Correcting by imbalance · coefficients adds this weight to each sampled outcome."""
        direction = self._inverse @ imbalance
        return np.asarray(self._weight * (self._x.times(direction) - self._means @ direction))


class OutcomeModel:
    def __init__(self, layout: Layout, samples: ByArm[Sample], offsets: Sequence[Floats | float] = (0.0, 0.0)) -> None:
        self.features = Features(layout, samples)
        self.fits = [ArmFit(self.features, sample, offset) for sample, offset in zip(samples, offsets, strict=True)]

    def sql(self, engine: Engine) -> ByArm[str]:
        """The predicted, centred outcome without treatment, and with it."""
        return ByArm(*(self.features.sql(engine, fit.intercept, fit.coefficients) for fit in self.fits))

    @property
    def residual_variance(self) -> ByArm[float]:
        return ByArm(*(fit.residual_variance for fit in self.fits))

    @property
    def sampled(self) -> str:
        """SQL for the units that the model was fitted on."""
        return below([fit.sample.bound for fit in self.fits])
