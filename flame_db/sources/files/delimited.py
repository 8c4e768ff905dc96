"""CSV and its kin. DuckDB reads a regular file in place; any other is rewritten first, or refused by line."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from flame_db.errors import EngineError, InputError
from flame_db.sources.files.decoding import as_utf8
from flame_db.sources.files.margins import Margins
from flame_db.sources.files.reading import HEAD_ROWS, Reading, TextTable, used_width

_DELIMITERS = ",;\t|"
_HEAD_CHARACTERS = 2**20
_TAIL_BYTES = 2**16
_LONGEST_CELL = 2_000_000
# Excel writes and obeys this first line.
_DECLARED = re.compile(r'"?sep=(.)"?[ \t;,]*[\r\n]', re.IGNORECASE)


def _reader(lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _first_rows(head: str, delimiter: str) -> list[list[str]]:
    rows = list(islice(_reader(io.StringIO(head, newline=""), delimiter, strict=False), HEAD_ROWS))
    return rows[:-1] if len(head) == _HEAD_CHARACTERS and 1 < len(rows) < HEAD_ROWS else rows


def _choose_delimiter(head: str, reading: Reading) -> str:
    def fit(delimiter: str) -> tuple[bool, float, int]:
        rows = [row for row in _first_rows(head, delimiter) if row]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        return any(map(reading.is_header, rows)), count / len(rows) if width > 1 else 0.0, width

    declared = _DECLARED.match(head)
    return reading.options.delimiter or (declared[1] if declared else max(_DELIMITERS, key=fit))


def read_delimited(path: Path, reading: Reading) -> TextTable:
    text = as_utf8(path, reading.options.encoding, reading.new_path(), reading.notes)
    with text.open(encoding="utf-8", newline="") as file:
        head = file.read(_HEAD_CHARACTERS)
    delimiter = _choose_delimiter(head, reading)
    rows = _first_rows(head, delimiter)
    place = reading.find_header(rows, path)
    names = reading.names(rows[place], rows[place + 1 :], path)
    # Semicolons usually come with decimal commas, but not always.
    decimal = None if delimiter == ";" else "."
    margins = Margins(rows[place + 1 :])
    is_plain = place == 0 and not margins.has_units and not margins.is_total(_last_row(text, delimiter))
    if is_plain and not re.search(rf'{re.escape(delimiter)} +"|" +[{re.escape(delimiter)}\r\n]', head):
        relation = reading.csv_relation(text, names, len(rows[0]), delimiter)
        if not any("\n" in cell or "\r" in cell for cell in rows[0]) and _is_regular(relation, reading):
            return TextTable(relation, list(names.values()), decimal)
    body = _checked_rows(text, path, delimiter, place, rows[place])
    return reading.rewritten(margins.without(body, path, reading.notes), names, decimal)


def _last_row(text: Path, delimiter: str) -> list[str]:
    with text.open("rb") as file:
        file.seek(max(0, text.stat().st_size - _TAIL_BYTES))
        lines = [line for line in file.read().decode(errors="replace").splitlines() if line.strip(f'{delimiter} "\x1a')]
    return next(_reader(lines[-1:], delimiter, strict=False), [])


def _is_regular(relation: str, reading: Reading) -> bool:
    try:
        reading.engine.run(reading.engine.sql("sources/read_through", source=relation))
    except EngineError:
        return False
    return True


def _checked_rows(text: Path, path: Path, delimiter: str, place: int, header: list[str]) -> Iterator[list[str]]:
    least, line = used_width(header), 0
    # The csv module refuses spaces after a closing quote.
    padded = re.compile(rf'((?:^|(?<={re.escape(delimiter)})) *"(?:[^"]|"")*+") *')

    def lines(file: Iterable[str]) -> Iterator[str]:
        nonlocal line
        for line, content in enumerate(file, 1):  # noqa: B007
            yield padded.sub(r"\1", content.rstrip("\x1a")) if '" ' in content else content.rstrip("\x1a")

    with text.open(encoding="utf-8", newline="") as file:
        source = lines(file)
        for _ in islice(_reader(source, delimiter, strict=False), place + 1):
            pass
        start = line + 1
        try:
            for row in _reader(source, delimiter, strict=True):
                if len(row) != len(header) and (used := used_width(row)) and (len(row) < least or used > len(header)):
                    raise InputError(
                        f"Line {start:,} of {path} has {len(row)} fields, but the header has {least}. The file "
                        "is ragged or cut off: mend or remove that line, or set --delimiter."
                    )
                if len(row) >= least:
                    yield row
                start = line + 1
        except csv.Error as error:
            raise InputError(
                f"Line {start:,} of {path} has a quote that is not closed properly ({error}). "
                "The file is damaged or cut off: mend that line, or export it again."
            ) from None
