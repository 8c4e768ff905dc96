"""Numbers and users' text, as people should see them."""

from __future__ import annotations

import math
import re
from typing import Any

# For a terminal, pipe or database whose encoding lacks the signs that our own texts use.
PLAIN_SIGNS = {"−": "-", "×": "x", "·": "*", "±": "+/-", "≤": "<=", "≥": ">=", "…": "...", "“": '"', "”": '"'}


def with_plain_signs(text: str) -> str:
    return text.translate(str.maketrans(PLAIN_SIGNS))


def printable(text: object) -> str:
    """Control characters in the data must not drive the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], str(text))


def number(value: Any, digits: int = 4) -> str:
    if value is None:
        return "-"
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) and not isinstance(value, bool) else str(value)
    if value == 0 or not 1e-4 <= abs(value) < 1e15:
        return f"{value + 0.0:.{digits - 1}g}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def spelled(value: object) -> str:
    """A value from the data. A float loses its ".0" and the noise in its last digits."""
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def range_words(low: str | None, high: str | None) -> str:
    """At least one end must be given."""
    if low is None:
        return f"up to {high}"
    if high is None:
        return f"{low} or more"
    return low if low == high else f"{low} to {high}"


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def share(part: int, whole: int) -> str:
    """Never 100% or 0% unless it is so."""
    if not whole:
        return "-"
    if 0 < part < whole and not 0.005 < part / whole < 0.995:
        return "over 99%" if 2 * part > whole else "under 1%"
    return f"{part / whole:.0%}"
