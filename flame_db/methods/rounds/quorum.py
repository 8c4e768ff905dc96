"""How many units of the other arm a group needs before it matches anyone."""

from __future__ import annotations

import math
from dataclasses import dataclass

from flame_db.matching.keys import Mask


@dataclass(frozen=True)
class Quorum:
    """`units` of the other arm or, in a stratum of --exact that has fewer, all of them."""

    units: int = 1
    stratum: Mask | None = None

    @property
    def whole(self) -> int:
        """A unit counts as this much, divided by the units needed in its stratum. So one test serves every stratum."""
        return math.lcm(*range(1, self.units + 1))


# As in the papers, where a treated unit and a control make a group.
ONE_UNIT = Quorum()
