"""Delta and Iceberg tables, which are read through their logs."""

from __future__ import annotations

import gzip
import json
import re
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

import pyarrow as pa
from pyarrow.fs import FileInfo, FileType

from flame_db.common.extras import needed
from flame_db.errors import InputError
from flame_db.sources.files.columnar import Columnar, refusing
from flame_db.sources.files.file_systems import FileSystem

_METADATA = ".metadata.json"
_VERSION_HINT = "version-hint.text"
_GZIP = b"\x1f\x8b"


class LakeTable(NamedTuple):
    kind: str
    folder: str


def _kind_at(files: FileSystem, folder: str) -> str | None:
    if files.has(folder, "_delta_log"):
        return "Delta"
    if files.has(folder, ".hoodie"):
        return "Hudi"
    return "Iceberg" if files.has(folder, "metadata") and _iceberg_versions(files, folder) else None


def enclosing_table(files: FileSystem, folder: str) -> LakeTable | None:
    for path in map(str, (PurePosixPath(folder), *PurePosixPath(folder).parents)):
        if path != "." and (kind := _kind_at(files, path)):
            return LakeTable(kind, path)
    return None


def lake_table_at(files: FileSystem, path: str) -> Columnar | None:
    """The table whose folder or Iceberg metadata file this is."""
    entry = files.entry(path)
    if entry.is_file:
        return _iceberg_table(files, path, path) if path.endswith(_METADATA) else None
    kind = _kind_at(files, path) if entry.type == FileType.Directory else None
    if kind == "Hudi":
        raise InputError(f"{files.url(path)} is a Hudi table, whose files include deleted rows. Export it to Parquet.")
    if kind == "Delta":
        return _delta_table(files, path)
    return _iceberg_table(files, path, _current_metadata(files, path)) if kind else None


def _delta_table(files: FileSystem, folder: str) -> Columnar:
    deltalake, location = needed("deltalake", "lake", "Reading a Delta table"), files.url(folder)
    with refusing(location):
        # Its own engine, unlike an Arrow data set, knows deleted rows and renamed columns.
        table = deltalake.DeltaTable(location, storage_options=files.delta_options())
        tables = deltalake.QueryBuilder().register("snapshot", table)

        def read(columns: str, limit: str = "") -> pa.RecordBatchReader:
            return pa.RecordBatchReader.from_stream(tables.execute(f"SELECT {columns} FROM snapshot {limit}"))

        schema = read("*", "LIMIT 0").schema
    return Columnar(
        location, schema, lambda names: read(", ".join('"' + name.replace('"', '""') + '"' for name in names))
    )


def _iceberg_table(files: FileSystem, path: str, metadata: str) -> Columnar:
    tables, location = needed("pyiceberg.table", "lake", "Reading an Iceberg table"), files.url(path)
    with refusing(location):
        table = tables.StaticTable.from_metadata(files.url(metadata), files.iceberg_options())
        return Columnar(
            location,
            table.schema().as_arrow(),
            lambda names: table.scan(selected_fields=tuple(names)).to_arrow_batch_reader(),
        )


def _iceberg_versions(files: FileSystem, folder: str) -> dict[int, list[FileInfo]]:
    """The metadata files, by the number that their names start with, or else -1."""
    versions: dict[int, list[FileInfo]] = {}
    if files.entry(metadata := f"{folder.rstrip('/')}/metadata").type == FileType.Directory:
        for entry in files.children(metadata):
            if entry.base_name.endswith(_METADATA):
                number = re.match(r"v?(\d+)", entry.base_name)
                versions.setdefault(int(number[1]) if number else -1, []).append(entry)
    return versions


def _current_metadata(files: FileSystem, folder: str) -> str:
    versions, metadata = _iceberg_versions(files, folder), f"{folder}/metadata"
    hint = files.read(f"{metadata}/{_VERSION_HINT}").strip() if files.has(metadata, _VERSION_HINT) else b""
    current = int(hint) if hint.isdigit() else max(versions)
    # The hint is written after a commit, so it may lag behind.
    while current + 1 in versions:
        current += 1
    location = files.url(folder)
    cannot_tell = f"Only its catalogue knows which version of {location} is current. Give that {_METADATA} file."
    if len(versions.get(current, ())) != 1:
        raise InputError(cannot_tell)
    # A table that was made again in the same place counts from the start, and has the newest file.
    newest = max((entry for entries in versions.values() for entry in entries), key=lambda entry: entry.mtime_ns or 0)
    if len(_table_uuids(files, [*versions[current], *versions[min(versions)], newest])) > 1:
        raise InputError(f"The folder holds several tables, as when one is dropped and made again. {cannot_tell}")
    return str(versions[current][0].path)


def _table_uuids(files: FileSystem, metadata: Sequence[FileInfo]) -> set[str]:
    uuids = set()
    for path in {entry.path for entry in metadata}:
        content = files.read(path)
        with refusing(files.url(path)):
            uuids.add(json.loads(gzip.decompress(content) if content.startswith(_GZIP) else content).get("table-uuid"))
    return uuids - {None}
