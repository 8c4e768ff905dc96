"""From any method's groups to weights: first the groups' own and then, with the models, the balanced ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from flame_db.common.arms import ByArm, Counts
from flame_db.engines.base import Engine, Table
from flame_db.estimation.groups import group_sums, store_groups
from flame_db.estimation.weights.balancing import with_balanced_weights
from flame_db.matching.cells import Cells
from flame_db.matching.layout import Layout
from flame_db.matching.matches import Matching
from flame_db.scores.contract import Models


@dataclass(frozen=True)
class Weighting:
    # Every cell that took part, with its weights; and, if those are the groups' own, the groups' sums.
    # Both are scratch, in the cells' own engine.
    cells: Cells
    sums: Table | None
    # What the run stores.
    stored_cells: Table
    groups: Table


def weigh(
    engine: Engine,
    layout: Layout,
    matching: Matching,
    cells: Cells,
    matched: Counts,
    models: Models | None,
    noise: ByArm[float],
    into: Mapping[str, str],
) -> Weighting:
    """The weights are balanced if there are `models`. `noise` is each arm's residual variance.

    `into` names the tables of the cells and the groups, unless they are scratch. The method's own are dropped.
    """
    home, matches = cells.engine, matching.matches
    query = home.sql(
        "estimation/matching_weights", cells=cells, matches=matches, with_reuse=not (models or matches.weighted)
    )
    cells = cells.rewritten(query)
    if models:
        cells = with_balanced_weights(cells, matched, models)
    else:
        cells = cells.derived(home.sql("estimation/weights/unbalanced", cells=cells.table))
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
