"""Draws the rows that train a method's models, and sets them aside if a holdout is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from flame_db.common.arms import ByArm, Counts
from flame_db.common.notes import Notes
from flame_db.engines.base import Engine, Table
from flame_db.errors import InputError
from flame_db.matching import sample
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample
from flame_db.methods.options import Needs
from flame_db.sources.study import Study

_LEAST_ROWS = 2
_LEAST_SOUND_HOLDOUT = 50
# The fewest rows in an arm that can both train a model and be matched.
_LEAST_SHARED_ROWS = 8


@dataclass(frozen=True)
class Samples:
    # For the outcome model: drawn from the whole source.
    model: ByArm[Sample]
    # For the method's own models; empty if it needs none or there are too few rows.
    training: Sequence[Sample]
    # Units with a draw below their arm's bound are held out.
    holdout: Counts
    # The training rows are matched too, so a method must not judge a unit by a model that saw its outcome.
    shared: bool
    # For the default models: like `model`, but sized to the table.
    fitting: ByArm[Sample]


def draw_samples(
    engine: Engine,
    study: Study,
    layout: Layout,
    units: Table,
    training_units: Table | None,
    needs: Needs,
    notes: Notes,
    levels: int = 1,
) -> Samples:
    sizes = study.source.arm_sizes
    sample.check_memory(engine, layout, sum(sizes))
    held = sample.holdout_sizes(sizes, needs.holdout) if needs.holds_out else [0, 0]
    if min(held) < _LEAST_ROWS:
        held = [0, 0]
    fitting = sample.fitting_rows(engine, layout, sizes, levels)
    model_rows = int(min(sample.MODEL_ROWS, sample.rows_in_memory(engine, layout)))
    if levels > 1:
        model_rows = min(model_rows, max(fitting))
    wanted = [
        max(model_rows, least, min(rows, sample.MOST_TRAINING_ROWS)) for rows, least in zip(held, fitting, strict=True)
    ]
    drawn = sample.read_samples(engine, units, layout, sizes, wanted)
    training: Sequence[Sample] = [arm.first(rows) for arm, rows in zip(drawn, held, strict=True) if rows]
    shared = needs.training and not (needs.holds_out or study.training) and min(sizes) >= _LEAST_SHARED_ROWS
    if shared:
        training = [arm.first(sample.MOST_DEFAULT_HOLDOUT) for arm in drawn]
    available: Sequence[int] = held
    if study.training and training_units:
        available = study.training.arm_sizes
        if min(available) < _LEAST_ROWS:
            raise InputError(f"--holdout-from needs at least {_LEAST_ROWS} rows in each arm. Give it more rows.")
        bare = layout.for_training
        training = sample.read_samples(engine, training_units, bare, available, [sample.MOST_TRAINING_ROWS] * 2)
    if max(available) > sample.MOST_TRAINING_ROWS:
        notes.notice(f"Training uses a random {sample.MOST_TRAINING_ROWS:,} rows at most of each arm of the holdout.")
    return Samples(
        model=ByArm(*(arm.first(sample.MODEL_ROWS) for arm in drawn)),
        training=training,
        holdout=ByArm(*map(sample.holdout_bound, drawn, held, sizes)),
        shared=shared,
        fitting=ByArm(*map(Sample.first, drawn, fitting)),
    )


def warn_of_small_holdout(arm: str, rows: int, terms: int, notes: Notes) -> None:
    if rows < max(_LEAST_SOUND_HOLDOUT, terms):
        notes.warn(
            f"The holdout is too small: it has {rows} {arm} units for {terms} model terms, so what is matched on "
            "is partly chance. Raise --holdout, use fewer covariates, or give --holdout-from."
        )
