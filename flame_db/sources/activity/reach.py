"""Which days the units' windows read, so that a fault counts only as far as it touches a measure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.options.measures import Window


@dataclass(frozen=True)
class Reach:
    windows: Mapping[str, Window]
    # The index days, ascending, and how many units have each.
    index_days: Floats
    units: Floats
    # The first and last day of the activity. A window that runs past them is not measured.
    ends: tuple[float, float]

    def of_measure(self, name: str) -> Reach:
        return replace(self, windows={name: self.windows[name]})

    def of_column(self, column: str) -> Reach:
        return replace(self, windows={name: w for name, w in self.windows.items() if w.column == column})

    def of_condition(self, condition: str) -> Reach:
        return replace(self, windows={name: w for name, w in self.windows.items() if w.condition == condition})

    def readers(self, days: Floats) -> Floats:
        """For each day, the number of windows that include it."""
        return sum((self._readers_of(window, days) for window in self.windows.values()), np.zeros(len(days)))

    def worst(self, days: Floats, faulty: Floats, whole: Floats) -> tuple[str, float]:
        """The measure in whose windows the `faulty` events are the greatest share of the `whole`, and that share."""
        shares = {}
        for name, window in self.windows.items():
            readers = self._readers_of(window, days)
            total = float(readers @ whole)
            shares[name] = float(readers @ faulty) / total if total else 0.0
        return max(shares.items(), key=lambda item: item[1], default=("", 0.0))

    def _readers_of(self, window: Window, days: Floats) -> Floats:
        earliest = window.last if window.first is None else window.first
        is_measured = (self.index_days + earliest >= self.ends[0]) & (self.index_days + window.last <= self.ends[1])
        units_before = np.concatenate([[0], np.cumsum(self.units * is_measured)])
        ended = units_before[np.searchsorted(self.index_days, days - window.last)]
        if window.first is None:
            return np.asarray(units_before[-1] - ended)
        begun = units_before[np.searchsorted(self.index_days, days - window.first, side="right")]
        return np.asarray(begun - ended)
