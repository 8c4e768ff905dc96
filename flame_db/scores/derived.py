"""Variables that are worked out from covariates, alike in numpy and in SQL: calendars, ratios and directions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.engines.base import Engine
from flame_db.engines.dialect import nested_sum
from flame_db.scores.variables import Values, Variable
from flame_db.sources.values import DAY

CalendarPart = Literal["weekday", "hour", "day of the month", "month"]
CALENDAR_LEVELS: dict[CalendarPart, int] = {"weekday": 7, "hour": 24, "day of the month": 31, "month": 12}
_HOUR = 3600
# 1 January 1970, from which dates are counted, was a Thursday. Monday is 0.
_FIRST_WEEKDAY = 3


@dataclass(frozen=True)
class CalendarLevel:
    """A recurring part of a date, counted from 0 and in UTC. A missing value has the level after the last."""

    date: Variable
    part: CalendarPart

    @property
    def sources(self) -> tuple[Variable, ...]:
        return (self.date,)

    @property
    def levels(self) -> int:
        return CALENDAR_LEVELS[self.part] + self.date.may_be_missing

    @property
    def words(self) -> str:
        return f"the {self.part} of {self.date.name}"

    def compute(self, values: Values) -> Floats:
        seconds = np.nan_to_num(values[self.date])
        days = np.floor(seconds / DAY).astype(np.int64)
        months = days.astype("datetime64[D]").astype("datetime64[M]")
        level = {
            "weekday": (days + _FIRST_WEEKDAY) % 7,
            "hour": np.floor(seconds / _HOUR) - 24 * days,
            "day of the month": days - months.astype("datetime64[D]").astype(np.int64),
            "month": months.astype(np.int64) % 12,
        }[self.part]
        return np.where(np.isnan(values[self.date]), CALENDAR_LEVELS[self.part], level).astype(float)

    def sql(self, engine: Engine) -> str:
        days = f"floor({self.date.sql} / {DAY})"
        date = f"DATE '1970-01-01' + CAST({days} AS INTEGER)"
        level = {
            "weekday": f"{days} + {_FIRST_WEEKDAY} - 7 * floor(({days} + {_FIRST_WEEKDAY}) / 7)",
            "hour": f"floor({self.date.sql} / {_HOUR}) - 24 * {days}",
            "day of the month": f"extract(DAY FROM {date}) - 1",
            "month": f"extract(MONTH FROM {date}) - 1",
        }[self.part]
        return f"CAST(coalesce({level}, {CALENDAR_LEVELS[self.part]}) AS INTEGER)"


@dataclass(frozen=True)
class AmountRatio:
    """a / b of two amounts, as the share a / (a + usual × b), which has the same order and no long tail.

    It is a missing value if either is, or if both are 0.
    """

    numerator: Variable
    denominator: Variable
    usual: float
    levels = None

    @property
    def sources(self) -> tuple[Variable, ...]:
        return self.numerator, self.denominator

    @property
    def words(self) -> str:
        return f"{self.numerator.name} / {self.denominator.name}"

    def compute(self, values: Values) -> Floats:
        whole = values[self.numerator] + self.usual * values[self.denominator]
        return np.asarray(values[self.numerator] / np.where(whole == 0, np.nan, whole))

    def sql(self, engine: Engine) -> str:
        whole = f"{self.numerator.sql} + {engine.finite(self.usual)} * {self.denominator.sql}"
        return f"{self.numerator.sql} / NULLIF({whole}, 0)"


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
class Direction:
    """A weighted sum of many numbers."""

    numbers: tuple[StandardScore, ...]
    weights: Floats
    levels = None

    @property
    def sources(self) -> tuple[Variable, ...]:
        return tuple(each.number for each in self.numbers)

    @property
    def words(self) -> str:
        return f"a weighted sum of {len(self.numbers)} numbers"

    def compute(self, values: Values) -> Floats:
        return np.asarray(self.weights @ [each.compute(values) for each in self.numbers])

    def sql(self, engine: Engine) -> str:
        pairs = zip(self.weights.tolist(), self.numbers, strict=True)
        return nested_sum([f"{engine.finite(weight)} * {each.sql(engine)}" for weight, each in pairs])
