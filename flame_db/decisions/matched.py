"""A stored run's units with their outcome, and the one bounded sample of them that Python reads."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from flame_db.common.arms import ByArm, Counts
from flame_db.engines.base import Engine, Scratch
from flame_db.errors import InputError
from flame_db.estimation.measuring import Cohort
from flame_db.estimation.weighted_sample import DECISION_ROWS, MatchedSample, read_weighted_sample
from flame_db.matching.layout import Layout
from flame_db.matching.sample import fitting_rows, read_samples
from flame_db.record.effects import EffectFigures, main_effect
from flame_db.record.run import Record
from flame_db.scores.learning import learn_models
from flame_db.scores.writer import ScoreWriter
from flame_db.store.manifest import Manifest
from flame_db.store.stored_run import StoredRun

# The bound on the sample's rows × covariates, and the fewest rows of an arm with which a wide table meets it.
_MOST_VALUES = 2_400_000
_FEWEST_ROWS = 4_000
NO_VARIATION = (
    "With --entry or censoring weights, single units cannot show where the effect is greater. Compare subgroups with "
    "--by, which gives each its own curves."
)


def has_unit_outcomes(manifest: Manifest) -> bool:
    """Whether the stored units have an outcome, and the treatment's effects on it of their own."""
    layout = manifest.layout
    if layout.outcome is None or layout.take_up or manifest.is_of_dose:
        return False
    return not (manifest.is_panel or manifest.estimate_of or manifest.predictions)


def check_of_one_treatment(manifest: Manifest) -> None:
    if manifest.layout.take_up:
        raise InputError(
            "With --instrument, no unit has an effect of its own, since nothing says which of them comply. Compare "
            "subgroups with --by, or match again with the instrument as --treatment, for the offer's effects."
        )
    if manifest.is_of_dose:
        raise InputError("With --dose, no unit has one effect. Use dose_curve(), or compare two doses as --treatment.")


def can_show_variation(record: Record) -> bool:
    """Under delayed entry, or censoring that follows the risk, a pseudo-value depends on who is followed when."""
    is_weighted = record.effects is not None and main_effect(record.effects).censoring_correction is not None
    return not (record.entry or is_weighted)


def bounded(sample: MatchedSample, layout: Layout) -> MatchedSample:
    """As much of it as the bounds and the segments use."""
    return sample.first(int(np.clip(_MOST_VALUES / 2 / len(layout.covariates), _FEWEST_ROWS, DECISION_ROWS)))


class MatchedUnits:
    """Of one arm's comparison with the controls."""

    def __init__(self, engine: Engine, stored: StoredRun, record: Record, sample: MatchedSample | None = None) -> None:
        """A run that has just been matched has its `sample` already."""
        self.engine, self.record, self.manifest = engine, record, stored.manifest
        check_of_one_treatment(self.manifest)
        if not has_unit_outcomes(self.manifest):
            raise InputError(
                "This needs a match that was given --outcome, with one value of it for each unit. A panel has none, "
                "and nor do risk sets; for those, match with --index-date and the default method."
            )
        self.layout: Layout = self.manifest.layout
        self._stored, self._sample = stored.cohort(engine), sample
        self.stored_units = self._stored.units

    @property
    def sizes(self) -> Counts:
        return ByArm(self.record.units.matched_control, self.record.units.matched_treated)

    @property
    def att(self) -> EffectFigures | None:
        effect = self.record.effects["att"] if self.record.effects else EffectFigures()
        return effect if effect.estimate is not None and all(self.sizes) else None

    @cached_property
    def cohort(self) -> Cohort:
        """A run that used no model gets the default one, since its groups need not agree on what segments part by."""
        if self.manifest.is_modelled:
            return self._stored
        engine, layout, units, sizes = self.engine, self.layout, self.stored_units, self.manifest.arm_sizes
        samples = read_samples(engine, units, layout, sizes, fitting_rows(engine, layout, sizes))
        predictor = learn_models(engine, layout, samples, sizes, self.record.options.get("seed", 0)).predictor
        # Any lists of coefficients go when the connection closes.
        writer = ScoreWriter(engine, Scratch(engine), layout.has_excluded, predictor.linear_predictor)
        untreated, lift = predictor.sql(writer, units, layout)
        columns = [column.name for column in engine.columns_of(units) if column.name not in ("mu0", "mu1")]
        scored = writer.statement(units, columns, {"new_mu0": untreated, "new_lift": lift})
        return replace(self._stored, units=engine.sql("decisions/predicted", scored=scored))

    @cached_property
    def sampled(self) -> MatchedSample:
        return (
            self.sampled_without_model if self.manifest.is_modelled else bounded(self._read(self.cohort), self.layout)
        )

    @cached_property
    def sampled_without_model(self) -> MatchedSample:
        """For those who need no predictions."""
        return bounded(self._sample or self._read(self._stored), self.layout)

    def _read(self, cohort: Cohort) -> MatchedSample:
        wanted, has_habit = fitting_rows(self.engine, self.layout, self.sizes), cohort.storage.habit is not None
        return read_weighted_sample(self.engine, cohort.units, self.layout, has_habit, self.sizes, wanted)[0]
