"""From a method's groups to weights, effects and balance, and to the manifest that reads them back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from flame_db.common.arms import NOBODY, ByArm, Counts
from flame_db.common.parallel import meanwhile
from flame_db.common.progress import progress
from flame_db.decisions.matched import bounded
from flame_db.decisions.segments import SegmentRules, search_segments
from flame_db.engines.base import TableOrQuery
from flame_db.estimation.balance import balance_table
from flame_db.estimation.compliers import with_take_up
from flame_db.estimation.derived_balance import derived_balance
from flame_db.estimation.diagnostics import tell_where_bias_lies
from flame_db.estimation.effects import EffectsBy, crossover_in
from flame_db.estimation.extremes import warn_of_extremes
from flame_db.estimation.groups import has_group_effects
from flame_db.estimation.habits import EarlierWindow, HabitTerms, earlier_windows, fit_habits, with_offsets
from flame_db.estimation.measures import Measure
from flame_db.estimation.measuring import Cohort, measure
from flame_db.estimation.outcomes.follow_up import measure_cohort, warn_of_outcomes_without_a_clock
from flame_db.estimation.outcomes.further import FurtherOutcomes, OutcomeEffects
from flame_db.estimation.outcomes.gaps import tell_of_gaps
from flame_db.estimation.overlap import count_set_aside, levels_without_controls
from flame_db.estimation.roles import ESTIMANDS, leading_estimand, weight_sql
from flame_db.estimation.sampling_weights import check_weights_in_groups
from flame_db.estimation.storage import Storage
from flame_db.estimation.survival.effects import survival_of
from flame_db.estimation.timeline import timeline_of
from flame_db.estimation.unmatched import describe_unmatched
from flame_db.estimation.variance import matched_sums
from flame_db.estimation.weighing import Weighting, store_weighting, weigh
from flame_db.estimation.weighted_sample import DECISION_ROWS, MatchedSample, read_weighted_sample
from flame_db.estimation.weights.inflation import Balancing, variance_inflation
from flame_db.matching.cells import Cells, single_cells
from flame_db.matching.keys import ByField
from flame_db.matching.layout import Layout, Scale
from flame_db.matching.sample import fitting_rows
from flame_db.methods.problem import Decision, Problem
from flame_db.pipeline.opening import Run
from flame_db.pipeline.request import MatchRequest
from flame_db.record.activity import Timeline
from flame_db.record.matching import ModelTerms, Overlap
from flame_db.scores.bias import LikelyBias
from flame_db.scores.contract import Models
from flame_db.sources.magnitudes import check_varies
from flame_db.sources.study import Study
from flame_db.store.manifest import Manifest, outcome_parts

# The standard deviation of the weights, relative to their usual ones.
_LEAST_VARYING_WEIGHTS = 0.1


@dataclass(frozen=True)
class Analysis:
    """One arm's comparison with the controls."""

    run: Run
    study: Study
    request: MatchRequest
    # What its tables' names start with, for one arm of several.
    prefix: str = ""
    # A panel makes its own estimates from the weights.
    estimates: bool = True
    # Of several imputations, only the first is.
    is_stored: bool = True
    # Only these of the method's are estimated.
    estimands: tuple[str, ...] = ESTIMANDS
    # Of the dose, if it compares one of them with the others.
    levels: int = 1

    @property
    def tables(self) -> dict[str, str]:
        """The names under which it stores them, if it does."""
        parts = ("units", "cells", "groups") if self.is_stored else ()
        return {part: self.run.session.table(self.prefix + part) for part in parts}


@dataclass(frozen=True)
class Pass:
    """One matching of the units. With imputation there are several."""

    decision: Decision
    manifest: Manifest
    groups: int
    # Empty if there is no outcome.
    effects: EffectsBy
    scale: Scale
    curves: pa.Table | None
    further: list[OutcomeEffects]
    balance: pa.Table
    model: ModelTerms | None
    overlap: Overlap
    # By arm, who its unmatched units are.
    unmatched: dict[str, str]
    timeline: Timeline | None
    # For the bounds and the segments, if there is an outcome.
    sample: MatchedSample | None
    segment_rules: Callable[[], SegmentRules] | None


def estimate_from_groups(analysis: Analysis, problem: Problem[Any], decision: Decision) -> Pass:
    run, study, engine = analysis.run, analysis.study, problem.engine
    problem = replace(problem, layout=decision.layout or problem.layout, units=decision.matching.units)
    layout, models = problem.layout, problem.models
    with run.timings.of("weights"):
        progress("Weighting the units")
        is_checked = layout.outcome and analysis.request.estimates.is_modelled and all(decision.matched)
        likely_bias = meanwhile(partial(models.likely_bias, analysis.levels)) if models and is_checked else None
        weighting, storage = _weigh(analysis, problem, decision)
        units = storage.weighted(engine, layout, problem.units, weighting.stored_cells)
        sample, unmatched = _sample(analysis, problem, decision, units, storage.habit is not None)
        segment_rules = _segment_search(analysis, layout, sample) if is_checked else None
        of_models = meanwhile(partial(_balancing, models, likely_bias, decision.matched, storage, sample))
        balance = _balance(problem, weighting.cells, units, decision.estimands)
        balancing, missed_in = of_models()
    cohort = Cohort(
        engine,
        units,
        layout,
        decision.estimands,
        decision.used_up_without,
        windows=layout.dating.outcome_windows if layout.dating else {},
        balancing=balancing,
        storage=storage,
        earlier=_earlier_windows(layout),
        is_seen_in_part=bool(layout.dating and layout.dating.observed),
    )
    with run.timings.of("effects"):
        progress("Estimating the effects")
        effects, curves = _first_effects(analysis, cohort, decision, weighting)
        if effects and analysis.is_stored:
            tell_where_bias_lies(str(study.roles.outcome), missed_in, effects[None].get(0, {}), run.notes)
        weighting.cells.engine.drop(weighting.cells.table, *filter(None, [weighting.sums]))
        if analysis.is_stored and analysis.estimates:
            _check_first_outcome(analysis, problem, decision, cohort, weighting.groups.rows)
        overlap = _overlap(analysis, problem, decision, balance)
        timeline = timeline_of(cohort, study.profile) if study.profile and analysis.is_stored else None
    further, scale = _further_effects(analysis, cohort), layout.scale
    if layout.take_up and layout.outcome:
        (taken,) = (each for each in further if each.name == layout.take_up.slot.name)
        further = [each for each in further if each is not taken]
        effects = with_take_up(effects, taken.effects, decision.estimands)
    if study.roles.outcome and not layout.outcome:
        first = further.pop(0)
        if first.is_constant:
            check_varies(first.name, first.coverage.ends, "the matched units")
        tell_of_gaps(first, "", run.notes)
        effects, curves, scale = first.effects, first.curves, first.scale
    if not analysis.is_stored:
        engine.drop(problem.units, weighting.stored_cells, weighting.groups)
    crossover = crossover_in(effects)
    manifest = replace(
        _manifest(analysis, problem, decision),
        storage=storage,
        balancing=balancing,
        effect_factor=crossover.factor if crossover else 1.0,
    )
    return Pass(
        decision=decision,
        manifest=manifest,
        groups=weighting.groups.rows,
        effects=effects,
        scale=scale,
        curves=curves,
        further=further,
        balance=balance,
        model=models.findings.description if models else None,
        overlap=overlap,
        unmatched=unmatched,
        timeline=timeline,
        sample=sample.first(DECISION_ROWS) if sample else None,
        segment_rules=segment_rules,
    )


def _weigh(analysis: Analysis, problem: Problem[Any], decision: Decision) -> tuple[Weighting, Storage]:
    engine, layout, matches = problem.engine, problem.layout, decision.matching.matches
    models = problem.models if analysis.request.estimates.is_modelled else None
    added = {column: column for column in decision.unit_columns}
    storage = replace(problem.storage, columns=problem.storage.columns | added)
    scored = storage.scored(engine, layout, problem.units)
    cells = matches.cells or single_cells(engine, layout, scored, problem.units.rows, storage.holdout)
    # Where every group agrees on every value, a regression cancels, and the weights have nothing to balance.
    cancels = decision.is_exact and not (models and (models.findings.description.trees or _weights_vary(models)))
    # Risk sets keep their own weights, since the odds of ever being treated are known only in hindsight.
    is_balanced = models is not None and any(decision.matched) and not (cancels or layout.risk_sets)
    noise = ByArm(*(float(sample.y.var()) for sample in problem.samples.model))
    balancing_models = models if is_balanced else None
    cells = weigh(decision.matching, cells, decision.matched, balancing_models)
    if layout.outcome and (earlier := _earlier_windows(layout).get(layout.outcome.slot.name)):
        weight = weight_sql(leading_estimand(decision.estimands))
        (habit,) = fit_habits(
            cells, [HabitTerms(earlier, weight, "outcome", "mu0", layout.centre, layout.outcome_unit)]
        )
        if habit:
            cells, storage = with_offsets(cells, habit), storage.with_habit(engine, habit)
    if models:
        noise = models.findings.residual_variance
    weighting = store_weighting(engine, layout, decision.matching, cells, balancing_models, noise, analysis.tables)
    has_intervals = matches.intervals is not None
    return weighting, replace(
        storage,
        cell_key=cells.key,
        is_balanced=is_balanced,
        keeps_sampling_weights=is_balanced and not matches.weighted,
        own_outcome=matches.own_outcome,
        has_intervals=has_intervals,
    )


def _balance(problem: Problem[Any], cells: Cells, units: TableOrQuery, estimands: Sequence[str]) -> pa.Table:
    table = balance_table(cells, estimands, cells.layout.weight_before_sql(cells.engine))
    if not (derived := problem.models.findings.derived if problem.models else ()):
        return table
    return pa.concat_tables([table, derived_balance(problem.engine, units, problem.layout, derived, estimands)])


def _earlier_windows(layout: Layout) -> dict[str, EarlierWindow]:
    if not (dating := layout.dating):
        return {}
    return earlier_windows(dating.earlier, dating.outcome_windows, layout.slots, dating.differences)


def _weights_vary(models: Models) -> bool:
    """Whether the sampling weights differ between units with the same covariates."""
    usual = models.training.usual_weight
    return usual is not None and bool(usual.relative.std() > _LEAST_VARYING_WEIGHTS)


def _sample(
    analysis: Analysis, problem: Problem[Any], decision: Decision, units: TableOrQuery, has_habit: bool
) -> tuple[MatchedSample | None, dict[str, str]]:
    """Of the matched, if they have an outcome; and words for each arm's unmatched, if the run set them aside."""
    layout, models = problem.layout, problem.models
    left = decision.left if problem.blocks and analysis.is_stored else NOBODY
    if not (layout.outcome or any(left)):
        return None, {}
    wanted = fitting_rows(problem.engine, layout, decision.matched, analysis.levels)
    matched, unmatched = read_weighted_sample(problem.engine, units, layout, has_habit, decision.matched, wanted, left)
    importance = models.findings.importance if models else {}
    return matched, describe_unmatched(layout, matched.by_arm, unmatched, left, importance)


def _segment_search(
    analysis: Analysis, layout: Layout, sample: MatchedSample | None
) -> Callable[[], SegmentRules] | None:
    """It goes on while the effects are measured, if the run is of a kind that has segments."""
    has_unit_effects = analysis.estimates and analysis.levels == 1 and not layout.take_up
    if not (sample and analysis.is_stored and has_unit_effects):
        return None
    return meanwhile(partial(search_segments, bounded(sample, layout), layout))


def _balancing(
    models: Models | None,
    likely_bias: Callable[[], LikelyBias] | None,
    matched: Counts,
    storage: Storage,
    sample: MatchedSample | None,
) -> tuple[Balancing | None, list[str]]:
    """With the covariates in which any bias lies."""
    if not (models and likely_bias and sample):
        return None, []
    balancing, missed_in = Balancing(variance_inflation(models, sample), {}), []
    if storage.is_balanced:
        bias = likely_bias()
        balancing, missed_in = replace(balancing, bias=bias.by_estimand(matched)), bias.covariates
    return storage.habit.widened(balancing) if storage.habit else balancing, missed_in


def by_fields_of(study: Study, layout: Layout) -> list[ByField]:
    return [layout.by_field(columns) for columns in study.roles.subgroupings.values()]


def _first_effects(
    analysis: Analysis, cohort: Cohort, decision: Decision, weighting: Weighting
) -> tuple[EffectsBy, pa.Table | None]:
    """On the outcome that the matching saw, with its curves if it is a time."""
    layout, by, cells = cohort.layout, by_fields_of(analysis.study, cohort.layout), weighting.cells
    if not (layout.outcome and analysis.estimates):
        return {}, None
    if layout.follow_up:
        survival = survival_of(cohort, cohort.first, by, analysis.run.notes)
        return survival.effects, survival.curves
    matched = None
    # Clusters and subgroups cut across the matched groups, whose variance formula then does not hold.
    if weighting.sums and not (layout.cluster_sql or decision.matching.matches.weighted):
        matched = matched_sums(cells, weighting.sums, cohort.balancing.inflation["ate"] if cohort.balancing else None)
    first = [Measure.of(cohort.first, cohort.estimands)]
    effects: EffectsBy = {None: measure(cohort, first, None, cells if cells.is_summed else None, matched)[0]}
    return effects | {field: measure(cohort, first, field)[0] for field in by}, None


def _check_first_outcome(
    analysis: Analysis, problem: Problem[Any], decision: Decision, cohort: Cohort, groups: int
) -> None:
    study, layout, samples, notes = analysis.study, problem.layout, problem.samples.model, analysis.run.notes
    if layout.outcome and layout.scale == "number":
        sampled = np.concatenate([arm.y for arm in samples]) + layout.centre
        warn_of_extremes(problem.engine, cohort.units, layout.outcome, study.source.ends, sampled, notes)
    if layout.outcome and study.roles.outcome and not cohort.storage.keeps_sampling_weights:
        exact_groups = groups if decision.is_exact else 0
        check_weights_in_groups(study.roles.outcome, layout, samples, sum(decision.matched), exact_groups, notes)


def _overlap(analysis: Analysis, problem: Problem[Any], decision: Decision, balance: pa.Table) -> Overlap:
    layout, exact = problem.layout, analysis.study.roles.exact
    set_aside = decision.left.treated if problem.blocks else 0
    if set_aside and exact:
        set_aside = count_set_aside(problem.engine, problem.units, layout, exact)
    # Where whole clusters are treated, or a panel's units come once for each start, levels are one-sided by chance.
    if layout.cluster or not analysis.estimates:
        return Overlap(set_aside=set_aside, without_controls=None)
    instruments = problem.models.findings.instruments if problem.models else ()
    levels = levels_without_controls(balance, decision.taking_part.control, instruments)
    return Overlap(set_aside=set_aside, without_controls=levels)


def _further_effects(analysis: Analysis, cohort: Cohort) -> list[OutcomeEffects]:
    """On the outcomes that the matching did not see."""
    run, study, request = analysis.run, analysis.study, analysis.request
    follow_up = None if cohort.layout.outcome else study.follow_up
    if not (study.further or study.ratios or follow_up or (study.take_up and study.outcome)):
        return []
    with run.timings.of("outcomes"):
        if cohort.layout.risk_sets:
            warn_of_outcomes_without_a_clock(cohort, study.further, run.notes)
        by = by_fields_of(study, cohort.layout)
        asked = FurtherOutcomes(study.further, study.ratios, by, request.work.seed, request.estimates.is_modelled)
        return measure_cohort(cohort, follow_up, asked, run.notes)


def _manifest(analysis: Analysis, problem: Problem[Any], decision: Decision) -> Manifest:
    study, layout = analysis.study, problem.layout
    return Manifest(
        layout=layout,
        arm_sizes=study.source.arm_sizes,
        replace=decision.reuses_units,
        estimands=decision.estimands,
        exact=tuple(sorted(study.roles.exact)),
        used_up_without=decision.used_up_without,
        dimensions=decision.dimensions,
        method_parts=tuple(decision.tables),
        method_state=dict(decision.stored_state),
        has_scores=problem.models is not None,
        has_score_key=problem.blocks is not None,
        score_masks=dict(decision.score_masks),
        outcome_parts=outcome_parts(len(study.further) > len(study.caps) or bool(study.ratios), bool(study.follow_up)),
        is_modelled=analysis.request.estimates.is_modelled,
        has_group_effects=analysis.estimates and has_group_effects(layout, decision.matching.matches),
        agrees_on=tuple(len(layout.covariates) - len(dropped) for dropped in decision.matching.dropped),
    )
