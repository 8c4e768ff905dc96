"""From a copied source to groups and effects: encode, sample, score, match, weigh and measure."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from flame_db.common.parallel import meanwhile
from flame_db.common.progress import progress, start_part
from flame_db.engines.base import Table
from flame_db.estimation import diagnostics
from flame_db.estimation.storage import Storage
from flame_db.estimation.suspects import tell_of_influential_columns, warn_of_covariates
from flame_db.matching.encode import encode
from flame_db.matching.keys import BLOCK_WORD
from flame_db.matching.layout import Layout
from flame_db.methods.holdout import Samples, draw_samples
from flame_db.methods.problem import Decision, Problem
from flame_db.pipeline.estimating import Analysis, Pass, estimate_from_groups
from flame_db.scores.contract import Models
from flame_db.scores.learning import learn_models


@dataclass(frozen=True)
class _Units:
    """Encoded, but not yet scored."""

    layout: Layout
    table: Table
    training: Table | None
    samples: Samples
    # Gives their models, if those are already being learned.
    learned: Callable[[], Models | None] | None = None


def analyse(analysis: Analysis) -> list[Pass]:
    """Stores the units, cells and groups of the first pass, and any tables of the method's own."""
    return _analyse(analysis, _encoded(analysis))


def analyse_in_turn(analyses: Iterable[Analysis]) -> Iterator[tuple[Analysis, list[Pass]]]:
    """Python learns the next one's models while the engine works on this one."""
    waiting: list[tuple[Analysis, _Units]] = []
    for analysis in analyses:
        units = _encoded(analysis)
        if not units.layout.imputed:
            units = replace(units, learned=meanwhile(partial(_learned, analysis, units)))
        if waiting:
            earlier, its_units = waiting.pop()
            yield earlier, _analyse(earlier, its_units)
        waiting.append((analysis, units))
    for last, its_units in waiting:
        yield last, _analyse(last, its_units)


def _encoded(analysis: Analysis) -> _Units:
    run, study, request = analysis.run, analysis.study, analysis.request
    engine, layout = run.session.engine, _layout_of(analysis)
    with run.timings.of("encode"):
        progress("Encoding the covariates")
        table, training = encode(engine, study, layout, request.work.seed)
        needs = request.method_options.needs()
        if not (layout.imputed or request.matches_in_blocks or _needs_models(analysis, layout)):
            # With no scores to wait for, the rows are written at once, so that the samples need not hash them too.
            table = _written(analysis, table)
        samples = draw_samples(engine, study, layout, table, training, needs, run.notes, analysis.levels)
        warn_of_covariates(layout, samples.model, study.roles.treatment, run.notes)
        if layout.outcome and analysis.estimates and not study.roles.are_chosen:
            tell_of_influential_columns(layout, samples.model, run.notes)
    return _Units(layout, table, training, samples)


def _analyse(analysis: Analysis, units: _Units) -> list[Pass]:
    run, layout = analysis.run, units.layout
    passes: list[Pass] = []
    for each in _imputations(analysis, units) if layout.imputed else [units]:
        of_pass = replace(analysis, is_stored=not passes)
        with run.timings.of("model"):
            problem = score_units(of_pass, each)
        with run.timings.of("match"):
            decision = find_groups(of_pass, problem)
        passes.append(estimate_from_groups(of_pass, problem, decision))
    if layout.outcome and analysis.estimates:
        diagnostics.warn_of_extrapolation(passes[0].effects[None][0], run.notes)
    return passes


def _layout_of(analysis: Analysis) -> Layout:
    study, request = analysis.study, analysis.request
    # Within blocks a gap is by default a value to agree on, as it is to the models that make the blocks.
    gaps_agree = request.matches_in_blocks and "missing" not in request.coding.model_fields_set
    layout = Layout.of(study, request.coding.missing, study.roles.exact if gaps_agree else None)
    layout = replace(layout, has_quick_draws=request.matches_in_blocks)
    if request.method.matches_on_bins:
        return layout.narrowed(analysis.run.session.engine.plain_types(study.source.table))
    return layout


def _imputations(analysis: Analysis, units: _Units) -> Iterator[_Units]:
    from flame_db.estimation.imputation import DEFAULT_IMPUTATIONS, Imputer

    run, request, layout = analysis.run, analysis.request, units.layout
    engine, needs = run.session.engine, request.method_options.needs()
    count = request.coding.imputations or DEFAULT_IMPUTATIONS
    run.notes.notice(
        f"The effects pool {count} imputations. The units, groups, rounds and balance are those of the first."
    )
    for number in range(count):
        if not analysis.prefix:
            start_part(number, count)
        with run.timings.of("impute"):
            progress(f"Imputation {number + 1} of {count}")
            imputer = Imputer(layout, units.samples.model, request.work.seed, number)
            filled = imputer.fill(engine, units.table, layout)
            training = units.training and imputer.fill(engine, units.training, layout.for_training)
            samples = draw_samples(engine, analysis.study, layout, filled, training, needs, run.notes)
            engine.drop(*filter(None, [training]))
        yield _Units(layout, filled, None, samples)


def score_units(analysis: Analysis, units: _Units) -> Problem[Any]:
    """Writes the rows once, with their scores if the matching or the estimate needs the models."""
    run, study, request, layout = analysis.run, analysis.study, analysis.request, units.layout
    engine, into = run.session.engine, analysis.tables.get("units")
    models, blocks = units.learned() if units.learned else _learned(analysis, units), None
    if models:
        if not _is_exact(analysis, layout):
            diagnostics.tell_of_models(models, run.notes)
        progress("Scoring the units", 0.5)
        if request.matches_in_blocks and units.samples.shared:
            blocks = models.blocks(min(study.source.arm_sizes), layout.predicted)
        table = models.score(engine, units.table, layout, blocks, into)
        engine.drop(units.table)
    else:
        table = units.table if units.table.sql == into else _written(analysis, units.table)

    def as_double(column: str) -> str:
        return f"CAST({column} AS {engine.double})"

    columns = dict.fromkeys(("mu0", "mu1"), engine.literal(0.0))
    if models and request.estimates.is_modelled:
        untreated = as_double(models.training.untreated_column)
        columns = {"mu0": untreated, "mu1": f"{untreated} + {as_double('lift')}"}
    if models:
        columns |= {score: as_double(score) for score in ("prognosis", "log_odds")}
    if blocks:
        columns[BLOCK_WORD] = BLOCK_WORD
    return Problem(
        engine=engine,
        embedded=run.workspace.embedded,
        study=study,
        layout=layout,
        units=table,
        storage=Storage(columns, units.samples.holdout),
        training_units=units.training,
        samples=units.samples,
        options=request.method_options,
        seed=request.work.seed,
        threads=request.work.threads,
        notes=run.notes,
        models=models,
        blocks=blocks,
    )


def _is_exact(analysis: Analysis, layout: Layout) -> bool:
    return analysis.request.method_options.needs().exact_only and layout.is_discrete


def _written(analysis: Analysis, units: Table) -> Table:
    """In place of units that get no scores."""
    engine, into = analysis.run.session.engine, analysis.tables.get("units")
    table = engine.materialise_copy(engine.sql("sources/everything", source=units), units, into)
    engine.drop(units)
    return table


def _needs_models(analysis: Analysis, layout: Layout) -> bool:
    """For the estimate or for the method, apart from any blocks."""
    request = analysis.request
    # With no outcome the models serve only the balanced weights, which exact groups and cohorts do without.
    has_use = layout.outcome or not (_is_exact(analysis, layout) or request.method_options.needs().cohort)
    if request.estimates.is_modelled and has_use:
        return True
    return request.method.uses_scores(request.method_options, analysis.study.roles)


def _learned(analysis: Analysis, units: _Units) -> Models | None:
    """It runs no statement."""
    request, layout = analysis.request, units.layout
    if not (_needs_models(analysis, layout) or (request.matches_in_blocks and units.samples.shared)):
        return None
    progress("Learning the outcome and the treatment")
    engine, sizes = analysis.run.session.engine, analysis.study.source.arm_sizes
    # In exact groups a regression cancels. Trees would not, since each fold has its own.
    with_trees = not _is_exact(analysis, layout)
    return learn_models(engine, layout, units.samples.fitting, sizes, request.work.seed, with_trees)


def find_groups(analysis: Analysis, problem: Problem[Any]) -> Decision:
    session, study, engine = analysis.run.session, analysis.study, problem.engine
    if analysis.is_stored and not analysis.prefix:
        earlier = session.note_source(study.source.table.rows, study.fingerprint)
        problem = replace(problem, checkpoint=session.checkpoint, earlier=earlier)
    decision = analysis.request.method.match(problem)
    if problem.earlier:
        session.forget_earlier()
    if (decision.layout or problem.layout).treated_later:
        # The controls are then units on the treated's dates, who stand for no population of their own.
        decision = replace(decision, estimands=("att",))
    decision = replace(decision, estimands=tuple(name for name in decision.estimands if name in analysis.estimands))
    for part, table in decision.tables.items():
        engine.materialise(engine.sql("sources/everything", source=table), session.table(analysis.prefix + part))
    rows = decision.matching.units
    if rows != problem.units and analysis.is_stored:
        stored = engine.materialise(engine.sql("sources/everything", source=rows), analysis.tables["units"])
        engine.drop(rows)
        decision = replace(decision, matching=replace(decision.matching, units=stored))
    return decision
