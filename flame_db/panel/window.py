"""Which periods around a start are its baseline, its checks and its effects. Periods count from the start."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flame_db.common.arrays import Ints
from flame_db.options.panel import PanelOptions

# How many periods are checked before those that were matched on.
_CHECKED_PERIODS = 11


@dataclass(frozen=True)
class EventWindow:
    leads: int
    # The periods that were matched on, and those whose mean is the base. Both count back from the `reference`.
    lags: int
    baseline: int
    anticipation: int
    # Whether the treatment ever ends; and then whether the starters count after their spells, and not during them.
    has_spells: bool = False
    is_after_end: bool = False

    @classmethod
    def of(cls, options: PanelOptions, last: int, has_spells: bool) -> EventWindow:
        leads = last if options.leads is None else min(options.leads, last)
        baseline = last + 1 if options.baseline == "all" else options.baseline
        return cls(leads, options.lags, baseline, options.anticipation, has_spells)

    @property
    def reference(self) -> int:
        """The last period that the treatment cannot have touched."""
        return -1 - self.anticipation

    @property
    def first(self) -> int:
        return self.reference + 1 - max(self.lags, 1) - _CHECKED_PERIODS

    @property
    def last_check(self) -> int:
        """A base of one period is 0 by definition, so it is no check."""
        return self.reference - max(self.lags, self.baseline == 1)

    def role(self, period: int) -> str:
        if period >= 0:
            return "effect"
        if period > self.reference:
            return "anticipation"
        if period <= self.last_check:
            return "check"
        return "base" if period == self.reference and self.baseline == 1 else "matched on"

    def is_in_trend_check(self, start: Ints, since: Ints) -> NDArray[np.bool_]:
        """The checks whose mean is tested. A long baseline's mean is 0, so its later half stands against the whole."""
        is_check = since <= self.last_check
        if self.baseline == 1 or self.lags:
            return np.asarray(is_check)
        return np.asarray(
            is_check & (2 * (self.reference - since) < np.minimum(self.baseline, start + self.reference + 1))
        )

    @property
    def in_trend_check_sql(self) -> str:
        """The same, over the columns `start_period` and `since`."""
        is_check = f"since <= {self.last_check}"
        if self.baseline == 1 or self.lags:
            return is_check
        return (
            f"({is_check} AND 2 * ({self.reference} - since) < least({self.baseline}, start_period - "
            f"{self.anticipation}))"
        )
