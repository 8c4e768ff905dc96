"""The columns that folders named key=value stand for, as Hive and Spark write them."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Sequence
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from flame_db.errors import InputError, listing

_MISSING = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")
_DATE = r"\d{4}-\d{2}-\d{2}"
# A column has the first type that fits every value. A number with leading zeros is a code, and stays text.
_TYPES: list[tuple[str, Callable[[str], Any], pa.DataType]] = [
    (r"0|-?[1-9]\d{0,17}", int, pa.int64()),
    (_DATE, datetime.date.fromisoformat, pa.date32()),
    (_DATE + r"([ T]\d{2}:\d{2}(:\d{2}(\.\d+)?)?)?", datetime.datetime.fromisoformat, pa.timestamp("us")),
]


def partitions_of(paths: Sequence[str]) -> dict[str, pa.Array]:
    """For each key, its value for each file."""
    by_file = [_keys_in(path) for path in paths]
    for path, keys in zip(paths, by_file, strict=True):
        if odd := keys.keys() ^ by_file[0].keys():
            raise InputError(
                f"{paths[0]} and {path} differ in the partitions {listing(sorted(odd))}. "
                "Give a folder or a pattern whose files are partitioned alike."
            )
    return {key: _typed([keys[key] for keys in by_file]) for key in by_file[0]}


def _keys_in(path: str) -> dict[str, str | None]:
    pairs = [folder.split("=") for folder in path.split("/")[:-1] if folder.count("=") == 1]
    return {key: None if value in _MISSING else unquote(value) for key, value in pairs if key}


def _typed(values: Sequence[str | None]) -> pa.Array:
    for pattern, parse, kind in _TYPES:
        if all(value is None or re.fullmatch(pattern, value, re.ASCII) for value in values):
            try:
                return pa.array([value and parse(value) for value in values], kind)
            except ValueError:
                continue  # Such as a thirteenth month.
    return pa.array(values, pa.string())
