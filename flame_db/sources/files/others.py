"""JSON Lines and spreadsheets."""

from __future__ import annotations

import glob
import json
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from flame_db.errors import EngineError, InputError, listing, nearest_hint
from flame_db.sources.files.decoding import as_utf8
from flame_db.sources.files.margins import Margins
from flame_db.sources.files.reading import HEAD_ROWS, Reading, TextTable, used_width


def read_json_lines(path: Path, reading: Reading) -> TextTable:
    engine, text = reading.engine, as_utf8(path, reading.options.encoding, reading.new_path(), reading.notes)
    with text.open(encoding="utf-8") as file:
        if not any(line.strip() for line in file):
            raise InputError(f"{path} is empty. Check that the export finished.")
    location = glob.escape(str(text))
    try:
        columns = engine.columns_of(engine.sql("sources/read_json", path=location, types=None))
    except EngineError as error:
        raise InputError(f"{_bad_json_line(text, path) or error} Mend the file, or export it again.") from None
    # Values of mixed types are detected as JSON, and are read as text like any other.
    nested = frozenset(column.name for column in columns if column.kind == "unsupported" and column.type_name != "json")
    types = {column.name: "JSON" if column.name in nested else "VARCHAR" for column in columns}
    return TextTable(str(engine.sql("sources/read_json", path=location, types=types)), list(types), ".", nested)


def _bad_json_line(text: Path, path: Path) -> str | None:
    with text.open(encoding="utf-8") as file:
        for number, line in enumerate(file, 1):
            try:
                if line.strip() and not isinstance(json.loads(line), dict):
                    raise ValueError
            except ValueError:
                return f"Line {number:,} of {path} is not a whole JSON object."
    return None


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        # A whole number has no decimal mark, and an exponent keeps any other from looking like 1.234 thousand.
        return str(int(value)) if value.is_integer() and abs(value) < 2**53 else f"{value:.17e}"
    return "" if value is None else str(value)


def read_spreadsheet(path: Path, reading: Reading) -> TextTable:
    import python_calamine

    try:
        with python_calamine.CalamineWorkbook.from_path(path) as book:
            wanted = reading.options.sheet
            if wanted is not None and wanted not in book.sheet_names:
                raise InputError(f"{path} has no sheet {wanted!r}. {nearest_hint(wanted, book.sheet_names)}")
            sheets = {name: book.get_sheet_by_name(name) for name in ([wanted] if wanted else book.sheet_names)}
    except (python_calamine.CalamineError, OSError) as error:
        raise InputError(f"Cannot read {path} as a spreadsheet ({error}). Save it again, with no password.") from None

    def rows(name: str) -> Iterator[list[str]]:
        return (
            ([_cell_text(value) for value in row] for row in sheets[name].iter_rows())
            if sheets[name].width
            else iter(())
        )

    heads = {name: head for name in sheets if any(map(used_width, head := list(islice(rows(name), HEAD_ROWS))))}
    fitting = [name for name, head in heads.items() if any(map(reading.is_header, head))] or list(heads)
    if len(fitting) > 1:
        raise InputError(f"{path} has several sheets: {listing(fitting)}. Choose one with --sheet.")
    if len(heads) > 1:
        reading.notes.notice(f"Read the sheet {fitting[0]!r}, the only one with the treatment and the outcome.")
    head = heads[fitting[0]] if fitting else []
    place = reading.find_header(head, path)
    names = reading.names(head[place], head[place + 1 :], path)
    body = Margins(head[place + 1 :]).without(islice(rows(fitting[0]), place + 1, None), path, reading.notes)
    return reading.rewritten(body, names, None)
