"""Why treated units have no comparable controls, as evidence for the overlap check."""

from __future__ import annotations

from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from flame_db.engines.base import Engine, TableOrQuery
from flame_db.matching.dimensions import exact_mask
from flame_db.matching.layout import Layout
from flame_db.record.matching import LevelsWithoutControls

# A level is clearly without controls if it would have this many, were they as common in it as the treated are.
_EXPECTED_CONTROLS = 12
_MOST_LEVELS_NAMED = 5


def count_set_aside(engine: Engine, units: TableOrQuery, layout: Layout, exact: Collection[str]) -> int:
    """The treated without overlap, but for those whose `exact` values no control has, whom that rule leaves out."""
    query = engine.sql("estimation/set_aside", units=units, kept=exact_mask(layout, exact).kept)
    return int(engine.row(query)[0] or 0)


def levels_without_controls(
    balance: pa.Table, controls: int, left_out: Collection[str]
) -> LevelsWithoutControls | None:
    """From the balance table, for the covariate where they hold most of the treated."""
    is_without_controls = (
        (pc.field("estimand") == "att")
        & pc.field("level").is_valid()
        & (pc.field("control_mean_before") == 0)
        & (pc.field("treated_mean_before") >= _EXPECTED_CONTROLS / max(controls, 1))
    )
    rows = balance.filter(is_without_controls).sort_by([("treated_mean_before", "descending")]).to_pylist()
    found = []
    for name in sorted({row["covariate"] for row in rows} - set(left_out)):
        levels = [row for row in rows if row["covariate"] == name]
        found.append(
            LevelsWithoutControls(
                covariate=name,
                levels=[row["level"] for row in levels[:_MOST_LEVELS_NAMED]],
                share_of_treated=sum(row["treated_mean_before"] for row in levels),
                share_of_matched_treated=sum(row["treated_mean_after"] or 0.0 for row in levels),
            )
        )
    return max(found, key=lambda levels: round(levels.share_of_treated, 9), default=None)
