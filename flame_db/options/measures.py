"""What --measure takes: a summary of a unit's events in a window of days, a ratio of totals, or a difference."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator

from flame_db.errors import nearest_hint
from flame_db.options.topic import Shape

FUNCTIONS = ("sum", "mean", "min", "max", "last", "count", "any", "days_since")
# The function of count(distinct COL).
DISTINCT = "distinct"
_NEED_A_COLUMN = ("sum", "mean", "min", "max", "last", DISTINCT)
# With no days given, these look at all that came before.
_LOOK_BACK = ("days_since", "last")
OPERATOR = re.compile(r"([-+*/])")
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
_DIFFERENCE = re.compile(r'("[^"]+"|[^-/\[\]()"]+?)\s*[-−]\s*("[^"]+"|[^-/\[\]()"]+)')
_FORMS = "write it as spend=sum(amount)[0,89], basket=spend/orders or net=spend-refunds"


@dataclass(frozen=True)
class Window:
    """Days count from the unit's index date, which is day 0. Both ends are included."""

    function: str
    # Or arithmetic on columns, such as price * quantity.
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

    @property
    def reads_numbers(self) -> bool:
        """The others take a column of any type."""
        return self.function not in ("count", DISTINCT, "last")

    def __str__(self) -> str:
        column = self.column or ""
        if not OPERATOR.search(column) or "(" in column:
            column = _quoted(column)
        call = f"count(distinct {column})" if self.function == DISTINCT else f"{self.function}({column})"
        first = "" if self.first is None else self.first
        table = f" from {_quoted(self.table)}" if self.table else ""
        condition = f" where {self.condition}" if self.condition else ""
        return f"{call}[{first},{self.last}]{table}{condition}"


@dataclass(frozen=True)
class Quotient:
    numerator: str
    denominator: str

    def __str__(self) -> str:
        return f"{_quoted(self.numerator)}/{_quoted(self.denominator)}"


@dataclass(frozen=True)
class Difference:
    """For each unit, one measure or column less another."""

    minuend: str
    subtrahend: str

    @property
    def parts(self) -> tuple[str, str]:
        return self.minuend, self.subtrahend

    def __str__(self) -> str:
        return f"{_quoted(self.minuend)}-{_quoted(self.subtrahend)}"


Measure = Window | Quotient | Difference


def with_days_of_differences(windows: Mapping[str, Window], differences: Mapping[str, Difference]) -> dict[str, Window]:
    """A difference covers the days of its first part."""
    days = {name: windows[each.minuend] for name, each in differences.items() if each.minuend in windows}
    return {**windows, **days}


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[\w.]*", name) else f'"{name}"'


def _unquoted(text: str | None) -> str | None:
    text = (text or "").strip()
    return (text[1:-1] if re.fullmatch(r'"[^"]*"', text) else text) or None


def parse_measure(name: str, text: Any) -> Measure:
    if isinstance(text, Measure):
        return text
    # Pasted from a document, a minus may be the typographer's.
    text = re.sub(r"−(?=\d)", "-", str(text).strip())
    if quotient := _QUOTIENT.fullmatch(text):
        return Quotient(*(_unquoted(part) or "" for part in quotient.groups()))
    if difference := _DIFFERENCE.fullmatch(text):
        return Difference(*(_unquoted(part) or "" for part in difference.groups()))
    if not (call := _CALL.fullmatch(text)):
        raise ValueError(f"{name!r} is not a measure: {_FORMS}")
    function, column = call["function"].lower(), _unquoted(call["column"].strip().removesuffix("*"))
    if function == "count" and (distinct := re.fullmatch(r"(?is)\s*distinct\s(.*)", call["column"])):
        function, column = DISTINCT, _unquoted(distinct[1])
    elif function not in FUNCTIONS:
        hint = "Use mean." if function in ("avg", "average") else nearest_hint(function, FUNCTIONS)
        raise ValueError(f"{name!r} has the unknown function {function!r}. {hint.removesuffix('.')}")
    if function in _NEED_A_COLUMN and column is None:
        raise ValueError(f"{name!r} needs a column, as in {Window(function, 'amount', 0, 89)}")
    if function == "days_since" and column is not None:
        raise ValueError(f"{name!r} has a column, but days_since() takes none. To choose rows, add: where …")
    first, last = _days(name, function, call["days"])
    return Window(function, column, first, last, _unquoted(call["table"]), call["condition"])


def _days(name: str, function: str, text: str | None) -> tuple[int | None, int]:
    if text is None and function in _LOOK_BACK:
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
    measures: dict[str, Measure] = {}
    for name, text in ((name.strip(), text) for name, text in pairs):
        if not name or name.casefold() in map(str.casefold, measures):
            raise ValueError(f"each needs a name of its own, which {name!r} is not")
        measures[name] = parse_measure(name, text)
    return measures


Measures = Annotated[
    dict[str, Measure],
    BeforeValidator(_as_measures),
    Shape("NAME=sum(COL)[0,89]", True, "Mapping[str, str] | str | Iterable[str]"),
]
