"""Keeps the names of folders out of a report, which is passed on to others."""

from __future__ import annotations

import glob
import re
from collections.abc import Mapping
from typing import Any

from flame_db.engines.databases import is_connection_string

_FILE_DATABASE = re.compile(r"(?:duckdb|sqlite)[\w+]*:///")


def _split(path: str) -> tuple[str, str]:
    """The folder, and the name or pattern that follows it."""
    parts = re.findall(r"[^/\\]*[/\\]+|[^/\\]+", path)
    first = next((at for at, part in enumerate(parts) if glob.has_magic(part)), max(len(parts) - 1, 0))
    return "".join(parts[:first]), "".join(parts[first:])


def without_folders(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Each path of the run is cut to its last part, in the notes too."""
    options, folders = dict(summary["options"]), set[str]()

    def cut(path: str) -> str:
        folder, name = _split(path)
        folders.add(folder)
        return name

    def cut_location(location: str) -> str:
        if scheme := _FILE_DATABASE.match(location):
            return scheme[0] + cut(location[scheme.end() :])
        return location if is_connection_string(location) else cut(location)

    def cut_in(text: str) -> str:
        for folder in sorted(folders - {"", "/"}, key=len, reverse=True):
            text = text.replace(folder, "")
        return text

    source = cut_location(summary["source"])
    options |= {name: cut_location(options[name]) for name in ("store", "holdout_from") if name in options}
    # On Spark a table may be a path.
    if re.match(r"/|\w+:/", options.get("table", "")):
        options["table"] = cut(options["table"])
    notes = {kind: list(map(cut_in, summary[kind])) for kind in ("notices", "warnings")}
    return {**summary, **notes, "source": source, "options": options}
