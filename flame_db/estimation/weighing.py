"""From any method's groups to weights: first the groups' own and then, with the models, the balanced ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from flame_db.common.arms import ByArm, Counts
from flame_db.common.progress import progress
from flame_db.engines.base import Engine, Table
from flame_db.estimation.groups import group_sums, store_groups
from flame_db.estimation.weights.balancing import with_balanced_weights
from flame_db.matching.cells import Cells
from flame_db.matching.layout import Layout
from flame_db.matching.matches import Matching
from flame_db.scores.contract import Models
from flame_db.scores.sampling import UsualWeight
from flame_db.scores.writer import ScoreWriter


@dataclass(frozen=True)
class Weighting:
    # Every cell that took part, with its weights; and, if those are the groups' own, the groups' sums.
    # Both are scratch, in the cells' own engine.
    cells: Cells
    sums: Table | None
    # What the run stores.
    stored_cells: Table
    groups: Table


def weigh(matching: Matching, cells: Cells, matched: Counts, models: Models | None) -> Cells:
    """The cells with their weights, which are balanced if there are `models`."""
    home, matches = cells.engine, matching.matches
    usual = models.training.usual_weight if models and not matches.weighted else None
    if usual:
        cells = _with_usual_weights(cells, usual)
    query = home.sql(
        "estimation/matching_weights",
        cells=cells,
        matches=matches,
        with_reuse=not (models or matches.weighted),
        has_usual_weights=usual is not None,
    )
    cells = cells.rewritten(query)
    if models:
        progress("Balancing the weights", 0.25)
        return with_balanced_weights(cells, matched, models)
    return cells.derived(home.sql("estimation/weights/unbalanced", cells=cells.table))


def store_weighting(
    engine: Engine,
    layout: Layout,
    matching: Matching,
    cells: Cells,
    models: Models | None,
    noise: ByArm[float],
    into: Mapping[str, str],
) -> Weighting:
    """`models` are those that balanced the cells, and `noise` is each arm's residual variance.

    `into` names the tables of the cells and the groups, unless they are scratch. The method's own are dropped.
    """
    progress("Storing the weights and the groups", 0.6)
    home, matches = cells.engine, matching.matches
    query = home.sql(
        "estimation/stored_cells",
        cells=cells,
        is_balanced=models is not None,
        in_single_precision=models and models.findings.allows_single_precision,
    )
    stored_cells = engine.copied_from(home, query, into.get("cells"))
    query = group_sums(cells, matches, noise)
    sums = None if models else home.materialise(query)
    cluster_variance = models.findings.cluster_variance if models else 0.0
    groups = store_groups(engine, layout, matching, cells, sums or query, cluster_variance, into.get("groups"))
    home.drop(matches.members, matches.groups)
    return Weighting(cells, sums, stored_cells, groups)


def _with_usual_weights(cells: Cells, usual: UsualWeight) -> Cells:
    engine = cells.engine
    with engine.scratch() as scratch:
        writer = ScoreWriter(engine, scratch, has_excluded=False)
        columns = [column.name for column in engine.columns_of(cells.table)]
        scored = cells.rewritten(writer.statement(cells.table, columns, {"usual_weight": usual.sql(writer)}))
    return replace(scored, start="unbalanced")
