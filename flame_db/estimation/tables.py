"""Builds a run's unit and group tables from its matches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

from flame_db.engines.base import Engine, Statement, Table
from flame_db.estimation.intervals import LEVEL
from flame_db.estimation.totals import BALANCED
from flame_db.matching.keys import Masks
from flame_db.matching.layout import Layout
from flame_db.matching.matches import Matches
from flame_db.planner.interface import Dropped

# With fewer degrees of freedom within groups, the model's residual variance is the better guess of noise.
_LEAST_FREEDOM = 20
# In a group's standard error, the noise of its block counts as much as this many of its own units.
_PRIOR_FREEDOM = 20
_OWN_EFFECT = "CASE WHEN arm = 1 THEN outcome - control_mean ELSE treated_mean - outcome END"


@dataclass(frozen=True)
class Matched:
    """Everything that a method decided."""

    units: Table
    holdout: Sequence[int]
    matches: Matches
    # For each round, the covariates that its groups do not share.
    dropped: Sequence[Dropped]

    def has_effects(self, layout: Layout) -> bool:
        """Where the method gives the weights, a unit may stand in for those of other groups than its own."""
        return layout.outcome is not None and not self.matches.weighted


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
    # Where whole clusters are treated, the residual variance that a cluster's rows share.
    cluster_variance: float = 0.0


class Tables:
    """First `units`, a statement to which an estimator may add weights. Once that is stored, `finish`."""

    def __init__(
        self, engine: Engine, layout: Layout, matched: Matched, predictions: Predictions, kept_columns: Sequence[str]
    ) -> None:
        self._engine, self._layout, self._matched, self._predictions = engine, layout, matched, predictions
        matches = matched.matches
        source: object = matched.units
        if predictions.boosted:
            source = engine.sql("estimation/boosted_units", units=source, boosted=predictions.boosted)
        scored = engine.sql(
            "estimation/scored", units=source, layout=layout, holdout=matched.holdout, predictions=predictions
        )
        sums = self._group_sums(scored)
        with_effects = sums if matches.weighted else engine.sql("estimation/group_effects", sums=sums)
        shrinkage = _shrinkage(engine, sums, predictions.noise) if layout.outcome else Shrinkage((1.0, 1.0))
        # Each arm's variance within groups.
        self.noise = shrinkage.noise
        self._stats = engine.sql("estimation/group_stats", sums=with_effects, shrinkage=shrinkage)
        self._scratch = [sums, matches.members, matches.groups, matched.units, *filter(None, [predictions.boosted])]
        loans: Table | Statement = _loans(engine, matches, self._stats)
        if matches.overlapping and isinstance(loans, Statement):
            self._scratch.append(loans := engine.materialise(loans))
        self.units = engine.sql(
            "estimation/units",
            scored=scored,
            loans=loans,
            effect=_OWN_EFFECT if matches.own_outcome else "cate",
            more=_interval_ends(engine, matches) | {name: name for name in kept_columns},
            matches=matches,
            layout=layout,
        )

    def _group_sums(self, scored: Statement) -> Table:
        engine, layout, matches = self._engine, self._layout, self._matched.matches
        if layout.weight or self._predictions.boosted:
            step = "weighted_arm_sums"
        else:
            step = "arm_sums" if layout.outcome else "arm_counts"
        memberships = engine.sql("estimation/memberships", scored=scored, matches=matches)
        by_arm = engine.sql(f"estimation/{step}", memberships=memberships)
        return engine.materialise(
            engine.sql("estimation/group_sums", by_arm=by_arm, matches=matches, given=matches.group_columns)
        )

    def finish(self, units: Table, into: str | None, is_balanced: bool) -> Table:
        """The group table, which is scratch unless it is given a name. All that the method handed over is dropped."""
        engine, layout, matches = self._engine, self._layout, self._matched.matches
        has_effects = self._matched.has_effects(layout)
        query = engine.sql(
            "estimation/groups",
            stats=self._with_corrected_effects(units, is_balanced) if has_effects else self._stats,
            units=units,
            masks=dict(enumerate(map(Masks(layout.covariates).without, self._matched.dropped))),
            matches=matches,
            layout=layout,
            has_effects=has_effects,
        )
        groups = engine.materialise(query, into)
        engine.drop(*self._scratch)
        return groups

    def _with_corrected_effects(self, units: Table, is_balanced: bool) -> Statement:
        engine, layout, matches = self._engine, self._layout, self._matched.matches
        cluster_variance = self._predictions.cluster_variance
        sums = engine.sql(
            "estimation/corrected_sums",
            rows=engine.sql("estimation/weighted", units=units, layout=layout, subgroup="0", kinds=()),
            matches=matches,
            kind=BALANCED if is_balanced else "",
            cluster=layout.cluster_sql if cluster_variance else "0",
        )
        return engine.sql(
            "estimation/corrected_effects",
            stats=self._stats,
            sums=sums,
            matches=matches,
            noise=self.noise,
            prior_freedom=_PRIOR_FREEDOM,
            cluster_variance=cluster_variance,
        )


def _loans(engine: Engine, matches: Matches, stats: Statement) -> Statement:
    """One row for each key: what it lends, and the figures that its units take from their main group."""
    carried = ["grp", "round", "cate", "shrunk_departure", *matches.offsets]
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
