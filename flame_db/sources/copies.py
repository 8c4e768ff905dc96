"""Rows that were loaded or joined several times, and have no key to tell by.

Rows of a few categories repeat honestly, so equal rows alone prove nothing. Let f(k) count the distinct rows that occur
k times. Among independent rows of any distribution each count is nearly Poisson, so by Cauchy and Schwarz

    f(k)² ≤ (k + 1) / k × f(k − 1) × f(k + 1)

A table that holds k copies of its rows, or of some, breaks that. A join that repeats rows unevenly does not, and shows
only where one column is fine enough to tell all the distinct rows apart. The tests and their limits are our own.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence

from flame_db.common.notes import Notes
from flame_db.sources.screening import ScreenedRows
from flame_db.sources.tally import Expression, Tally
from flame_db.sources.values import Slot

_JUDGED_ROWS = 30_000
# The sample is chosen by so many columns, so that the others are read only for its rows.
_SAMPLING_COLUMNS = 6
# Fewer repeated rows show no pattern. So many counts are all even by a chance of one in 30 million.
_LEAST_REPEATED = 25
# In standard errors of a count.
_CLEAR = 3.0
# Each costs a statement, though only in a table where many rows repeat.
_MOST_FINE_COLUMNS = 3
# A column tells the distinct rows apart if it has nearly as many values.
_TELLS_APART = 0.98
# Below this share of distinct rows, the covariates do not fix the outcome, as they do in a simulation with no noise.
_LEAVES_NOISE = 0.9
# By how much the copies may shrink the variance. A 95% interval then covers 92%.
_MOST_FACTOR = 1.25


class CopiesCheck:
    def __init__(
        self, tally: Tally, screened: ScreenedRows, outcomes: Sequence[Slot], covariates: Sequence[Slot]
    ) -> None:
        """Asks the tally, whose rows are those that take part. The first of the outcomes is the main one."""
        self._tally, self._screened, self._outcome = tally, screened, outcomes[0]
        self._fine = [slot for slot in covariates if slot.kind in ("float", "decimal", "timestamp")]
        if not screened.binary_outcome:
            self._fine.insert(0, self._outcome)
        self._before = [screened.arm, *(slot.sql for slot in covariates)]
        self._columns = [*self._before, *(slot.sql for slot in outcomes)]
        is_sampled = self._sampled(list(dict.fromkeys([*self._fine, *covariates]))[:_SAMPLING_COLUMNS])
        self._whole_row = Expression(f"CASE WHEN {is_sampled} THEN {tally.engine.row_hash(self._columns)} END")
        tally.ask(self._whole_row)

    def _sampled(self, by: Sequence[Slot]) -> str:
        """SQL for all the copies of some of the rows."""
        one_in = math.ceil(self._screened.table.rows / _JUDGED_ROWS)
        return f"{self._tally.engine.row_hash([slot.sql for slot in by])} % {one_in} = 0" if one_in > 1 else "TRUE"

    def judge(self, notes: Notes) -> None:
        counted, engine, fine = self._tally.of(self._whole_row), self._tally.engine, self._fine
        occurring = Counter(counted.counts.tolist() if counted else ())
        if sum(count for copies, count in occurring.items() if copies > 1) < _LEAST_REPEATED:
            return
        rows = sum(copies * count for copies, count in occurring.items())
        if (copies := math.gcd(*occurring)) > 1:
            _tell(f"Every row occurs {copies} times, or a multiple of that", copies, notes)
            return
        # In a designed table of categories, each cell may hold the same number of rows.
        if not fine:
            return
        if times := _too_common(occurring):
            share = times * occurring[times] / rows
            _tell(f"About {share:.0%} of the rows occur exactly {times} times", 1 + (times - 1) * share, notes)
            return
        factor = sum(copies**2 * count for copies, count in occurring.items()) / rows
        if factor <= _MOST_FACTOR:
            return
        for slot in fine[:_MOST_FINE_COLUMNS]:
            names = {
                "columns": self._columns,
                "before": self._before,
                "column": slot.sql,
                "where": self._sampled([slot]),
            }
            distinct, repeated, values, cells = engine.row(
                engine.sql("sources/told_apart", rows=self._tally.rows, **names)
            )
            may_have_no_noise = slot == self._outcome and cells > _LEAVES_NOISE * distinct
            if repeated >= _LEAST_REPEATED and values >= _TELLS_APART * distinct and not may_have_no_noise:
                share = 1 - occurring.get(1, 0) / rows
                _tell(f"About {share:.0%} of the rows occur more than once", factor, notes)
                return


def _too_common(occurring: Mapping[int, int]) -> int | None:
    """The least number of copies that more rows have than independent rows could."""
    for copies, count in sorted(occurring.items()):
        if copies == 1 or count < _LEAST_REPEATED:
            continue
        # A count's square root has a standard error of a half.
        least = (math.sqrt(count) - _CLEAR / 2) ** 2
        fewer, more = ((math.sqrt(occurring.get(copies + step, 0) + 1) + _CLEAR / 2) ** 2 for step in (-1, 1))
        if least**2 > (copies + 1) / copies * fewer * more:
            return copies
    return None


def _tell(found: str, factor: float, notes: Notes) -> None:
    tell = notes.fail if factor > _MOST_FACTOR else notes.caution
    tell(
        "data",
        f"{found}, with the same treatment, outcome and covariates, as when rows are loaded or joined more than once. "
        f"The copies count as new units, so the intervals should be about {math.sqrt(factor):.2g} times as wide. "
        "Keep one row for each unit with --query, or name what the copies share in --cluster.",
        float(factor),
        _MOST_FACTOR,
    )
