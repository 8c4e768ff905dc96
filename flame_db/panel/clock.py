"""Turns times into periods, which count from 0."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from typing import Literal

from flame_db.common.text import counted, spelled
from flame_db.errors import InputError
from flame_db.sources.values import DAY, Slot

MOST_PERIODS = 5000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MONTHS, _DAYS = {"month": 1, "quarter": 3, "year": 12}, {"day": 1, "week": 7}
_FIRST_MONDAY = 4 * DAY
# What a time is counted in. A month may also be written as a number, such as 202403.
Scale = Literal["number", "second", "month", "yyyymm"]


@dataclass(frozen=True)
class Clock:
    scale: Scale
    origin: int
    step: int
    is_date: bool

    def period(self, time: float) -> int:
        return math.floor((_count(self.scale, time) - self.origin) / self.step)

    def start(self, time: float) -> int:
        """A date starts the period that holds it. A number between two periods starts the later one."""
        if self.scale == "number":
            return math.ceil(max(min((time - self.origin) / self.step, 1e9), -1e9))
        if self.scale == "yyyymm" and not _is_yyyymm(time):
            raise InputError(
                f"The start {spelled(time)} is not a year and month like the times. Correct it with --query."
            )
        return self.period(max(min(time, 2e11), -6e10))

    def label(self, period: int) -> int | date | datetime:
        """When it begins."""
        count = self.origin + period * self.step
        if self.scale in ("month", "yyyymm"):
            year, month = divmod(count, 12)
            return date(year, month + 1, 1) if self.is_date else year * 100 + month + 1
        if not self.is_date:
            return count
        moment = (_EPOCH + timedelta(seconds=count)).replace(tzinfo=None)
        return moment if self.step % DAY else moment.date()

    @property
    def words(self) -> str:
        if self.scale == "number":
            return str(self.step)
        if self.scale != "second":
            return counted(self.step, "month")
        return counted(self.step, "second") if self.step % DAY else counted(self.step // DAY, "day")


def _count(scale: Scale, time: float) -> float:
    if scale == "month":
        moment = _EPOCH + timedelta(seconds=time)
        return moment.year * 12 + moment.month - 1
    return time // 100 * 12 + time % 100 - 1 if scale == "yyyymm" else time


def _is_yyyymm(time: float) -> bool:
    return 1800 <= time // 100 <= 2200 and 1 <= time % 100 <= 12


def clock_of(slot: Slot, times: Sequence[float], step: str | int | None) -> Clock:
    """`times` are the distinct ones, ascending."""
    if not all(abs(time) < (2e11 if slot.is_date else 2**53) and (slot.is_date or time == int(time)) for time in times):
        raise InputError(f"--time {slot.name!r} must be whole numbers or finite dates. Convert it with --query.")
    if len(times) < 2:
        raise InputError(f"--time {slot.name!r} has fewer than two values. A panel needs a period before the start.")
    clock = _detected(slot, times) if step is None else _given(slot, times, str(step).strip().lower())
    if (span := clock.period(times[-1]) + 1) > MOST_PERIODS or (step is None and span > 4 * len(times)):
        raise InputError(
            f"The times in {slot.name!r} are irregular or too many: steps of {clock.words} make {span:,} periods. "
            "Give --time-step, or round them with --query."
        )
    return clock


def _detected(slot: Slot, times: Sequence[float]) -> Clock:
    scale: Scale = "yyyymm" if all(map(_is_yyyymm, times)) else "number"
    if slot.is_date:
        gaps = [later - earlier for earlier, later in pairwise(times)]
        is_monthly = min(gaps) >= 25 * DAY and len({_count("month", time) for time in times}) == len(times)
        is_weeks = (
            len(times) > 3 and math.gcd(*map(round, gaps)) >= 28 * DAY and math.gcd(*map(round, gaps)) % (7 * DAY) == 0
        )
        scale = "month" if is_monthly and not is_weeks else "second"
    counts = [math.floor(_count(scale, time)) for time in times]
    if scale == "second" and min(later - earlier for earlier, later in pairwise(times)) >= DAY - 3600:
        # Local midnights move by an hour with the seasons.
        days = math.gcd(*(round((count - counts[0]) / DAY) for count in counts))
        has_moved = any((count - counts[0]) % DAY for count in counts)
        return Clock(scale, counts[0] - 3600 if has_moved else counts[0], days * DAY, True)
    return Clock(scale, counts[0], math.gcd(*(count - counts[0] for count in counts)) or 1, slot.is_date)


def _given(slot: Slot, times: Sequence[float], step: str) -> Clock:
    first = math.floor(times[0])
    if step in _MONTHS and (slot.is_date or all(map(_is_yyyymm, times))):
        scale: Scale = "month" if slot.is_date else "yyyymm"
        return Clock(scale, int(_count(scale, first)) // _MONTHS[step] * _MONTHS[step], _MONTHS[step], slot.is_date)
    if slot.is_date and (days := _DAYS.get(step) or (int(step) if step.isdigit() else 0)):
        origin = first - (first - _FIRST_MONDAY) % (7 * DAY if step == "week" else DAY)
        return Clock("second", origin, days * DAY, True)
    if step.isdigit() and int(step):
        return Clock("number", first, int(step), False)
    choices = f", or one of {', '.join([*_DAYS, *_MONTHS])}" if slot.is_date else ""
    raise InputError(f"--time-step {step!r} does not suit {slot.name!r}. Give a whole number above 0{choices}.")
