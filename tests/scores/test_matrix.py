"""Blocks of terms give what their plain columns give."""

import numpy as np
import pytest

from flame_db.scores import matrix
from flame_db.scores.terms import CONSTANT, MEAN_EFFECT, Levels, Spline, Step, Term
from flame_db.scores.variables import ARM, Variable


@pytest.mark.parametrize(
    ("row_cost", "most_counted"), [(0, 80), (10**9, 80), (0, 1)], ids=["counted", "dense", "lines"]
)
@pytest.mark.parametrize("seed", range(3))
def test_products_equal_the_plain_columns(seed, row_cost, most_counted, monkeypatch):
    monkeypatch.setattr(matrix, "_MOST_COUNTED_BLOCKS", most_counted)
    monkeypatch.setattr(matrix, "_ROW_COST", 0)
    monkeypatch.setattr(matrix, "_CALL_COST", row_cost)
    random, number = np.random.default_rng(seed), Variable(None, "z", ordered=True)
    flags = [Variable(None, f"f{at}", ordered=False) for at in range(11)]
    values = {variable: random.integers(0, 2, 200).astype(float) for variable in (ARM, *flags)}
    values[number] = np.where(random.random(200) < 0.1, np.nan, random.normal(size=200))
    factors = [*map(Levels, flags), Levels(flags[0], np.array([1, 0])), Step(number, 0.2)]
    factors.append(Spline(number, np.array([-1.0, 0.0, 2.0]), True))
    products = (random.choice(len(factors), random.integers(1, 4), replace=False) for _ in range(30))
    terms = [
        CONSTANT,
        MEAN_EFFECT,
        *(
            Term((Spline(number, np.array([-1.0, end]), has_missing),))
            for end in (0.5, 2.0)
            for has_missing in (False, True)
        ),
        *(Term(tuple(factors[at] for at in chosen), random.random() < 0.3) for chosen in products),
    ]
    first, second = (matrix.Matrix(chosen, values) for chosen in (terms[:20], terms[20:]))
    x, z = (np.hstack([term.matrix(values).toarray() for term in chosen]) for chosen in (terms[:20], terms[20:]))
    weight, coefficients = random.random(200), random.normal(size=first.width)
    np.testing.assert_allclose(first.times(coefficients), x @ coefficients)
    np.testing.assert_allclose(first.totals(weight), weight @ x)
    np.testing.assert_allclose(first.products(second), x.T @ z)
    np.testing.assert_allclose(first.products(first, weight[:150]), x[:150].T * weight[:150] @ x[:150])
