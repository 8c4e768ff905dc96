"""Differences in changes, for each start and period, and their means with variances clustered by unit.

In each period the controls that still count are scaled to the treated of their stratum. A weighted line through
their changes, on the two scores, then corrects for the imbalance that the matching and their leaving have left.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from flame_db.engines.base import Engine, Statement, Table
from flame_db.estimation.effects import Effect
from flame_db.estimation.intervals import Estimate, freedom
from flame_db.matching.dimensions import exact_mask
from flame_db.matching.keys import Field
from flame_db.matching.streaming import Batch, as_arrays
from flame_db.planner.columns import Floats
from flame_db.store.manifest import Manifest

SCORES = ("prognosis", "log_odds")
# In effective controls: with fewer, a line or a stratum's own mean would be mostly noise.
ENOUGH_CONTROLS = 20
_PRODUCTS = {name: name for name in ("change", *SCORES)} | {
    f"{one}_by_{other}": f"{one} * {other}" for one, other in combinations_with_replacement((*SCORES, "change"), 2)
}
# Targets that are no start's period.
_AFTER, _BEFORE = -1, -2


@dataclass(frozen=True)
class Window:
    before: int
    leads: int
    # The periods before the start that were matched on, the base included.
    lags: int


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
    layout, mask = manifest.layout, exact_mask(manifest.layout, set(manifest.exact) - {"flame_start"})
    strata = (
        {"stratum": "grp"}
        if in_groups
        else {f"stratum_{word}": f"({word} & {bits})" for word, bits in mask.kept.items()}
    )
    query = engine.sql(
        "panel/members",
        units=units,
        cluster=layout.cluster.sql if layout.cluster else "start_person",
        subgroup=by.code_sql if by else "0",
        weight="balanced_att" if manifest.balancing else "att",
        log_odds="log_odds" if manifest.has_scores else engine.literal(0.0),
        leads=window.leads,
        strata=strata,
    )
    members = engine.materialise(query)
    changes = engine.sql("panel/changes", members=members, paths=paths, before=window.before)
    sums = engine.materialise(engine.sql("panel/strata", changes=changes, strata=list(strata), products=_PRODUCTS))
    cells = as_arrays(engine.arrow(engine.sql("panel/cells", sums=sums, products=_PRODUCTS)))
    if not sums.rows:
        return Differences({}, {}, {}, None)
    cells["difference"], columns = _fits(cells)
    fits = engine.upload_table(
        "panel/fits", pa.table({name: cells[name] for name in ("subgroup", "start_period", "since")} | columns)
    )
    since, is_checked = cells["since"], cells["since"] < -max(window.lags, 1)

    def influence(target: str, where: str, with_all: str | None = None) -> Statement:
        names = {"changes": changes, "sums": sums, "fits": fits, "strata": list(strata), "large": ENOUGH_CONTROLS}
        return engine.sql("panel/influence", target=target, where=where, with_all=with_all, **names)

    query = influence(
        f"CASE WHEN since < 0 THEN {_BEFORE} ELSE start_period END",
        f"since >= 0 OR since < {-max(window.lags, 1)}",
        f"CASE WHEN target < 0 THEN {_BEFORE - 1} ELSE {_AFTER} END",
    )
    found: dict[tuple[int, int], Effect] = {}
    for subgroup, target, *squares in engine.rows(query):
        chosen = (
            is_checked if target < _AFTER else (since >= 0) & ((cells["start_period"] == target) | (target == _AFTER))
        )
        found[subgroup, target] = _effect(cells, chosen & (cells["subgroup"] == subgroup), *map(float, squares))
    rows = [] if by else engine.rows(influence("since", "TRUE"))
    by_period = {period: _effect(cells, since == period, *map(float, squares)) for _, period, *squares in sorted(rows)}
    treated = engine.sql("sources/some_rows", rows=changes, where="arm = 1 AND since >= 0")
    (treated_periods,) = engine.row(engine.sql("engines/measure", table=treated, measures=["count(*)"]))
    engine.drop(members, sums, fits)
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
    varies = (variance > 1e-10 * centre**2) & (variance > 0) & (effective >= ENOUGH_CONTROLS)[:, None]
    scale = np.where(varies, 1 / np.sqrt(np.where(varies, variance, 1)), 0)
    both = scale[:, :, None] * scale[:, None, :]
    inverse = np.linalg.pinv(spread * both, 1e-6, hermitian=True) * both
    slopes = np.einsum("cij,cj->ci", inverse, np.column_stack([covariance(name, "change") for name in SCORES]))
    tilt = np.einsum("cij,cj->ci", inverse, target - centre)
    level = means("control", "change") - np.sum(slopes * centre, axis=1)
    columns = {"level": level, "lent": 1 - np.sum(tilt * centre, axis=1)}
    for at, name in enumerate(SCORES):
        columns |= {f"on_{name}": slopes[:, at], f"lent_by_{name}": tilt[:, at]}
    # The fit shrinks the controls' residuals.
    columns["widening"] = np.sqrt(effective / np.maximum(effective - 1 - varies.sum(axis=1), effective / 2))
    return means("treated", "change") - level - np.sum(slopes * target, axis=1), columns


def _effect(
    cells: Mapping[str, Floats],
    chosen: NDArray[np.bool_],
    parts: float,
    crossed: float,
    squares: float,
    fourths: float,
    treated: float,
    controls: float,
    lent: float,
    lent_squares: float,
) -> Effect:
    """The mean over the treated unit-periods of some cells. The other figures are sums over clusters."""
    total = float(cells["total"][chosen].sum())
    value = float(cells["total"][chosen] @ cells["difference"][chosen]) / total
    change, squared, plain = (
        float(cells[name][chosen].sum()) / total
        for name in ("treated_change", "treated_change_by_change", "plain_difference")
    )
    fewest = int(min(treated, controls))
    variance = (
        max(parts - 2 * value * crossed + value**2 * squares, 0.0) / total**2 * fewest / (fewest - 1)
        if fewest > 1
        else None
    )
    figures = {
        "unadjusted": plain,
        "treated_mean": change,
        "control_mean": change - value,
        "treated": treated,
        "control": controls,
        "effective_treated": total**2 / squares,
        "effective_control": lent**2 / lent_squares,
        "unit_periods": float(cells["treated"][chosen].sum()),
    }
    return Effect(
        Estimate(value, variance, freedom(squares, fourths, fewest)),
        {},
        figures,
        math.sqrt(max(squared - change**2, 0)),
    )
