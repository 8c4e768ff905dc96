"""From a copied source to matched units, groups, effects and balance."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from flame_db.engines.base import Table
from flame_db.estimation import diagnostics
from flame_db.estimation.balance import balance_table, worst_balance
from flame_db.estimation.effects import Effects, as_json, estimate_effects, pool_effects
from flame_db.estimation.models.learning import Models
from flame_db.estimation.models.score_bins import ScoreBins
from flame_db.estimation.models.scoring import score_units
from flame_db.estimation.suspects import warn_of_covariates
from flame_db.estimation.totals import Totals
from flame_db.estimation.unmatched import describe_unmatched
from flame_db.matching.encode import encode
from flame_db.matching.layout import Layout
from flame_db.methods.contract import Decision, Problem
from flame_db.methods.holdout import Samples, draw_samples
from flame_db.methods.rounds import match_rounds
from flame_db.methods.weighing import weigh
from flame_db.notes import Notes, progress
from flame_db.sources.study import Study
from flame_db.spec import BOX_METHODS, ROUND_METHODS, MatchSpec
from flame_db.store.session import Session
from flame_db.store.stored_run import Manifest


class Timings(dict[str, float]):
    @contextmanager
    def of(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self[stage] = round(self.get(stage, 0.0) + time.perf_counter() - started, 3)


@dataclass(frozen=True)
class _Pass:
    """One matching of the units. With imputation there are several."""

    decision: Decision
    manifest: Manifest
    groups: int
    # By --by column; None is overall.
    effects: dict[str | None, Effects]
    balance: pa.Table
    # Its own part of the summary.
    described: dict[str, Any]


@dataclass(frozen=True)
class Findings:
    summary: dict[str, Any]
    balance: pa.Table
    manifest: Manifest
    # A score tree's fitted models.
    scorer: Any


class Analysis:
    def __init__(self, session: Session, study: Study, spec: MatchSpec, notes: Notes, timings: Timings) -> None:
        self._session, self._engine, self._study = session, session.engine, study
        self._spec, self._notes, self._timings = spec, notes, timings
        self._layout = Layout.of(study, spec.missing)

    def run(self) -> Findings:
        """Stores the unit and group tables, and any of the method's own."""
        engine, study, layout, spec = self._engine, self._study, self._layout, self._spec
        with self._timings.of("encode"):
            progress("Encoding the covariates")
            units, training_units = encode(engine, study, layout, spec.seed)
            samples = draw_samples(engine, study, layout, units, training_units, spec, self._notes)
            warn_of_covariates(layout, samples.model, self._notes)
        if layout.imputed:
            passes = list(self._imputed_passes(units, training_units, samples))
        else:
            passes = [self._pass(units, training_units, samples, stored=True)]
        diagnostics.warn_of_extrapolation(passes[0].effects[None][None], self._notes)
        return Findings(self._findings(passes), passes[0].balance, passes[0].manifest, passes[0].decision.scorer)

    def _imputed_passes(self, units: Table, training_units: Table | None, samples: Samples) -> Iterator[_Pass]:
        from flame_db.estimation.imputation import DEFAULT_IMPUTATIONS, Imputer

        engine, layout, spec = self._engine, self._layout, self._spec
        count = spec.imputations or DEFAULT_IMPUTATIONS
        self._notes.notice(
            f"The effects pool {count} imputations. The units, groups, rounds and balance are those of the first."
        )
        for number in range(count):
            with self._timings.of("impute"):
                progress(f"Imputation {number + 1} of {count}")
                imputer = Imputer(layout, samples.model, spec.seed, number)
                filled = imputer.fill(engine, units, layout)
                training = training_units and imputer.fill(engine, training_units, layout.for_training)
                own_samples = draw_samples(engine, self._study, layout, filled, training, spec, self._notes)
                engine.drop(*filter(None, [training]))
            yield self._pass(filled, None, own_samples, stored=number == 0)

    def _decide(self, problem: Problem, stored: bool) -> Decision:
        session, study = self._session, self._study
        earlier = session.note_source(study.source.table.rows, study.fingerprint) if stored else None
        if self._spec.method in BOX_METHODS:
            from flame_db.hyperbox.method import match_boxes

            return match_boxes(problem)
        if self._spec.method == "score-tree":
            from flame_db.score_tree.method import match_tree

            return match_tree(problem)
        decision = match_rounds(problem, session.checkpoint if stored else None, earlier)
        if earlier:
            session.forget_earlier()
        return decision

    def _problem(self, units: Table, training_units: Table | None, samples: Samples) -> Problem:
        """If the matching or the estimate needs the default models, the units are replaced by a scored copy."""
        engine, layout, study, spec = self._engine, self._layout, self._study, self._spec
        problem = Problem(engine, study, layout, units, training_units, samples, spec, self._notes)
        ends_on_scores = spec.ends_on_scores and samples.shared
        is_exact = spec.max_rounds == 0 and not layout.binned
        if not (ends_on_scores or (spec.outcome_model == "auto" and not is_exact)):
            return problem
        progress("Learning the outcome and the treatment")
        models = Models(engine, layout, samples.fitting, study.source.arm_sizes, spec.seed)
        diagnostics.tell_of_models(models, self._notes)
        bins = ScoreBins.of(models, min(study.source.arm_sizes)) if ends_on_scores else None
        scored = score_units(engine, units, layout, models, bins)
        engine.drop(units)
        return replace(problem, units=scored, models=models, score_bins=bins)

    def _pass(self, units: Table, training_units: Table | None, samples: Samples, stored: bool) -> _Pass:
        engine, layout, session, study = self._engine, self._layout, self._session, self._study
        with self._timings.of("model"):
            problem = self._problem(units, training_units, samples)
        with self._timings.of("match"):
            decision = self._decide(problem, stored)
            for part, table in decision.tables.items():
                engine.materialise(engine.sql("sources/everything", source=table), session.table(part))
        with self._timings.of("weights"):
            progress("Weighting the units")
            into = [session.table(part) if stored else None for part in ("units", "groups")]
            weighed = weigh(problem, decision, into)
        with self._timings.of("effects"):
            progress("Estimating effects and balance")
            estimands, used_up = decision.estimands, self._used_up_without(problem, decision)
            groups = None if decision.matched.matches.weighted else weighed.groups
            totals = {
                by: Totals(engine, weighed.units, layout, layout.field(by) if by else None, bool(weighed.balancing))
                for by in (None, *study.roles.by)
            }
            effects = {
                by: estimate_effects(own, groups, weighed.model, estimands, used_up) for by, own in totals.items()
            }
            balance = balance_table(totals[None], estimands, weighed.balanced_weights != "none")
            unmatched = {}
            if stored and problem.models and problem.score_bins:
                unmatched = describe_unmatched(engine, layout, weighed.units, problem.models, decision.left)
        if not stored:
            engine.drop(weighed.units, weighed.groups)
        manifest = Manifest(
            layout,
            study.source.arm_sizes,
            self._spec.reuses_units,
            estimands,
            tuple(sorted(study.roles.exact)),
            used_up,
            decision.dimensions,
            decision.tree,
            balanced_weights=weighed.balanced_weights,
            balancing=weighed.balancing,
            has_scores=problem.models is not None,
            has_score_key=problem.score_bins is not None,
            score_masks=dict(decision.score_masks),
        )
        model = problem.models.describe() if problem.models else None
        return _Pass(
            decision, manifest, weighed.groups.rows, effects, balance, {"model": model, "unmatched": unmatched}
        )

    def _used_up_without(self, problem: Problem, decision: Decision) -> tuple[str, ...]:
        uses_up = self._spec.method in ROUND_METHODS and not (self._spec.reuses_units or problem.score_bins)
        return tuple(sorted(decision.plan.rounds[-1].dropped)) if uses_up else ()

    def _findings(self, passes: Sequence[_Pass]) -> dict[str, Any]:
        first, source, roles = passes[0], self._study.source, self._study.roles
        binary, decision = self._layout.binary_outcome, first.decision
        pooled = {by: pool_effects([each.effects[by] for each in passes]) for by in first.effects}
        places = {field.name: place for place, field in enumerate(self._layout.covariates)}
        return {
            "treatment": roles.treatment,
            "outcome": roles.outcome,
            "binary_outcome": binary,
            "id": list(roles.ids),
            "covariates": list(roles.covariates),
            "bins": {field.name: list(field.labels) for field in self._layout.binned},
            "stop_reason": decision.plan.stop_reason,
            "groups": first.groups,
            "units": {
                "rows": source.table.rows,
                "excluded": source.excluded,
                "holdout": sum(source.arm_sizes) - sum(decision.taking_part),
                "treated": decision.taking_part.treated,
                "control": decision.taking_part.control,
                "matched_treated": sum(done.matched.treated for done in decision.plan.rounds),
                "matched_control": sum(done.matched.control for done in decision.plan.rounds),
            },
            "rounds": [
                {
                    "round": done.number,
                    "dropped": sorted(done.dropped, key=places.__getitem__),
                    "pe": done.pe,
                    "bf": float(done.bf),
                    "matched": sum(done.matched),
                    "matched_treated": done.matched.treated,
                    "matched_control": done.matched.control,
                    **dict(zip(("propensity_bins", "prognosis_bins"), done.score_bins or (None, None), strict=True)),
                }
                for done in decision.plan.rounds
            ],
            "effects": as_json(pooled[None][None], binary),
            "subgroups": [row for by in roles.by for row in subgroups_json(by, pooled[by], binary)],
            "balance": worst_balance(first.balance),
            **first.described,
            "details": dict(decision.details),
            "imputations": [as_json(each.effects[None][None], binary) for each in passes] if len(passes) > 1 else [],
        }


def subgroups_json(by: str, effects: Effects, binary: bool) -> list[dict[str, Any]]:
    return [{"by": by, "subgroup": label, "effects": as_json(found, binary)} for label, found in effects.items()]
