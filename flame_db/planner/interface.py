"""What the planner asks of the database side, and what it hands back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from flame_db.common.arms import Counts

Dropped = frozenset[str]


def balancing_factor(matched: Counts, unmatched: Counts) -> float:
    """BF. An exhausted arm adds 0."""
    return sum(new / before for new, before in zip(matched, unmatched, strict=True) if before)


class Scope(Protocol):
    """Some of the cells: all those that can match when certain covariates are dropped."""

    @property
    def cells(self) -> int: ...

    @property
    def unmatched(self) -> Counts: ...

    def narrow(self, dropped: Dropped) -> Scope:
        """At least the cells that would be in a group with `dropped` dropped. No subset of it matches any other."""

    def gains(self, dropped: Dropped, candidates: Sequence[str]) -> list[Counts]:
        """The units newly matched by dropping each candidate as well as `dropped`."""

    def release(self) -> None: ...


class Matcher(Protocol):
    @property
    def total(self) -> Counts: ...

    @property
    def unmatched(self) -> Counts: ...

    @property
    def focused(self) -> bool: ...

    @property
    def statement_cost(self) -> float:
        """How dear a question is to start, where a statement in DuckDB costs 1."""

    def scope(self, options: Sequence[Dropped]) -> Scope:
        """Every cell that can match when one of the options is dropped."""

    def focus(self, sets: Sequence[Dropped], scopes: Sequence[Any]) -> None:
        """Work on just these scopes, one narrowed to each set, for as long as each drop lies within a set."""

    def commit(self, number: int, dropped: Dropped, for_good: bool) -> Counts:
        """Match a round. `for_good` promises that every later round drops these covariates too."""


class PredictiveError(Protocol):
    @property
    def without_covariates(self) -> float:
        """The PE of predicting each arm's mean."""

    def __call__(self, dropped: Dropped) -> float: ...

    def settle(self, dropped: Dropped) -> None:
        """Every later question drops these covariates too."""


@dataclass(frozen=True)
class Round:
    number: int
    dropped: Dropped
    pe: float | None
    bf: float
    matched: Counts
    # For a round within blocks, the number of bins of the propensity and of the prognosis.
    score_bins: tuple[int, int] | None = None
    # Every later round drops these covariates too.
    for_good: bool = True


@dataclass(frozen=True)
class Plan:
    rounds: list[Round]
    stop_reason: str
    met_default_cap: bool = False
    # It stopped because the next drop would have cost too much.
    met_a_limit: bool = False
