"""Builds a run's unit and group tables from its matches.

A group's smoothed effect comes from a random-effects model, fitted by the method of moments. With d its corrected
effect less the modelled one, and v the variance of d,

    smoothed effect = modelled effect + mean of d + τ² / (τ² + v) × (d − mean of d)

where τ² is the variance of d beyond noise. The overall estimates use the groups' corrected effects, and not these.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from flame_db.common.arms import ByArm
from flame_db.engines.base import Engine, Statement, Table
from flame_db.estimation.unit_tables import ByPlace, Destinations, Predictions, RowByRow, StoredUnits
from flame_db.matching.keys import Masks
from flame_db.matching.layout import Layout
from flame_db.matching.matches import Matched

# With fewer degrees of freedom within groups, the model's residual variance is the better guess of noise.
_LEAST_FREEDOM = 20
# In a group's standard error, the noise of its block counts as much as this many of its own units.
_PRIOR_FREEDOM = 20
# Never 0, so that a noiseless outcome leaves the groups as they are.
_LEAST_NOISE = 1e-100


@dataclass(frozen=True)
class Shrinkage:
    """Groups depart from the modelled effect by `mean` on average, with variance `between` beyond noise."""

    noise: ByArm[float]
    mean: float = 0.0
    between: float = 0.0


class Tables:
    """First the `units`, to which an estimator may add weights, and then `store_groups`."""

    def __init__(
        self,
        engine: Engine,
        layout: Layout,
        matched: Matched,
        predictions: Predictions,
        kept_columns: Sequence[str],
        into: Destinations,
    ) -> None:
        self._engine, self._layout, self._matched, self._predictions = engine, layout, matched, predictions
        matches, self._into = matched.matches, into
        writer = (ByPlace if matches.by_place else RowByRow)(engine, layout, matched, predictions, kept_columns, into)
        sums = engine.materialise(
            engine.sql("estimation/group_sums", by_arm=writer.arm_sums(), matches=matches, given=matches.group_columns)
        )
        with_effects = sums if matches.weighted else engine.sql("estimation/group_effects", sums=sums)
        shrinkage = _shrinkage(engine, sums, predictions.noise) if layout.outcome else Shrinkage(ByArm(1.0, 1.0))
        # Each arm's variance within groups.
        self.noise = shrinkage.noise
        self._stats = engine.sql("estimation/group_stats", sums=with_effects, shrinkage=shrinkage)
        self._scratch = [sums, matches.members, matches.groups]
        self.units = writer.store(self._stats)

    def store_groups(self, units: StoredUnits) -> Table:
        """All that the method handed over is dropped."""
        engine, layout, matches = self._engine, self._layout, self._matched.matches
        has_effects, is_balanced = self._matched.has_effects(layout), units.storage.last_steps is not None
        query = engine.sql(
            "estimation/groups",
            stats=self._with_corrected_effects(units.whole(engine, layout), is_balanced)
            if has_effects
            else self._stats,
            units=units.rows,
            masks=dict(enumerate(map(Masks(layout.covariates).without, self._matched.dropped))),
            matches=matches,
            layout=layout,
            has_effects=has_effects,
        )
        groups = engine.materialise(query, self._into.groups)
        engine.drop(*self._scratch)
        return groups

    def _with_corrected_effects(self, units: Table, is_balanced: bool) -> Statement:
        engine, layout, matches = self._engine, self._layout, self._matched.matches
        cluster_variance = self._predictions.cluster_variance
        sums = engine.sql(
            "estimation/corrected_sums",
            rows=engine.sql("estimation/weighted", units=units, layout=layout, subgroup="0", kinds=()),
            matches=matches,
            is_balanced=is_balanced,
            cluster=layout.cluster_sql if cluster_variance else None,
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


def _shrinkage(engine: Engine, sums: Table, noise: ByArm[float]) -> Shrinkage:
    """A random-effects model of the groups' departures, fitted by the method of moments."""
    within = engine.row(engine.sql("estimation/within_groups", sums=sums))
    control, treated = (
        max(squares / freedom if freedom and freedom >= _LEAST_FREEDOM else modelled, _LEAST_NOISE)
        for (squares, freedom), modelled in zip((within[:2], within[2:]), noise, strict=True)
    )
    start = Shrinkage(ByArm(control, treated))
    stats = engine.sql("estimation/group_stats", sums=sums, shrinkage=start)
    count, precision, first, second = engine.row(engine.sql("estimation/between_groups", stats=stats))
    if not count:
        return start
    mean = first / precision
    return Shrinkage(start.noise, mean, max(0.0, (second - count + 1) / precision - mean**2))
