"""Months and quarters that are written as numbers or text, such as 202403, 20241, 2024.25 and 2024Q1."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

_FIRST_YEAR = 1800
_LAST_YEAR = 2200
# A twelfth that is written to two decimals may be this far off, in months.
_ROUNDING = 0.07
_QUARTER = re.compile(r"(?i)(?:FY ?)?(\d{4})[-_/:. ]*Q([1-4])|Q?([1-4])Q?[-_/:. ]*(?:FY ?)?(\d{4})")
_MONTH = re.compile(r"(?i)(\d{4})[-_/M]+(\d\d?)")


@dataclass(frozen=True)
class Spelling:
    example: str
    # The months from the year 0 to a value's first month; None if the value is not spelled in this way.
    months: Callable[[Any], int | None]
    label: Callable[[int], int | float | str]


def _months(year: float, month: float) -> int | None:
    is_whole = year == int(year) and month == int(month)
    return int(year * 12 + month) if is_whole and _FIRST_YEAR <= year <= _LAST_YEAR and 0 <= month < 12 else None


def _of_fraction(value: float) -> int | None:
    months = round(value * 12)
    return _months(*divmod(months, 12)) if abs(value * 12 - months) <= _ROUNDING else None


def _of_quarter_text(value: str) -> int | None:
    if "q" not in value.lower() or not (found := _QUARTER.fullmatch(value.strip())):
        return None
    return _months(int(found[1] or found[4]), 3 * (int(found[2] or found[3]) - 1))


def _of_month_text(value: str) -> int | None:
    found = _MONTH.fullmatch(value.strip())
    return _months(int(found[1]), int(found[2]) - 1) if found else None


_OF_NUMBERS = (
    Spelling("202403", lambda value: _months(value // 100, value % 100 - 1), lambda at: at // 12 * 100 + at % 12 + 1),
    Spelling(
        "20241", lambda value: _months(value // 10, 3 * (value % 10 - 1)), lambda at: at // 12 * 10 + at % 12 // 3 + 1
    ),
)
_OF_FRACTIONS = (
    Spelling("2024.25", _of_fraction, lambda at: round(at / 12, 3)),
    Spelling(
        "2024.1",
        lambda value: _months(value // 1, 3 * (round(value % 1 * 10, 3) - 1)),
        lambda at: round(at // 12 + (at % 12 // 3 + 1) / 10, 1),
    ),
)
_OF_TEXT = (
    Spelling("2024Q1", _of_quarter_text, lambda at: f"{at // 12}Q{at % 12 // 3 + 1}"),
    Spelling("2024-03", _of_month_text, lambda at: f"{at // 12}-{at % 12 + 1:02}"),
)


def spelling_of(times: Sequence[Any]) -> Spelling | None:
    """The one that fits them all. Whole years are plain numbers."""
    if isinstance(times[0], str):
        tried: Sequence[Spelling] = _OF_TEXT
    elif not all(map(math.isfinite, times)):
        return None
    else:
        tried = _OF_NUMBERS if all(time == int(time) for time in times) else _OF_FRACTIONS
    return next((spelling for spelling in tried if all(spelling.months(time) is not None for time in times)), None)
