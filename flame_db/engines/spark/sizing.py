"""Fits Spark's settings to each statement: a fixed 200 partitions suit neither thousands of rows nor billions."""

from __future__ import annotations

import math
from typing import Any

from flame_db.engines.spark.connection import try_setting

# Below this many rows, compiling a stage takes longer than running it.
COMPILED_ROWS = 10_000
# The fewest rows that are worth a task, and the most that one should sort.
TASK_ROWS = 100_000
SORT_ROWS = 2_000_000
_PARTITIONS = "spark.sql.shuffle.partitions"
_USUAL_PARTITIONS = 200


class Sizing:
    def __init__(self, session: Any) -> None:
        self._session = session
        theirs = str(session.conf.get(_PARTITIONS))
        self._usual = int(theirs) if theirs.isdigit() else _USUAL_PARTITIONS
        self._set: dict[str, object] = {}
        # The rows in each table that this connection made.
        self.rows: dict[str, int] = {}

    def rows_read_by(self, text: str) -> int | None:
        """Those of a statement's largest table. One that reads only others' tables may be of any size."""
        return max((rows for table, rows in self.rows.items() if table in text), default=None)

    def fit(self, text: str) -> None:
        rows, partitions = self.rows_read_by(text), self._usual
        if rows is not None:
            partitions = max(min(self._usual, math.ceil(rows / TASK_ROWS)), math.ceil(rows / SORT_ROWS), 1)
        wanted = {
            _PARTITIONS: partitions,
            # It merges small partitions and splits skewed ones, at the cost of a job for each shuffle.
            "spark.sql.adaptive.enabled": partitions > 1,
            "spark.sql.codegen.wholeStage": rows is None or rows >= COMPILED_ROWS,
        }
        for name, value in wanted.items():
            if self._set.get(name) != value:
                try_setting(self._session, name, str(value).lower())
                self._set[name] = value
