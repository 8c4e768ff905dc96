"""Differences in differences for each start and period, and their means with variances clustered by unit.

These are the group-time effects of Callaway and Sant'Anna (2021), with matching weights in place of inverse propensity
weights. For the units that start in period g, and a period t,

    ATT(g, t) = mean change of the starters since their base  −  weighted mean change of their controls

A unit's base is its outcome in period g − 1, or its mean over a longer baseline.
In each period the controls that are still untreated are scaled to the treated of their stratum. A weighted regression
of their changes on the two scores then corrects for the imbalance that the matching and their leaving have left. Each
reported effect is a mean of the ATT(g, t), weighted by the starters.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats
from flame_db.engines.base import Engine, Scratch, Statement, Table
from flame_db.estimation.effects import Effect
from flame_db.estimation.intervals import Estimate, freedom
from flame_db.matching.dimensions import exact_mask
from flame_db.matching.keys import Field
from flame_db.matching.streaming import Batch, as_arrays
from flame_db.panel.window import Window
from flame_db.store.manifest import Manifest

SCORES = ("prognosis", "log_odds")
# In effective controls: with fewer, a line or a stratum's own mean would be mostly noise.
ENOUGH_CONTROLS = 20
_PRODUCTS = {name: name for name in ("change", *SCORES)} | {
    f"{one}_by_{other}": f"{one} * {other}" for one, other in combinations_with_replacement((*SCORES, "change"), 2)
}
# Targets that are no start's period.
_AFTER, _BEFORE = -1, -2
# A score whose variance is a smaller share of its square is constant, and scores this near to collinear count as one.
_ROUNDING, _COLLINEAR = 1e-10, 1e-6


class _ClusterSums(NamedTuple):
    """A row of `sql/panel/influence.sql`. A cluster has a part in the estimate, and a weight among the treated."""

    squared_parts: float
    parts_by_weight: float
    squared_weights: float
    fourth_weights: float
    treated_clusters: float
    control_clusters: float
    control_weight: float
    squared_control_weights: float


@dataclass(frozen=True)
class Differences:
    # By subgroup code; 0 with no subgroups.
    overall: dict[int, Effect]
    by_period: dict[int, Effect]
    by_start: dict[int, Effect]
    # The mean over the earlier periods that were not matched on.
    before: Effect | None
    # The matched starters' periods from their start on, whether or not a control still counts.
    treated_periods: int = 0


def differences(
    engine: Engine,
    units: str,
    paths: Table,
    manifest: Manifest,
    in_groups: bool,
    window: Window,
    by: Field | None = None,
) -> Differences:
    """With `in_groups` no unit is in two groups, and each is a stratum. Otherwise --exact makes the strata."""
    mask = exact_mask(manifest.layout, set(manifest.exact) - {"flame_start"})
    strata = (
        {"stratum": "grp"}
        if in_groups
        else {f"stratum_{word}": f"({word} & {bits})" for word, bits in mask.kept.items()}
    )
    query = members_of(engine, units, manifest, window, strata, by)
    with engine.scratch() as scratch:
        return _compared(engine, scratch, scratch.materialise(query), paths, list(strata), window, by)


def members_of(
    engine: Engine,
    units: str,
    manifest: Manifest,
    window: Window,
    strata: Mapping[str, str],
    by: Field | None = None,
    every_control: bool = False,
) -> Statement:
    """The matched units at each start or, with `every_control`, the unmatched controls too."""
    layout = manifest.layout
    return engine.sql(
        "panel/members",
        units=units,
        cluster=layout.cluster.sql if layout.cluster else "start_person",
        fold=layout.fold(engine) if every_control else None,
        subgroup=by.code_sql if by else "0",
        weight="balanced_att" if manifest.balancing else "att",
        log_odds="log_odds" if manifest.has_scores else engine.literal(0.0),
        window=window,
        strata=strata,
    )


def _compared(
    engine: Engine, scratch: Scratch, members: Table, paths: Table, strata: list[str], window: Window, by: Field | None
) -> Differences:
    changes = engine.sql("panel/changes", members=members, paths=paths, window=window, with_base=False)
    sums = scratch.materialise(engine.sql("panel/strata", changes=changes, strata=strata, products=_PRODUCTS))
    cells = as_arrays(engine.arrow(engine.sql("panel/cells", sums=sums, products=_PRODUCTS)))
    if not sums.rows:
        return Differences({}, {}, {}, None)
    cells["difference"], columns = _fits(cells)
    fits = scratch.add(
        engine.upload_table(
            "panel/fits", pa.table({name: cells[name] for name in ("subgroup", "start_period", "since")} | columns)
        )
    )
    since, is_checked = cells["since"], window.is_in_trend_check(cells["start_period"], cells["since"])

    def influence(target: str, where: str, with_all: str | None = None) -> Statement:
        names = {"changes": changes, "sums": sums, "fits": fits, "strata": strata, "large": ENOUGH_CONTROLS}
        return engine.sql("panel/influence", target=target, where=where, with_all=with_all, **names)

    query = influence(
        f"CASE WHEN since < 0 THEN {_BEFORE} ELSE start_period END",
        f"since >= 0 OR {window.in_trend_check_sql}",
        f"CASE WHEN target < 0 THEN {_BEFORE - 1} ELSE {_AFTER} END",
    )
    found: dict[tuple[int, int], Effect] = {}
    for subgroup, target, *squares in engine.rows(query):
        chosen = (
            is_checked if target < _AFTER else (since >= 0) & ((cells["start_period"] == target) | (target == _AFTER))
        )
        found[subgroup, target] = _effect(
            cells, chosen & (cells["subgroup"] == subgroup), _ClusterSums._make(map(float, squares))
        )
    rows = [] if by else engine.rows(influence("since", "TRUE"))
    by_period = {
        period: _effect(cells, since == period, _ClusterSums._make(map(float, squares)))
        for _, period, *squares in sorted(rows)
    }
    (treated_periods,) = engine.count_where(changes, "arm = 1 AND since >= 0")
    return Differences(
        {subgroup: effect for (subgroup, target), effect in sorted(found.items()) if target == _AFTER},
        by_period,
        {target: effect for (_, target), effect in sorted(found.items()) if target >= 0},
        found.get((0, _BEFORE)),
        treated_periods,
    )


def _fits(cells: Batch) -> tuple[Floats, dict[str, Floats]]:
    """Each cell's effect; and its line, with the factor on a control's weight that gives the same effect."""
    total = cells["total"]

    def means(arm: str, name: str) -> Floats:
        return np.asarray(cells[f"{arm}_{name}"] / total)

    def covariance(one: str, other: str) -> Floats:
        name = f"{one}_by_{other}" if f"{one}_by_{other}" in _PRODUCTS else f"{other}_by_{one}"
        return means("control", name) - means("control", one) * means("control", other)

    centre, target = (np.column_stack([means(arm, name) for name in SCORES]) for arm in ("control", "treated"))
    spread = np.moveaxis(np.array([[covariance(one, other) for other in SCORES] for one in SCORES]), -1, 0)
    variance, effective = np.diagonal(spread, axis1=1, axis2=2), total**2 / cells["control_squares"]
    varies = (variance > _ROUNDING * centre**2) & (variance > 0) & (effective >= ENOUGH_CONTROLS)[:, None]
    scale = np.where(varies, 1 / np.sqrt(np.where(varies, variance, 1)), 0)
    both = scale[:, :, None] * scale[:, None, :]
    inverse = np.linalg.pinv(spread * both, _COLLINEAR, hermitian=True) * both
    slopes = np.einsum("cij,cj->ci", inverse, np.column_stack([covariance(name, "change") for name in SCORES]))
    factor_slopes = np.einsum("cij,cj->ci", inverse, target - centre)
    level = means("control", "change") - np.sum(slopes * centre, axis=1)
    columns = {"level": level, "factor": 1 - np.sum(factor_slopes * centre, axis=1)}
    for at, name in enumerate(SCORES):
        columns |= {f"on_{name}": slopes[:, at], f"factor_by_{name}": factor_slopes[:, at]}
    # The fit shrinks the controls' residuals.
    columns["inflation"] = np.sqrt(effective / np.maximum(effective - 1 - varies.sum(axis=1), effective / 2))
    return means("treated", "change") - level - np.sum(slopes * target, axis=1), columns


def _effect(cells: Mapping[str, Floats], chosen: NDArray[np.bool_], sums: _ClusterSums) -> Effect:
    """The mean over the treated unit-periods of some cells."""
    total = float(cells["total"][chosen].sum())
    value = float(cells["total"][chosen] @ cells["difference"][chosen]) / total
    change, squared, plain, level = (
        float(cells[name][chosen].sum()) / total
        for name in ("treated_change", "treated_change_by_change", "plain_difference", "treated_level")
    )
    fewest, variance = int(min(sums.treated_clusters, sums.control_clusters)), None
    if fewest > 1:
        squares = sums.squared_parts - 2 * value * sums.parts_by_weight + value**2 * sums.squared_weights
        variance = max(squares, 0.0) / total**2 * fewest / (fewest - 1)
    figures = {
        "unadjusted": plain,
        "treated_mean": change,
        "control_mean": change - value,
        "treated": sums.treated_clusters,
        "control": sums.control_clusters,
        "effective_treated": total**2 / sums.squared_weights,
        "effective_control": sums.control_weight**2 / sums.squared_control_weights,
        "unit_periods": float(cells["treated"][chosen].sum()),
        "before_matching": float(cells["total"][chosen] @ cells["plain_gap"][chosen]) / total,
        "target_weight": total,
    }
    difference = Estimate(value, variance, freedom(sums.squared_weights, sums.fourth_weights, fewest))
    # A lift is a share of the outcome's level, and not of its change. The starters' own level is seen, not estimated.
    means = ByArm(replace(difference, value=level - value), replace(difference, value=level, variance=0.0))
    return Effect(difference, {}, figures, outcome_sd=math.sqrt(max(squared - change**2, 0)), means=means)
