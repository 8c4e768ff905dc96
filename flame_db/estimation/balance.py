"""Balance before and after matching, as MatchIt defines it.

    standardised mean difference = (weighted mean of the treated − weighted mean of the controls) / s

s is the standard deviation before matching: the treated's for the ATT, the controls' for the ATC, and the root of their
mean variance for the ATE. A level is an indicator, whose variance is p (1 − p).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flame_db.common.arrays import Floats
from flame_db.estimation.totals import ESTIMANDS, WEIGHTS, Totals
from flame_db.matching.keys import Field
from flame_db.record.matching import CovariateBalance
from flame_db.sources.roles import NUMERIC_KINDS

# A smaller share of the pooled variance is rounding error.
_ROUNDING = 1e-12
FIGURES = (
    *(f"{name}_before" for name in ("treated_mean", "control_mean", "smd", "variance_ratio")),
    *(f"{name}_after" for name in ("treated_mean", "control_mean", "smd", "variance_ratio")),
    *(f"{name}_balanced" for name in ("treated_mean", "control_mean", "smd", "variance_ratio")),
)


def balance_table(totals: Totals, estimands: Sequence[str], has_balanced: bool) -> pa.Table:
    """A row for each estimand, covariate and level. A number's own mean is the row with no level."""
    names: list[str] = []
    labels: list[str | None] = []
    means, variances = [], []
    with np.errstate(divide="ignore", invalid="ignore"):
        numbers = {field.name: moments for field, *moments in _number_moments(totals)}
        for field in totals.layout.covariates:
            weight = totals.levels[field.name][0]
            seen = np.flatnonzero(weight[:, 0].any(axis=0))
            share = weight[..., seen] / totals.weight[0][..., None]
            rows: list[str | None] = [field.all_labels[code] for code in seen]
            if field.name in numbers:
                means.append(numbers[field.name][0][..., None])
                variances.append(numbers[field.name][1][..., None])
                rows.insert(0, None)
            means.append(share)
            variances.append(share * (1 - share))
            names += [field.name] * len(rows)
            labels += rows
        mean, variance = np.concatenate(means, axis=-1), np.concatenate(variances, axis=-1)
        is_number = np.array([label is None for label in labels])
        figures = []
        for estimand in ESTIMANDS:
            after = WEIGHTS.index(estimand) if estimand in estimands else None
            balanced = totals.weights.index(totals.kinds[-1] + estimand) if after and has_balanced else None
            figures.append(_figures(mean, variance, is_number, estimand, (0, after, balanced)))
    columns = {
        "estimand": pa.array(np.repeat(ESTIMANDS, len(names))),
        "covariate": pa.array(names * len(ESTIMANDS), pa.string()),
        "level": pa.array(labels * len(ESTIMANDS), pa.string()),
    }
    for name, values in zip(FIGURES, np.concatenate(figures, axis=1), strict=True):
        columns[name] = pa.array(values, mask=~np.isfinite(values))
    return pa.table(columns)


def _figures(mean: Floats, variance: Floats, is_number: Any, estimand: str, weights: Sequence[int | None]) -> Floats:
    pooled = variance[:, 0].mean(axis=0)
    spread = {"att": variance[1, 0], "atc": variance[0, 0], "ate": pooled}[estimand]
    # A covariate that is constant in the arm takes the pooled deviation; constant in both, the overall one.
    spread = np.where(spread > _ROUNDING * pooled, spread, pooled)
    spread = np.where(spread > 0, spread, (mean[1, 0] - mean[0, 0]) ** 2 / 4)
    figures = []
    for weight in weights:
        if weight is None:
            figures += [np.full_like(spread, np.nan)] * 4
            continue
        control, treated = mean[:, weight]
        smd = np.where(treated == control, 0.0, (treated - control) / np.sqrt(spread))
        ratio = np.where(is_number & np.isfinite(treated), variance[1, weight] / variance[0, weight], np.nan)
        figures += [treated, control, smd, ratio]
    return np.array(figures)


def _number_moments(totals: Totals) -> Iterator[tuple[Field, Floats, Floats]]:
    """The mean and variance, where known, of each numeric covariate with more than two values."""
    engine = totals.engine
    fields = [
        field
        for field in totals.layout.covariates
        if field.binned or (field.slot.kind in NUMERIC_KINDS and len(field.labels) > 2)
    ]
    # Other covariates' moments follow from their levels.
    queried = [field for field in fields if field.binned or field.has_missing]
    centres = {field.name: _middle(field) for field in fields}
    values = {field: f"({_number(totals, field)} - {engine.finite(centres[field.name])})" for field in queried}
    firsts, seconds = (
        dict(zip(queried, np.moveaxis(sums[0], -1, 0), strict=True)) for sums in totals.moments(list(values.values()))
    )
    known = {field: f"CASE WHEN {value} IS NOT NULL THEN 1 END" for field, value in values.items() if field.has_missing}
    known_weights, known_squares = (
        dict(zip(known, np.moveaxis(totals.sums(list(known.values()), squared)[0], -1, 0), strict=True))
        for squared in (False, True)
    )
    for field in fields:
        if field in values:
            first, second = firsts[field], seconds[field]
            weight = known_weights.get(field, totals.weight[0])
            squares = known_squares.get(field, totals.weight_squared[0])
        else:
            numbers = np.array(field.labels, float) - centres[field.name]
            weight, first, second = (totals.levels[field.name][0] @ numbers**power for power in range(3))
            squares = totals.weight_squared[0]
        mean = first / weight
        variance = np.maximum(second / weight - mean**2, 0) / (1 - squares / weight**2)
        yield field, mean + centres[field.name], variance


def _number(totals: Totals, field: Field) -> str:
    if field.binned:
        return field.number(totals.engine)
    return totals.layout.read(totals.engine, field.slot).number(totals.engine)


def _middle(field: Field) -> float:
    points: Sequence[Any] = field.cuts or field.labels
    middle = float(points[len(points) // 2])
    return middle if np.isfinite(middle) else 0.0


def worst_balance(table: pa.Table) -> list[CovariateBalance]:
    """For each covariate, its greatest absolute standardised difference for the ATT: before, after, and balanced."""
    of_the_att = table.filter(pc.equal(table["estimand"], "att"))
    names = [name for name in table.column_names if name.startswith("smd_")]
    sizes = pa.table({"covariate": of_the_att["covariate"], **{name: pc.abs(of_the_att[name]) for name in names}})
    worst = sizes.group_by("covariate", use_threads=False).aggregate([(name, "max") for name in names])
    return [
        CovariateBalance(**{name.removesuffix("_max"): value for name, value in row.items()})
        for row in worst.to_pylist()
    ]
