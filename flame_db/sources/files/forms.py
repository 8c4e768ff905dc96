"""The forms that a data file may have, and how its name or first bytes tell them."""

from __future__ import annotations

from pathlib import PurePath

from flame_db.sources.files.decoding import COMPRESSED_SUFFIXES

_BY_SUFFIX = {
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
# Each is followed by a byte that no header of a text file has there.
_BY_FIRST_BYTES = {b"PAR1\x15": "Parquet", b"ARROW1\0": "Arrow"}
TELLING_BYTES = max(map(len, _BY_FIRST_BYTES))


def without_compression(path: PurePath) -> PurePath:
    return path.with_suffix("") if path.suffix.lower() in COMPRESSED_SUFFIXES else path


def suffix_of(path: str) -> str:
    return without_compression(PurePath(path)).suffix.lower()


def form_by_name(path: str) -> str | None:
    return _BY_SUFFIX.get(suffix_of(path))


def form_by_first_bytes(start: bytes) -> str | None:
    return next((form for first_bytes, form in _BY_FIRST_BYTES.items() if start.startswith(first_bytes)), None)
