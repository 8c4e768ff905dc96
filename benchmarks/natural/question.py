"""A study as a new user would ask for it, with its true answer."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import flame_db
from benchmarks import withheld

FIRST_DAY = pd.Timestamp("2022-03-01")


def dates(days: np.ndarray) -> pd.DatetimeIndex:
    return (FIRST_DAY + pd.to_timedelta(days, "D")).floor("s")


class Answer(NamedTuple):
    estimate: float
    low: float
    high: float
    truth: float
    is_published: bool

    @property
    def std_error(self) -> float:
        return (self.high - self.low) / 2 / 1.96

    @property
    def is_covered(self) -> bool:
        return self.low <= self.truth <= self.high


@dataclass(frozen=True)
class Question:
    source: pd.DataFrame
    options: dict[str, Any]
    truth: float
    # The keys that lead from the summary to the figure, and whether its interval is symmetric in logs.
    figure: tuple[str, ...] = ("effects", "att")
    in_logs: bool = False
    # For `estimate`, if the answer comes from that.
    later: dict[str, Any] = field(default_factory=dict)

    def answer(self) -> Answer:
        result = withheld.match(self.source, threads=1, **self.options)
        if self.later:
            result = withheld.even_if_withheld(flame_db.estimate, result, **self.later)
        return self.answer_in(result.summary())

    def answer_in(self, summary: Any) -> Answer:
        found = summary
        for key in self.figure:
            found = found[key]
        figures = np.array([found["estimate"], found["ci_low"], found["ci_high"], self.truth], float)
        return Answer(*(np.log(figures) if self.in_logs else figures), summary["verdict"] != "withheld")
