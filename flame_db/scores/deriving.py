"""Finds the calendars and ratios that a model's residuals call for. Which ones are tried is our own heuristic.

Each candidate is cut into levels, and gets a score test that allows for unequal noise:

    χ² = Σ over levels of (Σ residual)² / Σ noise
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from flame_db.common.arrays import Floats, Ints
from flame_db.common.binning import quantile_bins
from flame_db.scores.derived import CALENDAR_LEVELS, AmountRatio, CalendarLevel
from flame_db.scores.screening import needed_excess
from flame_db.scores.variables import Values, Variable

# Only the ratios of the most important amounts are tried, which bounds the work.
_MOST_AMOUNTS = 16
# A ratio is tested in this many bins of its logarithm, each a third of a standard deviation wide.
_RATIO_BINS = 16
_BINS_PER_SD = 3
# Any interaction of two amounts shows a little in their ratio, and so does a jump in either. A true ratio explains
# at least this share of what a grid over the pair does, or either alone. The rest is left to the search for terms.
_LEAST_SHARE_OF_GRID = 0.8
_GRID_BINS = 6
# A level with fewer rows than this is not tested.
_FEWEST_ROWS = 5


class Residual(NamedTuple):
    values: Floats
    # Each row's variance.
    noise: Floats


class _Test(NamedTuple):
    # χ² beyond its mean.
    excess: float
    freedom: int

    def is_clear(self, tests: int) -> bool:
        return self.freedom > 0 and self.excess > needed_excess(self.freedom, tests)


def _test(levels: Ints, residual: Residual) -> _Test:
    tested = np.bincount(levels) >= _FEWEST_ROWS
    sums, spreads = np.bincount(levels, residual.values)[tested], np.bincount(levels, residual.noise)[tested]
    freedom = int(tested.sum()) - 1
    return _Test(float(np.sum(sums**2 / spreads)) - freedom, freedom)


def calendars_called_for(
    numbers: Sequence[Variable], values: Values, residuals: Sequence[Residual]
) -> Iterator[Variable]:
    """An idle calendar costs little, so each is tested by itself, with no allowance for their number."""
    for date in numbers:
        if date.covariate and date.covariate.slot.is_date:
            for part in CALENDAR_LEVELS:
                calendar = CalendarLevel(date, part)
                levels = calendar.compute(values).astype(np.intp)
                if any(_test(levels, residual).is_clear(1) for residual in residuals):
                    yield Variable.derived(calendar)


class Ratios:
    """The ratios of the numbers that are never negative."""

    def __init__(self, numbers: Sequence[Variable], values: Values) -> None:
        """`numbers` come in order of importance."""
        amounts = [number for number in numbers if _is_amount(number, values[number])][:_MOST_AMOUNTS]
        self._values = values
        logs = {amount: _logarithm(values[amount]) for amount in amounts} if len(amounts) > 1 else {}
        self._bins = {(a, b): _in_bins(logs[a] - logs[b]) for a, b in combinations(logs, 2)}
        self._alone = {amount: _in_bins(logarithm) for amount, logarithm in logs.items()}
        self._tests = len(self._bins)

    def called_for(self, residual: Residual) -> Variable | None:
        """The one that the residual shows most clearly. It is not offered again."""
        tests = {pair: _test(bins, residual) for pair, bins in self._bins.items()}
        clear = [pair for pair, test in tests.items() if test.is_clear(self._tests)]
        for pair in sorted(clear, key=lambda pair: -tests[pair].excess):
            across, down = (quantile_bins(self._values[amount], _GRID_BINS) for amount in pair)
            rivals = [across * (_GRID_BINS + 1) + down, *(self._alone[amount] for amount in pair)]
            if tests[pair].excess > _LEAST_SHARE_OF_GRID * max(_test(bins, residual).excess for bins in rivals):
                del self._bins[pair]
                numerator, denominator = (_usual(self._values[amount]) for amount in pair)
                return Variable.derived(AmountRatio(*pair, numerator / denominator))
        return None


def _is_amount(number: Variable, values: Floats) -> bool:
    is_plain_number = number.covariate is not None and not number.covariate.slot.is_date
    return is_plain_number and not (values < 0).any() and bool((values > 0).any())


def _usual(amounts: Floats) -> float:
    return float(np.median(amounts[amounts > 0]))


def _logarithm(amounts: Floats) -> Floats:
    """A zero counts as half of the least other amount."""
    return np.asarray(np.log(np.maximum(amounts, amounts[amounts > 0].min() / 2)))


def _in_bins(log_ratio: Floats) -> Ints:
    """A missing value has the bin after the last."""
    is_known = ~np.isnan(log_ratio)
    known = log_ratio[is_known] if is_known.any() else np.zeros(1)
    position = (log_ratio - known.mean()) * (_BINS_PER_SD / (known.std() or 1.0)) + _RATIO_BINS / 2
    return np.where(is_known, position.clip(0, _RATIO_BINS - 1), _RATIO_BINS).astype(np.uint8)
