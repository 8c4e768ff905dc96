"""Effects on outcomes that the matching did not see. The groups and weights stay; each outcome has its own model."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from flame_db.common.notes import Notes, progress
from flame_db.engines.base import Engine, Scratch, Table, TableOrQuery
from flame_db.estimation.corrections import ByBalancing
from flame_db.estimation.effects import Effects, Layer, estimate_effects
from flame_db.estimation.estimators.contract import Estimator
from flame_db.estimation.extremes import warn_of_extremes
from flame_db.estimation.later_treatment import LaterTreatment
from flame_db.estimation.layers import LayerColumns, carried, layered_totals, stacked
from flame_db.estimation.outcomes.coverage import Coverage, coverage_of
from flame_db.estimation.outcomes.modelling import MOST_SHIFT, Fitted, sample_outcomes
from flame_db.estimation.outcomes.ratios import Modelled, RatioEstimator
from flame_db.estimation.raw_means import raw_gaps, with_raw_gaps
from flame_db.estimation.sampling_weights import check_sampling_weights
from flame_db.estimation.survival.effects import SurvivalEstimator, tell_of_curves
from flame_db.estimation.survival.pseudo import PSEUDO_VALUE
from flame_db.estimation.suspects import warn_of_later_outcome
from flame_db.estimation.totals import BALANCED
from flame_db.estimation.weights.inflation import UNINFLATED
from flame_db.matching.layout import Layout, Scale
from flame_db.options.measures import Window
from flame_db.scores.writer import ScoreWriter
from flame_db.sources.magnitudes import check_not_tiny, unit_for
from flame_db.sources.values import Outcome, Ratio, Slot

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
    # Of the outcomes that are measures of activity, by their names.
    windows: Mapping[str, Window]
    # The match's own outcome with its model, which a ratio may be made of.
    first: Modelled | None = None

    def later_treatment(self, engine: Engine) -> LaterTreatment:
        return LaterTreatment(
            engine, self.units, self.layout, f"{BALANCED}att" if self.has_balanced else "att", self.windows
        )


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
        if self.scale in ("time", "ratio"):
            return False
        return self.coverage.is_in_both_arms and self.coverage.ends[0] == self.coverage.ends[1]

    @property
    def can_be_estimated(self) -> bool:
        return self.coverage.is_in_both_arms and not self.is_constant


def measure_outcomes(
    engine: Engine, cohort: Cohort, outcomes: Sequence[Outcome], ratios: Sequence[Ratio], notes: Notes
) -> list[Measured]:
    """In the order given, and the ratios last."""
    found: dict[str, Measured] = {}
    parts = {part.slot: part for ratio in ratios for part in ratio.parts}
    known = {outcome.slot for outcome in (*outcomes, cohort.layout.outcome) if outcome} | cohort.layout.covariate_slots
    unreported = [part for slot, part in parts.items() if slot not in known]
    # A ratio's parts must be scored together.
    in_turn = sorted([*outcomes, *unreported], key=lambda outcome: outcome.slot not in parts)
    at_once = max(_OUTCOMES_AT_ONCE, len(parts))
    for start in range(0, max(len(in_turn), 1), at_once):
        covered = _in_workable_units(engine, cohort, in_turn[start : start + at_once])
        for outcome, coverage in covered.items():
            name, scale = _named(cohort.layout, outcome, coverage)
            found[outcome.slot.name] = Measured(name, scale, coverage, _no_effects(cohort))
        usable = {outcome: found[outcome.slot.name] for outcome in covered if found[outcome.slot.name].can_be_estimated}
        if usable or (ratios and start == 0):
            with engine.scratch() as scratch:
                found.update(_measure(engine, scratch, cohort, usable, () if start else ratios, notes))
    return [found[name] for name in (*(outcome.slot.name for outcome in outcomes), *(ratio.name for ratio in ratios))]


def _no_effects(cohort: Cohort) -> dict[str | None, Effects]:
    return {by: {} if by else {0: {}} for by in (None, *cohort.by)}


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
    engine: Engine,
    scratch: Scratch,
    cohort: Cohort,
    outcomes: dict[Outcome, Measured],
    ratios: Sequence[Ratio],
    notes: Notes,
) -> Iterator[tuple[str, Measured]]:
    layout = replace(cohort.layout, outcome=None, proxy=None, has_excluded=False)
    kind = BALANCED if cohort.has_balanced else ""
    covered = [(outcome, measurement.coverage) for outcome, measurement in outcomes.items()]
    progress("Learning each outcome")
    matched = engine.sql("sources/some_rows", rows=cohort.units, where="status = 'matched'")
    fitted: list[Fitted] = []
    if covered:
        fitted = cohort.estimator.fit_outcomes(sample_outcomes(engine, matched, layout, kind, covered, cohort.seed))
    progress("Estimating each outcome's effects")
    # Which cells are left unmatched adds to the variance, where rounds use them up.
    taking_part = engine.sql("sources/some_rows", rows=cohort.units, where="status IN ('matched', 'unmatched')")
    unfitted, carried_over = _unfitted_parts(engine, cohort, ratios, outcomes)
    rows = taking_part if cohort.used_up_without else matched
    scored, columns = _scored(engine, rows, layout, kind, covered, fitted, carried_over)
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
    quotients = [(outcome.number(engine), "1") for outcome in outcomes]
    gaps = {name: raw_gaps(engine, cohort.units, layout, by, quotients) for name, by in fields.items()}
    modelled = dict(unfitted)
    for at, (outcome, measurement) in enumerate(outcomes.items()):
        coverage = measurement.coverage
        modelled[outcome.slot.name] = Modelled(
            columns[at], coverage.centre, outcome.unit, fitted[at].balancing, any(coverage.missing)
        )
        warn_of_later_outcome(measurement.name, layout, fitted[at].samples, notes)
        check_sampling_weights(measurement.name, layout, fitted[at].samples, sum(coverage.matched), notes)
        if measurement.scale == "number":
            sampled = np.concatenate([arm.y for arm in fitted[at].samples]) + measurement.coverage.centre
            warn_of_extremes(engine, matched, f"{kind}att", outcome, measurement.coverage.ends, sampled, notes)
        if measurement.scale == "time":
            rows = stacked(engine, scored, layout, [columns[at]], kind)
            survival = SurvivalEstimator(engine, rows, layout, fitted[at].balancing, cohort.estimands).survival(
                cohort.by
            )
            tell_of_curves(survival, notes)
            effects[at], measurement = survival.effects, replace(measurement, curves=survival.curves)
        for name, by in fields.items():
            undiluted = cohort.later_treatment(engine).corrected(outcome, by, effects[at][name])
            effects[at][name] = with_raw_gaps(undiluted, gaps[name][:, at])
        yield outcome.slot.name, replace(measurement, effects=effects[at])
    for ratio in ratios:
        top, bottom = (modelled[part.slot.name] for part in ratio.parts)
        estimator = RatioEstimator(
            engine, scored, layout, kind, cohort.estimands, ratio, top, bottom, cohort.later_treatment(engine)
        )
        yield ratio.name, _measured_ratio(engine, cohort, estimator)


def _unfitted_parts(
    engine: Engine, cohort: Cohort, ratios: Sequence[Ratio], fitted: Collection[Outcome]
) -> tuple[dict[str, Modelled], dict[str, str]]:
    """The parts of ratios that get no model here, by name; and SQL for the columns that the scored units need for them.

    The match's own outcome keeps its model. Any other is a constant or a covariate, and so is its own prediction.
    """
    parts, columns = dict[str, Modelled](), dict[str, str]()
    first, has_model = cohort.layout.outcome, {outcome.slot.name for outcome in fitted}
    for part in (part for ratio in ratios for part in ratio.parts):
        if part.slot.name in has_model or part.slot.name in parts:
            continue
        value = f"part{len(parts)}"
        if cohort.first and first and part.slot == first.slot:
            source = cohort.first.columns
            columns |= {value: source.outcome, f"{value}_mu0": source.mu0, f"{value}_mu1": source.mu1}
            parts[part.slot.name] = replace(cohort.first, columns=LayerColumns(value, f"{value}_mu0", f"{value}_mu1"))
        else:
            columns[value] = _number(engine, cohort, part)
            parts[part.slot.name] = Modelled(LayerColumns(value, value, value), 0.0, 1.0, UNINFLATED)
    return parts, columns


def _number(engine: Engine, cohort: Cohort, outcome: Outcome) -> str:
    """A covariate may be kept only in the key."""
    return replace(outcome, slot=cohort.layout.read(engine, outcome.slot)).number(engine)


def _measured_ratio(engine: Engine, cohort: Cohort, estimator: RatioEstimator) -> Measured:
    ratio, effects = estimator.ratio, _no_effects(cohort)
    top, bottom = (_number(engine, cohort, part) for part in ratio.parts)
    has_both = Outcome(Slot(ratio.name, f"CASE WHEN {top} IS NOT NULL AND {bottom} IS NOT NULL THEN 1 END", "integer"))
    (coverage,) = coverage_of(engine, cohort.units, [has_both], cohort.estimands[0])
    for name in list(effects) if coverage.is_in_both_arms else ():
        by = cohort.layout.field(name) if name else None
        gaps = raw_gaps(engine, cohort.units, cohort.layout, by, [(top, bottom)])[:, 0]
        effects[name] = with_raw_gaps(estimator.effects(by), gaps * estimator.bottom.unit / estimator.top.unit)
    return Measured(ratio.name, "ratio", coverage, effects)


def _scored(
    engine: Engine,
    rows: TableOrQuery,
    layout: Layout,
    kind: str,
    outcomes: Sequence[tuple[Outcome, Coverage]],
    fitted: Sequence[Fitted],
    carried_over: Mapping[str, str],
) -> tuple[Table, list[LayerColumns]]:
    """One statement scores every outcome, so that the models share each row's places on the curves."""
    scores, columns = dict(carried_over), []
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
