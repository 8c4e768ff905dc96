"""Stata, SPSS and SAS files."""

from __future__ import annotations

import datetime
import mmap
import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from flame_db.common.extras import needed
from flame_db.errors import FlameError, InputError, listing
from flame_db.sources.files.declared import SECONDS_A_DAY, DeclaredFile, Labels, blank_as_missing
from flame_db.sources.files.reading import Reading

_CELLS_AT_ONCE = 2_000_000
_STATA_ROWS = 20_000
# A SAS transport file comes in records of this size. Two of them start each data set, and the next has its name.
_RECORD_BYTES = 80
_DATA_SET = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD.{119}SAS     (\w+?)(?:SASDATA| )", re.DOTALL)


@contextmanager
def _refusing(errors: tuple[type[Exception], ...], message: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except FlameError:
        raise
    except errors as error:
        raise InputError(f"{message} ({error}). {remedy}") from None


def _column(series: Any) -> pa.Array:
    values = pa.array(series, from_pandas=True)
    return blank_as_missing(values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values)


def read_stata(path: Path, reading: Reading) -> DeclaredFile:
    """Labelled values keep their codes. Stata's missing values, .a to .z too, are missing."""
    import pandas as pd

    def refusing() -> AbstractContextManager[None]:
        errors = (ValueError, struct.error, KeyError, IndexError, OSError)
        return _refusing(errors, f"Cannot read {path} as a Stata file", "Save or copy it again.")

    def chunks() -> Iterator[list[pa.Array]]:
        with refusing(), pd.read_stata(path, convert_categoricals=False, chunksize=_STATA_ROWS) as frames:
            for frame in frames:
                yield [_column(series) for _, series in frame.items()]

    with refusing(), pd.read_stata(path, iterator=True) as file:
        names, label_sets = list(file.variable_labels()), file.value_labels()
        labels = {name: label_sets[key] for name, key in zip(names, file._lbllist, strict=True) if key in label_sets}
    return DeclaredFile(path, names, chunks(), labels, shows_labels=False)


def read_spss(path: Path, reading: Reading) -> DeclaredFile:
    readstat = needed("pyreadstat", "formats", "Reading SPSS files")
    read = readstat.read_por if path.suffix.lower() == ".por" else readstat.read_sav
    return _by_readstat(readstat, read, path, reading, {})


def read_sas(path: Path, reading: Reading) -> DeclaredFile:
    readstat = needed("pyreadstat", "formats", "Reading SAS files")
    is_transport = path.suffix.lower() != ".sas7bdat"
    if is_transport:
        _check_transport_file(path)
    beside = (other for other in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")) if other.is_file())
    formats = {}
    if catalog := reading.options.catalog or next(beside, None):
        errors = (readstat.ReadstatError, readstat.PyreadstatError, UnicodeError)
        with _refusing(errors, f"Cannot read {catalog} as a SAS catalogue", "Check --catalog and --encoding."):
            formats = readstat.read_sas7bcat(str(catalog), encoding=_encoding(reading))[1].value_labels
    read = readstat.read_xport if is_transport else readstat.read_sas7bdat
    return _by_readstat(readstat, read, path, reading, formats)


def _check_transport_file(path: Path) -> None:
    """It has no count of its rows, so a reader would take whatever follows them for more."""
    size = path.stat().st_size
    if not size or size % _RECORD_BYTES:
        raise InputError(f"{path} is cut off, or is no SAS transport file. Copy it again.")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        data_sets = [name.decode() for name in _DATA_SET.findall(content)]
    if len(data_sets) > 1:
        raise InputError(f"{path} holds several data sets: {listing(data_sets)}. Export the one that you want alone.")


def _format_name(written: str) -> str:
    """ARM, arm. and ARM8. are one format: what follows its name is a width."""
    return written.upper().rstrip("0123456789.")


def _encoding(reading: Reading) -> str | None:
    """As iconv spells it."""
    name = reading.options.encoding
    return name and name.replace("iso8859", "iso-8859").replace("euc_", "euc-").removesuffix("-sig").upper()


def _by_readstat(readstat: Any, read: Any, path: Path, reading: Reading, formats: Mapping[str, Labels]) -> DeclaredFile:
    options = {"encoding": _encoding(reading)} if reading.options.encoding else {}

    def refusing() -> AbstractContextManager[None]:
        errors = (readstat.ReadstatError, readstat.PyreadstatError, UnicodeError, OverflowError)
        remedy = "Save or copy it again; if its text is the trouble, give --encoding."
        return _refusing(errors, f"Cannot read {path}", remedy)

    def chunks(rows_at_once: int) -> Iterator[list[pa.Array]]:
        rows_read = 0
        with refusing():
            for frame, _ in readstat.read_file_in_chunks(read, str(path), chunksize=rows_at_once, **options):
                # The library wraps a time at 24 hours, but these programs' times are durations.
                if times := [name for name in frame if _holds_times(frame[name])]:
                    rows = {"row_offset": rows_read, "row_limit": rows_at_once}
                    seconds, _ = read(str(path), usecols=times, disable_datetime_conversion=True, **rows, **options)
                    frame[times] = seconds[times].to_numpy() / SECONDS_A_DAY
                rows_read += rows_at_once
                yield [_column(series) for _, series in frame.items()]

    with refusing():
        _, facts = read(str(path), metadataonly=True, **options)
    by_name = {_format_name(name): labels for name, labels in formats.items()}
    used = {column: _format_name(written) for column, written in facts.variable_to_label.items()}
    by_format = {column: by_name[name] for column, name in used.items() if name in by_name}
    if reading.options.catalog and not by_format:
        reading.notes.warn(f"No column of {path.name} has a format that is in the catalogue. Check --catalog.")
    rows_at_once = max(1, _CELLS_AT_ONCE // max(len(facts.column_names), 1))
    return DeclaredFile(path, facts.column_names, chunks(rows_at_once), facts.variable_value_labels | by_format)


def _holds_times(series: Any) -> bool:
    first = series.first_valid_index()
    return first is not None and isinstance(series[first], datetime.time)
