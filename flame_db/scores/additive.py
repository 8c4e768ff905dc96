"""Each covariate's own columns side by side: the design of PE, of imputation, of the bounds and of the checks."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flame_db.common.arrays import Floats, Ints
from flame_db.matching.keys import Field
from flame_db.matching.sample import Sample
from flame_db.scores.matrix import Matrix
from flame_db.scores.terms import CONSTANT, Levels, Number, Term
from flame_db.scores.variables import ARM, Values, Variable

# By covariate, what it enters as. Floats are a column, and whole numbers are the codes of levels.
Inputs = Mapping[str, Sequence[NDArray[Any]]]
_OUTCOME = Variable(None, "outcome", ordered=True)


class AdditiveDesign:
    def __init__(self, inputs: Inputs, every_level: bool = False, most_levels: int | None = None) -> None:
        """A category's first level has no column, unless it has over two and `every_level` is to be penalised alike.

        Beyond its commonest `most_levels`, a category's levels count as its first.
        """
        self._inputs, self._terms = inputs, list[Term]()
        self.columns: dict[str, Ints] = {}
        has_column: list[bool] = []
        for name, of_covariate in inputs.items():
            first = sum(has_column)
            for values in of_covariate:
                variable = Variable(None, name, ordered=values.dtype.kind == "f")
                factor = Number(variable) if variable.ordered else Levels(variable, _places(values, most_levels))
                self._terms.append(Term((factor,)))
                has_column += [variable.ordered or (every_level and factor.size > 2), *[True] * (factor.size - 1)]
            self.columns[name] = np.arange(first, sum(has_column))
        self._kept, self.width = np.flatnonzero(has_column), sum(has_column)

    def columns_of(self, names: Collection[str]) -> Ints:
        return np.concatenate([np.arange(0), *(self.columns[name] for name in sorted(names))])

    def _values(self, inputs: Inputs, rows: slice = slice(None)) -> Values:
        arrays = [values[rows] for of_covariate in inputs.values() for values in of_covariate]
        values: Values = {ARM: np.zeros(len(arrays[0]))}
        for (factor,), array in zip((term.factors for term in self._terms), arrays, strict=True):
            # A code beyond those that were seen takes the last place in the list, which is the first level's.
            places = factor.places if isinstance(factor, Levels) else None
            values[factor.variable] = array if places is None else array.clip(max=len(places) - 1)
        return values

    def dense(self) -> Floats:
        """[row, column]"""
        return Matrix(self._terms, self._values(self._inputs)).take(slice(None))[:, self._kept]

    def times(self, inputs: Inputs, coefficients: Floats) -> Floats:
        """For other rows. The coefficients are [column, regression]."""
        matrix = Matrix(self._terms, self._values(inputs))
        padded = np.zeros((matrix.width, coefficients.shape[1]))
        padded[self._kept] = coefficients
        return np.column_stack([matrix.times(of_regression) for of_regression in padded.T])

    def products(self, y: Floats, rows: slice) -> Floats:
        """Of the columns, then a constant and `y`, with each other, over some rows."""
        terms = [*self._terms, CONSTANT, Term((Number(_OUTCOME),))]
        matrix = Matrix(terms, self._values(self._inputs, rows) | {_OUTCOME: y[rows]})
        kept = np.append(self._kept, [matrix.width - 2, matrix.width - 1])
        return np.asarray(matrix.products(matrix)[np.ix_(kept, kept)])


def _places(codes: Ints, most_levels: int | None) -> Ints:
    counts = np.append(np.bincount(codes), 0)
    has_place = counts > 0
    if most_levels and has_place.sum() > most_levels:
        has_place[np.argsort(-counts, kind="stable")[most_levels:]] = False
    return np.where(has_place, np.cumsum(has_place) - 1, 0)


def linear_inputs(
    field: Field, sample: Sample, most_levels: int, knots: Sequence[float] = (), targets: Sequence[Floats] = ()
) -> list[NDArray[Any]]:
    """A number, bent at the quantiles `knots`, with its gaps; or a category's levels. Only those that vary.

    A category of more levels enters as each level's mean of the `targets`.
    """
    inputs: list[NDArray[Any]] = []
    if not field.binned:
        codes = sample.codes(field)
        inputs = [codes] if field.size <= most_levels else [level_means(codes, y, sample.fold % 2) for y in targets]
    elif (is_known := np.isfinite(values := sample.numbers[field.name])).any():
        filled = np.where(is_known, values, np.median(values[is_known]))
        bends = [np.maximum(filled - knot, 0) for knot in np.unique(np.quantile(values[is_known], knots))]
        inputs = [filled, *bends, (~is_known).astype(float)]
    return [values for values in inputs if values.max() > values.min()]


def level_means(codes: Ints, target: Floats, fold: Ints) -> Floats:
    """Each row's level's mean of the centred target among the other folds, shrunk as if by one row more."""
    size, folds = int(codes.max()) + 1, int(fold.max()) + 1
    sums, counts = (
        np.bincount(codes + fold * size, amounts, folds * size).reshape(folds, size)
        for amounts in (target - target.mean(), None)
    )
    return np.asarray(((sums.sum(axis=0) - sums) / (counts.sum(axis=0) - counts + 1))[fold, codes])


def standardised(columns: Floats) -> Floats:
    """From [row, column] to [column, row], each with a mean of 0 and a variance of 1."""
    matrix = columns.T - columns.mean(axis=0)[:, None]
    # Squares of very small or large numbers would leave the range of a double.
    matrix /= np.abs(matrix).max(axis=1, keepdims=True)
    return np.asarray(matrix / np.sqrt(np.einsum("ij,ij->i", matrix, matrix) / matrix.shape[1])[:, None])
