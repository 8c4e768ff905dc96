"""Some terms' columns on a sample. Terms of a few levels each share a block, in which a row has just one cell."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from flame_db.common.arrays import Floats, Ints
from flame_db.common.parallel import each_in_parallel
from flame_db.scores.terms import Entries, Factor, Levels, Number, Spline, Term, sparse_rows
from flame_db.scores.variables import ARM, Values, Variable

_MOST_CELLS = 256
# With more blocks than this, products are taken of dense rows, and the blocks need not be kept.
_MOST_COUNTED_BLOCKS = 80
_CHUNK_CELLS = 1_000_000
# The chunks are dealt into so many sums, whatever the threads, so that the last digits do not depend on those.
_LANES = 2
# Among the places of a straight line, which start with its lower knot.
_UPPER_PLACE = 1
_MISSING_PLACE = 2
# In products of dense entries: what it costs to count a row or fill an entry, and to start counting.
_ROW_COST = 100
_CALL_COST = 300_000


@dataclass(frozen=True)
class _TermBlock:
    entries: Entries
    # The columns that it fills, and their values in each of its cells; None if its cells are its columns.
    columns: Ints
    by_cell: Floats | None = None

    @property
    def cells(self) -> int:
        return len(self.columns if self.by_cell is None else self.by_cell)

    def products(self, other: _TermBlock, rows: int, weight: Floats | None) -> Floats:
        sums = np.zeros(self.cells * other.cells)
        for at, share in self.entries:
            first, amount = at[:rows].astype(np.intp, copy=False) * other.cells, _times(share, weight, rows)
            for place, other_share in other.entries:
                sums += np.bincount(first + place[:rows], _times(other_share, amount, rows), len(sums))
        table = sums.reshape(self.cells, other.cells)
        table = table if self.by_cell is None else self.by_cell.T @ table
        return table if other.by_cell is None else table @ other.by_cell


def _times(share: Floats | float, weight: Floats | None, rows: int) -> Floats | None:
    """None stands for all ones."""
    if isinstance(share, float):
        return weight
    return share[:rows] if weight is None else share[:rows] * weight


def _axes(term: Term) -> dict[Variable | Factor, Factor]:
    """By a name that factors with the same places share. The arm of an effect's term comes last."""
    factors = (*term.factors, Levels(ARM)) if term.treated_only else term.factors
    return {f.variable if isinstance(f, Levels) and f.places is None else f: f for f in factors}


@dataclass
class _Pack:
    """Terms that are to share a block, which has a cell for each combination of their axes' places."""

    columns: dict[Term, Ints] = field(default_factory=dict)
    axes: dict[Variable | Factor, Factor] = field(default_factory=dict)
    cells: int = 1

    def cells_with(self, axes: dict[Variable | Factor, Factor]) -> int:
        return self.cells * math.prod([factor.size for name, factor in axes.items() if name not in self.axes])

    def block(self, values: Values) -> _TermBlock:
        shape = [factor.size for factor in self.axes.values()]
        places, parts = dict(zip(self.axes, np.indices(shape).reshape(len(shape), self.cells), strict=True)), []
        for term in self.columns:
            place = np.zeros(self.cells, int)
            for name, factor in _axes(Term(term.factors)).items():
                place = place * factor.size + places[name]
            indicators = place[:, None] == np.arange(term.size)
            parts.append(indicators * places[ARM][:, None] if term.treated_only else indicators)
        cell = np.zeros(len(values[ARM]), np.intp)
        for factor in self.axes.values():
            cell *= factor.size
            cell += factor.entries(values)[0][0]
        return _TermBlock([(cell, 1.0)], np.concatenate(list(self.columns.values())), np.hstack(parts).astype(float))


def _blocks(columns_of: Mapping[Term, Ints], values: Values) -> list[_TermBlock]:
    packs, alone = list[_Pack](), []
    for term, columns in columns_of.items():
        axes = _axes(term)
        if (
            any(isinstance(factor, Spline | Number) for factor in term.factors)
            or _Pack().cells_with(axes) > _MOST_CELLS
        ):
            alone.append((term, columns))
            continue
        pack = next((pack for pack in packs if pack.cells_with(axes) <= _MOST_CELLS), None)
        if pack is None:
            packs.append(pack := _Pack())
        pack.cells, pack.columns[term] = pack.cells_with(axes), columns
        pack.axes |= axes
    entries = each_in_parallel(lambda term: term.entries(values), [term for term, _ in alone])
    return [*(pack.block(values) for pack in packs), *map(_TermBlock, entries, (columns for _, columns in alone))]


def _is_line(term: Term) -> bool:
    if len(term.factors) != 1 or term.treated_only:
        return False
    return isinstance(spline := term.factors[0], Spline) and len(spline.knots) == 2


class _Lines:
    """Straight lines, each with columns for its lower and upper knots, and perhaps one for a missing value.

    Those add up to 1 in every row, so the first need not be kept. That takes a third of the memory of a block.
    """

    def __init__(self, columns_of: Mapping[Term, Ints], values: Values) -> None:
        self._lower, self._upper = np.array([columns[:2] for columns in columns_of.values()]).T
        self._shares = np.zeros((len(columns_of), len(values[ARM])))
        # For each line that has missing values: its lower knot's column, its missing's column, and which rows have a
        # missing value.
        self._missing: list[tuple[int, int, NDArray[np.bool_]]] = []
        for shares, (term, columns) in zip(self._shares, columns_of.items(), strict=True):
            entries = term.entries(values)
            for place, share in entries:
                shares += (place == _UPPER_PLACE) * share
            if (is_missing := entries[0][0] == _MISSING_PLACE).any():
                self._missing.append((columns[0], columns[_MISSING_PLACE], is_missing))

    def times(self, coefficients: Floats) -> Floats:
        at_lower, at_upper = coefficients[self._lower], coefficients[self._upper]
        product = at_lower.sum() + (at_upper - at_lower) @ self._shares
        for lower, missing, is_missing in self._missing:
            product[is_missing] += coefficients[missing] - coefficients[lower]
        return np.asarray(product)

    def put_totals(self, amounts: Floats, totals: Floats) -> None:
        totals[self._upper] = self._shares @ amounts
        totals[self._lower] = amounts.sum() - totals[self._upper]
        for lower, missing, is_missing in self._missing:
            totals[missing] = amounts[is_missing].sum()
            totals[lower] -= totals[missing]

    def put_rows(self, rows: Ints | slice, matrix: Floats) -> None:
        shares = self._shares[:, rows].T
        matrix[:, self._lower], matrix[:, self._upper] = 1 - shares, shares
        for lower, missing, is_missing in self._missing:
            matrix[:, missing] = is_missing[rows]
            matrix[:, lower] -= matrix[:, missing]


class Matrix:
    """The product of each row's cells and each cell's columns. The many lines of a wide table are kept apart."""

    def __init__(self, terms: Sequence[Term], values: Values) -> None:
        self.rows, self.width = len(values[ARM]), sum(term.size for term in terms)
        ends = np.cumsum([term.size for term in terms], dtype=int)
        columns_of = {term: np.arange(end - term.size, end) for term, end in zip(terms, ends, strict=True)}
        lines = [term for term in terms if _is_line(term)]
        self._lines: _Lines | None = None
        if len(lines) > _MOST_COUNTED_BLOCKS:
            self._lines = _Lines({term: columns_of.pop(term) for term in lines}, values)
        self._blocks = _blocks(columns_of, values)
        starts = np.cumsum([0, *(block.cells for block in self._blocks)]).tolist()
        placed = list(zip(self._blocks, starts, strict=False))
        entries = [entry for block in self._blocks for entry in block.entries]
        offsets = [start for block, start in placed for _ in block.entries]
        self._cells = sparse_rows(entries, self.rows, starts[-1], offsets)
        found = [np.zeros((2, 0), int)]
        for block, start in placed:
            cell, column = np.diag_indices(block.cells) if block.by_cell is None else np.nonzero(block.by_cell)
            found.append(np.array([start + cell, block.columns[column]]))
        places = np.hstack(found)
        self._columns = sparse.csr_array((np.ones(places.shape[1]), tuple(places)), (starts[-1], self.width))
        self._can_count = self._lines is None and len(self._blocks) <= _MOST_COUNTED_BLOCKS
        if not self._can_count:
            self._blocks = []

    @cached_property
    def _transposed(self) -> tuple[sparse.csc_array, sparse.csc_array]:
        return self._cells.T, self._columns.T

    def times(self, coefficients: Floats) -> Floats:
        product = np.asarray(self._cells @ (self._columns @ coefficients))
        return product + self._lines.times(coefficients) if self._lines else product

    def totals(self, amounts: Floats) -> Floats:
        """Each column's products with one amount a row."""
        cells, columns = self._transposed
        totals = np.asarray(columns @ (cells @ amounts))
        if self._lines:
            self._lines.put_totals(amounts, totals)
        return totals

    def take(self, rows: Ints | slice) -> Floats:
        matrix = np.asarray((self._cells[rows] @ self._columns).toarray())
        if self._lines:
            self._lines.put_rows(rows, matrix)
        return matrix

    def _cost_of_counting(self, other: Matrix, rows: int) -> float:
        """Each entry of a block meets each of another's, in a table of all their cells."""
        if not (self._can_count and other._can_count):
            return math.inf
        entries, cells = (
            math.prod(sum(len(block.entries) * block.cells**power for block in each._blocks) for each in (self, other))
            for power in (0, 1)
        )
        return (entries * (_CALL_COST + _ROW_COST * rows) + _ROW_COST * cells) / (2 if other is self else 1)

    def products(self, other: Matrix, weight: Floats | None = None) -> Floats:
        """Of its columns with the other's: on as many of the first rows as have a weight, or else on all."""
        rows, found = self.rows if weight is None else len(weight), np.zeros((self.width, other.width))
        if self._cost_of_counting(other, rows) < rows * (found.size + _ROW_COST * (self.width + other.width)):
            pairs = [
                (left, right)
                for at, left in enumerate(self._blocks)
                for right in other._blocks[at if other is self else 0 :]
            ]
            products = each_in_parallel(lambda pair: pair[0].products(pair[1], rows, weight), pairs)
            for (left, right), product in zip(pairs, products, strict=True):
                found[np.ix_(left.columns, right.columns)] = product
                if other is self:
                    found[np.ix_(right.columns, left.columns)] = product.T
            return found
        return self._dense_products(other, rows, weight)

    def _dense_products(self, other: Matrix, rows: int, weight: Floats | None) -> Floats:
        step = _CHUNK_CELLS // max(self.width, other.width) + 1

        def weighted(matrix: Matrix, part: slice) -> Floats:
            return matrix.take(part) if weight is None else matrix.take(part) * np.sqrt(weight[part, None])

        def summed(starts: range) -> Floats:
            total = np.zeros((self.width, other.width))
            for part in (slice(start, min(start + step, rows)) for start in starts):
                chunk = weighted(self, part)
                total += chunk.T @ (chunk if other is self else weighted(other, part))
            return total

        starts = range(0, rows, step)
        return np.asarray(sum(each_in_parallel(summed, [starts[lane::_LANES] for lane in range(_LANES)])))
