"""What a table of events showed around the index dates."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class HabitWindow:
    """The earlier window that corrects one outcome for lasting habits."""

    # Its name among the measures, and what its gap is multiplied by.
    measure: str
    scale: float


@dataclass(frozen=True, kw_only=True)
class Week:
    """Means for each unit. `all_controls` is before matching."""

    first_day: int
    treated: float
    controls: float
    all_controls: float


@dataclass(frozen=True, kw_only=True)
class Timeline:
    measure: str
    # Of each week. A long outcome's are longer than seven.
    days: int
    weeks: list[Week]
