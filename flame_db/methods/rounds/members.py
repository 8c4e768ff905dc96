"""From the keys of the rounds' groups to who is in them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from flame_db.engines.base import Engine, Statement, Table
from flame_db.matching.keys import Mask
from flame_db.matching.matches import Matches


@dataclass(frozen=True)
class Found:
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

    def by_key(self, reuses_units: bool) -> Matches:
        """Members that are known by their key. The cells are dropped."""
        query = self.sql("reused_members" if reuses_units else "members", meetings=self.meetings())
        members = self.engine.materialise(query)
        self.engine.drop(self.cells)
        return Matches(self.groups, members, self.words, reuses_units)

    def by_place(self, units: Table, are_nested: bool) -> tuple[Table, Table]:
        """A copy of the units with their `place`, and the members of each group by place and arm.

        The units of a place lie in the same groups. Nested groups make far fewer places than there are cells.
        The units and the cells are dropped.
        """
        engine = self.engine
        if are_nested:
            places = engine.materialise(self.sql("innermost_groups", meetings=self.meetings()))
            meetings = self._meetings(self.sql("nested_places", groups=self.groups), ["place"], "own_round")
        else:
            places = engine.materialise_numbered(self.sql("cell_keys", cells=self.cells), "place", self.words)
            meetings = self._meetings(places, ["place"], "0")
        members = engine.materialise(self.sql("place_members", meetings=meetings))
        placed = engine.materialise(self.sql("placed_units", units=units, places=places))
        engine.drop(places, units, self.cells)
        return placed, members
