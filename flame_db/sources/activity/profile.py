"""A sample of the units' events, week by week around their index dates.

It shows whether units were treated during an event and how far back the treatment looked, and the report plots it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flame_db.common.arrays import Bools, Floats, Ints
from flame_db.options.measures import Window

# The past is read in blocks of so many weeks. For a longer block than a quarter, a week is several.
WEEKS_OF_A_BLOCK = 13


@dataclass(frozen=True)
class Profile:
    measure: Window
    unit: Ints
    is_treated: Bools
    # Numbers with NaN for a gap, or the codes of a category.
    covariates: Sequence[NDArray[Any]]
    # The days of one column of `amounts`, and the first day of the first.
    step: int
    first_day: int
    # [unit, week], with NaN for a week that is not wholly seen.
    amounts: Floats
    # For a few single days: whether each unit has an event then.
    is_active: Mapping[int, Bools]

    def total(self, first_week: int, last_week: int) -> Floats:
        """Weeks count from 0, which starts on the index date."""
        zero = -self.first_day // self.step
        return np.asarray(self.amounts[:, zero + first_week : zero + last_week + 1].sum(axis=1))
