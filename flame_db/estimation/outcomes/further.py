"""Effects on outcomes that the matching did not see. The groups and weights stay; each outcome has its own model.

The outcomes share their scans: one finds who has each, one samples, one scores, and one measures.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from flame_db.common.notes import Notes
from flame_db.common.progress import progress
from flame_db.engines.base import Scratch
from flame_db.estimation.calibration import Attrition, calibrated_weights
from flame_db.estimation.compliers import estimand_for_instrument, with_take_up
from flame_db.estimation.diagnostics import tell_where_bias_lies
from flame_db.estimation.effects import EffectsBy
from flame_db.estimation.extremes import warn_of_extremes
from flame_db.estimation.habits import HabitTerms, fit_habits
from flame_db.estimation.measures import Measure, ModelledOutcome
from flame_db.estimation.measuring import WEIGHTS, Cohort, measure
from flame_db.estimation.outcomes.coverage import Coverage, coverage_of
from flame_db.estimation.outcomes.modelling import NO_MODEL, OutcomeModel, SampledOutcomes, learn_outcomes
from flame_db.estimation.outcomes.rates import with_equal_follow_up
from flame_db.estimation.sampling_weights import check_sampling_weights
from flame_db.estimation.survival.effects import survival_of
from flame_db.estimation.survival.pseudo import PSEUDO_VALUE
from flame_db.estimation.suspects import warn_of_later_outcome
from flame_db.matching.cells import Cells
from flame_db.matching.keys import ByField
from flame_db.matching.layout import Layout, Scale
from flame_db.scores.writer import ScoreWriter
from flame_db.sources.caps import uncapped_name
from flame_db.sources.magnitudes import check_not_tiny, has_natural_origin, unit_for
from flame_db.sources.values import Outcome, Ratio, Slot

# A statement has several columns for each, and Postgres allows 1,664.
_OUTCOMES_AT_ONCE = 100


@dataclass(frozen=True)
class FurtherOutcomes:
    """If the cohort has a follow-up, the pseudo-value among the outcomes stands for that time."""

    outcomes: Sequence[Outcome]
    ratios: Sequence[Ratio]
    by: Sequence[ByField]
    seed: int
    is_modelled: bool


@dataclass(frozen=True)
class OutcomeEffects:
    name: str
    scale: Scale
    coverage: Coverage
    effects: EffectsBy
    curves: pa.Table | None = None
    # Whether it is missing only where the user said that a unit cannot be seen.
    is_cut_short: bool = False
    # Whether the units that have it are weighted for attrition.
    is_reweighted: bool = False

    @property
    def is_constant(self) -> bool:
        """A time to an event is so if nobody had the event, and its curves still say something."""
        if self.scale in ("time", "ratio"):
            return False
        return self.coverage.is_in_both_arms and self.coverage.ends[0] == self.coverage.ends[1]

    @property
    def can_be_estimated(self) -> bool:
        return self.coverage.is_in_both_arms and not self.is_constant


def measure_outcomes(cohort: Cohort, asked: FurtherOutcomes, notes: Notes) -> list[OutcomeEffects]:
    """In the order given, and then the ratios.

    With an instrument, the take-up that goes with the cohort's own outcome comes last, if it has one.
    """
    layout, cohort = cohort.layout, _also_for_uncapped(cohort)
    take_up = [layout.take_up] if layout.take_up else []
    parts = {part.slot: part for ratio in asked.ratios for part in ratio.parts}
    known = {outcome.slot for outcome in (*asked.outcomes, layout.outcome) if outcome} | layout.covariate_slots
    unreported = [part for slot, part in parts.items() if slot not in known]
    # A ratio's parts must be scored together.
    in_turn = sorted([*asked.outcomes, *unreported], key=lambda outcome: outcome.slot not in parts)
    at_once = max(_OUTCOMES_AT_ONCE, len(parts))
    found: dict[str, OutcomeEffects] = {}
    for start in range(0, max(len(in_turn), 1), at_once):
        outcomes = [*in_turn[start : start + at_once], *take_up]
        batch = replace(asked, outcomes=outcomes, ratios=() if start else asked.ratios)
        with cohort.engine.scratch() as scratch:
            found |= _measure_together(cohort, scratch, batch, notes)
    names = [*(outcome.slot.name for outcome in asked.outcomes), *(ratio.name for ratio in asked.ratios)]
    names += [outcome.slot.name for outcome in take_up if layout.outcome]
    return [found[name] for name in names]


def _also_for_uncapped(cohort: Cohort) -> Cohort:
    """An outcome has the same windows without its cap."""
    windows = {uncapped_name(name): window for name, window in cohort.windows.items()}
    earlier = {uncapped_name(name): window for name, window in cohort.earlier.items()}
    return replace(cohort, windows={**cohort.windows, **windows}, earlier={**cohort.earlier, **earlier})


def _measure_together(
    cohort: Cohort, scratch: Scratch, asked: FurtherOutcomes, notes: Notes
) -> dict[str, OutcomeEffects]:
    outcomes, found = _with_coverage(cohort, asked)
    usable = {outcome: found[outcome.slot.name] for outcome in outcomes if found[outcome.slot.name].can_be_estimated}
    ratios = [ratio for ratio in asked.ratios if found[ratio.name].can_be_estimated]
    if not (usable or ratios):
        return found
    progress("Learning each outcome")
    models = _models(cohort, usable, asked, notes) if usable else []
    progress("Estimating each outcome's effects")
    scored, modelled = _scored(cohort, scratch, usable, models, ratios)
    modelled |= _calibrated(scored, modelled.values())
    modelled |= _corrected_for_habits(scored, modelled.values())

    take_up = cohort.layout.take_up and cohort.layout.take_up.slot.name
    plain = [outcome.slot.name for outcome, of in usable.items() if of.scale != "time" and of.name != take_up]
    of_one = [Measure.of(modelled[name], cohort.estimands) for name in plain]
    of_two = [
        Measure(ratio.name, [modelled[part.slot.name] for part in ratio.parts], cohort.estimands, is_ratio=True)
        for ratio in ratios
    ]
    of_two = [with_equal_follow_up(cohort.engine, rate, cohort.windows, notes) for rate in of_two]
    for measures in filter(None, (of_one, of_two)):
        for by in (None, *asked.by):
            for each, effects in zip(measures, measure(scored, measures, by), strict=True):
                found[each.name].effects[by] = effects
    for outcome, of_outcome in usable.items():
        if of_outcome.scale == "time":
            survival = survival_of(scored, modelled[outcome.slot.name], asked.by, notes)
            found[outcome.slot.name] = replace(of_outcome, effects=survival.effects, curves=survival.curves)
    if take_up:
        found |= _with_take_up(scored, take_up, modelled, found, asked.by)
    for outcome, model in zip(usable, models, strict=True):
        measured = found[outcome.slot.name]
        tell_where_bias_lies(measured.name, model.missed_in, measured.effects[None].get(0, {}), notes)
    return found


def _with_take_up(
    scored: Cohort,
    take_up: str,
    modelled: Mapping[str, ModelledOutcome],
    found: Mapping[str, OutcomeEffects],
    by: Sequence[ByField],
) -> dict[str, OutcomeEffects]:
    """The take-up is measured beside each outcome, among the units that have that."""
    names = [name for name in modelled if name != take_up]
    beside: dict[str, EffectsBy] = {name: {} for name in names}
    if take_up in modelled and names:
        estimands = [estimand_for_instrument(scored.estimands)]
        pairs = [Measure(name, [modelled[take_up], modelled[name]], estimands) for name in names]
        for field in (None, *by):
            for name, effects in zip(names, measure(scored, pairs, field), strict=True):
                beside[name][field] = effects
    paired = {}
    for name, effects_by in beside.items():
        if name in found:
            paired[name] = replace(found[name], effects=with_take_up(found[name].effects, effects_by, scored.estimands))
        else:
            # The cohort's own outcome has been measured already.
            paired[take_up] = replace(found[take_up], effects=effects_by)
    return paired


def _with_coverage(cohort: Cohort, asked: FurtherOutcomes) -> tuple[list[Outcome], dict[str, OutcomeEffects]]:
    """The outcomes, rescaled if they are tiny; and for each of them and each ratio, who has it, and no effects yet."""
    layout, outcomes = cohort.layout, list(asked.outcomes)
    having_both = [_has_both_parts(cohort, ratio) for ratio in asked.ratios]
    coverages = coverage_of(cohort.engine, cohort.units, [*outcomes, *having_both], cohort.estimands[0])
    units = [unit_for(coverage.ends) for coverage in coverages[: len(outcomes)]]
    if any(unit != 1 for unit in units):
        if layout.follow_up:
            check_not_tiny(layout.follow_up.time.name, (0.0, layout.follow_up.horizon))
        outcomes = [replace(outcome, unit=unit) for outcome, unit in zip(outcomes, units, strict=True)]
        coverages = coverage_of(cohort.engine, cohort.units, [*outcomes, *having_both], cohort.estimands[0])
    of_events = {*cohort.windows}
    of_events |= {ratio.name for ratio in asked.ratios if all(part.slot.name in cohort.windows for part in ratio.parts)}
    found = {}
    for outcome, coverage in zip([*outcomes, *having_both], coverages, strict=True):
        name = outcome.slot.name
        scale: Scale = "binary" if coverage.binary and coverage.is_in_both_arms else "number"
        if outcome in having_both:
            scale = "ratio"
        elif layout.follow_up and outcome == PSEUDO_VALUE:
            name, scale = layout.follow_up.time.name, "time"
        is_cut_short = cohort.is_seen_in_part and name in of_events
        effects: EffectsBy = {by: {} for by in asked.by}
        found[outcome.slot.name] = OutcomeEffects(
            name, scale, coverage, {None: {0: {}}, **effects}, None, is_cut_short, asked.is_modelled
        )
    return outcomes, found


def _number(cohort: Cohort, outcome: Outcome) -> str:
    """A covariate may be kept only in the key."""
    return replace(outcome, slot=cohort.layout.read(cohort.engine, outcome.slot)).number(cohort.engine)


def _has_both_parts(cohort: Cohort, ratio: Ratio) -> Outcome:
    has_both = " AND ".join(f"{_number(cohort, part)} IS NOT NULL" for part in ratio.parts)
    return Outcome(Slot(ratio.name, f"CASE WHEN {has_both} THEN 1 END", "integer"))


def _for_models(layout: Layout) -> Layout:
    """Of the units that take part, and without the outcome that the matching saw."""
    return replace(layout, outcome=None, proxy=None, has_excluded=False)


def _models(
    cohort: Cohort, outcomes: Mapping[Outcome, OutcomeEffects], asked: FurtherOutcomes, notes: Notes
) -> list[OutcomeModel]:
    """The sample that they learn from also serves the checks of each outcome."""
    engine, layout = cohort.engine, _for_models(cohort.layout)
    sampled = SampledOutcomes.of(
        engine, cohort.units, layout, {outcome: of.coverage for outcome, of in outcomes.items()}
    )
    for (outcome, of_outcome), y in zip(outcomes.items(), sampled.outcomes, strict=True):
        samples, coverage = sampled.having(y), of_outcome.coverage
        warn_of_later_outcome(of_outcome.name, layout, samples, notes)
        if not cohort.storage.keeps_sampling_weights:
            check_sampling_weights(of_outcome.name, layout, samples, sum(coverage.matched), notes)
        if of_outcome.scale == "number":
            warn_of_extremes(engine, cohort.units, outcome, coverage.ends, y[~np.isnan(y)] + coverage.centre, notes)
    if not asked.is_modelled:
        return [NO_MODEL] * len(outcomes)
    return learn_outcomes(engine, layout, sampled, asked.seed)


def _scored(
    cohort: Cohort,
    scratch: Scratch,
    outcomes: Mapping[Outcome, OutcomeEffects],
    models: Sequence[OutcomeModel],
    ratios: Sequence[Ratio],
) -> tuple[Cohort, dict[str, ModelledOutcome]]:
    """One statement scores every outcome, so that the models share each row's places on the curves."""
    engine, layout = cohort.engine, _for_models(cohort.layout)
    rows = engine.sql("sources/some_rows", rows=cohort.units, where="status IN ('matched', 'unmatched')")
    writer = ScoreWriter(engine, scratch, has_excluded=False)
    scores: dict[str, str] = {}
    modelled: dict[str, ModelledOutcome] = {}

    def add(outcome: ModelledOutcome, lift: str) -> None:
        """From here on it is read from columns of its own."""
        at = len(modelled)
        scores.update({f"outcome{at}": outcome.outcome, f"untreated{at}": outcome.mu0, f"lift{at}": lift})
        outcome = replace(outcome, outcome=f"outcome{at}", mu0=f"untreated{at}", mu1=f"untreated{at} + lift{at}")
        if outcome.attrition_weight:
            scores[f"attrition{at}"] = outcome.attrition_weight
            outcome = replace(outcome, attrition_weight=f"attrition{at}")
        modelled[outcome.name] = cohort.with_window(outcome)

    for (outcome, of_outcome), model in zip(outcomes.items(), models, strict=True):
        coverage = of_outcome.coverage
        of_its_own = replace(layout, outcome=outcome, centre=coverage.centre)
        untreated = lift = writer.number(0)
        if model.predictor:
            writer.turn_to(model.predictor.linear_predictor)
            untreated, lift = model.predictor.sql(writer, rows, of_its_own)
        described = ModelledOutcome(
            name=outcome.slot.name,
            outcome=of_its_own.outcome_sql(engine),
            mu0=untreated,
            mu1="",
            centre=coverage.centre,
            unit=outcome.unit,
            is_binary=of_outcome.scale == "binary",
            starts_at_zero=coverage.ends[0] == 0,
            has_origin=has_natural_origin(outcome.slot.name, coverage.ends),
            balancing=model.balancing,
            attrition_weight=model.response.weight_sql(writer) if model.response else None,
        )
        add(described, lift)
    for part in (part for ratio in ratios for part in ratio.parts if part.slot.name not in modelled):
        if cohort.layout.outcome and part.slot == cohort.layout.outcome.slot:
            add(cohort.first, "mu1 - mu0")
        else:
            # A constant or a covariate is its own prediction.
            add(ModelledOutcome(part.slot.name, _number(cohort, part), _number(cohort, part), ""), writer.number(0))
    if cohort.layout.outcome and cohort.layout.take_up:
        add(cohort.first, "mu1 - mu0")
    for_habits = list(dict.fromkeys(column for earlier in cohort.earlier.values() for column in earlier.columns))
    for_habits += ["habit"] if cohort.layout.outcome and cohort.storage.habit else []
    table = scratch.materialise(writer.statement(rows, [*cohort.carried, *WEIGHTS, *for_habits], scores))
    return replace(cohort, units=table, layout=layout), modelled


def _calibrated(scored: Cohort, outcomes: Iterable[ModelledOutcome]) -> dict[str, ModelledOutcome]:
    """Those that some units lack."""
    engine, lacking = scored.engine, [outcome for outcome in outcomes if outcome.attrition_weight]
    terms = [
        Attrition(each.outcome, each.mu0, f"({each.mu1} - ({each.mu0}))", each.attrition_weight or "1")
        for each in lacking
    ]
    matched = engine.sql("sources/some_rows", rows=scored.units, where="status = 'matched'")
    weights = calibrated_weights(Cells.of_units(engine, scored.layout, matched), terms)
    return {each.name: replace(each, attrition_weight=weight) for each, weight in zip(lacking, weights, strict=True)}


def _corrected_for_habits(scored: Cohort, outcomes: Iterable[ModelledOutcome]) -> dict[str, ModelledOutcome]:
    """Those that have an earlier window and a model. The first outcome has its correction already."""
    engine, corrected = scored.engine, {}
    outcomes = [each for each in outcomes if each.name in scored.earlier and each.balancing and not each.habit]

    def terms_of(outcome: ModelledOutcome) -> HabitTerms:
        weight = f"balanced_{scored.leading_estimand} * {outcome.attrition_weight or 1}"
        return HabitTerms(
            scored.earlier[outcome.name], weight, outcome.outcome, outcome.mu0, outcome.centre, outcome.unit
        )

    units = Cells.of_units(engine, scored.layout, engine.sql("sources/everything", source=scored.units))
    for outcome, habit in zip(outcomes, fit_habits(units, list(map(terms_of, outcomes))), strict=True):
        if habit and outcome.balancing:
            offset = habit.offset(engine, outcome.mu0)
            corrected[outcome.name] = replace(
                outcome,
                mu0=f"{outcome.mu0} + {offset}",
                mu1=f"{outcome.mu1} + {offset}",
                balancing=habit.widened(outcome.balancing),
                habit=habit,
                habit_offset=offset,
            )
    return corrected
