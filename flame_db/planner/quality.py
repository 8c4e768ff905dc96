"""What dropping a set of covariates costs, and whether that cost is allowed."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from fractions import Fraction

from flame_db.planner.interface import Dropped, PredictiveError

# Costs closer than this, relative to round 0's, are ties: rounding error must not choose a covariate.
TIE = 1e-9
# With no noise in the outcome, round 0's PE is all rounding error and cannot serve as a unit.
_LEAST_RELATIVE_PE = 1e-5


class Quality(ABC):
    """Less cost is better. `unit` is a cost of typical size."""

    unit = 1.0

    @abstractmethod
    def cost(self, dropped: Dropped) -> float: ...

    @abstractmethod
    def refusal(self, dropped: Dropped) -> str | None:
        """Why the set may not be dropped, to follow the words "the next drop would"."""

    def pe(self, dropped: Dropped) -> float | None:
        return None

    def accept(self, dropped: Dropped, for_good: bool) -> None:  # noqa: B027
        """Told of each round that is matched."""

    def rank(self, cost: float) -> int:
        return round(cost / self.unit / TIE)


class FixedWeights(Quality):
    def __init__(self, weights: Mapping[str, float], least_retained: float | None) -> None:
        # Exact, so that 0.1 + 0.2 ties with 0.3.
        self._weights = {name: Fraction(str(weight)) for name, weight in weights.items()}
        self._total = sum(self._weights.values()) or Fraction(1)
        self._least_retained = Fraction(str(least_retained or 0))

    def _lost(self, dropped: Dropped) -> Fraction:
        return sum((self._weights[name] for name in dropped), Fraction(0)) / self._total

    def cost(self, dropped: Dropped) -> float:
        return float(self._lost(dropped))

    def rank(self, cost: float) -> int:
        # Weights may span many orders of magnitude and carry no rounding error, so only equals tie.
        return int(Fraction(cost) * 2**1074)

    def refusal(self, dropped: Dropped) -> str | None:
        if 1 - self._lost(dropped) >= self._least_retained:
            return None
        return f"keep less than {float(self._least_retained):.4g} of the weight (--min-weight-retained)"


class LearnedError(Quality):
    def __init__(
        self,
        error: PredictiveError,
        relative: bool,
        max_increase: float,
        max_loss: float,
        prices: Mapping[str, float] | None = None,
    ) -> None:
        """`prices` add to the cost of dropping each covariate, and so change the order of the drops but no limit."""
        self._prices, self._paid, self._settled = prices or {}, 0.0, frozenset[str]()
        self._error, self._max_increase, self._max_loss = error, max_increase, max_loss
        self._known: dict[Dropped, float] = {}
        self._first = self._best = self.pe(frozenset())
        self._typical = max(self._first, _LEAST_RELATIVE_PE * error.without_covariates) or 1.0
        self._divisor = self._typical if relative else 1.0
        self.unit = self._typical / self._divisor

    def pe(self, dropped: Dropped) -> float:
        if dropped not in self._known:
            self._known[dropped] = max(self._error(dropped), 0.0)
        return self._known[dropped]

    def cost(self, dropped: Dropped) -> float:
        return self.pe(dropped) / self._divisor + self._price(dropped)

    def _price(self, dropped: Dropped) -> float:
        return self._paid + math.fsum(self._prices[name] for name in dropped - self._settled) if self._prices else 0.0

    def refusal(self, dropped: Dropped) -> str | None:
        pe = self.pe(dropped) - TIE * self._typical
        if pe > self._first + self._max_increase * self._typical:
            return f"raise the predictive error by more than {self._max_increase * 100:g}% (--max-pe-increase)"
        # Measured from the best PE so far: with many idle covariates, round 0's may explain nothing.
        explained = max(self._error.without_covariates - self._best, 0.0)
        if self._max_loss < 1 and pe > self._best + self._max_loss * explained:
            return (
                f"give up more than {self._max_loss * 100:g}% of the variance that the covariates explain "
                "(--max-explained-loss)"
            )
        return None

    def accept(self, dropped: Dropped, for_good: bool) -> None:
        pe = self.pe(dropped)
        self._best = min(self._best, pe)
        if for_good:
            self._known, self._paid, self._settled = {dropped: pe}, self._price(dropped), dropped
            self._error.settle(dropped)
