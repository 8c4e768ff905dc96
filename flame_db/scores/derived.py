"""Columns that are worked out from covariates. Each computes itself in numpy and in SQL alike, and says what it is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from flame_db.common.arrays import Floats, Ints
from flame_db.engines.base import Engine
from flame_db.engines.dialect import nested_sum
from flame_db.matching.keys import MISSING_LABEL
from flame_db.scores.variables import Derivation, LookUp, Values, Variable, codes_of
from flame_db.sources.values import DAY

CalendarPart = Literal["weekday", "hour", "day of the month", "month"]
CALENDAR_LABELS: dict[CalendarPart, tuple[str, ...]] = {
    "weekday": ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"),
    "hour": tuple(map(str, range(24))),
    "day of the month": tuple(map(str, range(1, 32))),
    "month": tuple(map(str, range(1, 13))),
}
Reference = Literal["mean", "median", "highest", "lowest"]
Sign = Literal["−", "+", "×"]
_OPERATIONS: dict[Sign, np.ufunc] = {"−": np.subtract, "+": np.add, "×": np.multiply}
_SIGNS_IN_SQL = {"−": "-", "+": "+", "×": "*"}
_HOUR = 3600
# 1 January 1970, from which dates are counted, was a Thursday. Monday is 0.
_FIRST_WEEKDAY = 3
# In a list for SQL, which cannot hold NaN.
_UNKNOWN = 1e300


def _rounded(values: Floats, grain: float) -> Floats:
    """0.3 − 0.1 and 0.4 − 0.2 differ in their last digit, and a spline would put a knot on each."""
    return np.asarray(np.floor(values / grain + 0.5) * grain)


def _rounded_sql(engine: Engine, value: str, grain: float) -> str:
    return f"floor(({value}) / {engine.finite(grain)} + {engine.finite(0.5)}) * {engine.finite(grain)}"


@dataclass(frozen=True)
class CalendarLevel(Derivation):
    """A recurring part of a date, counted from 0 and in UTC. A missing value has the level after the last."""

    date: Variable
    part: CalendarPart

    @property
    def sources(self) -> tuple[Variable, ...]:
        return (self.date,)

    @property
    def labels(self) -> tuple[str, ...]:
        return (*CALENDAR_LABELS[self.part], *[MISSING_LABEL] * self.date.may_be_missing)

    @property
    def words(self) -> str:
        return f"the {self.part} of {self.date.name}"

    def compute(self, values: Values) -> Floats:
        seconds = np.nan_to_num(values[self.date])
        days = np.floor(seconds / DAY).astype(np.int64)
        if self.part == "weekday":
            level = (days + _FIRST_WEEKDAY) % 7
        elif self.part == "hour":
            level = np.floor(seconds / _HOUR).astype(np.int64) - 24 * days
        elif self.part == "month":
            level = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) % 12
        else:
            level = days - days.astype("datetime64[D]").astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        return np.where(np.isnan(values[self.date]), len(CALENDAR_LABELS[self.part]), level).astype(float)

    def sql(self, engine: Engine, look_up: LookUp) -> str:
        days = f"floor({self.date.sql} / {DAY})"
        level = {
            "weekday": f"{days} + {_FIRST_WEEKDAY} - 7 * floor(({days} + {_FIRST_WEEKDAY}) / 7)",
            "hour": f"floor({self.date.sql} / {_HOUR}) - 24 * {days}",
            "day of the month": f"extract(DAY FROM {engine.date_of(days)}) - 1",
            "month": f"extract(MONTH FROM {engine.date_of(days)}) - 1",
        }[self.part]
        return f"CAST(coalesce({level}, {len(CALENDAR_LABELS[self.part])}) AS INTEGER)"


@dataclass(frozen=True)
class Day(Derivation):
    """The day itself, in UTC, for so many days from the first. Any other day, or none, has the level after those."""

    date: Variable
    first: int
    days: int

    @property
    def sources(self) -> tuple[Variable, ...]:
        return (self.date,)

    @property
    def levels(self) -> int:
        return self.days + 1

    @property
    def words(self) -> str:
        return f"the day of {self.date.name}"

    def compute(self, values: Values) -> Floats:
        place = np.floor(values[self.date] / DAY) - self.first
        return np.where((place >= 0) & (place < self.days), place, self.days)

    def sql(self, engine: Engine, look_up: LookUp) -> str:
        place = f"floor({self.date.sql} / {DAY}) - ({self.first})"
        return f"CAST(CASE WHEN {place} BETWEEN 0 AND {self.days - 1} THEN {place} ELSE {self.days} END AS INTEGER)"


@dataclass(frozen=True)
class Crossing(Derivation):
    """A level for each pair of two categories' levels."""

    first: Variable
    second: Variable

    @property
    def sources(self) -> tuple[Variable, ...]:
        return self.first, self.second

    @property
    def levels(self) -> int:
        return self.first.levels * self.second.levels

    @property
    def words(self) -> str:
        return f"{self.first.name} by {self.second.name}"

    def compute(self, values: Values) -> Floats:
        return np.asarray(codes_of(self.first, values) * self.second.levels + codes_of(self.second, values), float)

    def sql(self, engine: Engine, look_up: LookUp) -> str:
        first, second = (source.written_out(engine, look_up) for source in self.sources)
        return f"CAST({first} * {self.second.levels} + {second} AS INTEGER)"


@dataclass(frozen=True)
class Arithmetic(Derivation):
    """The gap between two numbers or dates, a product of two amounts, or a sum of up to three, from the left."""

    first: Variable
    steps: tuple[tuple[Sign, Variable], ...]
    grain: float

    @property
    def sources(self) -> tuple[Variable, ...]:
        return self.first, *(number for _, number in self.steps)

    @property
    def is_a_gap(self) -> bool:
        return [sign for sign, _ in self.steps] == ["−"]

    @property
    def words(self) -> str:
        if self.first.is_date:
            return f"days from {self.sources[1].name} to {self.first.name}"
        return " ".join([self.first.name, *(f"{sign} {number.name}" for sign, number in self.steps)])

    def unrounded(self, values: Values) -> Floats:
        result = values[self.first]
        for sign, number in self.steps:
            result = _OPERATIONS[sign](result, values[number])
        return result

    def compute(self, values: Values) -> Floats:
        return _rounded(self.unrounded(values), self.grain)

    def sql(self, engine: Engine, look_up: LookUp) -> str:
        steps = (f"{_SIGNS_IN_SQL[sign]} {number.sql}" for sign, number in self.steps)
        return _rounded_sql(engine, " ".join([self.first.sql, *steps]), self.grain)

    def shown(self, engine: Engine, value: str) -> str:
        return f"{value} / {DAY}" if self.first.is_date else value


@dataclass(frozen=True, eq=False)
class Equality(Derivation):
    """Whether two columns have the same value. A missing value equals nothing."""

    first: Variable
    second: Variable
    # For categories: the first's code for each level of the second, or −1 if it lacks that level.
    codes: Ints | None = None

    @property
    def sources(self) -> tuple[Variable, ...]:
        return self.first, self.second

    @property
    def labels(self) -> tuple[str, ...]:
        return "false", "true"

    @property
    def words(self) -> str:
        return f"{self.first.name} = {self.second.name}"

    def compute(self, values: Values) -> Floats:
        second = values[self.second] if self.codes is None else self.codes[codes_of(self.second, values)]
        return np.asarray(values[self.first] == second, float)

    def sql(self, engine: Engine, look_up: LookUp) -> str:
        second = self.second.sql if self.codes is None else look_up(self.codes.astype(float), self.second.sql)
        return f"CASE WHEN {self.first.sql} = {second} THEN 1 ELSE 0 END"


def references_of(reference: Reference, numbers: Floats, codes: Ints, levels: int) -> Floats:
    """Each level's usual value, or NaN where it has none."""
    is_known = ~np.isnan(numbers)
    numbers, codes = numbers[is_known], codes[is_known]
    counts = np.bincount(codes, minlength=levels)
    if reference == "mean" or not len(numbers):
        return np.asarray(np.bincount(codes, numbers, levels) / np.where(counts > 0, counts, np.nan))
    ascending, starts = numbers[np.lexsort((numbers, codes))], np.cumsum(counts) - counts
    ranks = {"median": counts // 2, "highest": counts - 1, "lowest": 0 * counts}[reference]
    return np.where(counts > 0, ascending.take(starts + ranks, mode="clip"), np.nan)


@dataclass(frozen=True, eq=False)
class Departure(Derivation):
    """A number against what is usual for its category. It is missing in a level that the sample lacks."""

    number: Variable
    category: Variable
    # Which of each level's values it is held against; and that value, or NaN, for each level.
    reference: Reference
    references: Floats
    is_ratio: bool
    grain: float

    @property
    def sources(self) -> tuple[Variable, ...]:
        return self.number, self.category

    @property
    def words(self) -> str:
        return f"{self.number.name} {'/' if self.is_ratio else '−'} the {self.reference} for its {self.category.name}"

    def compute(self, values: Values) -> Floats:
        number, reference = values[self.number], self.references[codes_of(self.category, values)]
        return _rounded(number / reference if self.is_ratio else number - reference, self.grain)

    def resampled(self, values: Values, random: np.random.Generator) -> Departure:
        """With the references that another sample might have given, by the bootstrap."""
        rows = random.integers(len(values[self.number]), size=len(values[self.number]))
        numbers, codes = values[self.number][rows], codes_of(self.category, values)[rows]
        drawn = references_of(self.reference, numbers, codes, self.category.levels)
        return replace(self, references=np.where(np.isnan(drawn), self.references, drawn))

    def sql(self, engine: Engine, look_up: LookUp) -> str:
        listed = look_up(np.nan_to_num(self.references, nan=_UNKNOWN), self.category.sql)
        reference = f"NULLIF({listed}, {engine.finite(_UNKNOWN)})"
        return _rounded_sql(engine, f"{self.number.sql} {'/' if self.is_ratio else '-'} {reference}", self.grain)


@dataclass(frozen=True)
class AmountRatio(Derivation):
    """a / b of two amounts, as the share a / (a + usual × b), which has the same order and no long tail.

    It is a missing value if either is, or if both are 0.
    """

    numerator: Variable
    denominator: Variable
    usual: float

    @property
    def sources(self) -> tuple[Variable, ...]:
        return self.numerator, self.denominator

    @property
    def words(self) -> str:
        return f"{self.numerator.name} / {self.denominator.name}"

    def compute(self, values: Values) -> Floats:
        whole = values[self.numerator] + self.usual * values[self.denominator]
        return np.asarray(values[self.numerator] / np.where(whole == 0, np.nan, whole))

    def sql(self, engine: Engine, look_up: LookUp) -> str:
        whole = f"{self.numerator.sql} + {engine.finite(self.usual)} * {self.denominator.sql}"
        return f"{self.numerator.sql} / NULLIF({whole}, 0)"

    def shown(self, engine: Engine, value: str) -> str:
        return f"{engine.finite(self.usual)} * {value} / NULLIF(1 - {value}, 0)"


@dataclass(frozen=True)
class StandardScore:
    """A number in standard deviations from its mean. A missing value counts as the mean; far values are clipped."""

    number: Variable
    mean: float
    sd: float
    ends: tuple[float, float]

    def compute(self, values: Values) -> Floats:
        filled = np.nan_to_num(values[self.number], nan=self.mean)
        return np.asarray((filled.clip(*self.ends) - self.mean) / self.sd)

    def sql(self, engine: Engine) -> str:
        mean, sd, low, high = map(engine.finite, (self.mean, self.sd, *self.ends))
        return f"(least(greatest(coalesce({self.number.sql}, {mean}), {low}), {high}) - {mean}) / {sd}"


@dataclass(frozen=True, eq=False)
class Direction(Derivation):
    """A weighted sum of many numbers."""

    numbers: tuple[StandardScore, ...]
    weights: Floats

    @property
    def sources(self) -> tuple[Variable, ...]:
        return tuple(each.number for each in self.numbers)

    @property
    def words(self) -> str:
        return f"a weighted sum of {len(self.numbers)} numbers"

    def compute(self, values: Values) -> Floats:
        return np.asarray(self.weights @ [each.compute(values) for each in self.numbers])

    def sql(self, engine: Engine, look_up: LookUp) -> str:
        pairs = zip(self.weights.tolist(), self.numbers, strict=True)
        return nested_sum([f"{engine.finite(weight)} * {each.sql(engine)}" for weight, each in pairs])
