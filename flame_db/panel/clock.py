"""Turns times into periods, which count from 0."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from typing import Any, Literal

from flame_db.common.text import counted, spelled
from flame_db.errors import InputError, listing
from flame_db.panel.spellings import Spelling, spelling_of
from flame_db.sources.values import DAY, Slot

MOST_PERIODS = 5000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DAYS = {"day": 1, "week": 7}
_FIRST_MONDAY = 4 * DAY
# Uneven times are the waves of a survey if an average one has this share of the units.
_IN_A_WAVE = 0.25
# What a time is counted in.
Scale = Literal["number", "second", "month"]


@dataclass(frozen=True)
class Clock:
    """Equal steps from an origin. Each is a period, unless only some of them are `waves`."""

    scale: Scale
    origin: int
    step: int
    # For months that are not written as dates.
    spelling: Spelling | None = None
    waves: tuple[int, ...] = ()

    def period(self, time: Any) -> int:
        return self._period_of_step(math.floor((self._count(time) - self.origin) / self.step))

    def start(self, time: Any, is_date: bool) -> int:
        """A date starts the period that holds it. A time between two periods or waves starts the later one."""
        if self.scale == "number":
            return self._period_of_step(math.ceil(max(min((time - self.origin) / self.step, 1e9), -1e9)))
        if is_date:
            return replace(self, spelling=None).period(max(min(time, 2e11), -6e10))
        spelling = self.spelling if not isinstance(time, str) else spelling_of([time])
        if spelling is None or not (isinstance(time, str) or math.isfinite(time)) or spelling.months(time) is None:
            like = f"like the times, as in {self.spelling.example}" if self.spelling else "as a date like the times"
            raise InputError(f"The start {spelled(time)} is not written {like}. Correct it with --query.")
        if self.scale != "month":
            raise InputError(f"The start {time} is a month or quarter, but the periods are shorter. Give a date.")
        return replace(self, spelling=spelling).period(time)

    def label(self, period: int) -> int | float | str | date | datetime:
        """When it begins."""
        count = self.origin + (self.waves[period] if self.waves else period) * self.step
        if self.scale == "month":
            return self.spelling.label(count) if self.spelling else date(count // 12, count % 12 + 1, 1)
        if self.scale == "number":
            return count
        moment = (_EPOCH + timedelta(seconds=count)).replace(tzinfo=None)
        return moment if self.step % DAY else moment.date()

    @property
    def words(self) -> str:
        if self.waves:
            return "one wave"
        if self.scale == "number":
            return str(self.step)
        if self.scale == "month":
            return counted(self.step, "month")
        return counted(self.step, "second") if self.step % DAY else counted(self.step // DAY, "day")

    def _period_of_step(self, step: int) -> int:
        return bisect_left(self.waves, step) if self.waves and step >= 0 else step

    def _count(self, time: Any) -> float:
        if self.spelling:
            return self.spelling.months(time) or 0
        return _month_of(time) if self.scale == "month" else float(time)


def _month_of(seconds: float) -> int:
    moment = _EPOCH + timedelta(seconds=seconds)
    return moment.year * 12 + moment.month - 1


def clock_of(slot: Slot, times: Sequence[Any], step: str | int | None, rows_per_unit: float) -> Clock:
    """`times` are the distinct ones, ascending unless they are text."""
    if len(times) < 2:
        raise InputError(f"--time {slot.name!r} has fewer than two values. A panel needs a period before the start.")
    spelling, asked = None if slot.is_date else spelling_of(times), None if step is None else str(step).strip().lower()
    if spelling and not (asked and asked.isdigit() and slot.kind == "integer"):
        clock = _of_months(slot, sorted(spelling.months(time) or 0 for time in times), spelling, asked)
    else:
        _check_plain(slot, times)
        clock = _detected(slot, times) if asked is None else _given(slot, times, asked)
    steps = sorted({clock.period(time) for time in times})
    if len(steps) <= steps[-1] and len(steps) <= MOST_PERIODS and rows_per_unit >= _IN_A_WAVE * len(steps):
        return replace(clock, waves=tuple(steps))
    if (span := steps[-1] + 1) > MOST_PERIODS or (step is None and span > 4 * len(times)):
        raise InputError(
            f"The times in {slot.name!r} are irregular or too many: steps of {clock.words} make {span:,} periods, and "
            "few units share each. Give --time-step, or number each unit's visits with --query."
        )
    return clock


def _check_plain(slot: Slot, times: Sequence[Any]) -> None:
    if slot.kind == "text" or not all(
        abs(time) < (2e11 if slot.is_date else 2**53) and (slot.is_date or time == int(time)) for time in times
    ):
        raise InputError(
            f"--time {slot.name!r} must be whole numbers, finite dates, or months or quarters such as 2024Q1, but it "
            f"has {listing(times, 3)}. Convert it with --query."
        )


def _of_months(slot: Slot, months: Sequence[int], spelling: Spelling, step: str | None) -> Clock:
    if step is None:
        return Clock("month", months[0], math.gcd(*(count - months[0] for count in months)) or 1, spelling)
    if step not in _MONTHS:
        raise InputError(f"--time-step {step!r} does not suit {slot.name!r}. Give one of {', '.join(_MONTHS)}.")
    return Clock("month", months[0] // _MONTHS[step] * _MONTHS[step], _MONTHS[step], spelling)


def _detected(slot: Slot, times: Sequence[float]) -> Clock:
    scale: Scale = "number"
    if slot.is_date:
        gaps = [later - earlier for earlier, later in pairwise(times)]
        is_monthly = min(gaps) >= 25 * DAY and len(set(map(_month_of, times))) == len(times)
        is_weeks = (
            len(times) > 3 and math.gcd(*map(round, gaps)) >= 28 * DAY and math.gcd(*map(round, gaps)) % (7 * DAY) == 0
        )
        scale = "month" if is_monthly and not is_weeks else "second"
    counts = [_month_of(time) if scale == "month" else math.floor(time) for time in times]
    if scale == "second" and min(later - earlier for earlier, later in pairwise(times)) >= DAY - 3600:
        # Local midnights move by an hour with the seasons.
        days = math.gcd(*(round((count - counts[0]) / DAY) for count in counts))
        has_moved = any((count - counts[0]) % DAY for count in counts)
        return Clock(scale, counts[0] - 3600 if has_moved else counts[0], days * DAY)
    return Clock(scale, counts[0], math.gcd(*(count - counts[0] for count in counts)) or 1)


def _given(slot: Slot, times: Sequence[float], step: str) -> Clock:
    first = math.floor(times[0])
    if step in _MONTHS and slot.is_date:
        return Clock("month", _month_of(first) // _MONTHS[step] * _MONTHS[step], _MONTHS[step])
    if slot.is_date and (days := _DAYS.get(step) or (int(step) if step.isdigit() else 0)):
        origin = first - (first - _FIRST_MONDAY) % (7 * DAY if step == "week" else DAY)
        return Clock("second", origin, days * DAY)
    if step.isdigit() and int(step):
        return Clock("number", first, int(step))
    choices = f", or one of {', '.join([*_DAYS, *_MONTHS])}" if slot.is_date else ""
    raise InputError(f"--time-step {step!r} does not suit {slot.name!r}. Give a whole number above 0{choices}.")
