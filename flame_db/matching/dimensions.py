"""Covariates as plain numbers, for the methods that do not bin them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Batch, Floats, as_arrays
from flame_db.engines.base import Engine, Statement, TableOrQuery
from flame_db.errors import InputError
from flame_db.matching.keys import Mask
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample
from flame_db.matching.streaming import in_draw_order
from flame_db.sources.roles import NUMERIC_KINDS
from flame_db.sources.study import Study
from flame_db.sources.values import Slot

MOST_LEVELS = 30


@dataclass(frozen=True)
class Dimension:
    """A covariate's own number, or an indicator of one of its levels or of its being missing."""

    covariate: str
    form: Literal["number", "level", "missing"]
    # For a number, what stands in where it is missing; for a level, its value.
    value: str | float = 0.0
    label: str = ""
    # For a level: the words for the covariate's levels that have no indicator, if there are any.
    others: str | None = None

    def sql(self, engine: Engine, slot: Slot) -> str:
        if self.form == "number":
            return f"coalesce({slot.number(engine)}, {engine.literal(self.value)})"
        value = slot.value(engine) if isinstance(self.value, str) or self.form == "missing" else slot.number(engine)
        if isinstance(self.value, str) and slot.kind != "text":
            value = f"CAST({slot.sql} AS {engine.text})"
        test = "IS NULL" if self.form == "missing" else f"= {engine.literal(self.value)}"
        return f"CAST(CASE WHEN {value} {test} THEN 1 ELSE 0 END AS {engine.double})"


def dimensions_of(study: Study, layout: Layout, samples: ByArm[Sample], names: Iterable[str]) -> tuple[Dimension, ...]:
    """The commonest levels of a category get an indicator each; the rest are one "other"."""
    dimensions = []
    for field in map(layout.field, names):
        coding, name = study.codings[field.name], field.name
        as_levels = field.slot.kind == "text" or (field.slot.kind in NUMERIC_KINDS and name in study.categorical)
        if as_levels:
            counts = np.bincount(np.concatenate([sample.codes(field) for sample in samples]), minlength=field.size)
            codes = sorted(np.argsort(-counts[: len(field.labels)], kind="stable")[:MOST_LEVELS].tolist())
            others = "any other" if len(codes) < len(field.labels) else None
            if len(field.labels) == 2:
                codes, others = [1], field.labels[0]
            for code in codes:
                value = coding.values[code]
                dimensions.append(
                    Dimension(
                        name, "level", value if isinstance(value, str) else float(value), field.labels[code], others
                    )
                )
        elif coding.values:
            dimensions.append(Dimension(name, "number", float(coding.values[len(coding.values) // 2])))
        if field.has_missing:
            dimensions.append(Dimension(name, "missing"))
    return tuple(dimensions)


def expressions(engine: Engine, dimensions: Sequence[Dimension], slots: Iterable[Slot]) -> list[str]:
    by_name = {slot.name: slot for slot in slots}
    return [dimension.sql(engine, by_name[dimension.covariate]) for dimension in dimensions]


def points(
    engine: Engine,
    units: TableOrQuery,
    layout: Layout,
    dimensions: Sequence[Dimension],
    where: str,
    exact: Mask | None = None,
) -> Statement:
    """Units with their dimensions as f0, f1, … and, given `exact`, their stratum's key words."""
    values = expressions(engine, dimensions, layout.slots)
    return engine.sql(
        "matching/points", units=units, layout=layout, values=values, where=where, exact=exact or Mask({}, {})
    )


def exact_mask(layout: Layout, exact: Iterable[str]) -> Mask:
    return Mask.of(layout.covariates, {field.name for field in layout.covariates} - set(exact))


def matrix(batch: Batch, width: int) -> Floats:
    x = (
        np.column_stack([batch[f"f{at}"] for at in range(width)])
        if width
        else np.zeros((len(next(iter(batch.values()))), 0))
    )
    if not np.isfinite(x).all():
        raise InputError(
            "A covariate or prediction has infinite values, which this method cannot use. Replace them with --query."
        )
    return x


def fetch_points(engine: Engine, query: Statement, width: int) -> Batch:
    """In the order of their draws, with the dimensions as the matrix `x`."""
    columns = in_draw_order(as_arrays(engine.arrow(query)))
    return {name: values for name, values in columns.items() if not name.startswith("f")} | {
        "x": matrix(columns, width)
    }


def strata(batch: Batch, exact: Mask) -> Any:
    """Each unit's stratum, numbered from 0."""
    if not exact.kept:
        return np.zeros(len(batch["unit"]), int)
    return np.unique(np.column_stack([batch[word] for word in exact.kept]), axis=0, return_inverse=True)[1].ravel()
