"""Some terms' columns on a sample, as one sparse matrix that grows as terms are admitted."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy import sparse

from flame_db.estimation.models.terms import Coefficients, Levels, Term, matrix_of
from flame_db.estimation.models.variables import ARM, Values
from flame_db.planner.columns import Floats, Ints

# The covariates' own terms get this many columns of the dense Gram matrix. The widest of any more are kept out of it.
MOST_MAIN_COLUMNS = 1100
MOST_DENSE_LEVELS = 120
_ROUGH_ROWS = 20_000
_CHUNK_CELLS = 1_000_000
# A product of sparse entries costs about as much as this many of dense ones.
_SPARSE_COST = 200


def wide_terms(terms: Sequence[Term]) -> set[Term]:
    """Terms of levels whose columns are so many that only their own counts are kept, and not their overlaps."""
    wide, width = set(), sum(term.size for term in terms)
    for term in sorted(terms, key=lambda term: -term.size):
        is_levels = len(term.factors) == 1 and isinstance(term.factors[0], Levels)
        if is_levels and (term.size > MOST_DENSE_LEVELS or width > MOST_MAIN_COLUMNS):
            wide.add(term)
            width -= term.size
    return wide


def cross_products(left: sparse.csr_array, right: sparse.csr_array) -> Floats:
    rows = max(left.shape[0], 1)
    if _SPARSE_COST * (left.nnz / rows) * (right.nnz / rows) < left.shape[1] * right.shape[1]:
        return np.asarray((left.T @ right).toarray())
    products, step = np.zeros((left.shape[1], right.shape[1])), _CHUNK_CELLS // right.shape[1] + 1
    for start in range(0, rows, step):
        chunk = right[start : start + step].toarray()
        products += (chunk if left is right else left[start : start + step].toarray()).T @ chunk
    return products


class Design:
    """The wide terms' columns come first. `gram` has the products of all the others, which are called dense."""

    def __init__(self, terms: Sequence[Term], values: Values, rough_weight: Floats | None = None) -> None:
        """With `rough_weight` the products are weighted, and taken from some of the rows: enough to steer a solver."""
        self.values, self.rows, self.wide = values, len(values[ARM]), wide_terms(terms)
        self.columns: dict[Term, slice] = {}
        self.width = 0
        self._wide = self._placed([term for term in terms if term in self.wide])
        self.first_dense = self.width
        self.dense = self._placed([term for term in terms if term not in self.wide])
        self.gram_weight = np.ones(self.rows) if rough_weight is None else rough_weight
        self.gram = cross_products(self.dense, self.dense) if rough_weight is None else self._rough_gram()

    def _rough_gram(self) -> Floats:
        part = self.dense[:_ROUGH_ROWS].multiply(np.sqrt(self.gram_weight[:_ROUGH_ROWS, None])).tocsr()
        gram = cross_products(part, part) * self.rows / part.shape[0]
        # A column that those rows lack must not seem to be empty.
        unseen = np.flatnonzero(np.diagonal(gram) == 0)
        gram[unseen, unseen] = self.totals(self.gram_weight)[self.first_dense + unseen]
        return np.asarray(gram)

    def _placed(self, terms: Sequence[Term]) -> sparse.csr_array:
        for term in terms:
            self.columns[term] = slice(self.width, self.width + term.size)
            self.width += term.size
        return matrix_of(terms, self.values)

    def add(self, terms: Sequence[Term]) -> None:
        new, before = self._placed(terms), len(self.gram)
        self.dense = sparse.hstack([self.dense, new], "csr")
        products = cross_products(new, self.dense)
        self.gram = np.block([[self.gram, products[:, :before].T], [products]])

    def swap(self, changes: Mapping[Term, Term]) -> None:
        """Each new term takes the columns of an old one of its size."""
        self.columns = {changes.get(term, term): at for term, at in self.columns.items()}
        self.dense = matrix_of([term for term in self.columns if term not in self.wide], self.values)
        own = self.places(changes.values()) - self.first_dense
        products = cross_products(matrix_of(list(changes.values()), self.values), self.dense)
        self.gram[own], self.gram[:, own] = products, products.T

    def times(self, coefficients: Floats) -> Floats:
        total = self.dense @ coefficients[self.first_dense :]
        return np.asarray(total + self._wide @ coefficients[: self.first_dense] if self.wide else total)

    def totals(self, amounts: Floats) -> Floats:
        """Each column's products with one amount a row."""
        dense = np.asarray(amounts @ self.dense)
        return np.concatenate([amounts @ self._wide, dense]) if self.wide else dense

    def totals_elsewhere(self, values: Values, amounts: Floats) -> Floats:
        """The same for other rows."""
        return np.concatenate([term.totals(values, amounts) for term in self.columns])

    def places(self, terms: Iterable[Term]) -> Ints:
        return np.concatenate([np.arange(0), *(np.r_[self.columns[term]] for term in terms)])

    def split(self, coefficients: Floats) -> Coefficients:
        """Without the terms that add nothing."""
        return {term: coefficients[at].copy() for term, at in self.columns.items() if coefficients[at].any()}
