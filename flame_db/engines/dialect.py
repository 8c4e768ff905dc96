"""How names, values and a few functions are spelled. Templates see an engine's dialect as `d`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any

_MOST_TERMS_IN_A_ROW = 20


def by_halving(value: str, cuts: Sequence[str], answer: Callable[[int], str], first: int = 0) -> str:
    """`answer` of how many of the ascending cuts are at or below the value."""
    if not cuts:
        return answer(first)
    half = len(cuts) // 2
    below, above = (
        by_halving(value, cuts[:half], answer, first),
        by_halving(value, cuts[half + 1 :], answer, first + half + 1),
    )
    return f"CASE WHEN {value} < {cuts[half]} THEN {below} ELSE {above} END"


def nested_sum(terms: Sequence[str]) -> str:
    """A long sum is split in halves, since engines limit the depth of an expression."""
    if len(terms) <= _MOST_TERMS_IN_A_ROW:
        return f"({' + '.join(terms)})"
    half = len(terms) // 2
    return f"({nested_sum(terms[:half])} + {nested_sum(terms[half:])})"


def double_quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


class Dialect(ABC):
    double = "DOUBLE PRECISION"
    single = "REAL"
    text = "TEXT"
    timestamp = "TIMESTAMPTZ"
    # Ends a subquery that the planner must not merge into the query around it.
    fence = ""
    # Follows a CTE's AS, where the planner might otherwise work it out again for each row that it is joined to.
    once = ""
    # A longer list of values is quicker to join as a table than to look up in.
    longest_lookup = 4096

    def quote(self, *parts: str) -> str:
        return ".".join(map(double_quoted, parts))

    def qualified(self, schema: str, name: str) -> str:
        return f"{self.schema_sql(schema)}.{self.quote(name)}"

    def named_in_view(self, schema: str, name: str) -> str:
        """How a view names a table of its own schema."""
        return self.qualified(schema, name)

    def schema_sql(self, schema: str) -> str:
        return self.quote(schema)

    def allowed_name(self, name: str) -> str:
        """The nearest name that a schema or view may have."""
        return name

    def literal(self, value: Any) -> str:
        if value is None:
            return "NULL"
        if isinstance(value, bool):
            return "TRUE" if value else "FALSE"
        if isinstance(value, int):
            return f"({value})" if value < 0 else str(value)
        if isinstance(value, float):
            return f"CAST('{float(value)!r}' AS {self.double})"
        if isinstance(value, Decimal):
            return f"({value:f})"
        if isinstance(value, datetime):
            return f"CAST('{value.isoformat()}' AS {self.timestamp})"
        return self._string(value)

    def finite(self, value: float) -> str:
        """A finite double, in the spelling that is quickest to parse: a model's statement has thousands."""
        return self.literal(value)

    def decimal_value(self, column: str) -> str:
        return column

    def epoch(self, value: str) -> str:
        return f"CAST(extract(epoch FROM {value}) AS {self.double})"

    def has_zone(self, type_name: str) -> bool:
        """Whether a type of timestamp is an instant, and not a reading of some clock."""
        return type_name in ("timestamptz", "timestamp with time zone")

    def date_of(self, day: str) -> str:
        """From the days since 1970."""
        return f"(DATE '1970-01-01' + CAST({day} AS INTEGER))"

    def series(self, first: str, last: str) -> str:
        """In a select list, repeats the row for each whole number from `first` to `last`, which is no less."""
        return f"generate_series(CAST({first} AS BIGINT), CAST({last} AS BIGINT))"

    def double_as_text(self, value: str) -> str:
        """The shortest digits that give the number back, as in 0.25 and 1e-05."""
        return f"CAST({value} AS {self.text})"

    @abstractmethod
    def _string(self, value: str) -> str: ...

    @abstractmethod
    def draw(self, text: str) -> str:
        """The first 52 bits of the text's MD5: the one hash that every engine computes alike."""

    @abstractmethod
    def row_hash(self, columns: Sequence[str]) -> str:
        """A fast hash whose sum tells whether a table changed. It differs between engines."""

    @abstractmethod
    def lookup(self, values: Sequence[float], index: str) -> str:
        """The value at a zero-based index."""
