"""Data files. Parquet is read as it is; every other form becomes text columns, which are then typed."""

from __future__ import annotations

import glob
import re
from collections.abc import Sequence
from pathlib import Path

from flame_db.engines.duckdb import DuckDBEngine
from flame_db.errors import EngineError, InputError, listing
from flame_db.options.reading import FILE_OPTIONS
from flame_db.options.topic import flag
from flame_db.sources.files.column_types import type_columns
from flame_db.sources.files.decoding import COMPRESSED_SUFFIXES
from flame_db.sources.files.delimited import read_delimited
from flame_db.sources.files.others import read_json_lines, read_spreadsheet, read_stata
from flame_db.sources.files.reading import Reading, TextTable
from flame_db.sources.inputs import SqlInput

_FORMS = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".psv"), "text"),
    **dict.fromkeys((".parquet", ".pq"), "Parquet"),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "JSON Lines"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), "spreadsheet"),
    ".dta": "Stata",
}
_READERS = {"text": read_delimited, "JSON Lines": read_json_lines, "spreadsheet": read_spreadsheet, "Stata": read_stata}
_OPTIONS = {
    "text": {"encoding", "delimiter", "decimal", "na", "date_order"},
    "JSON Lines": {"encoding", "na", "date_order"},
    "spreadsheet": {"sheet", "decimal", "na", "date_order"},
    "Stata": {"na", "date_order"},
    "Parquet": set(),
}
_TABLE_LOGS = ("_delta_log", ".hoodie", "metadata/version-hint.text")


def _suffix(path: Path) -> str:
    return (path.with_suffix("") if path.suffix.lower() in COMPRESSED_SUFFIXES else path).suffix.lower()


def names_a_file(location: str) -> bool:
    return Path(location).is_file() or "/" in location or _suffix(Path(location)) in _FORMS


def _find(location: str) -> list[Path]:
    path = Path(location).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        if any((path / log).exists() for log in _TABLE_LOGS) or any(path.glob("metadata/*.metadata.json")):
            raise InputError(
                f"{path} is a Delta, Hudi or Iceberg table, whose files include deleted rows. Export it to Parquet."
            )
        inside = (file for file in path.rglob("*") if file.is_file() and _suffix(file) in _FORMS)
        found = [f for f in inside if not any(part.startswith(("_", ".")) for part in f.relative_to(path).parts)]
    else:
        found = [Path(name) for name in glob.glob(str(path), recursive=True) if Path(name).is_file()]
    if not found:
        raise InputError(f"There is no file at {location}. Check the path; a pipe must be saved to a file first.")
    return sorted(found)


def _form(paths: Sequence[Path]) -> str:
    forms = set()
    for path in paths:
        try:
            with path.open("rb") as file:
                forms.add("Parquet" if file.read(4) == b"PAR1" else _FORMS.get(_suffix(path), "text"))
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
    if len(forms) > 1:
        raise InputError(f"The files are of several kinds ({', '.join(sorted(forms))}). Choose one with a glob.")
    return forms.pop()


def file_input(location: str, reading: Reading, check_options: bool) -> SqlInput:
    engine, options, paths = reading.engine, reading.options, _find(location)
    form, single = _form(paths), Path(location).expanduser().is_file()
    for option in sorted(FILE_OPTIONS & options.model_fields_set - _OPTIONS[form]) if check_options else ():
        raise InputError(f"{flag(option)} does not apply to a {form} file. Remove it.")
    name = _natural_name(Path(location), single)
    if form == "Parquet":
        query = engine.sql("sources/read_parquet", paths=[glob.escape(str(p)) for p in paths], partitioned=not single)
        found = SqlInput.of(engine, str(query), name, options.query)
    else:
        table = _stacked(engine, paths, [_READERS[form](path, reading) for path in paths])
        try:
            typed, doubts = type_columns(engine, table, options)
        except EngineError as error:
            raise InputError(f"Cannot read {location}. {error}") from None
        found = SqlInput.of(engine, str(typed), name, options.query)
        found.doubts, found.value_labels = doubts, table.value_labels
        found.categorical = frozenset(table.value_labels)
        if options.query is not None:
            found.raise_doubts(
                name for name in doubts if re.search(rf"(?i)(?<!\w){re.escape(name)}(?!\w)", options.query)
            )
    found.files = paths
    return found


def _natural_name(path: Path, single: bool) -> str:
    if single:
        return (path.with_suffix("") if path.suffix.lower() in COMPRESSED_SUFFIXES else path).stem
    return next((part for part in reversed(path.resolve().parts) if not glob.has_magic(part)), "files")


def _stacked(engine: DuckDBEngine, paths: Sequence[Path], tables: Sequence[TextTable]) -> TextTable:
    first = tables[0]
    for path, table in zip(paths, tables, strict=True):
        if odd := {name.lower() for name in table.names} ^ {name.lower() for name in first.names}:
            raise InputError(f"{paths[0]} and {path} differ in the columns {listing(sorted(odd))}. Give like files.")
    if len(tables) > 1:
        first.relation = str(engine.sql("sources/stacked_files", relations=[table.relation for table in tables]))
    return first
