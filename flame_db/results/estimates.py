"""A finished run of `estimate`."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from flame_db.report.comparisons import Later
from flame_db.results.effects import WithEffects
from flame_db.results.stored_result import as_frame
from flame_db.results.summary import EstimateSummary

if TYPE_CHECKING:
    import pandas as pd


class Estimates(WithEffects):
    """What `estimate` returns."""

    _presenter = Later()

    def summary(self) -> EstimateSummary:
        """What `--json` prints."""
        return cast(EstimateSummary, self._record.summary())

    def history(self) -> pd.DataFrame:
        """These effects and those of every estimate that was published for the name before, oldest first."""
        with self._connected() as engine:
            table = self._stored.read(engine, "effects")
        return as_frame(table.sort_by("estimated_at"))
