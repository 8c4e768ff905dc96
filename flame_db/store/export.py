"""Writes results to files, which appear whole or not at all."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from flame_db.errors import InputError, StoreError
from flame_db.store.desktop import WRITERS, library_for

_SUFFIXES = {"--output": (".csv", ".parquet", *WRITERS), "--report": (".html", ".htm")}
_STARTS_A_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_IS_A_NUMBER = r"^\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*$"


def check_destinations(destinations: Mapping[str, Path | None], inputs: Iterable[Path]) -> None:
    """Refuse before the work, not after it. `destinations` is keyed by flag."""
    taken = {path.resolve(): "a file that the run reads or stores to" for path in inputs}
    for option, path in destinations.items():
        if path is None:
            continue
        for other, what in taken.items():
            if path.resolve() == other or (path.exists() and other.exists() and path.samefile(other)):
                raise InputError(f"{option} {path} would replace {what}. Choose another path.")
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise InputError(f"{option} {path} cannot be written. Give a file in a folder that exists and is writable.")
        if option in _SUFFIXES and path.suffix.lower() not in _SUFFIXES[option]:
            raise InputError(f"{option} {path} must end in {' or '.join(_SUFFIXES[option])}.")
        if option == "--output":
            library_for(path.suffix.lower())
        taken[path.resolve()] = f"the file of {option}"


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yields a path beside `path`, which takes its place once it is written."""
    path = path.resolve()
    partial = path.with_name(f".flame_db_{secrets.token_hex(4)}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        partial.replace(path)
    except OSError as error:
        raise StoreError(
            f"Cannot write {path}: {error.strerror or error}. Free space or choose another path."
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def write_table(batches: Iterator[pa.RecordBatch], path: Path) -> None:
    import pyarrow.csv
    import pyarrow.parquet

    if write := WRITERS.get(path.suffix.lower()):
        with whole_file(path) as partial:
            write(batches, partial)
        return
    as_csv = path.suffix.lower() == ".csv"
    if as_csv:
        batches = map(_for_spreadsheets, batches)
    first = next(batches)
    writer_type = pyarrow.csv.CSVWriter if as_csv else pyarrow.parquet.ParquetWriter
    with whole_file(path) as partial, writer_type(str(partial), first.schema) as writer:
        for batch in chain([first], batches):
            writer.write_batch(batch)


def _for_spreadsheets(batch: pa.RecordBatch) -> pa.RecordBatch:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    columns = [
        _as_text(column.cast(pa.string()))
        if column.type in (pa.string(), pa.large_string(), pa.string_view())
        else column
        for column in batch.columns
    ]
    return pa.RecordBatch.from_arrays(columns, names=_as_text(pa.array(batch.schema.names)).to_pylist())


def _as_text(texts: pa.Array) -> pa.Array:
    risky = pc.and_not(
        pc.match_substring_regex(texts, _STARTS_A_FORMULA), pc.match_substring_regex(texts, _IS_A_NUMBER)
    )
    return pc.if_else(risky, pc.binary_join_element_wise("'", texts, ""), texts)
