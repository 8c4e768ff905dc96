"""Writes Stata, SPSS and Excel files, whose names, numbers and sizes are more limited than ours."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Iterable, Iterator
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
_LIBRARIES = {".dta": "pyreadstat", ".sav": "pyreadstat", ".xlsx": "xlsxwriter"}
_RESERVED = set("all and by eq ge gt le lt ne not or to with byte double float if in int long using".split())  # noqa: SIM905
_LONGEST_NAME, _EXACT = 32, 10**15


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
        legal = legal if legal[:1].isalpha() and legal.lower() not in _RESERVED else f"v_{legal}".rstrip("_")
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
    columns = [
        pc.fill_null(own, "") if pa.types.is_string(own.type) or pa.types.is_large_string(own.type) else own
        for own in map(_plain, table.columns)
    ]
    return pa.table(columns, _legal_names(table.column_names)).to_pandas(), [name[:80] for name in table.column_names]


def _write_stata(batches: Iterator[pa.RecordBatch], path: Path) -> None:
    frame, labels = _frame(batches)
    library_for(".dta").write_dta(frame, str(path), column_labels=labels)


def _write_spss(batches: Iterator[pa.RecordBatch], path: Path) -> None:
    frame, labels = _frame(batches)
    library_for(".sav").write_sav(frame, str(path), column_labels=labels)


def _write_excel(batches: Iterator[pa.RecordBatch], path: Path) -> None:
    options = {"constant_memory": True, "strings_to_formulas": False, "strings_to_urls": False, "remove_timezone": True}
    with library_for(".xlsx").Workbook(str(path), options) as book:
        sheet, line = book.add_worksheet("units"), 0
        styles = {datetime.date: "yyyy-mm-dd", datetime.datetime: "yyyy-mm-dd hh:mm:ss"}
        formats = {kind: book.add_format({"num_format": style}) for kind, style in styles.items()}
        for batch in batches:
            if line + batch.num_rows > MOST_SHEET_ROWS:
                raise InputError(
                    f"The run is stored, but a sheet holds only {MOST_SHEET_ROWS:,} rows. Write Parquet or CSV."
                )
            rows = zip(*(_plain(own).to_pylist() for own in batch.columns), strict=True)
            for at, name in enumerate(() if line else batch.schema.names):
                sheet.write_string(0, at, name)
            for row in rows:
                line += 1
                for at, value in enumerate(row):
                    if isinstance(value, str) or (isinstance(value, float) and math.isinf(value)):
                        sheet.write_string(line, at, str(value))
                    elif value is not None and value == value:
                        sheet.write(line, at, value, formats.get(type(value)))


WRITERS = {".dta": _write_stata, ".sav": _write_spss, ".xlsx": _write_excel}
