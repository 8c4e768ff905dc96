"""The tables on which the defaults are judged: the simulated designs, and the null studies on real data."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from benchmarks import null_studies, warehouse_designs


def study_names(data: Path | None) -> list[str]:
    """The null studies need the folder of public data."""
    return [*warehouse_designs.DESIGNS, *(null_studies.TABLES if data else ())]


def drawn(name: str, rows: int, seed: int, data: Path | None = None) -> pd.DataFrame:
    if name in null_studies.TABLES:
        return null_studies.drawn(name, data, rows, seed)
    return warehouse_designs.drawn(name, rows, seed)
