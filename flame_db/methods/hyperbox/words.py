"""A box in words: "age 24 to 31, income up to 2,100, any region"."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby

from flame_db.common.text import range_words
from flame_db.matching.dimensions import Dimension
from flame_db.sources.coding import label
from flame_db.sources.values import Slot

Side = tuple[Dimension, float, float]


class BoxWords:
    def __init__(self, dimensions: Sequence[Dimension], slots: Sequence[Slot]) -> None:
        self._dimensions, self._slots = dimensions, {slot.name: slot for slot in slots}

    def by_covariate(self, low: Sequence[float], high: Sequence[float]) -> dict[str, str | None]:
        """The values that the box allows, or None where it allows any."""
        sides = zip(self._dimensions, low, high, strict=True)
        return {
            name: self._allowed(self._slots[name], list(covariate_sides))
            for name, covariate_sides in groupby(sides, lambda s: s[0].covariate)
        }

    def sentence(self, low: Sequence[float], high: Sequence[float]) -> str:
        allowed = self.by_covariate(low, high)
        parts = [f"{name} {words}" for name, words in allowed.items() if words]
        return ", ".join([*parts, *(f"any {name}" for name, words in allowed.items() if not words)])

    def _allowed(self, slot: Slot, sides: Sequence[Side]) -> str | None:
        if all(low == -math.inf and high == math.inf for _, low, high in sides):
            return None
        first, low, high = sides[0]
        indicators = [side for side in sides if side[0].form != "number"]
        required = [side for side in indicators if side[1] > 0]
        choices = []
        if not required and first.form == "number":
            choices.append(_range(slot, low, high))
        for dimension, _, most in required or indicators:
            # A missing number counts as its stand-in.
            if most >= 1 and (first.form != "number" or low <= float(first.value) <= high):
                choices.append(dimension.label if dimension.form == "level" else "missing")
        if not required and first.others:
            choices.insert(0 if first.others != "any other" else len(choices), first.others)
        return " or ".join(choices)


def _range(slot: Slot, low: float, high: float) -> str:
    def spelled(value: float) -> str:
        if slot.kind in ("date", "timestamp", "boolean"):
            return label(slot, value)
        return f"{value:,.0f}" if value.is_integer() or abs(value) >= 1e5 else f"{value:,.5g}"

    if slot.kind == "boolean" and (low > 0 or high < 1):
        return spelled(float(low > 0))
    if low == -math.inf and high == math.inf:
        return "known"
    return range_words(*(spelled(end) if math.isfinite(end) else None for end in (low, high)))
