"""Sums by subgroup, arm, time and event, and values that go back to the units by the same four."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from flame_db.common.arrays import Floats, Ints
from flame_db.engines.base import Engine, Scratch, Statement, TableOrQuery
from flame_db.matching.streaming import as_arrays
from flame_db.sources.values import FollowUp

# A table with more rows than this has its times rounded to a grid.
MOST_CELLS = 250_000
_KEYS = ("cell_subgroup", "cell_arm", "cell_time", "cell_ended")


@dataclass(frozen=True)
class Lives:
    """One subgroup."""

    code: int
    times: Floats
    # Each is [arm, censored or event, time].
    sums: Mapping[str, Floats]
    # Its rows of the life table, and where each lies in those arrays.
    rows: Ints
    places: tuple[Ints, Ints, Ints]


class LifeTable:
    def __init__(
        self,
        engine: Engine,
        rows: TableOrQuery,
        follow_up: FollowUp,
        sums: Mapping[str, str],
        arm: str = "arm",
        subgroup: str = "0",
        subgroups: int = 1,
    ) -> None:
        """Rows with no arm, time or event are left out."""
        self._engine, self.steps = engine, None
        for self.steps in (None, MOST_CELLS // (4 * subgroups) - 1):
            self._keys = dict(zip(_KEYS, (subgroup, arm, *_clock(engine, follow_up, self.steps)), strict=True))
            query = engine.sql("estimation/survival/life_table", rows=rows, keys=self._keys, sums=sums, most=MOST_CELLS)
            self._table = engine.arrow(query)
            if self._table.num_rows < MOST_CELLS:
                break
        self._names = list(sums)

    def __len__(self) -> int:
        return int(self._table.num_rows)

    def __iter__(self) -> Iterator[Lives]:
        columns = as_arrays(self._table)
        subgroup, arm, time, ended = (columns[key] for key in _KEYS)
        for code in np.unique(subgroup).tolist():
            rows = np.flatnonzero(subgroup == code)
            times, place = np.unique(time[rows], return_inverse=True)
            places, sums = (arm[rows], ended[rows], place), {name: np.zeros((2, 2, len(times))) for name in self._names}
            for name, totals in sums.items():
                totals[places] = columns[name][rows]
            yield Lives(code, times, sums, rows, places)

    def joined(self, scratch: Scratch, rows: TableOrQuery, values: Mapping[str, Floats]) -> Statement:
        """The rows with their cell's values, in which NaN is NULL."""
        listed = self._table.select(_KEYS)
        for name, column in values.items():
            listed = listed.append_column(name, pa.array(column, mask=np.isnan(column)))
        cells = scratch.add(self._engine.upload_table("estimation/survival/cells", listed))
        return self._engine.sql("estimation/survival/joined", rows=rows, cells=cells, keys=self._keys, names=values)


def _clock(engine: Engine, follow_up: FollowUp, steps: int | None) -> tuple[str, str]:
    """SQL for the time, which stops at the horizon, and for whether it ended in the event by then."""
    time, horizon, event = (
        follow_up.time.number(engine),
        engine.literal(follow_up.horizon),
        follow_up.event.number(engine),
    )
    shown = time
    if steps:
        width = engine.literal(follow_up.horizon / steps)
        shown = f"(floor({time} / {width}) + {engine.literal(0.5)}) * {width}"
    return (
        f"CASE WHEN {time} >= {horizon} THEN {horizon} ELSE {shown} END",
        f"CAST({event} * CASE WHEN {time} > {horizon} THEN 0 ELSE 1 END AS INTEGER)",
    )
