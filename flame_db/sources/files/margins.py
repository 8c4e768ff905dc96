"""Rows that are no data: a row of units under the header, and a last row of totals."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from flame_db.common.notes import Notes
from flame_db.sources.files.column_types import MISSING, MISSING_AMONG_NUMBERS
from flame_db.sources.files.reading import used_width

_NUMBER = re.compile(r"[(+\-−$€£¥]*\s*[.,]?\d[\d.,'’/:\-\s]*([eE][+-]?\d+)?[%)€]?")
_TOTAL = re.compile(r"(?i)((grand|overall) )?(totals?|sum|summe|gesamt|totale|totaal|suma|somme|合計|合计|итого):?")
_NOTHING = {"", *MISSING, *MISSING_AMONG_NUMBERS}
_LEAST_ROWS = 5


class Margins:
    def __init__(self, head: Sequence[Sequence[str]]) -> None:
        """`head` are the first rows under the header."""
        rows = [[cell.strip() for cell in row] for row in head if used_width(row)]
        self._first = rows[0] if rows else []
        # By place, leaving out the rows that may be margins.
        self._columns = [[row[at] for row in rows[1:-1] if at < len(row)] for at in range(len(self._first))]
        self._numeric = [at for at, cells in enumerate(self._columns) if _are_numbers(cells)]

    @property
    def has_units(self) -> bool:
        if {*self._first} - {""} == {"-"}:
            return len(self._numeric) > 1
        cells = [self._first[at] for at in self._numeric if self._first[at] not in _NOTHING]
        return bool(cells) and len(self._numeric) > 1 and not any(map(_NUMBER.fullmatch, cells))

    def is_total(self, row: Sequence[str]) -> bool:
        cells = [cell.strip() for cell in row]
        at = next((at for at, cell in enumerate(cells) if cell), None)
        if at is None or at >= len(self._columns) or not _TOTAL.fullmatch(cells[at]) or cells[at] in self._columns[at]:
            return False
        return at in self._numeric or any(
            not cell and all(cells_above)
            for cell, cells_above in zip(cells, self._columns, strict=False)
            if cells_above
        )

    def without(self, rows: Iterable[Sequence[str]], path: Path, notes: Notes) -> Iterator[Sequence[str]]:
        filled = (row for row in rows if used_width(row))
        if self.has_units:
            shown = ", ".join(cell for cell in next(filled) if cell.strip())[:80]
            notes.notice(f"Skipped the row under the header of {path.name}, which looks like units or notes: {shown}.")
        last = next(filled, None)
        for row in filled:
            assert last
            yield last
            last = row
        if last and self.is_total(last):
            notes.notice(f"Skipped the last row of {path.name}, which looks like totals.")
        elif last:
            yield last


def _are_numbers(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell not in _NOTHING]
    return len(filled) >= _LEAST_ROWS and all(map(_NUMBER.fullmatch, filled))
