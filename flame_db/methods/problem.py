"""What every method is given, and what it hands to estimation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Generic

from flame_db.common.notes import Notes
from flame_db.engines.base import Engine, Table
from flame_db.estimation.models.blocks import Blocks
from flame_db.estimation.models.learning import Models
from flame_db.estimation.totals import ESTIMANDS
from flame_db.matching.dimensions import Dimension
from flame_db.matching.layout import Layout
from flame_db.matching.matches import Matched, Matches
from flame_db.methods.holdout import Samples
from flame_db.methods.options import Own
from flame_db.planner.interface import Counts, Dropped, Plan, Round, balancing_factor
from flame_db.sources.study import Study
from flame_db.store.checkpoint import Checkpoint


@dataclass(frozen=True)
class Problem(Generic[Own]):
    engine: Engine
    study: Study
    layout: Layout
    units: Table
    training_units: Table | None
    samples: Samples
    options: Own
    seed: int
    threads: int | None
    notes: Notes
    # The default models, whose scores the units then carry; with `blocks`, their block too, as `score_key`.
    models: Models | None = None
    blocks: Blocks | None = None
    # Where finished rounds may be kept, and those of a stopped run to go on from.
    checkpoint: Checkpoint | None = None
    earlier: Checkpoint | None = None


@dataclass(frozen=True)
class Decision:
    matched: Matched
    plan: Plan
    taking_part: Counts
    estimands: tuple[str, ...] = ESTIMANDS
    # Whether a round may take units that an earlier one matched. If not, the covariates that the last one dropped.
    reuses_units: bool = False
    used_up_without: tuple[str, ...] = ()
    # Whether the members of every group agree on every value.
    is_exact: bool = False
    # The method's own part of the summary, and its own tables to store.
    details: Mapping[str, Any] = field(default_factory=dict)
    tables: Mapping[str, Table] = field(default_factory=dict)
    dimensions: tuple[Dimension, ...] = ()
    # Its own part of the manifest, as JSON values, and what it fitted that cannot be stored.
    stored_state: Mapping[str, Any] = field(default_factory=dict)
    fitted: Any = None
    # For each round within blocks, the bits of the block number that it matched on.
    score_masks: Mapping[int, int] = field(default_factory=dict)
    # If it changed how the units are read, and the columns that it added to them.
    layout: Layout | None = None
    unit_columns: tuple[str, ...] = ()

    @property
    def left(self) -> Counts:
        """The unmatched."""
        return reduce(Counts.less, (done.matched for done in self.plan.rounds), self.taking_part)


def one_round(problem: Problem[Any], matches: Matches, where: str, dropped: Dropped, stop_reason: str) -> Decision:
    """For a method that has no rounds. Its groups share only the values of --exact."""
    counts = problem.engine.row(
        problem.engine.sql("matching/arm_counts", units=problem.units, members=matches.members, where=where)
    )
    taking_part, matched = Counts(*counts[:2]), Counts(*counts[2:])
    roles = problem.study.roles
    plan = Plan([Round(0, dropped, None, balancing_factor(matched, taking_part), matched)], stop_reason)
    return Decision(
        Matched(problem.units, problem.samples.holdout, matches, [frozenset(roles.covariates) - roles.exact]),
        plan,
        taking_part,
    )
