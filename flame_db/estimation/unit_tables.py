"""Writes a run's units. A method that matches cells has them stored by place, and any other row by row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

from flame_db.common.arms import ByArm
from flame_db.engines.base import Derived, Engine, Statement, Table, TableOrQuery
from flame_db.estimation.intervals import LEVEL
from flame_db.estimation.storage import Storage
from flame_db.matching.layout import Layout
from flame_db.matching.matches import PLACES_OUTSIDE, Matched, Matches


@dataclass(frozen=True)
class Predictions:
    """An outcome model, as the tables need it."""

    # The centred outcome.
    sql: ByArm[str]
    # The residual variance.
    noise: ByArm[float]
    # What the smoothed effects start from.
    effect: str = "treated_prediction - control_prediction"
    # Under --outcome-model boosting, a table of the trees' parts, which the SQL above may name.
    boosted: Table | None = None
    # Where whole clusters are treated, the residual variance that a cluster's rows share.
    cluster_variance: float = 0.0


@dataclass(frozen=True)
class Destinations:
    """Names for a run's tables. One that has none is scratch."""

    units: str | None = None
    places: str | None = None
    groups: str | None = None


@dataclass(frozen=True)
class StoredUnits:
    storage: Storage
    rows: Table
    places: Table | None

    def whole(self, engine: Engine, layout: Layout) -> Table:
        """The unit table, with every column."""
        units = self.storage.units(engine, layout, self.rows, self.places)
        return Derived.of(units, self.rows, *filter(None, [self.places])) if isinstance(units, Statement) else self.rows


class UnitWriter(ABC):
    """First `arm_sums`, from which the groups' weights follow, and then `store`. The matched units are dropped."""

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
        self._kept_columns, self._into = kept_columns, into
        source: TableOrQuery = matched.units
        if predictions.boosted:
            source = engine.sql("estimation/boosted_units", units=source, boosted=predictions.boosted)
        self._scored = self._with_predictions(source, predictions)

    def _with_predictions(self, units: TableOrQuery, predictions: Predictions) -> Statement:
        names = {"layout": self._layout, "holdout": self._matched.holdout, "predictions": predictions}
        return self._engine.sql("estimation/scored", units=units, **names)

    def _write(self, query: Statement) -> Table:
        rows = self._engine.materialise_copy(query, self._matched.units, self._into.units)
        self._engine.drop(self._matched.units, *filter(None, [self._predictions.boosted]))
        return rows

    @abstractmethod
    def arm_sums(self) -> Statement:
        """For each group and arm: the sums of its members, and of those whose main group it is."""

    @abstractmethod
    def store(self, stats: Statement) -> StoredUnits:
        """`stats` has each group's sums and effect."""


class ByPlace(UnitWriter):
    def arm_sums(self) -> Statement:
        engine, predictions = self._engine, self._predictions
        # A score that is the prediction itself is not stored twice.
        further = [column for column in self._kept_columns if column != predictions.sql.control]
        if predictions.boosted:
            further.append(predictions.effect)
        self._storage = Storage(by_place=True, further_columns=tuple(further))
        self._rows = self._write(
            engine.sql("estimation/rows_by_place", scored=self._scored, layout=self._layout, further=further)
        )
        as_stored = replace(predictions, sql=ByArm(*(f"CAST(mu{arm} AS {engine.double})" for arm in (0, 1))))
        scored = self._with_predictions(self._rows, as_stored)
        names = {"layout": self._layout, "has_own_effect": predictions.boosted is not None}
        self._sums = engine.materialise(engine.sql("estimation/place_sums", scored=scored, **names))
        return engine.sql(
            "estimation/arm_sums_by_place", places=self._sums, members=self._matched.matches.members, **names
        )

    def store(self, stats: Statement) -> StoredUnits:
        names = {"members": self._matched.matches.members, "occupied": self._sums, "outside": PLACES_OUTSIDE}
        query = self._engine.sql("estimation/places", stats=stats, **names)
        places = self._engine.materialise(query, self._into.places)
        self._engine.drop(self._sums)
        return StoredUnits(self._storage, self._rows, places)


class RowByRow(UnitWriter):
    def arm_sums(self) -> Statement:
        engine, layout = self._engine, self._layout
        if layout.weight or self._predictions.boosted:
            step = "weighted_arm_sums"
        else:
            step = "arm_sums" if layout.outcome else "arm_counts"
        memberships = engine.sql("estimation/memberships", scored=self._scored, matches=self._matched.matches)
        return engine.sql(f"estimation/{step}", memberships=memberships)

    def store(self, stats: Statement) -> StoredUnits:
        engine, matches = self._engine, self._matched.matches
        query = engine.sql(
            "estimation/units",
            scored=self._scored,
            shares=_comparison_weights(engine, matches, stats),
            more=_interval_ends(engine, matches) | {name: name for name in self._kept_columns},
            matches=matches,
            layout=self._layout,
        )
        return StoredUnits(Storage(), self._write(query), None)


def _comparison_weights(engine: Engine, matches: Matches, stats: Statement) -> Statement:
    """One row for each key: its comparison weights, and the figures that its units take from their main group."""
    carried = ["grp", "round", "cate", "shrunk_departure", *matches.offsets]
    if matches.own_outcome:
        carried += ["control_mean", "treated_mean"]
    if matches.intervals == "conservative":
        carried += ["control_variance", "treated_variance"]
    names = {"matches": matches, "of_main_group": carried}
    step = "given_comparison_weights" if matches.weighted else "comparison_weights"
    shares = engine.sql(f"estimation/{step}", stats=stats, **names)
    if not matches.overlapping:
        return shares
    return engine.sql("estimation/summed_comparison_weights", shares=shares, **names)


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
