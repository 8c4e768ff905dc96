"""A finished assessment."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from flame_db.report.assessment import Ranking
from flame_db.results.stored_result import StoredResult, as_frame
from flame_db.results.summary import AssessmentSummary

if TYPE_CHECKING:
    import pandas as pd


class Assessment(StoredResult):
    """What `assess` returns."""

    _presenter = Ranking()

    def summary(self) -> AssessmentSummary:
        """What `--json` prints."""
        return cast(AssessmentSummary, self._record.summary())

    def pairs(self) -> pd.DataFrame:
        """One row for each pair: its two units, their distance and outcomes, and each model's prediction."""
        with self._connected() as engine:
            return as_frame(engine.arrow(self._stored.select(engine, "pairs", ordered=True), self._stored.id_names))
