"""The data files that a path, a folder or a pattern stands for, in any file system."""

from __future__ import annotations

import glob
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from posixpath import basename, dirname

from pyarrow.fs import FileInfo, FileType

from flame_db.common.notes import Notes
from flame_db.common.text import counted
from flame_db.errors import InputError, listing
from flame_db.sources.files.file_systems import FileSystem
from flame_db.sources.files.forms import TELLING_BYTES, form_by_first_bytes, form_by_name, suffix_of
from flame_db.sources.files.lakes import enclosing_table

# Where Hadoop and Spark keep the files of a job that has not finished.
_UNFINISHED = "_temporary"
_FOLDER_MARKER = "_$folder$"


@dataclass(frozen=True)
class DataFiles:
    paths: list[str]
    form: str
    # Whether the location was one file's own path.
    is_single: bool


def find_files(files: FileSystem, path: str, notes: Notes) -> DataFiles:
    kind = files.entry(path).type
    if kind == FileType.File:
        forms = {path: _form_of(files, path) or "text"}
    elif kind == FileType.Directory:
        forms = _in_folder(files, path, notes)
    else:
        forms = _by_pattern(files, path, notes) if glob.has_magic(path) else {}
    if not forms:
        raise InputError(_nothing_at(files, path, kind))
    _check_for_lake_tables(files, [found for found in forms if forms[found] == "Parquet"], kind == FileType.File, notes)
    if len(kinds := sorted(set(forms.values()))) > 1:
        raise InputError(f"The files are of several kinds ({', '.join(kinds)}). Choose one with a glob.")
    return DataFiles(sorted(forms, key=lambda found: found.split("/")), kinds[0], kind == FileType.File)


def _nothing_at(files: FileSystem, path: str, kind: FileType) -> str:
    if kind == FileType.Directory:
        return f"There is no file of data in {files.url(path)}. Check the path, or give a pattern such as *.dat."
    if files.is_local:
        return f"There is no file at {files.url(path)}. Check the path; a pipe must be saved to a file first."
    return f"There is nothing at {files.url(path)}. Check the bucket and the key."


def _form_of(files: FileSystem, path: str) -> str | None:
    named = form_by_name(path)
    # That spares a request for each file of a large table.
    if named == "Parquet":
        return named
    return form_by_first_bytes(files.read(path, TELLING_BYTES)) or named


def _is_hidden(name: str) -> bool:
    """By the rule of Hive and Spark, under which a partition's key may start with an underscore."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _is_marker(entry: FileInfo) -> bool:
    """What writers leave beside the data, such as _SUCCESS."""
    is_empty_or_hidden = entry.size == 0 or _is_hidden(entry.base_name)
    return entry.base_name.endswith(_FOLDER_MARKER) or (is_empty_or_hidden and form_by_name(entry.path) is None)


def _in_folder(files: FileSystem, folder: str, notes: Notes) -> dict[str, str]:
    forms, unknown, hidden = {}, [], []
    for entry in files.descendants(folder):
        inside = entry.path.removeprefix(folder).lstrip("/")
        if any(map(_is_hidden, inside.split("/"))):
            if entry.is_file and form_by_name(inside):
                hidden.append(inside)
        elif entry.type == FileType.Directory and files.is_link(entry.path):
            unknown.append(inside)
        elif not entry.is_file or _is_marker(entry):
            continue
        elif form := _form_of(files, entry.path):
            forms[entry.path] = form
        else:
            unknown.append(inside)
    if hidden:
        notes.notice(_passed_over(hidden, "a name that starts with _ or a dot marks what is no part of a table"))
    if unknown and forms:
        # One with a suffix of another kind, such as a README.md, is hardly data.
        tell = notes.notice if all(map(suffix_of, unknown)) else notes.warn
        tell(_passed_over(unknown, "they are links to folders, or of no known form") + " A pattern can name them.")
    return forms


def _passed_over(names: Sequence[str], reason: str) -> str:
    return f"Passed over {counted(len(names), 'file')}, since {reason}: {listing(sorted(names))}."


def _by_pattern(files: FileSystem, pattern: str, notes: Notes) -> dict[str, str]:
    folder = pattern
    while glob.has_magic(folder):
        folder = dirname(folder)
    if not folder:
        raise InputError(f"{files.url(pattern)} has a pattern in the name of its bucket. Name the bucket in full.")
    parts = [part for part in pattern.removeprefix(folder).split("/") if part]
    found = sorted(entry.path for entry in _matching(files, folder, parts) if not _is_marker(entry))
    if unfinished := [path for path in found if _UNFINISHED in path.removeprefix(folder).split("/")]:
        notes.notice(_passed_over(unfinished, "the job that was writing them has not finished"))
    # A link may lead to a file that the pattern finds by its own name too.
    distinct = {files.real(path): path for path in reversed(found) if path not in unfinished}
    return {path: _form_of(files, path) or "text" for path in distinct.values()}


def _matching(files: FileSystem, folder: str, parts: Sequence[str]) -> Iterator[FileInfo]:
    """As in a shell: * stays within one name, ** is any number of folders, and neither takes a leading dot."""
    part, rest = parts[0], parts[1:]
    if part == "**":
        inner = [entry.path for entry in files.descendants(folder) if entry.type == FileType.Directory]
        for path in (folder, *(path for path in inner if "/." not in path.removeprefix(folder))):
            yield from _matching(files, path, rest or ["*"])
        return
    for entry in files.children(folder):
        name = entry.base_name
        if fnmatchcase(name, part) and (part.startswith(".") or not name.startswith(".")):
            if rest and entry.type == FileType.Directory:
                yield from _matching(files, entry.path, rest)
            elif entry.is_file and not rest:
                yield entry


def _check_for_lake_tables(files: FileSystem, parquet: Sequence[str], is_single: bool, notes: Notes) -> None:
    """Their folders also hold the rows that were deleted or replaced, which only their logs tell apart."""
    tables = {}
    for folder in sorted({dirname(files.real(path)) for path in parquet}):
        if table := enclosing_table(files, folder):
            tables[files.url(table.folder)] = table.kind
    if not tables:
        return
    named = " and ".join(f"the {kind} table {url}" for url, kind in list(tables.items())[:3])
    if is_single:
        notes.fail(
            "data",
            f"{basename(parquet[0])} is one file of {named}, and may hold deleted rows and lack others, so the "
            "estimates would not be the table's. Give its folder.",
        )
        return
    raise InputError(
        f"These files belong to {named}, whose folders also hold deleted and replaced rows. "
        "Give one table's own folder, and choose its rows with --query."
    )
