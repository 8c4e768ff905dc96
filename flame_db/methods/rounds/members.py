"""From the keys of the rounds' groups to who is in them.

The units of a *place* are of one arm and lie in the same groups. Nested groups make far fewer places than there are
cells, so all that depends on the groups is worked out by place.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from flame_db.engines.base import Engine, Statement, Table
from flame_db.matching.cells import Cells
from flame_db.matching.keys import Mask
from flame_db.matching.matches import Matches

# Up to here, twice the number of cells or groups fits in an INTEGER.
_MOST_NARROW_PLACES = 2**30 - 1


@dataclass(frozen=True)
class GroupKeys:
    """All the cells, and the groups, numbered by round and then key so that a unit's main group is its lowest."""

    engine: Engine
    # Renders a statement of `sql/methods/rounds` for these cells' key.
    sql: Callable[..., Statement]
    words: Sequence[str]
    cells: Table
    groups: Table
    # By round.
    masks: Mapping[int, Mask]

    def meetings(self) -> Statement:
        """Each cell with every group that it lies in."""
        return self._meetings(self.cells, self.words, "0")

    def _meetings(self, cells: Table | Statement, known_by: Sequence[str], first_round: str) -> Statement:
        return self.sql(
            "meetings", cells=cells, groups=self.groups, masks=self.masks, known_by=known_by, first_round=first_round
        )

    def matches(self, cells: Cells, groups: Table, reuses_units: bool, are_nested: bool) -> Matches:
        """In the engine of the `cells`, which get their places. `groups` stands for these, and may describe them."""
        engine = self.engine
        place_type = "INTEGER" if max(self.cells.rows, self.groups.rows) <= _MOST_NARROW_PLACES else "BIGINT"
        if reuses_units and not are_nested:
            keys = engine.materialise_numbered(self.sql("cell_keys", cells=self.cells), "place", self.words)
            meetings = self._meetings(keys, ["place"], "0")
        else:
            keys = engine.materialise(self.sql("innermost_groups", meetings=self.meetings()))
            meetings = self._meetings(self.sql("nested_places", groups=self.groups), ["place"], "own_round")
        step = "place_members" if reuses_units else "members"
        members = engine.materialise(self.sql(step, meetings=meetings, groups=self.groups, place_type=place_type))
        engine.drop(self.cells)
        keys, members, groups = (cells.engine.taken_from(engine, table) for table in (keys, members, groups))
        placed = self.sql("placed_cells", cells=cells.table, keys=keys, place_type=place_type)
        return Matches(groups, members, overlapping=reuses_units, cells=cells.derived(placed, keys))
