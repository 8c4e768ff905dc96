"""Keeps the names of folders out of a report, which is passed on to others."""

from __future__ import annotations

import glob
import re
from dataclasses import replace
from typing import Any

from flame_db.engines.databases import is_connection_string
from flame_db.record.run import Record

_FILE_DATABASE = re.compile(r"(?:duckdb|sqlite)[\w+]*:///")


def _last_part(path: str) -> str:
    """The name or pattern that follows the folder."""
    parts = re.findall(r"[^/\\]*[/\\]+|[^/\\]+", path)
    return "".join(parts[next((at for at, part in enumerate(parts) if glob.has_magic(part)), -1) :])


def _without_folder(location: Any) -> Any:
    """Of one location, or of each in a list or dict."""
    if isinstance(location, dict):
        return {name: _without_folder(each) for name, each in location.items()}
    if isinstance(location, list):
        return [_without_folder(each) for each in location]
    if scheme := _FILE_DATABASE.match(location):
        return scheme[0] + _last_part(location[scheme.end() :])
    return location if is_connection_string(location) else _last_part(location)


def without_folders(record: Record) -> Record:
    options = dict(record.options)
    options |= {
        name: _without_folder(options[name])
        for name in ("store", "holdout_from", "activity", "catalog", "publish_to")
        if name in options
    }
    # On Spark a table may be a path.
    if re.match(r"/|\w+:/", options.get("table", "")):
        options["table"] = _last_part(options["table"])
    return replace(record, source=_without_folder(record.source), options=options)
