"""Data files. Parquet, Arrow and lake tables keep their types; other forms become text, which is then typed."""

from __future__ import annotations

import glob
import re
from collections.abc import Sequence
from pathlib import Path, PurePath

from flame_db.engines.databases import is_s3_url
from flame_db.engines.duckdb import DuckDBEngine
from flame_db.errors import EngineError, InputError, listing
from flame_db.options.reading import FILE_OPTIONS
from flame_db.options.topic import flag
from flame_db.sources.files import columnar
from flame_db.sources.files.column_types import type_columns
from flame_db.sources.files.columnar import Columnar
from flame_db.sources.files.decoding import COMPRESSED_SUFFIXES
from flame_db.sources.files.delimited import read_delimited
from flame_db.sources.files.others import read_json_lines, read_spreadsheet, read_stata
from flame_db.sources.files.reading import Reading, TextTable
from flame_db.sources.files.statistical import read_r, read_sas, read_spss
from flame_db.sources.inputs import Input, SqlInput

_FORMS = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".psv"), "text"),
    **dict.fromkeys((".parquet", ".pq"), "Parquet"),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "JSON Lines"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), "spreadsheet"),
    ".dta": "Stata",
    **dict.fromkeys((".sav", ".zsav", ".por"), "SPSS"),
    **dict.fromkeys((".sas7bdat", ".xpt", ".xport"), "SAS"),
    **dict.fromkeys((".rds", ".rda", ".rdata"), "R"),
    **dict.fromkeys((".feather", ".arrow", ".arrows", ".ipc"), "Arrow"),
}
_READERS = {
    "text": read_delimited,
    "JSON Lines": read_json_lines,
    "spreadsheet": read_spreadsheet,
    "Stata": read_stata,
    "SPSS": read_spss,
    "SAS": read_sas,
    "R": read_r,
}
_OPTIONS = {
    "text": {"encoding", "delimiter", "decimal", "date_order"},
    "JSON Lines": {"encoding", "date_order"},
    "spreadsheet": {"sheet", "decimal", "date_order"},
    "Stata": {"date_order"},
    "SPSS": {"encoding", "date_order"},
    "SAS": {"encoding", "date_order", "catalog"},
    "R": {"encoding", "date_order"},
}


def _suffix(path: PurePath) -> str:
    return (path.with_suffix("") if path.suffix.lower() in COMPRESSED_SUFFIXES else path).suffix.lower()


def names_a_file(location: str) -> bool:
    return Path(location).is_file() or "/" in location or _suffix(Path(location)) in _FORMS


def _is_data(inside: PurePath) -> bool:
    return _suffix(inside) in _FORMS and not any(part.startswith(("_", ".")) for part in inside.parts)


def _lake_table(path: Path) -> Columnar | None:
    if (path / ".hoodie").exists():
        raise InputError(f"{path} is a Hudi table, whose files include deleted rows. Export it to Parquet.")
    if (path / "_delta_log").exists():
        return columnar.delta_table(str(path), {})
    metadata = (
        [path]
        if path.name.endswith(".metadata.json") and path.is_file()
        else list(path.glob("metadata/*.metadata.json"))
    )
    hint = path / "metadata/version-hint.text"
    version = hint.read_text() if hint.is_file() else None
    return columnar.iceberg_table(str(path), list(map(str, metadata)), version, {}) if metadata else None


def _find(location: str) -> list[Path]:
    path = Path(location).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [file for file in path.rglob("*") if file.is_file() and _is_data(file.relative_to(path))]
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


def file_input(location: str, reading: Reading, check_options: bool) -> Input:
    def typed(table: Columnar, name: str) -> Input:
        _check_options("table of this kind", set(), reading, check_options)
        return columnar.columnar_input(table, name, reading)

    if is_s3_url(location):
        from flame_db.sources.files.s3 import Objects

        objects = Objects(location)
        keys = objects.paths if objects.is_single else [own for own in objects.paths if _is_data(objects.inside(own))]
        if table := objects.lake_table():
            return typed(table, objects.name)
        if not keys:
            raise InputError(f"There is no data file at {location}. Check the key, or give a pattern such as *.csv.")
        if all(_FORMS.get(_suffix(PurePath(key))) == "Parquet" for key in keys):
            return typed(objects.parquet(keys), objects.name)
        return _of_files(
            location, objects.downloaded(keys, reading.new_path()), objects.name, True, reading, check_options
        )
    path = Path(location).expanduser()
    if table := _lake_table(path):
        return typed(table, (path.resolve().parents[1] if path.is_file() else path.resolve()).name)
    return _of_files(
        location, _find(location), _natural_name(Path(location), path.is_file()), path.is_file(), reading, check_options
    )


def _check_options(what: str, allowed: set[str], reading: Reading, is_checked: bool) -> None:
    for option in sorted(FILE_OPTIONS & reading.options.model_fields_set - allowed) if is_checked else ():
        raise InputError(f"{flag(option)} does not apply to a {what}. Remove it.")


def _of_files(
    location: str, paths: list[Path], name: str, single: bool, reading: Reading, check_options: bool
) -> Input:
    engine, options, form = reading.engine, reading.options, _form(paths)
    _check_options(f"{form} file", _OPTIONS.get(form, set()), reading, check_options)
    found: Input
    if form == "Arrow":
        found = columnar.columnar_input(columnar.arrow_files(paths), name, reading)
    elif form == "Parquet":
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
        found.categorical, found.shows_labels = table.categorical | set(table.value_labels), table.shows_labels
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
