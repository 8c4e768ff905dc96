"""A stored run's units with their outcome, and the one bounded sample of them that Python reads."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flame_db.common.arms import ByArm, Counts
from flame_db.common.arrays import Floats, Ints
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.errors import InputError
from flame_db.estimation.outcome_model import OutcomeModel
from flame_db.estimation.totals import BALANCED
from flame_db.matching.layout import Layout
from flame_db.matching.sample import MODEL_ROWS, Sample, read_columns, read_samples, sample_from
from flame_db.record.effects import EffectFigures
from flame_db.record.run import Record
from flame_db.store.manifest import Manifest
from flame_db.store.stored_run import StoredRun

# For each arm; and for both, the bound on rows × covariates, which a wide table meets with fewer rows.
_MOST_ROWS, _MOST_VALUES, _FEWEST_ROWS = 40_000, 2_400_000, 4_000
NO_VARIATION = (
    "With --entry or censoring weights, single units cannot show where the effect is greater. Compare subgroups with "
    "--by, which gives each its own curves."
)


@dataclass(frozen=True)
class MatchedSample:
    """The controls come first, and each arm is in the order of its draws."""

    sample: Sample
    arm: Ints
    # How many matched units each row stands for.
    stands_for: Floats
    # The centred prediction of the outcome without treatment, and the weight that gives the ATT.
    untreated: Floats
    weight: Floats

    def take(self, rows: Ints) -> MatchedSample:
        return MatchedSample(
            self.sample.take(rows), self.arm[rows], self.stands_for[rows], self.untreated[rows], self.weight[rows]
        )

    def first(self, rows: int) -> MatchedSample:
        """Up to so many of each arm."""
        by_arm = [np.flatnonzero(self.arm == arm) for arm in (0, 1)]
        kept = self.take(np.concatenate([of_arm[:rows] for of_arm in by_arm]))
        factors = np.array([len(of_arm) / min(len(of_arm), rows) for of_arm in by_arm])
        return MatchedSample(kept.sample, kept.arm, kept.stands_for * factors[kept.arm], kept.untreated, kept.weight)


def has_unit_outcomes(manifest: Manifest) -> bool:
    """Whether the stored units have an outcome, and effects on it of their own."""
    return manifest.layout.outcome is not None and not (
        manifest.is_panel or manifest.estimate_of or manifest.predictions
    )


def can_show_variation(record: Record) -> bool:
    """Under delayed entry, or censoring that follows the risk, a pseudo-value depends on who is followed when."""
    is_weighted = record.effects is not None and record.effects["att"].censoring_correction is not None
    return not (record.entry or is_weighted)


class MatchedUnits:
    """Of one arm's comparison with the controls."""

    def __init__(self, engine: Engine, stored: StoredRun, record: Record) -> None:
        self.engine, self.record, self.manifest = engine, record, stored.manifest
        if not has_unit_outcomes(self.manifest):
            raise InputError(
                "This needs a match that was given --outcome, with one value of it for each unit. A panel has none, "
                "and nor do risk sets; for those, match with --index-date and the default method."
            )
        self.layout: Layout = self.manifest.layout
        self.stored_units = stored.table(engine, "units")
        self.kind = BALANCED if self.manifest.balancing else ""

    @property
    def sizes(self) -> Counts:
        return ByArm(self.record.units.matched_control, self.record.units.matched_treated)

    @property
    def att(self) -> EffectFigures | None:
        effect = self.record.effects["att"] if self.record.effects else EffectFigures()
        return effect if effect.estimate is not None and all(self.sizes) else None

    @cached_property
    def units(self) -> TableOrQuery:
        """With predictions as mu0 and mu1. A run that used no model gets a ridge regression.

        Its groups need not agree on the covariates by which the effects are compared.
        """
        if self.manifest.estimator.corrects:
            return self.stored_units
        engine, layout = self.engine, self.layout
        model = OutcomeModel(
            layout, read_samples(engine, self.stored_units, layout, self.manifest.arm_sizes, [MODEL_ROWS] * 2)
        )
        columns = [column.name for column in engine.columns_of(self.stored_units) if column.name not in ("mu0", "mu1")]
        return engine.sql(
            "decisions/predicted", units=self.stored_units, columns=columns, predictions=model.sql(engine)
        )

    @cached_property
    def sampled(self) -> MatchedSample:
        return self._read(self.units)

    @cached_property
    def sampled_without_model(self) -> MatchedSample:
        """For those who need no predictions."""
        return self.sampled if self.manifest.estimator.corrects else self._read(self.stored_units)

    def _read(self, units: TableOrQuery) -> MatchedSample:
        layout, sizes = self.layout, self.sizes
        most = int(np.clip(_MOST_VALUES / 2 / len(layout.covariates), _FEWEST_ROWS, _MOST_ROWS))
        more = ["mu0 AS untreated", f"{self.kind}att AS weight_att"]
        arms = read_columns(self.engine, units, layout, sizes, [most] * 2, "status = 'matched'", more)
        counts = [len(arm["unit"]) for arm in arms]
        untreated, weight = (
            np.concatenate([arm[name] for arm in arms]).astype(float) for name in ("untreated", "weight_att")
        )
        return MatchedSample(
            sample=Sample.joined([sample_from(arm, layout, slice(None)) for arm in arms]),
            arm=np.repeat([0, 1], counts),
            stands_for=np.repeat(np.divide(sizes, np.maximum(counts, 1)), counts),
            untreated=untreated,
            weight=weight,
        )
