"""FLAME, DAME and the hybrid: joins the planner to the database."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from flame_db.errors import listing
from flame_db.estimation.models.score_bins import ScoreBins
from flame_db.estimation.tables import Matched
from flame_db.matching.dimensions import exact_mask
from flame_db.matching.layout import Layout
from flame_db.matching.pool import Pool
from flame_db.matching.sample import below
from flame_db.matching.score_rounds import ScoreRound, match_on_scores
from flame_db.methods.contract import Decision, Problem
from flame_db.notes import Notes, progress
from flame_db.planner.features import designs
from flame_db.planner.guidance import WithInteractions, confounding
from flame_db.planner.interface import Counts, Dropped, Plan, PredictiveError, Round, balancing_factor
from flame_db.planner.quality import FixedWeights, LearnedError, Quality
from flame_db.planner.ridge import RidgeError
from flame_db.planner.rounds import Planner, Settings
from flame_db.sources.roles import Roles
from flame_db.spec import MatchSpec
from flame_db.store.checkpoint import Checkpoint

PAPER_TRADEOFF = 0.1
DEFAULT_TRADEOFF = 0.1
DEFAULT_PE_INCREASE = 0.05
DEFAULT_EXPLAINED_LOSS = 0.1
_PE_MODELS = ("ridge-cv", "ridge", "boosting")
_LEAST_SOUND_HOLDOUT = 50
_TOO_FEW_ROWS = "There are too few rows for a holdout or for cross-validation, so only exact matching was done."


def match_rounds(problem: Problem, checkpoint: Checkpoint | None, earlier: Checkpoint | None) -> Decision:
    engine, units, layout, samples = problem.engine, problem.units, problem.layout, problem.samples
    roles, spec, notes = problem.study.roles, problem.spec, problem.notes
    settings = replace(_settings(layout, roles, spec), statement_cost=engine.statement_cost)
    untrained = spec.needs_holdout and not samples.training
    if untrained:
        notes.warn(f"{_TOO_FEW_ROWS} Give more rows, a larger --holdout, --holdout-from or --covariate-weights.")
        settings = replace(settings, max_rounds=0)
    quality: Quality = FixedWeights(roles.weights or {}, spec.min_weight_retained)
    if samples.training:
        progress("Scoring the covariates")
        quality = _learned(problem)

    progress("Matching")
    eligible = "score_key >= 0" if problem.score_bins else f"arm IS NOT NULL AND NOT {below(samples.holdout)}"
    pool = Pool(engine, units, layout, eligible, spec.reuses_units, checkpoint.groups if checkpoint else None)
    finished: Sequence[tuple[Dropped, Counts]] = earlier.read() if earlier else ()
    if earlier:
        notes.notice(f"Resuming run {earlier.run} after round {len(finished) - 1}.")
        pool.restore(earlier.groups, finished)
    if checkpoint:
        checkpoint.start(finished, eager=spec.resume)

    def on_round(done: Round) -> None:
        if checkpoint:
            checkpoint.save(done.number, done.dropped, done.matched)
        share = 1 - sum(pool.unmatched) / max(sum(pool.total), 1)
        progress(f"Round {done.number}: {len(done.dropped)} covariates dropped, {share:.1%} matched", share)

    plan = Planner(pool, quality, settings, on_round, finished).run()
    if untrained and any(pool.unmatched):
        plan = replace(plan, stop_reason=_TOO_FEW_ROWS)
    if plan.met_default_cap:
        tell = notes.notice if problem.score_bins else notes.warn
        tell(f"{plan.stop_reason} With many covariates, --method hybrid gets further.")
    if problem.score_bins:
        return _finish_on_scores(problem, problem.score_bins, pool, plan)
    dropped = [done.dropped for done in plan.rounds]
    return Decision(Matched(units, samples.holdout, pool.finish(), dropped), plan, pool.total)


def _finish_on_scores(problem: Problem, bins: ScoreBins, pool: Pool, plan: Plan) -> Decision:
    layout, roles, left = problem.layout, problem.study.roles, pool.unmatched
    progress("Matching the rest on the two scores")
    stages = [ScoreRound(len(plan.rounds) + at, bins.mask(stage), *stage) for at, stage in enumerate(bins.stages())]
    matches, counts = match_on_scores(
        problem.engine,
        problem.units,
        pool.finish(),
        exact_mask(layout, roles.exact),
        stages,
        bins.ranges(layout.centre),
    )
    stages = [stage for stage in stages if stage.number <= max(counts, default=0)]
    rounds, dropped = list(plan.rounds), frozenset(roles.covariates) - roles.exact
    for stage in stages:
        matched, sizes = counts.get(stage.number, Counts(0, 0)), (1 << stage.propensity_bits, 1 << stage.prognosis_bits)
        rounds.append(Round(stage.number, dropped, None, balancing_factor(matched, left), matched, sizes))
        left = left.less(matched)
    control, treated = problem.study.source.arm_sizes
    reason = plan.stop_reason
    if pool.total != (treated, control):
        reason = reason.replace(" unit is matched", " unit with overlap is matched")
    return Decision(
        Matched(problem.units, problem.samples.holdout, matches, [done.dropped for done in rounds]),
        replace(
            plan,
            rounds=rounds,
            stop_reason=reason + " Rounds on the two scores followed, reusing units." * bool(stages),
        ),
        Counts(treated, control),
        score_masks={stage.number: stage.mask for stage in stages},
    )


def screened_out(problem: Problem) -> Dropped:
    """The covariates that FLAME would drop by PE alone, within its default limits."""
    quality = _learned(problem)
    names, dropped = _settings(problem.layout, problem.study.roles, problem.spec).droppable, frozenset[str]()
    while len(dropped) < len(names) - 1:
        options = (dropped | {name} for name in names if name not in dropped)
        best = min(options, key=lambda option: (bool(quality.refusal(option)), quality.rank(quality.cost(option))))
        if quality.refusal(best):
            break
        quality.accept(dropped := best, for_good=True)
    return dropped


def warn_of_small_holdout(arm: str, rows: int, terms: int, notes: Notes) -> None:
    if rows < max(_LEAST_SOUND_HOLDOUT, terms):
        notes.warn(
            f"The holdout is too small: it has {rows} {arm} units for {terms} model terms, so what is matched on "
            "is partly chance. Raise --holdout, use fewer covariates, or give --holdout-from."
        )


def _settings(layout: Layout, roles: Roles, spec: MatchSpec) -> Settings:
    tradeoff = spec.tradeoff
    if tradeoff is None:
        tradeoff = 0.0 if roles.weights else PAPER_TRADEOFF if spec.preset else DEFAULT_TRADEOFF
    return Settings(
        method=spec.method,
        droppable=[field.name for field in layout.covariates if field.name not in roles.exact],
        has_exact=bool(roles.exact),
        replace=spec.reuses_units,
        tradeoff=tradeoff,
        max_rounds=spec.max_rounds,
        flame_rounds=spec.flame_rounds,
        stop_unmatched_treated=spec.stop_unmatched_treated,
        stop_unmatched_control=spec.stop_unmatched_control,
    )


def _learned(problem: Problem) -> LearnedError:
    training, spec, notes = problem.samples.training, problem.spec, problem.notes
    coded = [arm.arm(problem.layout.covariates) for arm in training]
    arms, summarised = designs(coded)
    if summarised:
        notes.notice(
            f"{listing(sorted(summarised))}: too many levels for an indicator each, so PE uses each level's "
            "mean outcome. Matching is still exact on every level."
        )
    for arm, design in zip(("control", "treated"), arms, strict=True):
        if not problem.samples.shared:
            warn_of_small_holdout(arm, len(design.y), design.width, notes)
    model = spec.pe_model if spec.pe_model is not None else "ridge" if spec.preset else "ridge-cv"
    error: PredictiveError
    if model in ("ridge", "ridge-cv"):
        error = RidgeError(arms, cross_validate=model == "ridge-cv")
    else:
        from flame_db.planner import regressors

        if model == "boosting":
            model = regressors.boosted_trees(min(map(len, training)))
        regressor = regressors.estimator_for(model, "--pe-model", spec.seed, _PE_MODELS)
        error = regressors.RegressorError(arms, regressor, cross_validate=not spec.preset)
    max_loss = spec.max_explained_loss
    if max_loss is None:
        max_loss = 1.0 if spec.preset or spec.max_pe_increase is not None else DEFAULT_EXPLAINED_LOSS
    max_increase = DEFAULT_PE_INCREASE if spec.max_pe_increase is None else spec.max_pe_increase
    prices = None
    if problem.samples.shared and problem.models:
        if isinstance(error, RidgeError):
            # PE adds the two arms' errors.
            explained = {names: 2 * variance for names, variance in problem.models.interactions().items()}
            error = WithInteractions(error, explained, sum(problem.models.noise))
        prices = confounding(coded, error)
    return LearnedError(error, not spec.preset, max_increase, max_loss, prices)
