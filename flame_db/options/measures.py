"""What --measure takes: a summary of a unit's events in a window of days, or a ratio of two totals."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator

from flame_db.errors import nearest_hint
from flame_db.options.topic import Shape

FUNCTIONS = ("sum", "mean", "min", "max", "count", "any", "days_since")
_NEED_A_COLUMN = ("sum", "mean", "min", "max")
# About 270 years.
_MOST_DAYS = 100_000
_CALL = re.compile(
    r"""(?P<function>\w+) \s* \( (?P<column> "[^"]*" | [^()]* ) \)
        \s* (?: \[ (?P<days>[^\]]*) \] )?
        \s* (?: from \s+ (?P<table> "[^"]*" | \S+ ) )?
        \s* (?: where \s+ (?P<condition>.+) )?""",
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)
_QUOTIENT = re.compile(r'("[^"]+"|[^/\[\]()"]+?)\s*/\s*("[^"]+"|[^/\[\]()"]+)')
_FORMS = "write it as spend=sum(amount)[0,89] or basket=spend/orders"


@dataclass(frozen=True)
class Window:
    """Days count from the unit's index date, which is day 0. Both ends are included."""

    function: str
    column: str | None
    # None reaches back to the first day of the activity.
    first: int | None
    last: int
    table: str | None = None
    # SQL over the activity's columns.
    condition: str | None = None

    @property
    def is_before(self) -> bool:
        return self.last < 0

    @property
    def days(self) -> int:
        """For one with no first day, only those from day 0 on."""
        return self.last - (self.first or 0) + 1

    @property
    def builds_up(self) -> bool:
        """Whether each day adds to it."""
        return self.function in ("sum", "count")

    def __str__(self) -> str:
        first = "" if self.first is None else self.first
        table = f" from {_quoted(self.table)}" if self.table else ""
        condition = f" where {self.condition}" if self.condition else ""
        return f"{self.function}({_quoted(self.column or '')})[{first},{self.last}]{table}{condition}"


@dataclass(frozen=True)
class Quotient:
    numerator: str
    denominator: str

    def __str__(self) -> str:
        return f"{_quoted(self.numerator)}/{_quoted(self.denominator)}"


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[\w.]*", name) else f'"{name}"'


def _unquoted(text: str | None) -> str | None:
    return (text or "").strip().strip('"') or None


def parse_measure(name: str, text: Any) -> Window | Quotient:
    if isinstance(text, Window | Quotient):
        return text
    # Pasted from a document, a minus may be the typographer's.
    text = re.sub(r"−(?=\d)", "-", str(text).strip())
    if quotient := _QUOTIENT.fullmatch(text):
        return Quotient(*(part.strip().strip('"') for part in quotient.groups()))
    if not (call := _CALL.fullmatch(text)):
        raise ValueError(f"{name!r} is not a measure: {_FORMS}")
    function, column = call["function"].lower(), _unquoted(call["column"].replace("*", ""))
    if function not in FUNCTIONS:
        hint = "Use mean." if function in ("avg", "average") else nearest_hint(function, FUNCTIONS)
        raise ValueError(f"{name!r} has the unknown function {function!r}. {hint.removesuffix('.')}")
    if function in _NEED_A_COLUMN and column is None:
        raise ValueError(f"{name!r} needs a column, as in {function}(amount)")
    if function == "days_since" and column is not None:
        raise ValueError(f"{name!r} has a column, but days_since() takes none. To choose rows, add: where …")
    first, last = _days(name, function, call["days"])
    return Window(function, column, first, last, _unquoted(call["table"]), call["condition"])


def _days(name: str, function: str, text: str | None) -> tuple[int | None, int]:
    if text is None and function == "days_since":
        return None, -1
    if not (ends := re.fullmatch(r"\s*([-+]?\d+)?\s*,\s*([-+]?\d+)\s*", text or "")):
        raise ValueError(f"{name!r} needs its first and last day in whole numbers, as in [0,89] or [-90,-1]")
    first, last = int(ends[1]) if ends[1] else None, int(ends[2])
    if first is not None and last < first:
        raise ValueError(f"the window of {name!r} ends before it starts. Write the earlier day first: [{last},{first}]")
    if max(abs(first or 0), abs(last)) > _MOST_DAYS:
        raise ValueError(
            f"the window of {name!r} reaches past {_MOST_DAYS:,} days. For all that came before, write [,-1]"
        )
    return first, last


def _as_measures(value: Any) -> Any:
    if isinstance(value, Mapping):
        pairs = [(str(name), text) for name, text in value.items()]
    else:
        texts = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        parted = [re.fullmatch(r"([^=()]+)=(.*)", str(text), re.DOTALL) for text in texts]
        if not all(parted):
            raise ValueError(f"each needs a name: {_FORMS}")
        pairs = [(found[1], found[2]) for found in parted if found]
    measures: dict[str, Window | Quotient] = {}
    for name, text in ((name.strip(), text) for name, text in pairs):
        if not name or name.casefold() in map(str.casefold, measures):
            raise ValueError(f"each needs a name of its own, which {name!r} is not")
        measures[name] = parse_measure(name, text)
    return measures


Measures = Annotated[
    dict[str, Window | Quotient],
    BeforeValidator(_as_measures),
    Shape("NAME=sum(COL)[0,89]", True, "Mapping[str, str] | str | Iterable[str]"),
]
