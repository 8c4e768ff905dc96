"""Builds a run's unit and group tables from its matches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

from flame_db.engines.base import Engine, Statement, Table
from flame_db.estimation.intervals import LEVEL
from flame_db.matching.keys import Masks
from flame_db.matching.layout import Layout
from flame_db.matching.matches import OFFSETS, Matches
from flame_db.planner.interface import Dropped

# With fewer degrees of freedom within groups, the model's residual variance is the better guess of noise.
_LEAST_FREEDOM = 20
_OWN_EFFECT = "CASE WHEN arm = 1 THEN outcome - control_mean ELSE treated_mean - outcome END"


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
    # What the smoothed effects start from.
    effect: str = "treated_prediction - control_prediction"
    # Under --outcome-model boosting, a table of the trees' parts, which the SQL above may name.
    boosted: Table | None = None


@dataclass(frozen=True)
class Built:
    # The `scratch` tables are to be dropped once it has been read.
    units: Statement
    groups: Table
    scratch: Sequence[Table]


def build_tables(
    engine: Engine,
    layout: Layout,
    matched: Matched,
    predictions: Predictions,
    scores: Sequence[str],
    groups_into: str | None,
) -> Built:
    """The groups are a scratch table unless given a name. The units keep their `scores` columns."""
    matches = matched.matches
    source: object = matched.units
    if predictions.boosted:
        source = engine.sql("estimation/boosted_units", units=source, boosted=predictions.boosted)
    scored = engine.sql(
        "estimation/scored", units=source, layout=layout, holdout=matched.holdout, predictions=predictions
    )
    offsets = list(OFFSETS) * (matches.intervals == "given")
    given = offsets + ["description"] * matches.described + ["cate", "cate_se"] * matches.weighted
    plain = "arm_sums" if layout.outcome else "arm_counts"
    by_arm = engine.sql(
        f"estimation/{'weighted_arm_sums' if layout.weight or predictions.boosted else plain}",
        memberships=engine.sql("estimation/memberships", scored=scored, matches=matches),
    )
    sums = engine.materialise(engine.sql("estimation/group_sums", by_arm=by_arm, matches=matches, given=given))
    with_effects = sums if matches.weighted else engine.sql("estimation/group_effects", sums=sums)
    shrinkage = _shrinkage(engine, sums, predictions.noise) if layout.outcome else Shrinkage((1.0, 1.0))
    stats = engine.sql("estimation/group_stats", sums=with_effects, shrinkage=shrinkage)
    shared = {"stats": stats, "matches": matches, "layout": layout}
    loans, scratch = _loans(engine, matches, stats, offsets), [sums, matches.members, matches.groups]
    if matches.overlapping:
        scratch.append(engine.materialise(loans))
    units = engine.sql(
        "estimation/units",
        scored=scored,
        loans=scratch[-1] if matches.overlapping else loans,
        effect=_OWN_EFFECT if matches.own_outcome else "cate",
        more=_interval_ends(engine, matches) | {name: name for name in scores},
        **shared,
    )
    masks = dict(enumerate(map(Masks(layout.covariates).without, matched.dropped)))
    query = engine.sql("estimation/groups", units=matched.units, masks=masks, **shared)
    groups = engine.materialise(query, groups_into)
    return Built(units, groups, [*scratch, matched.units])


def _loans(engine: Engine, matches: Matches, stats: Statement, offsets: Sequence[str]) -> Statement:
    """One row for each key: what it lends, and the figures that its units take from their main group."""
    carried = ["grp", "round", "cate", "shrunk_departure", *offsets]
    carried += ["control_mean", "treated_mean"] * matches.own_outcome
    carried += ["control_variance", "treated_variance"] * (matches.intervals == "conservative")
    names = {"matches": matches, "of_main_group": carried}
    loans = engine.sql("estimation/given_loans" if matches.weighted else "estimation/loans", stats=stats, **names)
    return engine.sql("estimation/summed_loans", loans=loans, **names) if matches.overlapping else loans


def _interval_ends(engine: Engine, matches: Matches) -> dict[str, str]:
    if matches.intervals == "given":
        sides = {"cate_low": "below", "cate_high": "above"}
        return {
            end: f"effect + CASE WHEN arm = 1 THEN treated_{side} ELSE control_{side} END"
            for end, side in sides.items()
        }
    reach = engine.literal(NormalDist().inv_cdf((1 + LEVEL) / 2))
    margin = f"{reach} * sqrt(2 * greatest(treated_variance, control_variance))"
    return {"cate_low": f"effect - {margin}", "cate_high": f"effect + {margin}"} if matches.intervals else {}


def _shrinkage(engine: Engine, sums: Table, noise: Sequence[float]) -> Shrinkage:
    """A random-effects model of the groups' departures, fitted by the method of moments."""
    within = engine.row(engine.sql("estimation/within_groups", sums=sums))
    control, treated = (
        # Never 0, so that a noiseless outcome leaves the groups as they are.
        max(squares / freedom if freedom and freedom >= _LEAST_FREEDOM else modelled, 1e-100)
        for (squares, freedom), modelled in zip((within[:2], within[2:]), noise, strict=True)
    )
    start = Shrinkage((control, treated))
    stats = engine.sql("estimation/group_stats", sums=sums, shrinkage=start)
    count, precision, first, second = engine.row(engine.sql("estimation/between_groups", stats=stats))
    if not count:
        return start
    mean = first / precision
    return Shrinkage(start.noise, mean, max(0.0, (second - count + 1) / precision - mean**2))
