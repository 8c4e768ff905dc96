"""Applies a finished run's rounds to new rows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from flame_db.matching.layout import Layout
from flame_db.matching.matches import matched_on
from flame_db.methods.contract import Finished

if TYPE_CHECKING:
    import pandas as pd


def _over_blocks(groups: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The mean smoothed effect of one round's groups that agree on the same values."""
    units = groups["flame_main_treated"] + groups["flame_main_control"]
    weighted = groups[names].astype(object).assign(flame_units=units, flame_total=units * groups["flame_cate_smooth"])
    sums = weighted.groupby(names, dropna=False, sort=False, as_index=False).sum()
    return sums[names].astype(object).assign(flame_effect=sums["flame_total"] / sums["flame_units"])


def first_groups_effects(rows: pd.DataFrame, result: Finished, layout: Layout) -> pd.Series:
    """The smoothed effect in the first round's groups that have a row's covariates, or else the mean effect."""
    import pandas as pd

    summary, rows = result.summary(), rows.copy()
    for field in layout.binned:
        values = rows[field.name]
        if field.slot.kind in ("date", "timestamp"):
            values = (pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
        bins = np.searchsorted(np.array(field.cuts, float), values.astype(float), side="right")
        rows[field.name] = pd.Series(np.array(field.labels)[bins]).where(values.notna())
    effects, every_group = pd.Series(np.nan, rows.index), result.groups()
    for number, groups in every_group.groupby("flame_round"):
        if names := matched_on(summary, number):
            found = rows[names].astype(object).merge(_over_blocks(groups, names), how="left", on=names)
            effects = effects.fillna(found["flame_effect"])
    return effects.fillna(summary["effects"]["ate"]["estimate"] or 0.0)
