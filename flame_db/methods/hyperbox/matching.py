"""From units to boxes and their members."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from flame_db.common.arrays import Batch
from flame_db.common.progress import progress
from flame_db.engines.base import Statement, Table
from flame_db.errors import InputError
from flame_db.matching.dimensions import Dimension, dimensions_of, exact_mask, fetch_points, points
from flame_db.matching.layout import Layout
from flame_db.matching.matches import OFFSETS, Matches
from flame_db.matching.sample import below
from flame_db.methods.holdout import warn_of_small_holdout
from flame_db.methods.hyperbox import subsampling
from flame_db.methods.hyperbox.blocks import partition
from flame_db.methods.hyperbox.building import Builder
from flame_db.methods.hyperbox.models import FOLDS, ArmModels, tune
from flame_db.methods.hyperbox.options import BoxOptions, ExactBoxOptions
from flame_db.methods.hyperbox.words import BoxWords
from flame_db.methods.problem import Decision, Problem, one_round
from flame_db.methods.rounds.scoring import screened_out
from flame_db.planner.rules import Split, as_case

MAX_DIMENSIONS = 400
MAX_ROWS = 5_000_000
# Past this many units in an arm, the exact algorithm is too slow to give every one a box unasked.
_MOST_FOR_BOTH_ARMS = 2000
_LEAST_SOUND_ROWS = 50
_ARMS = {"treated": (1,), "control": (0,), "both": (0, 1)}


def match_boxes(problem: Problem[BoxOptions]) -> Decision:
    engine, layout, options, samples = problem.engine, problem.layout, problem.options, problem.samples
    dropped = screened_out(problem) if options.screen and samples.training else frozenset()
    exact = problem.study.roles.exact
    names = [field.name for field in layout.covariates if field.name not in dropped | exact]
    dimensions = dimensions_of(problem.study, layout, samples.model, names)
    _check_size(problem, dimensions)

    progress("Cross-fitting the outcome models" if samples.shared else "Fitting the outcome models on the holdout")
    training = _training_points(problem, dimensions)
    models, details = _fit_models(problem, training), dict[str, Any]()
    if options.tune:
        setting, losses = options.sized_by, tune(training, models, options, problem.seed)
        options = options.model_copy(update={setting: min(losses, key=losses.__getitem__)})
        details["tuning"] = [{setting: value, "loss": loss} for value, loss in losses.items()]
        problem.notes.notice(f"Validation chose --{setting} {getattr(options, setting):g}.")

    taking_part = f"NOT {below(samples.holdout)}"
    placed, fences, blocks = _placed_points(problem, dimensions, models, taking_part)
    which = _boxes_for(problem)
    words = BoxWords(dimensions, layout.slots)
    solvers = [fold_models.solver(options) for fold_models in models]
    builder = Builder(engine, dimensions, words, models, solvers, _ARMS[which], options.min_matches, problem.threads)
    builder.build(placed, fences)
    if builder.timed_out:
        problem.notes.warn(
            f"The solver met its time limit for {builder.timed_out:,} boxes, which may not be the best and may "
            "differ from run to run. Raise --time-limit, lower --candidates, or use --method ahb."
        )

    progress("Finding each box's members")
    members = engine.materialise(
        engine.sql("methods/hyperbox/members", points=placed, closed=sorted(builder.closed), **builder.tables)
    )
    own_outcome, offsets = options.box_estimator == "b", None
    if options.unit_interval == "subsampling":
        rows = list(subsampling.subsampled(engine, members, placed, builder.groups, own_outcome, problem.seed))
        values = np.reshape(rows, (-1, 5)).T
        columns = [pa.array(values[0].astype(np.int64)), *(pa.array(column, from_pandas=True) for column in values[1:])]
        offsets = engine.upload_table("methods/hyperbox/offsets", pa.table(columns, ["grp", *OFFSETS]))
    groups = engine.materialise(engine.sql("methods/hyperbox/groups", boxes=builder.tables["boxes"], offsets=offsets))
    engine.drop(placed, builder.tables["boxes"], builder.tables["owners"], *filter(None, [offsets]))
    matches = Matches(
        groups,
        members,
        overlapping=True,
        described=True,
        own_outcome=own_outcome,
        intervals="given" if offsets else "conservative",
    )
    details |= {"boxes": which, "blocks": blocks, "timed_out": builder.timed_out}
    details[options.sized_by] = getattr(options, options.sized_by)
    decision = one_round(problem, matches, taking_part, dropped, "Every unit's box has been sought.")
    estimands = {"treated": ("att",), "control": ("atc",)}.get(which, decision.estimands)
    return replace(
        decision,
        estimands=estimands,
        details=details,
        dimensions=dimensions,
        tables={"boxes": builder.tables["bounds"]},
    )


def _check_size(problem: Problem[BoxOptions], dimensions: tuple[Dimension, ...]) -> None:
    if not problem.samples.training and problem.options.needs().holds_out:
        raise InputError("There are too few rows for the holdout that shapes the boxes. Give --holdout-from.")
    if not problem.samples.training:
        raise InputError(
            f"An arm has only {min(problem.study.source.arm_sizes)} units, too few to train the models that shape "
            "the boxes. Give --holdout-from, or use --method flame."
        )
    if not 0 < len(dimensions) <= MAX_DIMENSIONS:
        raise InputError(
            f"Boxes need 1 to {MAX_DIMENSIONS} numbers and category levels outside --exact, and there are "
            f"{len(dimensions):,}. Change --covariates, or add --screen."
        )
    if problem.units.rows > MAX_ROWS:
        raise InputError(f"Boxes take up to {MAX_ROWS:,} rows. Sample them with --query, or use --method flame.")
    for arm, sample in zip(("control", "treated"), problem.samples.training, strict=True):
        if not problem.samples.shared:
            warn_of_small_holdout(arm, len(sample), len(dimensions), problem.notes)
        elif (rows := len(sample) * (FOLDS - 1) // FOLDS) < max(_LEAST_SOUND_ROWS, len(dimensions)):
            problem.notes.warn(
                f"The models that shape the boxes each learn from about {rows} {arm} units for {len(dimensions)} "
                "model terms, so the boxes are partly chance. Use fewer covariates, or give --holdout-from."
            )


def _folded(problem: Problem[BoxOptions], units: Table, layout: Layout, query: Statement, where: str) -> Statement:
    sample = problem.engine.sql("matching/sample", units=units, layout=layout, where=where)
    return problem.engine.sql(
        "methods/hyperbox/folded", points=query, sample=sample, folds=FOLDS if problem.samples.shared else 1
    )


def _training_points(problem: Problem[BoxOptions], dimensions: tuple[Dimension, ...]) -> Batch:
    engine, units = problem.engine, problem.training_units or problem.units
    # Folds need the source's clusters, but not its centre, whose rounding would carry every outcome into every model.
    layout = replace(problem.layout, centre=0.0) if problem.samples.shared else problem.layout.for_training
    where = below([sample.bound for sample in problem.samples.training])
    query = _folded(problem, units, layout, points(engine, units, layout, dimensions, where), where)
    return fetch_points(engine, query, len(dimensions))


def _fit_models(problem: Problem[BoxOptions], training: Batch) -> list[ArmModels]:
    """The models that shape each fold's boxes."""
    x, y, arm, fold = (training[name] for name in ("x", "outcome", "arm", "own_fold"))
    if not problem.samples.shared:
        return [ArmModels.fitted(x, y, arm, problem.options.box_model, problem.seed)]
    for which, name in enumerate(("control", "treated")):
        if np.ptp(fold[arm == which]) == 0:
            cause, remedy = ("clusters", "Remove --cluster") if problem.layout.cluster else ("units", "Change --seed")
            raise InputError(
                f"The {name} {cause} are so few that they all fall in one fold, which leaves none to train the "
                f"models that shape that fold's boxes. {remedy}, or give --holdout or --holdout-from."
            )
    return ArmModels.cross_fitted(x, y, arm, fold, problem.options.box_model, problem.seed)


def _placed_points(
    problem: Problem[BoxOptions], dimensions: tuple[Dimension, ...], models: Sequence[ArmModels], where: str
) -> tuple[Table, list[Any], int]:
    """The units that take part, each with its block and cell; the blocks' fences; and the most blocks of any fold.

    A block's sides bound its boxes, so each fold's models cut their own. Folds that cut alike share their blocks.
    """
    engine, layout, samples = problem.engine, problem.layout, problem.samples.model
    sampled = f"{where} AND {below([sample.bound for sample in samples])}"
    sample = fetch_points(engine, points(engine, problem.units, layout, dimensions, sampled), len(dimensions))
    stands_for = np.divide(problem.study.source.arm_sizes, [len(part) for part in samples])[sample["arm"]]
    exact, columns = exact_mask(layout, problem.study.roles.exact), [f"f{at}" for at in range(len(dimensions))]
    partitions, fences, most = dict[Split | int, tuple[str, list[int]]](), list[Any](), 0
    for fold, fold_models in enumerate(models):
        rule, fenced = partition(sample["x"], sample["arm"], fold_models.predict(sample["x"]), stands_for)
        if rule not in partitions:
            partitions[rule] = f"{len(fences)} + {as_case(rule, columns, engine.literal, str)}", []
            fences, most = fences + fenced, max(most, len(fenced))
        partitions[rule][1].append(fold)
    query = points(engine, problem.units, layout, dimensions, where, exact)
    query = engine.sql(
        "methods/hyperbox/points",
        points=_folded(problem, problem.units, layout, query, where),
        partitions=list(partitions.values()),
        stratum=list(exact.kept),
        columns=columns,
    )
    return engine.materialise(query), fences, most


def _boxes_for(problem: Problem[BoxOptions]) -> str:
    options = problem.options
    if (
        options.boxes is None
        and isinstance(options, ExactBoxOptions)
        and problem.study.source.arm_sizes.control > _MOST_FOR_BOTH_ARMS
    ):
        problem.notes.notice(
            "Only the treated get boxes, so there is no ATE or ATC. --boxes both gives every unit one."
        )
        return "treated"
    return options.boxes or "both"
