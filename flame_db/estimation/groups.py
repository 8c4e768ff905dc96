"""Each group's sums and effects, from the weighted cells.

A group's smoothed effect comes from a random-effects model, fitted by the method of moments. With d its corrected
effect less the modelled one, and v the variance of d,

    smoothed effect = modelled effect + mean of d + τ² / (τ² + v) × (d − mean of d)

where τ² is the variance of d beyond noise. The overall estimates use the groups' corrected effects, and not these.
"""

from __future__ import annotations

from statistics import NormalDist

from flame_db.common.arms import ByArm
from flame_db.engines.base import Engine, Statement, Table, TableOrQuery
from flame_db.estimation.intervals import LEVEL
from flame_db.matching.cells import Cells
from flame_db.matching.keys import Masks
from flame_db.matching.layout import Layout
from flame_db.matching.matches import Matches, Matching

# With fewer degrees of freedom within groups, the model's residual variance is the better guess of noise.
_LEAST_FREEDOM = 20
# In a group's standard error, the noise of its block counts as much as this many of its own units.
_PRIOR_FREEDOM = 20
# Never 0, so that a noiseless outcome leaves the groups as they are.
_LEAST_NOISE = 1e-100
# As a share of a sum of squares: a smaller spread about the mean is rounding error.
_ROUNDING = 1e-14


def group_sums(cells: Cells, matches: Matches, modelled_noise: ByArm[float]) -> Statement:
    """Each group's sums, with each arm's usual variance within groups."""
    return cells.engine.sql(
        "estimation/group_sums",
        cells=cells,
        matches=matches,
        rounding=_ROUNDING,
        modelled_noise=modelled_noise,
        least_noise=_LEAST_NOISE,
        least_freedom=_LEAST_FREEDOM,
    )


def has_group_effects(layout: Layout, matches: Matches) -> bool:
    """Where the method gives the weights, a unit may stand in for those of other groups than its own."""
    return layout.outcome is not None and not matches.weighted


def store_groups(
    engine: Engine,
    layout: Layout,
    matching: Matching,
    cells: Cells,
    sums: TableOrQuery,
    cluster_variance: float,
    into: str | None,
) -> Table:
    """`cluster_variance` is the residual variance that a cluster's rows share, where whole clusters are treated."""
    figures = cells.engine.sql(
        "estimation/groups",
        sums=sums,
        cells=cells.table,
        matches=matching.matches,
        layout=layout,
        masks=dict(enumerate(map(Masks(layout.covariates).without, matching.dropped))),
        has_effects=has_group_effects(layout, matching.matches),
        cluster_variance=cluster_variance,
        prior_freedom=_PRIOR_FREEDOM,
        normal_quantile=NormalDist().inv_cdf((1 + LEVEL) / 2),
    )
    fields = [field for field in layout.covariates if not (field.decoded_as or layout.shows_label(field))]
    if not fields:
        return engine.copied_from(cells.engine, figures, into)
    with engine.scratch() as scratch:
        groups = engine.within_reach(cells.engine, figures, scratch)
        query = engine.sql("estimation/groups_with_values", groups=groups, units=matching.units, fields=fields)
        return engine.materialise(query, into)
