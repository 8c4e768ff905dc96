"""A treatment that ends, and may start again.

As in PanelMatch (Imai, Kim and Wang, 2023), a start counts if the unit's recent history is untreated, and so must a
control's be. Where no unit starts twice, one whose treatment has ended is never a control again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from flame_db.engines.base import Engine, Statement, Table

# The periods after a spell that its effect may linger in. One more, the base, must come before the next start.
WASHOUT = 3


@dataclass(frozen=True)
class Spells:
    # By `sql/panel/episodes.sql`.
    episodes: Table
    # The starts that follow an earlier spell and count, and those that follow one too soon.
    restarts: int
    too_soon: int


def read_spells(engine: Engine, dated: Statement, people: Table, ids: Sequence[str]) -> Spells:
    names = {"dated": dated, "people": people, "ids": ids}
    episodes = engine.materialise(engine.sql("panel/episodes", washout=WASHOUT, **names))
    restarts, too_soon = engine.count_where(episodes, "opens > 0 AND start_period > first_row", "restart IS NOT NULL")
    if not restarts:
        engine.drop(episodes)
        episodes = engine.materialise(engine.sql("panel/episodes", washout=None, **names))
    return Spells(episodes, restarts, too_soon)
