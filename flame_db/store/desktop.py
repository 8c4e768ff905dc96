"""Writes Stata, SPSS and Excel files, whose names, numbers and sizes are more limited than ours."""

from __future__ import annotations

import datetime
import math
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from flame_db.common.extras import needed
from flame_db.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# Stata and SPSS files are written from memory.
MOST_CELLS = 200_000_000
MOST_SHEET_ROWS = 1_048_575
_FIRST_SHEET_YEAR = 1900
_LIBRARIES = {".dta": "pyreadstat", ".sav": "pyreadstat", ".xlsx": "xlsxwriter"}
_RESERVED = re.compile(
    r"(?i)all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with|byte|double|float|if|in|int|long|using|str\d.*|strl"
)
# Stata's codes for missing start here.
_LARGEST_NUMBER = 2.0**1023
_LONGEST_NAME = 32
_EXACT = 10**15


def library_for(suffix: str) -> Any:
    return needed(_LIBRARIES[suffix], "formats", f"Writing {suffix}") if suffix in _LIBRARIES else None


def _plain(column: Any) -> Any:
    """These programs hold numbers as doubles, and times with no zone."""
    kind = column.type
    if pa.types.is_timestamp(kind):
        return column.cast(pa.timestamp("us"), safe=False)
    if pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        as_double = column.cast(pa.float64(), safe=False)
        return column.cast(pa.string()) if (pc.max(pc.abs(as_double)).as_py() or 0) >= _EXACT else as_double
    return column.cast(pa.float64()) if pa.types.is_boolean(kind) or pa.types.is_null(kind) else column


def _legal_names(names: Iterable[str]) -> list[str]:
    found: list[str] = []
    for name in names:
        legal = re.sub(r"\W+", "_", name).strip("_")
        legal = legal if legal[:1].isalpha() and not _RESERVED.fullmatch(legal) else f"v_{legal}".rstrip("_")
        legal = legal.encode()[:_LONGEST_NAME].decode(errors="ignore")
        stem, count = legal.encode()[: _LONGEST_NAME - 5].decode(errors="ignore"), 1
        while legal.lower() in map(str.lower, found):
            legal = f"{stem}_{(count := count + 1)}"
        found.append(legal)
    return found


def _frame(batches: Iterator[pa.RecordBatch]) -> tuple[pd.DataFrame, list[str]]:
    """With the columns' own names, which become their labels."""
    kept, cells = [], 0
    for batch in batches:
        if (cells := cells + batch.num_rows * batch.num_columns) > MOST_CELLS:
            raise InputError(
                f"The run is stored, but has over {MOST_CELLS:,} values, too many for this file. Write Parquet or CSV."
            )
        kept.append(batch)
    table = pa.Table.from_batches(kept)
    columns = [_with_their_gaps(_plain(column)) for column in table.columns]
    return pa.table(columns, _legal_names(table.column_names)).to_pandas(), [name[:80] for name in table.column_names]


def _with_their_gaps(column: Any) -> Any:
    """Stata and SPSS have no missing text but a blank one, and no infinite number."""
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return pc.fill_null(column, "")
    if pa.types.is_floating(column.type):
        return pc.if_else(pc.less(pc.abs(column.cast(pa.float64())), _LARGEST_NUMBER), column, None)
    return column


def _write_by_readstat(suffix: str, batches: Iterator[pa.RecordBatch], path: Path) -> None:
    readstat, (frame, labels) = library_for(suffix), _frame(batches)
    write = readstat.write_dta if suffix == ".dta" else readstat.write_sav
    try:
        write(frame, str(path), column_labels=labels)
    except (readstat.ReadstatError, readstat.PyreadstatError) as error:
        raise OSError(str(error).rstrip(".")) from None


def _write_excel(batches: Iterator[pa.RecordBatch], path: Path) -> None:
    xlsxwriter = library_for(".xlsx")
    options = {"constant_memory": True, "strings_to_formulas": False, "strings_to_urls": False, "remove_timezone": True}
    # The library leaves the rows in its temporary files when it fails.
    with tempfile.TemporaryDirectory(prefix="flame_db_") as folder, path.open("wb") as file:
        book = xlsxwriter.Workbook(file, options | {"tmpdir": folder})
        try:
            _fill_sheet(book, batches)
            book.close()
        except xlsxwriter.exceptions.XlsxFileError as error:
            raise OSError(str(error).rstrip(".")) from None


def _fill_sheet(book: Any, batches: Iterator[pa.RecordBatch]) -> None:
    sheet, line = book.add_worksheet("units"), 0
    styles = {datetime.date: "yyyy-mm-dd", datetime.datetime: "yyyy-mm-dd hh:mm:ss"}
    formats = {kind: book.add_format({"num_format": style}) for kind, style in styles.items()}
    for batch in batches:
        if line + batch.num_rows > MOST_SHEET_ROWS:
            raise InputError(
                f"The run is stored, but a sheet holds only {MOST_SHEET_ROWS:,} rows. Write Parquet or CSV."
            )
        rows = zip(*(_plain(column).to_pylist() for column in batch.columns), strict=True)
        for at, name in enumerate(() if line else batch.schema.names):
            sheet.write_string(0, at, name)
        for row in rows:
            line += 1
            for at, value in enumerate(row):
                if _is_text_in_a_sheet(value):
                    sheet.write_string(line, at, str(value))
                elif value is not None and value == value:
                    sheet.write(line, at, value, formats.get(type(value)))


def _is_text_in_a_sheet(value: object) -> bool:
    """A sheet has no infinite number, and no date before 1900."""
    if isinstance(value, datetime.date):
        return value.year < _FIRST_SHEET_YEAR
    return isinstance(value, str) or (isinstance(value, float) and math.isinf(value))


WRITERS: dict[str, Callable[[Iterator[pa.RecordBatch], Path], None]] = {
    ".dta": partial(_write_by_readstat, ".dta"),
    ".sav": partial(_write_by_readstat, ".sav"),
    ".xlsx": _write_excel,
}
