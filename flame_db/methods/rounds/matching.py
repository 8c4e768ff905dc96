"""FLAME, DAME and the hybrid: joins the planner to the database."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from flame_db.common.notes import progress
from flame_db.estimation.models.score_bins import ScoreBins
from flame_db.estimation.tables import Matched
from flame_db.matching.dimensions import exact_mask
from flame_db.matching.layout import Layout
from flame_db.matching.sample import below
from flame_db.methods.problem import Decision, Problem
from flame_db.methods.rounds.matcher import PoolMatcher
from flame_db.methods.rounds.options import FlameOptions, HybridOptions, RoundOptions
from flame_db.methods.rounds.pool import Pool
from flame_db.methods.rounds.score_rounds import ScoreRound, by_group, match_on_scores
from flame_db.methods.rounds.scoring import learned_error
from flame_db.planner.interface import Counts, Dropped, Plan, Round, balancing_factor
from flame_db.planner.quality import FixedWeights, Quality
from flame_db.planner.rounds import Planner, Settings
from flame_db.sources.roles import Roles

PAPER_TRADEOFF = 0.1
DEFAULT_TRADEOFF = 0.1
_TOO_FEW_ROWS = "There are too few rows for a holdout or for cross-validation, so only exact matching was done."


def match_rounds(problem: Problem[RoundOptions]) -> Decision:
    checkpoint, earlier = problem.checkpoint, problem.earlier
    engine, units, layout, samples = problem.engine, problem.units, problem.layout, problem.samples
    roles, options, notes = problem.study.roles, problem.options, problem.notes
    settings = _settings(layout, roles, options)
    untrained = options.needs().training and not samples.training
    if untrained:
        notes.warn(f"{_TOO_FEW_ROWS} Give more rows, a larger --holdout, --holdout-from or --covariate-weights.")
        settings = replace(settings, max_rounds=0)
    quality: Quality = FixedWeights(roles.weights or {}, options.min_weight_retained)
    if samples.training and roles.covariates != (roles.proxy,):
        progress("Scoring the covariates")
        quality = learned_error(problem, options)

    progress("Matching")
    eligible = "score_key >= 0" if problem.score_bins else f"arm IS NOT NULL AND NOT {below(samples.holdout)}"
    pool = Pool(engine, units, layout, eligible, options.reuses_units, checkpoint.groups if checkpoint else None)
    if problem.score_bins and pool.total != problem.study.source.arm_sizes[::-1]:
        settings = replace(settings, units_are="unit with overlap")
    finished: Sequence[tuple[Dropped, Counts]] = earlier.read() if earlier else ()
    if earlier:
        notes.notice(f"Resuming run {earlier.run} after round {len(finished) - 1}.")
        pool.restore(earlier.groups, finished)
    matcher = PoolMatcher(pool)
    if checkpoint:
        checkpoint.start(finished, matcher.save_groups, eager=options.resume)

    def on_round(done: Round) -> None:
        if checkpoint:
            checkpoint.save(done.number, done.dropped, done.matched)
        share = 1 - sum(matcher.unmatched) / max(sum(pool.total), 1)
        progress(f"Round {done.number}: {len(done.dropped)} covariates dropped, {share:.1%} matched", share)

    plan = Planner(matcher, quality, settings, on_round, finished).run()
    if untrained and any(matcher.unmatched):
        plan = replace(plan, stop_reason=_TOO_FEW_ROWS)
    if plan.met_default_cap:
        tell = notes.notice if problem.score_bins else notes.warn
        tell(f"{plan.stop_reason} With many covariates, --method hybrid gets further.")
    if problem.score_bins:
        decision = _finish_on_scores(problem, problem.score_bins, matcher, plan)
    else:
        dropped = [done.dropped for done in plan.rounds]
        used_up_without = () if options.reuses_units else tuple(sorted(dropped[-1]))
        matched = Matched(units, samples.holdout, matcher.finish(), dropped)
        decision = Decision(matched, plan, pool.total, used_up_without=used_up_without)
    is_exact = not layout.binned and not any(done.dropped and any(done.matched) for done in decision.plan.rounds)
    return replace(decision, reuses_units=options.reuses_units, is_exact=is_exact)


def _finish_on_scores(problem: Problem[RoundOptions], bins: ScoreBins, matcher: PoolMatcher, plan: Plan) -> Decision:
    layout, roles, left = problem.layout, problem.study.roles, matcher.unmatched
    progress("Matching the rest on scores")
    stages = [ScoreRound(len(plan.rounds) + at, bins.mask(stage), *stage) for at, stage in enumerate(bins.stages())]
    engine, units, earlier, exact = problem.engine, problem.units, matcher.finish(), exact_mask(layout, roles.exact)
    if not earlier.overlapping:
        units, earlier, exact = by_group(engine, units, earlier, exact)
    matches, counts = match_on_scores(engine, units, earlier, exact, stages, bins.ranges(layout.centre))
    stages = [stage for stage in stages if stage.number <= max(counts, default=0)]
    rounds, dropped = list(plan.rounds), frozenset(roles.covariates) - roles.exact
    for stage in stages:
        matched, sizes = counts.get(stage.number, Counts(0, 0)), (1 << stage.propensity_bits, 1 << stage.prognosis_bits)
        rounds.append(Round(stage.number, dropped, None, balancing_factor(matched, left), matched, sizes))
        left = left.less(matched)
    control, treated = problem.study.source.arm_sizes
    scores = "the two scores" if bins.predicted else "the propensity"
    return Decision(
        Matched(units, problem.samples.holdout, matches, [done.dropped for done in rounds]),
        replace(
            plan,
            rounds=rounds,
            stop_reason=plan.stop_reason + f" Rounds on {scores} followed, reusing units." * bool(stages),
        ),
        Counts(treated, control),
        score_masks={stage.number: stage.mask for stage in stages},
    )


def _settings(layout: Layout, roles: Roles, options: RoundOptions) -> Settings:
    tradeoff = options.tradeoff if isinstance(options, FlameOptions) else None
    if tradeoff is None:
        tradeoff = 0.0 if roles.weights else PAPER_TRADEOFF if options.preset else DEFAULT_TRADEOFF
    return Settings(
        method=options.search,
        droppable=[field.name for field in layout.covariates if field.name not in (*roles.exact, roles.proxy)],
        has_exact=bool(roles.exact or roles.proxy),
        replace=options.reuses_units,
        tradeoff=tradeoff,
        max_rounds=options.max_rounds,
        flame_rounds=options.flame_rounds if isinstance(options, HybridOptions) else None,
        stop_unmatched_treated=options.stop_unmatched_treated,
        stop_unmatched_control=options.stop_unmatched_control,
    )
