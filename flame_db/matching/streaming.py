"""Passes units through a Python model a batch at a time, and puts its answers back in the engine."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from flame_db.common.arrays import Batch, as_arrays
from flame_db.engines.base import Engine, Statement, Table


def draw_order(columns: Batch) -> Any:
    """The order of every sample, which is the same on each engine.

    A large table has tied draws. Those rows go by their values, since `unit` follows the order of the source.
    """
    order = np.argsort(columns["draw"])
    is_tied = np.diff(columns["draw"].take(order)) == 0
    # Sorting on several keys is many times slower, and few draws are tied.
    tied = np.flatnonzero(np.append(is_tied, False) | np.append(False, is_tied)) if is_tied.any() else order[:0]
    names = ["draw", *(name for name in columns if name not in ("draw", "unit")), "unit"]
    rows = order[tied]
    # A column can be a matrix, such as a unit's two scores, and then gives several keys.
    keys = [key for name in names for key in np.atleast_2d(columns[name][rows].T)]
    order[tied] = rows[np.lexsort(keys[::-1])]
    return order


def in_draw_order(columns: Batch) -> Batch:
    order = draw_order(columns)
    return {name: values[order] for name, values in columns.items()}


def transform(engine: Engine, query: Statement, answer: Callable[[Batch], Batch]) -> Table | None:
    """None if the query has no rows. The answers wait on disk: a connection cannot read and write at once."""
    with tempfile.TemporaryFile() as spool:
        writer = None
        for batch in engine.batches(query):
            if batch.num_rows:
                answers = pa.record_batch(dict(answer(as_arrays(batch))))
                writer = writer or pa.ipc.new_stream(spool, answers.schema)
                writer.write_batch(answers)
        if writer is None:
            return None
        writer.close()
        spool.seek(0)
        return engine.upload(query.step, pa.ipc.open_stream(spool))
