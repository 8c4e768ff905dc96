"""A copied column, and the SQL that reads it the same way on every engine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from flame_db.engines.base import Engine, Kind, Statement, Table
from flame_db.options.measures import Difference, Measure, Window, parse_measure, with_days_of_differences
from flame_db.sources.roles import NUMERIC_KINDS

# In the seconds that dates are read as.
DAY = 86_400
# One more than the greatest of `Dialect.draw`.
DRAWS = 2**52
# How a time ends.
CENSORED, EVENT, COMPETING = STATUSES = range(3)
# Why a row has no index date to be matched on.
NO_DATE = "no index date"
NOT_ELIGIBLE = "not eligible on the date drawn"
NOT_COVERED = "window outside the activity"


@dataclass(frozen=True)
class Slot:
    """A source column in the run's own tables, where it goes by a plain name such as c3."""

    name: str
    sql: str
    kind: Kind
    # For dates that mean "always" or "for ever": what is read in their place, a little beyond the others.
    floor: float | None = None
    ceiling: float | None = None

    @property
    def is_date(self) -> bool:
        return self.kind in ("date", "timestamp")

    def is_comparable_with(self, other: Slot) -> bool:
        """Both hold numbers, or dates, or text."""
        kinds = {self.kind, other.kind}
        return len(kinds) == 1 or kinds <= {*NUMERIC_KINDS, "boolean"} or kinds == {"date", "timestamp"}

    def value(self, engine: Engine) -> str:
        """Text or a number, and NULL where missing. Dates and times are seconds since 1970."""
        match self.kind:
            case "boolean":
                return f"CAST({self.sql} AS INTEGER)"
            case "float":
                return f"NULLIF(CAST({self.sql} AS {engine.double}), {engine.literal(float('nan'))})"
            case "decimal":
                return engine.decimal_value(self.sql)
            case "date" | "timestamp":
                seconds = engine.epoch(self.sql)
                ends = [
                    (side, engine.literal(end))
                    for side, end in (("<", self.floor), (">", self.ceiling))
                    if end is not None
                ]
                cases = " ".join(f"WHEN {seconds} {side} {end} THEN {end}" for side, end in ends)
                return f"CASE {cases} ELSE {seconds} END" if cases else seconds
            case "text":
                return f"CAST({self.sql} AS {engine.text})"
        return self.sql

    def known_value(self, engine: Engine) -> str:
        """The value of a row that has one, without the test for NaN."""
        return f"CAST({self.sql} AS {engine.double})" if self.kind == "float" else self.value(engine)

    def number(self, engine: Engine) -> str:
        return f"CAST({self.value(engine)} AS {engine.double})"

    def as_text(self, engine: Engine) -> str:
        """Spelled alike on every engine, so that an id draws the same holdout everywhere."""
        if self.kind in ("float", "decimal", "timestamp"):
            return engine.sql("sources/number_as_text", value=self.value(engine), exact=self.kind == "decimal").text
        return f"CAST({self.sql} AS {engine.text})"


def indicator(engine: Engine, slot: Slot, ones: Sequence[Any], zeros: Sequence[Any]) -> str:
    """1 or 0 for the listed values, and NULL for any other."""
    cases = [f"WHEN {engine.literal(value)} THEN {int(value in ones)}" for value in (*ones, *zeros)]
    return f"CASE {slot.value(engine)} {' '.join(cases)} END" if cases else "CAST(NULL AS INTEGER)"


@dataclass(frozen=True)
class Outcome:
    slot: Slot
    # For a text outcome, the values that mean 1 and 0.
    yes: tuple[str, ...] = ()
    no: tuple[str, ...] = ()
    # A tiny outcome is worked on and stored in multiples of this, and multiplied by it again wherever it is shown.
    unit: float = 1.0
    # For the status of a time, where --event-value chooses among its values: each value, with how it ends the time.
    statuses: tuple[tuple[str | int | float, int], ...] = ()
    # A greater amount is read as this.
    cap: float | None = None

    def number(self, engine: Engine) -> str:
        if self.statuses:
            cases = " ".join(f"WHEN {engine.literal(value)} THEN {status}" for value, status in self.statuses)
            return f"CAST(CASE {self.slot.value(engine)} {cases} END AS {engine.double})"
        if self.slot.kind == "text":
            return f"CAST({indicator(engine, self.slot, self.yes, self.no)} AS {engine.double})"
        amount = self.slot.number(engine)
        if self.cap is not None:
            cap = engine.literal(self.cap)
            amount = f"(CASE WHEN {amount} > {cap} THEN {cap} ELSE {amount} END)"
        return amount if self.unit == 1 else f"({amount} / {engine.literal(self.unit)})"


@dataclass(frozen=True)
class FollowUp:
    """A time to an event, whose status is CENSORED, EVENT or COMPETING."""

    time: Slot
    event: Outcome
    horizon: float
    has_competing: bool = False
    # When a unit came under observation, on the same clock.
    entry: Slot | None = None


@dataclass(frozen=True)
class Ratio:
    """An outcome that is one column's total over another's."""

    name: str
    numerator: Outcome
    denominator: Outcome

    @property
    def parts(self) -> tuple[Outcome, Outcome]:
        return self.numerator, self.denominator


@dataclass(frozen=True)
class Dating:
    """How the units got their index dates. It is stored with the run, so its fields are part of the format."""

    # The source's rows. A treated unit that is also a control, on an earlier date, has a second row after all those.
    people: int
    index: Slot
    # The user's date of treatment, and a control's own later one. None where every unit came with its date.
    treated_from: Slot | None
    treated_later: Slot | None
    # Why a row is left out, if it is.
    left_out: Slot
    # Each measure as the user would write it, by its name.
    measures: dict[str, str]
    # For each outcome that is corrected for habits, the name of its earlier window.
    earlier: dict[str, str] = field(default_factory=dict)
    # The seconds into its index date at which a unit's windows part, if the dates of treatment had times of day.
    time_of_day: Slot | None = None
    # Between which dates a unit can be seen.
    observed_from: Slot | None = None
    observed_until: Slot | None = None

    @property
    def observed(self) -> bool:
        return bool(self.observed_from or self.observed_until)

    @property
    def windows(self) -> dict[str, Window]:
        return {name: measure for name, measure in self._parsed.items() if isinstance(measure, Window)}

    @property
    def differences(self) -> dict[str, Difference]:
        """Those that are outcomes, and whose first part is a window."""
        return {name: measure for name, measure in self._parsed.items() if isinstance(measure, Difference)}

    @property
    def outcome_windows(self) -> dict[str, Window]:
        return with_days_of_differences(self.windows, self.differences)

    @cached_property
    def _parsed(self) -> dict[str, Measure]:
        return {name: parse_measure(name, text) for name, text in self.measures.items()}

    @property
    def person_sql(self) -> str:
        """The source's row."""
        return f"((unit - 1) % {self.people} + 1)"


def draw_of(engine: Engine, ids: Sequence[Slot], salt: object) -> str:
    """A random whole number below 2⁵² for each id, which every engine computes alike."""
    return engine.draw(" || ' ' || ".join([f"'{salt}'", *(slot.as_text(engine) for slot in ids)]))


def with_values(engine: Engine, rows: Table, values: Mapping[str, str]) -> Statement:
    """The rows, with SQL for a new value of some of their columns."""
    unchanged = {column.name: column.name for column in engine.columns_of(rows)}
    return engine.sql("sources/recoded", rows=rows, values=unchanged | dict(values))
