"""A finished assessment."""

from __future__ import annotations

from typing import TYPE_CHECKING

from flame_db.report.listings import assessment_text
from flame_db.result import StoredResult, as_frame

if TYPE_CHECKING:
    import pandas as pd


class Assessment(StoredResult):
    """What `assess` returns."""

    def pairs(self) -> pd.DataFrame:
        """One row for each pair: its two units, their distance and outcomes, and each model's prediction."""
        with self._connected() as engine:
            ids = [f"{arm}_{slot.name}" for arm in ("treated", "control") for slot in self._stored.manifest.layout.ids]
            return as_frame(engine.arrow(self._stored.select(engine, "pairs", ordered=True), ids))

    def __repr__(self) -> str:
        return assessment_text(self._summary)
