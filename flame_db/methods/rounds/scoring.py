"""The predictive error of a set of covariates, as the options ask for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flame_db.errors import listing
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample, uniform
from flame_db.methods.holdout import warn_of_small_holdout
from flame_db.methods.problem import Problem
from flame_db.methods.rounds.options import FlameOptions, RoundOptions
from flame_db.planner.features import Arm, designs
from flame_db.planner.guidance import WithInteractions, confounding
from flame_db.planner.interface import Dropped, PredictiveError
from flame_db.planner.quality import LearnedError
from flame_db.planner.ridge import RidgeError
from flame_db.scores.trees import boosted_trees

DEFAULT_PE_INCREASE = 0.05
DEFAULT_EXPLAINED_LOSS = 0.1
# Within blocks, PE has as many indicators as half an arm's rows, within these bounds.
_COLUMNS_IN_BLOCKS = (400, 600)
# PE needs hundreds of fits.
_PE_TREES = 30
_PE_LEAVES = 8
_PE_MODELS = ("ridge-cv", "ridge", "boosting")


def learned_error(problem: Problem[Any], options: RoundOptions) -> LearnedError:
    training, notes, layout = problem.samples.training, problem.notes, problem.layout
    coded = [Arm.of(arm, [field for field in layout.covariates if field.slot != layout.proxy]) for arm in training]
    of_treatment = not (layout.outcome or layout.proxy)
    most_columns = int(np.clip(min(map(len, training)) // 2, *_COLUMNS_IN_BLOCKS)) if problem.blocks else None
    arms, summarised = designs([_treatment_as_outcome(training, layout)] if of_treatment else coded, most_columns)
    if summarised:
        notes.notice(
            f"{listing(sorted(summarised))}: too many levels for an indicator each, so PE uses each level's "
            "mean outcome. Matching is still exact on every level."
        )
    for at, arm in enumerate(("control", "treated") if not problem.samples.shared else ()):
        warn_of_small_holdout(arm, len(training[at]), arms[0 if of_treatment else at].width, notes)
    model = options.pe_model if options.pe_model is not None else "ridge" if options.preset else "ridge-cv"
    error: PredictiveError
    if isinstance(model, str) and model in ("ridge", "ridge-cv"):
        error = RidgeError(arms, cross_validate=model == "ridge-cv")
    else:
        from flame_db.planner import regressors

        if isinstance(model, str) and model == "boosting":
            model = boosted_trees(_PE_TREES, _PE_LEAVES, problem.seed)
        regressor = regressors.estimator_for(model, "--pe-model", problem.seed, _PE_MODELS)
        error = regressors.RegressorError(arms, regressor, cross_validate=not options.preset)
    max_increase, max_loss = _limits(options, in_blocks=problem.blocks is not None)
    prices = None
    if problem.samples.shared and problem.models and not of_treatment:
        if isinstance(error, RidgeError) and layout.outcome:
            # PE adds the two arms' errors.
            explained = {names: 2 * variance for names, variance in problem.models.interactions().items()}
            error = WithInteractions(error, explained, sum(problem.models.findings.residual_variance))
        prices = confounding(coded, error)
    return LearnedError(error, not options.preset, max_increase, max_loss, prices)


def _limits(options: RoundOptions, in_blocks: bool) -> tuple[float, float]:
    """The greatest rise in PE, and loss of explained variance. Blocks need none, since they hold the prognosis."""
    max_increase, max_loss = options.max_pe_increase, options.max_explained_loss
    if max_loss is None:
        max_loss = 1.0 if in_blocks or options.preset or max_increase is not None else DEFAULT_EXPLAINED_LOSS
    if max_increase is None:
        max_increase = math.inf if in_blocks else DEFAULT_PE_INCREASE
    return max_increase, max_loss


def _treatment_as_outcome(training: Sequence[Sample], layout: Layout) -> Arm:
    both = replace(Sample.joined(training), y=np.repeat([0.0, 1.0], [len(arm) for arm in training]))
    return Arm.of(both.take(np.argsort(uniform(both.draw, 0), kind="stable")), layout.covariates)


def screened_out(problem: Problem[Any]) -> Dropped:
    """The covariates that FLAME would drop by PE alone, within its default limits."""
    quality = learned_error(problem, FlameOptions.pick({}))
    names = [field.name for field in problem.layout.covariates if field.name not in problem.study.roles.exact]
    dropped = frozenset[str]()
    while len(dropped) < len(names) - 1:
        tried = (dropped | {name} for name in names if name not in dropped)
        best = min(tried, key=lambda option: (bool(quality.refusal(option)), quality.rank(quality.cost(option))))
        if quality.refusal(best):
            break
        quality.accept(dropped := best, for_good=True)
    return dropped
