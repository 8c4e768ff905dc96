"""From a copied source to matched units, groups, effects and balance."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from flame_db.common.arms import less
from flame_db.common.notes import progress
from flame_db.engines.base import Table
from flame_db.estimation import diagnostics
from flame_db.estimation.balance import balance_table
from flame_db.estimation.effects import Effects, Layer, estimate_effects
from flame_db.estimation.estimators.contract import Grouped, Weighed
from flame_db.estimation.extremes import warn_of_extremes
from flame_db.estimation.later_treatment import LaterTreatment
from flame_db.estimation.outcomes.follow_up import measure_cohort, warn_of_outcomes_without_a_clock
from flame_db.estimation.outcomes.gaps import tell_of_gaps
from flame_db.estimation.outcomes.measuring import Cohort, Measured
from flame_db.estimation.outcomes.ratios import Modelled
from flame_db.estimation.overlap import count_set_aside, levels_without_controls
from flame_db.estimation.sampling_weights import check_weights_in_groups
from flame_db.estimation.survival.effects import SurvivalEstimator, tell_of_curves
from flame_db.estimation.suspects import tell_of_influential_columns, warn_of_covariates
from flame_db.estimation.totals import Totals
from flame_db.estimation.unit_tables import Destinations
from flame_db.estimation.unmatched import describe_unmatched
from flame_db.matching.encode import encode
from flame_db.matching.keys import BLOCK_WORD
from flame_db.matching.layout import Layout, Scale
from flame_db.methods.holdout import Samples, draw_samples
from flame_db.methods.problem import Decision, Problem
from flame_db.pipeline.opening import Run
from flame_db.pipeline.request import MatchRequest
from flame_db.record.effects import Crossover
from flame_db.record.matching import ModelTerms, Overlap
from flame_db.scores.learning import learn_models
from flame_db.sources.magnitudes import check_varies
from flame_db.sources.study import Study
from flame_db.store.manifest import Manifest, outcome_parts


@dataclass(frozen=True)
class Pass:
    """One matching of the units. With imputation there are several."""

    decision: Decision
    manifest: Manifest
    groups: int
    # By --by column; None is overall. Empty if there is no outcome.
    effects: dict[str | None, Effects]
    scale: Scale
    curves: pa.Table | None
    further: list[Measured]
    balance: pa.Table
    model: ModelTerms | None
    overlap: Overlap
    # By arm, who its unmatched units are.
    unmatched: dict[str, str]
    later_treatment: dict[str, Crossover]


class Analysis:
    def __init__(self, run: Run, study: Study, request: MatchRequest, prefix: str = "", estimates: bool = True) -> None:
        """`prefix` starts its tables' names, for one arm of several. A caller may do its own `estimates`."""
        self._estimates = estimates
        self._session, self._engine, self._prefix = run.session, run.session.engine, prefix
        self._notes, self._timings = run.notes, run.timings
        self._study, self._method, self._method_options = study, request.method, request.method_options
        self._needs = request.method_options.needs()
        self._imputations, self._work = request.coding.imputations, request.work
        self._outcome_model, self._estimator = request.estimates.outcome_model, request.estimator
        self._windows = study.dating.windows if study.dating else {}
        self._in_blocks = self._needs.blocks and self._estimator.allows_blocks
        # Within blocks a gap is by default a value to agree on, as it is to the models that make the blocks.
        gaps_agree = self._in_blocks and "missing" not in request.coding.model_fields_set
        self._layout = Layout.of(study, request.coding.missing, study.roles.exact if gaps_agree else None)
        self._layout = replace(self._layout, has_quick_draws=self._in_blocks)
        if self._method.matches_on_bins:
            self._layout = self._layout.narrowed(self._engine.plain_types(study.source.table))

    def run(self) -> list[Pass]:
        """Stores the unit and group tables of the first pass, and any of the method's own."""
        engine, study, layout = self._engine, self._study, self._layout
        with self._timings.of("encode"):
            progress("Encoding the covariates")
            units, training_units = encode(engine, study, layout, self._work.seed)
            samples = draw_samples(engine, study, layout, units, training_units, self._needs, self._notes)
            warn_of_covariates(layout, samples.model, self._notes)
            if layout.outcome and self._estimates and not study.roles.are_chosen:
                tell_of_influential_columns(layout, samples.model, self._notes)
        if layout.imputed:
            passes = list(self._imputed_passes(units, training_units, samples))
        else:
            passes = [self._pass(units, training_units, samples, stored=True)]
        if layout.outcome and self._estimates:
            diagnostics.warn_of_extrapolation(passes[0].effects[None][0], self._notes)
        if study.further and self._estimator.on_further_outcomes:
            self._notes.notice(self._estimator.on_further_outcomes)
        return passes

    def _imputed_passes(self, units: Table, training_units: Table | None, samples: Samples) -> Iterator[Pass]:
        from flame_db.estimation.imputation import DEFAULT_IMPUTATIONS, Imputer

        engine, layout = self._engine, self._layout
        count = self._imputations or DEFAULT_IMPUTATIONS
        self._notes.notice(
            f"The effects pool {count} imputations. The units, groups, rounds and balance are those of the first."
        )
        for number in range(count):
            with self._timings.of("impute"):
                progress(f"Imputation {number + 1} of {count}")
                imputer = Imputer(layout, samples.model, self._work.seed, number)
                filled = imputer.fill(engine, units, layout)
                training = training_units and imputer.fill(engine, training_units, layout.for_training)
                filled_samples = draw_samples(engine, self._study, layout, filled, training, self._needs, self._notes)
                engine.drop(*filter(None, [training]))
            yield self._pass(filled, None, filled_samples, stored=number == 0)

    def _decide(self, problem: Problem[Any], stored: bool) -> Decision:
        if not stored or self._prefix:
            return self._method.match(problem)
        session, study = self._session, self._study
        earlier = session.note_source(study.source.table.rows, study.fingerprint)
        decision = self._method.match(replace(problem, checkpoint=session.checkpoint, earlier=earlier))
        if earlier:
            session.forget_earlier()
        return decision

    def _problem(self, units: Table, training_units: Table | None, samples: Samples) -> Problem[Any]:
        """If the matching or the estimate needs the default models, the units are replaced by a scored copy."""
        engine, layout, study, work = self._engine, self._layout, self._study, self._work
        problem = Problem(
            engine,
            study,
            layout,
            units,
            training_units,
            samples,
            self._method_options,
            work.seed,
            work.threads,
            self._notes,
        )
        in_blocks = self._in_blocks and samples.shared
        is_exact = self._needs.exact_only and layout.is_discrete
        corrects = self._estimator.needs_scores and not is_exact and (layout.outcome or not self._needs.cohort)
        if not (in_blocks or corrects or self._method.uses_scores(self._method_options, study.roles)):
            return replace(problem, units=engine.written(units))
        progress("Learning the outcome and the treatment")
        models = learn_models(engine, layout, samples.fitting, study.source.arm_sizes, self._work.seed)
        diagnostics.tell_of_models(models, self._notes)
        blocks = models.blocks(min(study.source.arm_sizes), layout.predicted) if in_blocks else None
        scored = models.score(engine, units, layout, blocks)
        engine.drop(units)
        return replace(problem, units=scored, models=models, blocks=blocks)

    def _weigh(self, problem: Problem[Any], decision: Decision, stored: bool) -> Weighed:
        kept_columns = list(decision.unit_columns)
        if problem.models:
            kept_columns += ["prognosis", "log_odds"]
        if problem.blocks:
            kept_columns.append(BLOCK_WORD)
        matched = less(decision.taking_part, decision.left)
        names = {part: self._session.table(self._prefix + part) for part in ("units", "places", "groups")}
        grouped = Grouped(
            engine=self._engine,
            layout=problem.layout,
            matched=decision.matched,
            matched_sizes=matched,
            is_exact=decision.is_exact,
            kept_columns=kept_columns,
            samples=problem.samples.model,
            models=problem.models,
            seed=problem.seed,
            into=Destinations(**names) if stored else Destinations(),
        )
        return self._estimator.weigh(grouped)

    def _pass(self, units: Table, training_units: Table | None, samples: Samples, stored: bool) -> Pass:
        engine, layout, session, study = self._engine, self._layout, self._session, self._study
        with self._timings.of("model"):
            problem = self._problem(units, training_units, samples)
        with self._timings.of("match"):
            decision = self._decide(problem, stored)
            problem = replace(problem, layout=(layout := decision.layout or layout))
            if layout.treated_later:
                # The controls are then units on the treated's dates, who stand for no population of their own.
                decision = replace(decision, estimands=("att",))
            for part, table in decision.tables.items():
                engine.materialise(engine.sql("sources/everything", source=table), session.table(self._prefix + part))
        with self._timings.of("weights"):
            progress("Weighting the units")
            weighed = self._weigh(problem, decision, stored)
        with self._timings.of("effects"):
            progress("Estimating effects and balance")
            estimands, used_up = decision.estimands, decision.used_up_without
            totals = Totals(engine, weighed.units, layout, None, weighed.is_balanced)
            effects, curves = self._effects(weighed, decision, totals)
            later = LaterTreatment(engine, weighed.units, layout, totals.kinds[-1] + "att", self._windows)
            crossed = later.described([outcome for outcome in (layout.outcome, *study.further) if outcome])
            if layout.outcome:
                effects = {
                    by: later.corrected(layout.outcome, layout.field(by) if by else None, each)
                    for by, each in effects.items()
                }
            balance = balance_table(totals, estimands, weighed.balanced_weights != "none")
            if stored and self._estimates and layout.outcome and layout.scale == "number":
                sampled = np.concatenate([arm.y for arm in samples.model]) + layout.centre
                weight = totals.kinds[-1] + "att"
                warn_of_extremes(engine, weighed.units, weight, layout.outcome, study.source.ends, sampled, self._notes)
            if stored and self._estimates and layout.outcome and study.roles.outcome:
                matched, exact = sum(less(decision.taking_part, decision.left)), weighed.groups.rows * decision.is_exact
                check_weights_in_groups(study.roles.outcome, layout, samples.model, matched, exact, self._notes)
            unmatched = {}
            if stored and problem.models and problem.blocks:
                unmatched = describe_unmatched(engine, layout, weighed.units, problem.models, decision.left)
            overlap = self._overlap(problem, decision, weighed, balance)
        further, scale = self._measured_after(weighed, decision, layout), layout.scale
        if study.roles.outcome and not layout.outcome:
            first = further.pop(0)
            if first.is_constant:
                check_varies(first.name, first.coverage.ends, "the matched units")
            tell_of_gaps(first, "", self._notes)
            effects, curves, scale = first.effects, first.curves, first.scale
        if not stored:
            engine.drop(weighed.units, weighed.groups)
        manifest = Manifest(
            layout=layout,
            arm_sizes=study.source.arm_sizes,
            replace=decision.reuses_units,
            estimands=estimands,
            exact=tuple(sorted(study.roles.exact)),
            used_up_without=used_up,
            dimensions=decision.dimensions,
            method_parts=tuple(decision.tables),
            method_state=dict(decision.stored_state),
            balanced_weights=weighed.balanced_weights,
            balancing=weighed.correction.balancing,
            has_scores=problem.models is not None,
            has_score_key=problem.blocks is not None,
            score_masks=dict(decision.score_masks),
            outcome_parts=outcome_parts(bool(study.further or study.ratios), bool(study.follow_up)),
            outcome_model=self._outcome_model,
            storage=weighed.storage,
            effect_factor=crossed[study.roles.outcome].factor if study.roles.outcome in crossed else 1.0,
            has_group_effects=self._estimates and decision.matched.has_effects(layout),
            agrees_on=tuple(len(layout.covariates) - len(dropped) for dropped in decision.matched.dropped),
        )
        model = problem.models.findings.description if problem.models else None
        return Pass(
            decision=decision,
            manifest=manifest,
            groups=weighed.groups.rows,
            effects=effects,
            scale=scale,
            curves=curves,
            further=further,
            balance=balance,
            model=model,
            overlap=overlap,
            unmatched=unmatched,
            later_treatment=crossed,
        )

    def _overlap(self, problem: Problem[Any], decision: Decision, weighed: Weighed, balance: pa.Table) -> Overlap:
        layout, exact = problem.layout, self._study.roles.exact
        set_aside = decision.left.treated if problem.blocks else 0
        if set_aside and exact:
            set_aside = count_set_aside(self._engine, weighed.units, layout, exact)
        # Where whole clusters are treated, or a panel's units come once for each start, levels are one-sided by chance.
        if layout.cluster or not self._estimates:
            return Overlap(set_aside=set_aside, without_controls=None)
        instruments = problem.models.findings.instruments if problem.models else ()
        levels = levels_without_controls(balance, decision.taking_part.control, instruments)
        return Overlap(set_aside=set_aside, without_controls=levels)

    def _measured_after(self, weighed: Weighed, decision: Decision, layout: Layout) -> list[Measured]:
        """The outcomes that the matching did not see."""
        study, work = self._study, self._work
        follow_up = None if layout.outcome else study.follow_up
        if not (study.further or study.ratios or follow_up):
            return []
        with self._timings.of("outcomes"):
            cohort = Cohort(
                units=weighed.units,
                layout=layout,
                has_balanced=weighed.is_balanced,
                estimands=decision.estimands,
                used_up_without=decision.used_up_without,
                by=study.roles.by,
                seed=work.seed,
                estimator=self._estimator,
                windows=self._windows,
                first=Modelled.of_match(self._engine, layout, weighed.correction.balancing),
            )
            if layout.risk_sets:
                warn_of_outcomes_without_a_clock(self._engine, cohort, study.further, self._notes)
            return measure_cohort(self._engine, cohort, follow_up, study.further, study.ratios, self._notes)

    def _effects(
        self, weighed: Weighed, decision: Decision, overall: Totals
    ) -> tuple[dict[str | None, Effects], pa.Table | None]:
        engine, layout, estimands = self._engine, overall.layout, decision.estimands
        if not (layout.outcome and self._estimates):
            return {}, None
        fields = {by: layout.field(by) if by else None for by in (None, *self._study.roles.by)}
        if layout.follow_up:
            estimator = SurvivalEstimator(engine, weighed.units, layout, weighed.correction.balancing, estimands)
            survival = estimator.survival(self._study.roles.by)
            tell_of_curves(survival, self._notes)
            return survival.effects, survival.curves
        groups = None if decision.matched.matches.weighted else weighed.groups
        layers, effects = [Layer.of(layout, weighed.correction, estimands)], {}
        for by, field in fields.items():
            totals = Totals(engine, weighed.units, layout, field, weighed.is_balanced) if field else overall
            (effects[by],) = estimate_effects(totals, groups, layers, decision.used_up_without)
        return effects, None
