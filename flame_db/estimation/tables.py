"""Builds a run's unit and group tables from its matches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

from flame_db.engines.base import Engine, Table
from flame_db.estimation.intervals import LEVEL
from flame_db.matching.layout import Layout
from flame_db.matching.pool import OFFSETS, Matches
from flame_db.planner.interface import Dropped

# With fewer degrees of freedom within groups, the model's residual variance is the better guess of noise.
_LEAST_FREEDOM = 20


@dataclass(frozen=True)
class Matched:
    """Everything that a method decided."""

    units: Table
    holdout: Sequence[int]
    matches: Matches
    # For each round, the covariates that its groups do not share.
    dropped: Sequence[Dropped]


@dataclass(frozen=True)
class Shrinkage:
    """Groups depart from the modelled effect by `mean` on average, with variance `between` beyond noise."""

    noise: tuple[float, float]
    mean: float = 0.0
    between: float = 0.0


@dataclass(frozen=True)
class Predictions:
    """An outcome model, as the tables need it. Pairs are (control, treated)."""

    # The centred outcome.
    sql: Sequence[str]
    noise: Sequence[float]
    # Under --outcome-model boosting, the trees' part.
    boosted: Table | None = None


def build_tables(
    engine: Engine,
    layout: Layout,
    matched: Matched,
    predictions: Predictions,
    scores: Sequence[str],
    into: Sequence[str | None] = (None, None),
) -> tuple[Table, Table]:
    """The units and the groups, as scratch tables or under the names `into`. The units keep their `scores` columns."""
    matches = matched.matches
    scored = engine.sql(
        "estimation/scored",
        units=matched.units,
        layout=layout,
        holdout=matched.holdout,
        predictions=predictions.sql,
        boosted=predictions.boosted,
    )
    offsets = list(OFFSETS) * (matches.intervals == "given")
    given = offsets + ["description"] * matches.described + ["cate", "cate_se"] * matches.weighted
    sums = engine.materialise(engine.sql("estimation/group_sums", scored=scored, matches=matches, given=given))
    shrinkage = _shrinkage(engine, sums, matches, predictions.noise)
    stats = engine.sql("estimation/group_stats", sums=sums, matches=matches, shrinkage=shrinkage)
    carried = (
        offsets
        + ["y0", "y1"] * matches.own_outcome
        + ["y_variance0", "y_variance1"] * (matches.intervals == "conservative")
    )
    shared = {"stats": stats, "matches": matches, "layout": layout}
    query = engine.sql(
        "estimation/units",
        scored=scored,
        of_main_group=["grp", "round", "cate", "believed", *carried],
        effect="CASE WHEN arm = 1 THEN y - y0 ELSE y1 - y END" if matches.own_outcome else "cate",
        more=_interval_ends(engine, matches) | {name: name for name in scores},
        **shared,
    )
    units = engine.materialise(query, into[0])
    dropped_in = {field.name: [field.name in dropped for dropped in matched.dropped] for field in layout.covariates}
    groups = engine.materialise(
        engine.sql("estimation/groups", units=matched.units, dropped_in=dropped_in, **shared), into[1]
    )
    engine.drop(sums, matches.members, matches.groups)
    return units, groups


def _interval_ends(engine: Engine, matches: Matches) -> dict[str, str]:
    if matches.intervals == "given":
        sides = {"cate_low": "below", "cate_high": "above"}
        return {end: f"effect + CASE WHEN arm = 1 THEN {side}1 ELSE {side}0 END" for end, side in sides.items()}
    margin = f"{engine.literal(NormalDist().inv_cdf((1 + LEVEL) / 2))} * sqrt(2 * greatest(y_variance1, y_variance0))"
    return {"cate_low": f"effect - {margin}", "cate_high": f"effect + {margin}"} if matches.intervals else {}


def _shrinkage(engine: Engine, sums: Table, matches: Matches, noise: Sequence[float]) -> Shrinkage:
    """A random-effects model of the groups' departures, fitted by the method of moments."""
    within = engine.row(engine.sql("estimation/within_groups", sums=sums))
    control, treated = (
        # Never 0, so that a noiseless outcome leaves the groups as they are.
        max(squares / freedom if freedom and freedom >= _LEAST_FREEDOM else modelled, 1e-100)
        for (squares, freedom), modelled in zip((within[:2], within[2:]), noise, strict=True)
    )
    start = Shrinkage((control, treated))
    stats = engine.sql("estimation/group_stats", sums=sums, matches=matches, shrinkage=start)
    count, precision, first, second = engine.row(engine.sql("estimation/between_groups", stats=stats))
    if not count:
        return start
    mean = first / precision
    return Shrinkage(start.noise, mean, max(0.0, (second - count + 1) / precision - mean**2))
