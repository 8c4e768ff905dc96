"""FLAME, DAME and the hybrid: joins the planner to the database."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from flame_db.common.parallel import meanwhile
from flame_db.common.progress import progress
from flame_db.matching.keys import Masks
from flame_db.matching.layout import Layout
from flame_db.matching.matches import Matching
from flame_db.methods.problem import Decision, Problem, cells_by_key
from flame_db.methods.rounds.in_blocks import match_in_blocks
from flame_db.methods.rounds.matcher import PoolMatcher
from flame_db.methods.rounds.options import FlameOptions, HybridOptions, RoundOptions
from flame_db.methods.rounds.pool import Pool
from flame_db.methods.rounds.recording import Recorder
from flame_db.methods.rounds.scoring import learned_error
from flame_db.planner.quality import FixedWeights, Quality
from flame_db.planner.rounds import DAME_ROUNDS, Planner, Settings
from flame_db.sources.roles import Roles

PAPER_TRADEOFF = 0.1
DEFAULT_TRADEOFF = 0.1
_TOO_FEW_ROWS = "There are too few rows for a holdout or for cross-validation, so only exact matching was done."


def match_rounds(problem: Problem[RoundOptions]) -> Decision:
    layout, samples, roles = problem.layout, problem.samples, problem.study.roles
    options, notes = problem.options, problem.notes
    settings = _settings(layout, roles, options)
    is_untrained = options.needs().training and not samples.training
    forgoes_drops = is_untrained and bool(settings.droppable)
    if forgoes_drops:
        notes.warn(f"{_TOO_FEW_ROWS} Give more rows, a larger --holdout, --holdout-from or --covariate-weights.")
    if is_untrained:
        settings = replace(settings, max_rounds=0)
    progress("Matching")
    # PE's models are fitted while the engine sums the cells.
    quality = meanwhile(partial(_quality, problem))
    if problem.blocks:
        decision = match_in_blocks(problem, problem.blocks, quality, replace(settings, replace=True))
    else:
        decision = _match_as_in_the_papers(problem, quality, settings)
    plan = decision.plan
    if forgoes_drops and any(decision.left):
        plan = replace(plan, stop_reason=_TOO_FEW_ROWS)
    if plan.met_default_cap and problem.blocks:
        notes.notice(
            f"DAME tried {DAME_ROUNDS} sets of covariates, and FLAME's rule chose the drops after that. With many "
            "covariates, --method hybrid spends those rounds where they match more units."
        )
    elif plan.met_default_cap:
        notes.warn(f"{plan.stop_reason} With many covariates, --method hybrid gets further.")
    is_exact = layout.is_discrete and not any(done.dropped and any(done.matched) for done in plan.rounds)
    return replace(decision, plan=plan, is_exact=is_exact)


def _quality(problem: Problem[RoundOptions]) -> Quality:
    roles = problem.study.roles
    if problem.samples.training and roles.covariates != (roles.proxy,):
        return learned_error(problem, problem.options)
    return FixedWeights(roles.weights or {}, problem.options.min_weight_retained)


def _match_as_in_the_papers(
    problem: Problem[RoundOptions], quality: Callable[[], Quality], settings: Settings
) -> Decision:
    """On the covariates alone, until a limit stops the rounds."""
    reuses_units, masks = settings.replace, Masks(problem.layout.covariates)
    cells = cells_by_key(problem, masks.words)
    pool = Pool(cells, problem.embedded, masks, reuses_units)
    matcher = PoolMatcher(pool)
    recorder = Recorder(problem, pool, matcher.save_groups)
    plan = Planner(matcher, quality(), settings, recorder.record, recorder.finished).run()
    dropped = [done.dropped for done in plan.rounds]
    found = matcher.finish()
    matches = found.matches(cells, found.groups, reuses_units, all(done.for_good for done in plan.rounds))
    return Decision(
        Matching(problem.units, matches, dropped),
        plan,
        pool.total,
        reuses_units=reuses_units,
        used_up_without=() if reuses_units else tuple(sorted(dropped[-1])),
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
