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
    quorum = manifest.own.get("quorum")
    # Version 0.2 ended on rounds whose bins it did not publish.
    repeated = [row for row in summary["rounds"] if quorum or row["round"] not in manifest.score_masks]
    rounds = {row["round"]: matched_on(summary, row["round"]) for row in repeated if row["matched"]}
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
        last_round=len(repeated) - 1,
        quorum=quorum,
        block_masks=manifest.score_masks,
        exact=manifest.exact,
    ).text
    return text if len(text) <= _MOST_CHARACTERS else None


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
