"""Applies a finished run's rounds again: to its own rows in SQL, or to new rows."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from flame_db.matching.layout import Layout
from flame_db.methods.contract import Finished
from flame_db.report.facts import Facts
from flame_db.store.summary_tables import matched_on

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROUNDS = 60
_MOST_CHARACTERS = 150_000


def repeating_sql(facts: Facts, units: object) -> str | None:
    """None if it would be too long to read."""
    summary, manifest = facts.summary, facts.manifest
    on_covariates = [row for row in summary["rounds"] if row["round"] not in manifest.score_masks]
    rounds = {row["round"]: matched_on(summary, row["round"]) for row in on_covariates if row["matched"]}
    if not 0 < len(rounds) <= _MOST_ROUNDS:
        return None
    text = facts.engine.sql(
        "methods/rounds/repeat",
        units=units,
        treated=facts.is_treated_sql,
        fields=[replace(field, slot=facts.published(field.slot)) for field in manifest.layout.covariates],
        rounds=rounds,
        replace=manifest.replace,
        has_scores=manifest.has_score_key,
        last_round=len(on_covariates) - 1,
    ).text
    return text if len(text) <= _MOST_CHARACTERS else None


def first_groups_effects(rows: pd.DataFrame, result: Finished, layout: Layout) -> pd.Series:
    """The smoothed effect of each row's first group on covariates, or else the mean effect."""
    import pandas as pd

    summary, rows = result.summary(), rows.copy()
    for field in layout.binned:
        values = rows[field.name]
        if field.slot.kind in ("date", "timestamp"):
            values = (pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
        bins = np.searchsorted(np.array(field.cuts, float), values.astype(float), side="right")
        rows[field.name] = pd.Series(np.array(field.labels)[bins]).where(values.notna())
    effects, every_group = pd.Series(np.nan, rows.index), result.groups()
    on_covariates = [row["round"] for row in summary["rounds"] if not row["propensity_bins"]]
    for number, groups in every_group[every_group["flame_round"].isin(on_covariates)].groupby("flame_round"):
        names = matched_on(summary, number)
        found = rows[names].astype(object).merge(groups.astype(dict.fromkeys(names, object)), how="left", on=names)
        effects = effects.fillna(found["flame_cate_smooth"])
    return effects.fillna(summary["effects"]["ate"]["estimate"] or 0.0)
