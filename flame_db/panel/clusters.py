"""Finds a column, such as a city, whose units start the treatment together."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping
from itertools import accumulate

from flame_db.common.notes import Notes
from flame_db.engines.base import Engine
from flame_db.panel.reading import Panel
from flame_db.sources.roles import Roles
from flame_db.sources.treated_whole import with_treated_clusters

_SOME_NEVER_TREATED = 0.1


def with_clusters_of_starts(engine: Engine, panel: Panel, notes: Notes) -> Roles:
    """The panel's roles, with such a column as the cluster unless the user named one."""
    roles, slots = panel.roles, list(panel.slots.values())
    if roles.cluster:
        return roles
    first_rows = engine.sql(
        "panel/first_rows",
        dated=panel.dated,
        people=panel.people,
        ids=[panel.slots[name].sql for name in roles.ids],
        slots=slots,
        early=_last_early_start(panel.starts, panel.counts),
    )
    with engine.scratch() as scratch:
        return with_treated_clusters(engine, scratch.materialise(first_rows), "arm", roles, slots, notes)


def _last_early_start(starting: Mapping[int, int], counts: Mapping[str, int]) -> int:
    """The period that parts the units into two arms: the last start or, if nearly all start, the median one."""
    if counts["never_treated"] >= _SOME_NEVER_TREATED * counts["units"]:
        return max(starting)
    periods, so_far = list(starting), list(accumulate(starting.values()))
    return periods[bisect_left(so_far, so_far[-1] / 2)]
