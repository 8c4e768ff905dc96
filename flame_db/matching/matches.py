"""Groups and their members, as any method hands them to estimation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from flame_db.engines.base import Table
from flame_db.matching.layout import Layout
from flame_db.planner.interface import Dropped

# How far a unit's interval reaches below and above its effect, for a control and for a treated unit.
OFFSETS = ("control_below", "control_above", "treated_below", "treated_above")
# Where members are known by their place, these are the places of the units that are in no group.
PLACES_OUTSIDE = {"unmatched": -1, "holdout": -2, "excluded": -3}


@dataclass(frozen=True)
class Matches:
    # One row a group: grp, round.
    groups: Table
    # One row for each key and group that it is in: the `on` columns, grp, is_main.
    members: Table
    on: Sequence[str]
    # Whether a key can be in several groups.
    overlapping: bool
    # `groups` has a description of each.
    described: bool = False
    # `groups` has the `block` of each: groups of one block have about the same predicted outcome.
    in_blocks: bool = False
    # The method gives each member's `comparison_weight` and each group's `cate` and `cate_se`.
    weighted: bool = False
    # A unit's effect uses its own outcome in place of its arm's mean.
    own_outcome: bool = False
    # Each unit gets an interval: "conservative", or "given" by the groups' OFFSETS.
    intervals: str | None = None

    @property
    def by_place(self) -> bool:
        """Whether its members are known by a `place`, whose units lie in the same groups. Its last bit is their arm."""
        return list(self.on) == ["place"]

    @property
    def offsets(self) -> tuple[str, ...]:
        return OFFSETS if self.intervals == "given" else ()

    @property
    def group_columns(self) -> list[str]:
        """What `groups` has besides grp and round."""
        optional = {
            "description": self.described,
            "block": self.in_blocks,
            "cate": self.weighted,
            "cate_se": self.weighted,
        }
        return [*self.offsets, *(name for name, is_there in optional.items() if is_there)]


@dataclass(frozen=True)
class Matched:
    """Everything that a method decided."""

    units: Table
    holdout: Sequence[int]
    matches: Matches
    # For each round, the covariates that its groups do not share.
    dropped: Sequence[Dropped]

    def has_effects(self, layout: Layout) -> bool:
        """Where the method gives the weights, a unit may stand in for those of other groups than its own."""
        return layout.outcome is not None and not self.matches.weighted
