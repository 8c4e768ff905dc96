"""Sums over the cells, small enough to bring into Python."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from flame_db.common.arrays import Floats, as_arrays
from flame_db.matching.cells import Cells
from flame_db.matching.keys import Field, spans

# The engine counts neighbouring covariates together, up to so many bits of the key.
_SPAN_BITS = 11
_SPANS_AT_ONCE = 8
_SUMS_AT_ONCE = 280


def sums_by_arm(cells: Cells, amounts: Iterable[str]) -> dict[str, Floats]:
    """For each amount, which is SQL for a cell's mean: its sum over the controls, and over the treated."""
    engine, sums = cells.engine, {amount: np.zeros(2) for amount in amounts}
    listed = list(sums)
    for start in range(0, len(listed), _SUMS_AT_ONCE):
        batch = listed[start : start + _SUMS_AT_ONCE]
        for arm, *totals in engine.rows(engine.sql("estimation/sums", cells=cells, amounts=batch)):
            for amount, total in zip(batch, totals, strict=True):
                sums[amount][arm] = total or 0
    return sums


def level_sums(cells: Cells, fields: Sequence[Field], weights: Sequence[str]) -> dict[str, Floats]:
    """By covariate, an array [arm, weight, level]."""
    engine, levels, every_span = cells.engine, {}, spans(fields, _SPAN_BITS)
    for start in range(0, len(every_span), _SPANS_AT_ONCE):
        batch = every_span[start : start + _SPANS_AT_ONCE]
        found = as_arrays(engine.arrow(engine.sql("estimation/level_sums", cells=cells, spans=batch, weights=weights)))
        for at, span in enumerate(batch):
            of_span = np.flatnonzero(found[f"levels{at}"] >= 0)
            arm, key = found["arm"][of_span].astype(np.int64), found[f"levels{at}"][of_span]
            amounts = [found[f"weight{number}"][of_span] for number in range(len(weights))]
            for field in span.fields:
                place = arm * field.size + field.code_of(key, span.shift)
                sums = [np.bincount(place, amount, 2 * field.size).reshape(2, field.size) for amount in amounts]
                levels[field.name] = np.stack(sums, axis=1).astype(float)
    return levels
