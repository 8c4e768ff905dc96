"""What only a panel has: its periods, its starts and the counts of its units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from flame_db.record.effects import Contrast

# The covariate that keeps each start's units apart.
START = "flame_start"


@dataclass(frozen=True, kw_only=True)
class Change(Contrast):
    """The starters' mean change, less their controls'."""

    degrees_of_freedom: float | None
    treated: int
    control: int


@dataclass(frozen=True, kw_only=True)
class Period(Change):
    period: int
    is_check: bool
    role: str


@dataclass(frozen=True, kw_only=True)
class Start(Change):
    # As the source spells its time.
    start: Any


@dataclass(frozen=True, kw_only=True)
class PanelFigures:
    time: str
    step: str
    times: list[Any]
    lags: int
    baseline: int | str
    anticipation: int
    controls: str
    placebo_intervals: bool
    # None if no earlier period can be checked.
    is_flat_before: bool | None
    starts: list[Start]
    # The mean over the periods that are checked.
    before: Change | None
    periods: int
    units: int
    starters: int
    never_treated: int
    treated_from_the_first: int
    turned_off: int
    late_entry: int
    early_exit: int
    with_gaps: int
    rows_without_id_or_time: int
    without_period_before: int
