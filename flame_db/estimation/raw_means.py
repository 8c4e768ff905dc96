"""The arms' plain means, before any matching, over every unit that took part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.estimation.effects import Effects
from flame_db.estimation.totals import summed
from flame_db.matching.keys import Field
from flame_db.matching.layout import Layout


def raw_gaps(
    engine: Engine, units: TableOrQuery, layout: Layout, by: Field | None, quotients: Sequence[tuple[str, str]]
) -> Floats:
    """[subgroup, quotient]: the treated's total of one value over their total of another, less the controls'.

    For a mean, the second value is 1. A unit that lacks either is left out, and NaN stands for an arm with nothing.
    """
    rows = engine.sql("estimation/taking_part", units=units, layout=layout, subgroup=by.code_sql if by else "0")
    terms = [
        f"CASE WHEN {top} IS NOT NULL AND {bottom} IS NOT NULL THEN sampling_weight * {value} END"
        for top, bottom in quotients
        for value in (top, bottom)
    ]
    sums = summed(engine, rows, terms, by.size if by else 1)
    tops, bottoms = sums[..., ::2], sums[..., 1::2]
    means = np.divide(tops, bottoms, out=np.full(tops.shape, np.nan), where=bottoms != 0)
    return np.asarray(means[:, 1] - means[:, 0])


def with_raw_gaps(effects: Effects, gaps: Floats) -> Effects:
    """`gaps` has one for each subgroup."""
    found: Effects = {}
    for code, by_estimand in effects.items():
        found[code] = {}
        for estimand, effect in by_estimand.items():
            figures = {name: value for name, value in effect.figures.items() if name != "before_matching"}
            if np.isfinite(gaps[code]):
                figures["before_matching"] = float(gaps[code])
            found[code][estimand] = replace(effect, figures=figures)
    return found
