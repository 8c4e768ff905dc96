"""Data files, read by DuckDB."""

from __future__ import annotations

from pathlib import Path

from flame_db.engines.duckdb import DuckDBEngine
from flame_db.errors import InputError
from flame_db.notes import Notes
from flame_db.sources.inputs import SqlInput
from flame_db.spec import SourceSpec


def is_data_file(location: str) -> bool:
    return Path(location).is_file()


def file_input(engine: DuckDBEngine, location: str, spec: SourceSpec, notes: Notes) -> SqlInput:
    path = Path(location)
    if not path.is_file():
        raise InputError(f"There is no file {location}. Check the path.")
    step = "sources/read_parquet" if path.suffix == ".parquet" else "sources/read_csv"
    found = SqlInput.of(engine, str(engine.sql(step, path=location)), path.stem, spec.query)
    found.files = [path]
    return found
