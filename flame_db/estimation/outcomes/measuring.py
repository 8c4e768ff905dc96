"""Effects on outcomes that the matching did not see. The groups and weights stay; each outcome has its own model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from flame_db.common.notes import Notes, progress
from flame_db.engines.base import Engine, Scratch, Table, TableOrQuery
from flame_db.estimation.corrections import ByBalancing
from flame_db.estimation.effects import Effects, Layer, estimate_effects
from flame_db.estimation.estimators.contract import Estimator
from flame_db.estimation.extremes import warn_of_extremes
from flame_db.estimation.layers import LayerColumns, carried, layered_totals, stacked
from flame_db.estimation.outcomes.coverage import Coverage, coverage_of
from flame_db.estimation.outcomes.modelling import MOST_SHIFT, Fitted, sample_outcomes
from flame_db.estimation.survival.effects import survival_effects, tell_of_curves
from flame_db.estimation.survival.pseudo import PSEUDO_VALUE
from flame_db.estimation.suspects import warn_of_later_outcome
from flame_db.estimation.totals import BALANCED
from flame_db.matching.layout import Layout, Scale
from flame_db.scores.writer import ScoreWriter
from flame_db.sources.magnitudes import check_not_tiny, unit_for
from flame_db.sources.values import Outcome

# A statement has a few columns for each, and each one's model is held until it has been written.
_OUTCOMES_AT_ONCE = 12


@dataclass(frozen=True)
class Cohort:
    """Matched units with their weights, and with the outcomes in their slots."""

    units: TableOrQuery
    # If it has a follow-up, the pseudo-value among the outcomes stands for that time.
    layout: Layout
    has_balanced: bool
    estimands: Sequence[str]
    used_up_without: Sequence[str]
    by: Sequence[str]
    seed: int
    estimator: Estimator


@dataclass(frozen=True)
class Measured:
    name: str
    scale: Scale
    coverage: Coverage
    # By --by column; None is overall.
    effects: dict[str | None, Effects]
    curves: pa.Table | None = None

    @property
    def starts_at_zero(self) -> bool:
        return self.coverage.ends[0] == 0

    @property
    def is_constant(self) -> bool:
        """A time to an event is so if nobody had the event, and its curves still say something."""
        return self.scale != "time" and self.coverage.is_in_both_arms and self.coverage.ends[0] == self.coverage.ends[1]

    @property
    def can_be_estimated(self) -> bool:
        return self.coverage.is_in_both_arms and not self.is_constant


def measure_outcomes(engine: Engine, cohort: Cohort, outcomes: Sequence[Outcome], notes: Notes) -> list[Measured]:
    found: dict[Outcome, Measured] = {}
    for start in range(0, len(outcomes), _OUTCOMES_AT_ONCE):
        batch = outcomes[start : start + _OUTCOMES_AT_ONCE]
        covered = _in_workable_units(engine, cohort, batch)
        for outcome, coverage in covered.items():
            name, scale = _named(cohort.layout, outcome, coverage)
            found[outcome] = Measured(name, scale, coverage, {by: {} if by else {0: {}} for by in (None, *cohort.by)})
        if known := {outcome: found[outcome] for outcome in covered if found[outcome].can_be_estimated}:
            with engine.scratch() as scratch:
                found.update(_measure(engine, scratch, cohort, known, notes))
    return list(found.values())


def _in_workable_units(engine: Engine, cohort: Cohort, outcomes: Sequence[Outcome]) -> dict[Outcome, Coverage]:
    """Each outcome, rescaled if it is tiny, with who has it."""
    coverages = coverage_of(engine, cohort.units, outcomes, cohort.estimands[0])
    units = [unit_for(coverage.ends) for coverage in coverages]
    if set(units) != {1}:
        if cohort.layout.follow_up:
            check_not_tiny(cohort.layout.follow_up.time.name, (0.0, cohort.layout.follow_up.horizon))
        outcomes = [replace(outcome, unit=unit) for outcome, unit in zip(outcomes, units, strict=True)]
        coverages = coverage_of(engine, cohort.units, outcomes, cohort.estimands[0])
    return dict(zip(outcomes, coverages, strict=True))


def _named(layout: Layout, outcome: Outcome, coverage: Coverage) -> tuple[str, Scale]:
    if layout.follow_up and outcome == PSEUDO_VALUE:
        return layout.follow_up.time.name, "time"
    return outcome.slot.name, "binary" if coverage.binary and coverage.is_in_both_arms else "number"


def _measure(
    engine: Engine, scratch: Scratch, cohort: Cohort, outcomes: dict[Outcome, Measured], notes: Notes
) -> Iterator[tuple[Outcome, Measured]]:
    layout = replace(cohort.layout, outcome=None, proxy=None, has_excluded=False)
    kind = BALANCED if cohort.has_balanced else ""
    covered = [(outcome, measurement.coverage) for outcome, measurement in outcomes.items()]
    progress("Learning each outcome")
    matched = engine.sql("sources/some_rows", rows=cohort.units, where="status = 'matched'")
    sample = sample_outcomes(engine, matched, layout, kind, covered, cohort.seed)
    fitted = cohort.estimator.fit_outcomes(sample)
    progress("Estimating each outcome's effects")
    # Which cells are left unmatched adds to the variance, where rounds use them up.
    taking_part = engine.sql("sources/some_rows", rows=cohort.units, where="status IN ('matched', 'unmatched')")
    scored, columns = _scored(engine, taking_part if cohort.used_up_without else matched, layout, kind, covered, fitted)
    scratch.add(scored)
    layers = [
        Layer(
            centre=measurement.coverage.centre,
            binary=measurement.scale == "binary",
            correction=ByBalancing(fit.balancing),
            estimands=cohort.estimands,
            starts_at_zero=measurement.starts_at_zero,
            unit=outcome.unit,
        )
        for (outcome, measurement), fit in zip(outcomes.items(), fitted, strict=True)
    ]
    fields = {name: layout.field(name) if name else None for name in (None, *cohort.by)}
    plain = [at for at, measurement in enumerate(outcomes.values()) if measurement.scale != "time"]
    effects: dict[int, dict[str | None, Effects]] = {at: {} for at in range(len(outcomes))}
    for name, by in fields.items() if plain else ():
        rows = stacked(engine, scored, layout, [columns[at] for at in plain], kind)
        totals = layered_totals(engine, rows, layout, by, len(plain))
        found = estimate_effects(totals, None, [layers[at] for at in plain], cohort.used_up_without)
        for at, of_outcome in zip(plain, found, strict=True):
            effects[at][name] = of_outcome
    for at, (outcome, measurement) in enumerate(outcomes.items()):
        warn_of_later_outcome(measurement.name, layout, fitted[at].samples, notes)
        if measurement.scale == "number":
            sampled = np.concatenate([arm.y for arm in fitted[at].samples]) + measurement.coverage.centre
            warn_of_extremes(engine, matched, f"{kind}att", outcome, measurement.coverage.ends, sampled, notes)
        if measurement.scale == "time":
            rows = stacked(engine, scored, layout, [columns[at]], kind)
            survival = {
                name: survival_effects(engine, rows, layout, by, fitted[at].balancing, cohort.estimands)
                for name, by in fields.items()
            }
            tell_of_curves(survival[None], notes)
            effects[at] = {name: found_by.effects for name, found_by in survival.items()}
            measurement = replace(measurement, curves=survival[None].curves)
        yield outcome, replace(measurement, effects=effects[at])


def _scored(
    engine: Engine,
    rows: TableOrQuery,
    layout: Layout,
    kind: str,
    outcomes: Sequence[tuple[Outcome, Coverage]],
    fitted: Sequence[Fitted],
) -> tuple[Table, list[LayerColumns]]:
    """One statement scores every outcome, so that the models share each row's places on the curves."""
    scores, columns = dict[str, str](), []
    with engine.scratch() as scratch:
        writer = ScoreWriter(engine, scratch, has_excluded=False)
        for at, ((outcome, coverage), fit) in enumerate(zip(outcomes, fitted, strict=True)):
            outcome_layout = replace(layout, outcome=outcome, centre=coverage.centre)
            scores[f"outcome{at}"] = outcome_layout.outcome_sql(engine)
            scores[f"prognosis{at}"] = scores[f"lift{at}"] = writer.number(0)
            if fit.predictor:
                writer.turn_to(fit.predictor.linear_predictor)
                scores[f"prognosis{at}"], scores[f"lift{at}"] = fit.predictor.sql(writer, rows, outcome_layout)
            factor = engine.literal(1.0)
            if fit.shift:
                factor = f"comparison_factor{at}"
                shift = writer.sum(fit.shift)
                scores[factor] = engine.sql("estimation/outcomes/comparison_factor", shift=shift, most=MOST_SHIFT).text
            columns.append(LayerColumns(f"outcome{at}", f"prognosis{at}", f"prognosis{at} + lift{at}", factor))
        weights = dict.fromkeys(f"{prefix}{name}" for prefix in ("", kind) for name in ("att", "atc"))
        return engine.materialise(writer.statement(rows, [*carried(layout), *weights], scores)), columns
