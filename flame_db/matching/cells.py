"""Cells: the units of one arm that share a key. They get the same weights, so every later sum is a sum over cells.

A cell has its units' mean of each value, under that value's own name, and the means of the products that a variance
needs. So a statement reads cells as it would read units, and multiplies by their `size`.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

from flame_db.common.arms import Counts
from flame_db.engines.base import DerivedTable, Engine, Statement, Table, TableOrQuery
from flame_db.matching.keys import Field
from flame_db.matching.layout import Layout
from flame_db.matching.sample import below
from flame_db.sources.roles import NUMERIC_KINDS
from flame_db.sources.values import Slot

# With more numbers than this, nearly every unit is alone in its cell, and the sums would be wider than the rows.
_MOST_SUMMED_NUMBERS = 100
# With more than this, the cells may be nearly as many as the rows, and DuckDB cannot spill all of such wide sums.
_FEW_NUMBERS = 10
_BYTES_TO_SUM_A_NUMBER = 40
# From so many, it pays to find the units that are alone in their cells, and to sum only the others.
_NUMBERS_OF_A_WIDE_CELL = 4
# Up to so many values, a warehouse hands a table of cells to the embedded DuckDB, where statements are far quicker.
MOST_HANDED_OVER = 50_000_000
_USUAL_COLUMNS = 16


@dataclass(frozen=True)
class Cells:
    engine: Engine
    table: Table
    # How their covariates and sampling weights are read.
    layout: Layout
    # The columns by which a unit finds its cell.
    key: tuple[str, ...] = ("unit",)
    # The columns that hold the mean of a product.
    products: Collection[str] = ()
    # The column of the weights that balancing starts from.
    start: str = "matching"

    @classmethod
    def of_units(cls, engine: Engine, layout: Layout, query: Statement, rows: int = 0) -> Cells:
        """Each row of a query, as a cell of its own."""
        return cls(engine, DerivedTable(str(query), rows, ()), layout)

    @property
    def is_summed(self) -> bool:
        return self.key != ("unit",)

    @property
    def size(self) -> str:
        return "size" if self.is_summed else "1"

    def mean_of(self, one: str, other: str = "") -> str:
        """SQL for a cell's mean of a value, or of the product of two. An empty name stands for 1."""
        if not (one and other):
            return one or other or "1"
        column = _product_column(one, other)
        return column if column in self.products else f"{one} * {other}"

    def number(self, field: Field) -> tuple[str, str]:
        """SQL for the mean of a covariate's distance from its middle, and of that distance's square."""
        distance = _from_middle(self.engine, self.layout, field)
        return distance, _square_column(field) if self.is_summed else f"{distance} * {distance}"

    def derived(self, query: Statement, *others: Table) -> Cells:
        """With the columns of a query that has a row for each cell."""
        return replace(self, table=DerivedTable.of(query, self.table, *others))

    def rewritten(self, query: Statement) -> Cells:
        """The same, but written out. The old table is dropped."""
        is_small = self.is_summed and self.table.rows * _USUAL_COLUMNS <= MOST_HANDED_OVER
        table = self.engine.materialise(query) if is_small else self.engine.materialise_copy(query, self.table)
        self.engine.drop(self.table)
        return replace(self, table=table)


def single_cells(engine: Engine, layout: Layout, scored: TableOrQuery, rows: int, holdout: Counts) -> Cells:
    """Each unit that takes part is a cell of its own. `scored` has the predictions as mu0 and mu1."""
    query = engine.sql("matching/single_cells", units=scored, layout=layout, held_out=below(holdout))
    return Cells.of_units(engine, layout, query, rows)


def can_be_summed(engine: Engine, layout: Layout, rows: int) -> bool:
    """Units that differ in their sampling weight, cluster, imputed values or earlier window cannot share a cell."""
    if layout.weight or layout.cluster_sql or layout.imputed or (layout.dating and layout.dating.earlier):
        return False
    numbers = len(numbers_in_cells(layout))
    if numbers > _FEW_NUMBERS and rows * numbers * _BYTES_TO_SUM_A_NUMBER > engine.limits.buffer_bytes:
        return False
    return numbers <= _MOST_SUMMED_NUMBERS


def summed_cells(
    single: Cells, embedded: Engine, words: Sequence[str], values: Sequence[str], varying: Sequence[str]
) -> Cells:
    """In one statement. Of the `values` to keep, only those that are `varying` can differ within a cell."""
    engine, layout, numbers = single.engine, single.layout, numbers_in_cells(single.layout)
    pairs = [("outcome", "outcome"), *combinations_with_replacement(varying, 2)]
    products = {_product_column(one, other): f"{one} * {other}" for one, other in pairs}
    means = {value: value for value in ("outcome", *values)} | products
    if layout.take_up:
        means["take_up"] = "take_up"
    for field in numbers:
        means[field.slot.sql] = _own_value(engine, layout, field)
        means[_square_column(field)] = single.number(field)[1]
    with_gaps = [name for field in numbers if field.has_missing for name in (field.slot.sql, _square_column(field))]
    # A warehouse would lose more by the further scans than it saves in sums.
    mostly_alone = engine is embedded and _has_wide_and_sparse_cells(layout, single.table.rows)
    query = engine.sql(
        "matching/summed_cells",
        cells=single.table,
        words=words,
        means=means,
        with_gaps=with_gaps,
        mostly_alone=mostly_alone,
    )
    width = _USUAL_COLUMNS + len(words) + 2 * len(numbers)
    home = where_to_work(engine, embedded, single.table.rows * width)
    table = home.copied_from(engine, query)
    if home is not embedded:
        # The cells may be far fewer than the rows.
        home = where_to_work(engine, embedded, table.rows * width)
        table = home.taken_from(engine, table)
    return Cells(home, table, _as_summed(layout), (*words, "arm"), products.keys())


def _has_wide_and_sparse_cells(layout: Layout, rows: int) -> bool:
    possible_keys = math.prod(field.size for field in layout.covariates)
    return len(numbers_in_cells(layout)) >= _NUMBERS_OF_A_WIDE_CELL and possible_keys >= rows


def where_to_work(engine: Engine, embedded: Engine, values: int) -> Engine:
    """For a table of so many values, which are counts and means."""
    return embedded if values <= MOST_HANDED_OVER else engine


def has_mean(field: Field) -> bool:
    """Whether the balance table has a row for the covariate's own mean."""
    return field.binned or (field.slot.kind in NUMERIC_KINDS and len(field.labels) > 2)


def numbers_in_cells(layout: Layout) -> list[Field]:
    """The covariates whose means do not follow from the shares of their levels."""
    return [field for field in layout.covariates if has_mean(field) and (field.binned or field.has_missing)]


def middle_of(field: Field) -> float:
    """A typical value. Squares are taken about it, so that their sums do not cancel."""
    points = field.cuts or field.labels
    middle = float(points[len(points) // 2])
    return middle if abs(middle) < float("inf") else 0.0


def _own_value(engine: Engine, layout: Layout, field: Field) -> str:
    return field.number(engine) if field.binned else layout.read(engine, field.slot).number(engine)


def _from_middle(engine: Engine, layout: Layout, field: Field) -> str:
    return f"({_own_value(engine, layout, field)} - {engine.finite(middle_of(field))})"


def _product_column(one: str, other: str) -> str:
    return "_by_".join(sorted([one, other]))


def _square_column(field: Field) -> str:
    return f"{field.slot.sql}_squared"


def _as_summed(layout: Layout) -> Layout:
    """Every number that the cells have is a double."""
    numbers = set(numbers_in_cells(layout))
    covariates = tuple(
        replace(field, slot=Slot(field.name, field.slot.sql, "float"), decoded_as=None) if field in numbers else field
        for field in layout.covariates
    )
    without_columns = replace(layout, outcome=None, proxy=None, extras=(), propensity=None, prognosis=None)
    return replace(without_columns, covariates=covariates, has_excluded=False)
