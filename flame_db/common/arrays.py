"""Names for the types of numpy's arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]

# Added to a divisor that may be 0, in double and in single precision.
NEAR_ZERO = 1e-300
NEAR_ZERO_SINGLE = 1e-30


def usual_arithmetic() -> np.errstate:
    """NumPy's default handling of errors, whatever another package in the process has set."""
    return np.errstate(all="warn", under="ignore")


# Columns by their names.
Batch = dict[str, Any]


def places_among(found: Ints, wanted: Ints) -> Ints:
    """Where each wanted unit stands among those that were found, which came in any order."""
    order = np.argsort(found)
    return order[np.searchsorted(found, wanted, sorter=order)]


def as_arrays(rows: pa.Table | pa.RecordBatch) -> Batch:
    return {name: rows[name].to_numpy(zero_copy_only=False) for name in rows.schema.names}
