"""Groups and their members, as any method hands them to estimation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from flame_db.engines.base import Table
from flame_db.matching.cells import Cells

# How far a unit's interval reaches below and above its effect, for a control and for a treated unit.
OFFSETS = ("control_below", "control_above", "treated_below", "treated_above")


@dataclass(frozen=True)
class Matches:
    # One row a group: grp, round.
    groups: Table
    # One row for each member and group that it is in: its `unit` or `place`, grp, is_main.
    members: Table
    # Whether a unit can be in several groups.
    overlapping: bool
    # If the method matched cells: those, each with its `place`. The cells of a place are of one arm and lie in the same
    # groups. The groups and members are then in the cells' engine.
    cells: Cells | None = None
    # `groups` has a description of each.
    described: bool = False
    # `groups` has the `block` of each: groups of one block have about the same predicted outcome.
    in_blocks: bool = False
    # The method gives each member's `comparison_weight` and each group's `cate` and `cate_se`.
    weighted: bool = False
    # A unit's effect uses its own outcome in place of its arm's mean.
    own_outcome: bool = False
    # Each unit gets an interval, which is "given" if `groups` has the OFFSETS.
    intervals: Literal["conservative", "given"] | None = None

    @property
    def member(self) -> str:
        """The column that says who a member is."""
        return "place" if self.cells else "unit"

    @property
    def group_columns(self) -> list[str]:
        """What `groups` has besides grp and round."""
        columns = list(OFFSETS) if self.intervals == "given" else []
        if self.described:
            columns.append("description")
        if self.in_blocks:
            columns.append("block")
        if self.weighted:
            columns += ["cate", "cate_se"]
        return columns


@dataclass(frozen=True)
class Matching:
    """Everything that a method decided."""

    units: Table
    matches: Matches
    # For each round, the covariates that its groups do not share.
    dropped: Sequence[frozenset[str]]
