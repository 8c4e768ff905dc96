"""Builds a run's unit and group tables from its matches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from flame_db.engines.base import Engine, Table
from flame_db.estimation.outcome_model import OutcomeModel
from flame_db.matching.layout import Layout
from flame_db.matching.pool import Matches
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


def build_tables(
    engine: Engine,
    layout: Layout,
    matched: Matched,
    model: OutcomeModel,
    boosted: Table | None,
    into: Sequence[str | None] = (None, None),
) -> tuple[Table, Table]:
    """The units and the groups, as scratch tables or under the names `into`."""
    matches = matched.matches
    scored = engine.sql(
        "estimation/scored",
        units=matched.units,
        layout=layout,
        holdout=matched.holdout,
        predictions=model.sql(engine),
        boosted=boosted,
    )
    sums = engine.materialise(engine.sql("estimation/group_sums", scored=scored, matches=matches))
    shrinkage = _shrinkage(engine, sums, model)
    stats = engine.sql("estimation/group_stats", sums=sums, shrinkage=shrinkage)
    units = engine.materialise(
        engine.sql("estimation/units", scored=scored, stats=stats, matches=matches, layout=layout), into[0]
    )
    dropped_in = {field.name: [field.name in dropped for dropped in matched.dropped] for field in layout.covariates}
    groups = engine.materialise(
        engine.sql("estimation/groups", stats=stats, units=matched.units, layout=layout, dropped_in=dropped_in), into[1]
    )
    engine.drop(sums, matches.members, matches.groups)
    return units, groups


def _shrinkage(engine: Engine, sums: Table, model: OutcomeModel) -> Shrinkage:
    """A random-effects model of the groups' departures, fitted by the method of moments."""
    within = engine.row(engine.sql("estimation/within_groups", sums=sums))
    control, treated = (
        # Never 0, so that a noiseless outcome leaves the groups as they are.
        max(squares / freedom if freedom and freedom >= _LEAST_FREEDOM else fit.residual_variance, 1e-100)
        for (squares, freedom), fit in zip((within[:2], within[2:]), model.fits, strict=True)
    )
    start = Shrinkage((control, treated))
    if not sums.rows:
        return start
    stats = engine.sql("estimation/group_stats", sums=sums, shrinkage=start)
    precision, first, second = engine.row(engine.sql("estimation/between_groups", stats=stats))
    mean = first / precision
    return Shrinkage(start.noise, mean, max(0.0, (second - sums.rows + 1) / precision - mean**2))
