"""Names and amounts as a sentence has them."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from flame_db.common.text import number, printable
from flame_db.record.run import Record

_MOST_IN_PROSE = 30


def clipped(text: object, most: int) -> str:
    shown = printable(text)
    return shown if len(shown) <= most else f"{shown[: most - 1]}…"


def quoted(name: object) -> str:
    return f"“{clipped(name, 80)}”"


def in_prose(names: Sequence[str]) -> str:
    """As in "a, b and c". A very long list ends in a count."""
    shown = [clipped(name, 80) for name in names[:_MOST_IN_PROSE]]
    if len(names) > _MOST_IN_PROSE:
        shown.append(f"{len(names) - _MOST_IN_PROSE:,} more")
    return joined(shown)


def joined(texts: Sequence[str]) -> str:
    return f"{', '.join(texts[:-1])} and {texts[-1]}" if len(texts) > 1 else "".join(texts)


@dataclass(frozen=True)
class Amounts:
    """Spells figures in the outcome's unit. A chance is in per cent, and a change in it in points."""

    unit: str
    is_chance: bool

    @classmethod
    def of(cls, record: Record) -> Amounts:
        return cls(printable(record.options.get("outcome_unit", "")), record.binary_outcome)

    def amount(self, value: float, digits: int = 3) -> str:
        if self.unit and unicodedata.category(self.unit[-1]) == "Sc":
            return f"{'-' if value < 0 else ''}{self.unit}{number(abs(value), digits)}"
        return f"{number(value, digits)}{'' if self.unit in ('', '%') else ' '}{self.unit}"

    def level(self, value: float) -> str:
        return f"{number(100 * value, 3)}%" if self.is_chance else self.amount(value, 4)

    def change(self, value: float) -> str:
        return ("+" if value > 0 else "") + (
            f"{number(100 * value, 3)} points" if self.is_chance else self.amount(value)
        )

    def total(self, value: float) -> str:
        # To three digits, since no more of them are known.
        rounded = float(f"{value:.3g}")
        return ("+" if value > 0 else "") + (number(rounded, 3) if self.is_chance else self.amount(rounded))
