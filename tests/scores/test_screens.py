"""The quick ways to test a residual, against forming the columns."""

from itertools import combinations

import numpy as np
import pytest

from flame_db.scores.screening import Screen, needed_excess
from flame_db.scores.sorted_spline import SortedSpline
from flame_db.scores.terms import Spline, Term
from flame_db.scores.thresholds import Scanner
from flame_db.scores.variables import ARM, Variable


def dense(knots, values):
    return np.column_stack([np.interp(values, knots, heights) for heights in np.eye(len(knots))])


@pytest.mark.parametrize("seed", range(3))
def test_a_curve_on_sorted_rows(seed):
    random = np.random.default_rng(seed)
    ascending, amounts = np.sort(random.lognormal(size=400).round(seed)), random.normal(size=400)
    knots = np.unique(ascending[[0, 30, 150, 151, 320, -1]])
    spline, columns = SortedSpline(knots, ascending), dense(knots, ascending)
    np.testing.assert_allclose(spline.totals(amounts), amounts @ columns)
    np.testing.assert_allclose(spline.squared_totals(amounts), amounts @ columns**2)
    left = amounts - columns @ np.linalg.lstsq(columns, amounts, rcond=None)[0]
    np.testing.assert_allclose(spline.unexplained(amounts), left, atol=1e-9)


def test_a_curve_is_flat_beyond_its_knots_and_has_a_place_for_a_gap():
    number, knots, values = Variable(None, "x", True), np.array([0.0, 1, 4]), np.array([-3, 0, 0.5, 1, 3, 4, 9, np.nan])
    found = Term((Spline(number, knots, True),)).matrix({number: values, ARM: np.zeros(8)}).toarray()
    np.testing.assert_allclose(found, np.column_stack([np.nan_to_num(dense(knots, values)), np.isnan(values)]))


@pytest.mark.parametrize("count", [2, 3, 8])
def test_every_triple_is_screened(count):
    random = np.random.default_rng(count)
    numbers = [Variable(None, f"x{at}", True) for at in range(count)]
    values = {number: random.normal(size=3000) for number in numbers} | {ARM: random.integers(0, 2, 3000) * 1.0}
    screen = Screen(numbers, values, Scanner(values), lambda _: np.zeros(2))
    products = {
        triple: np.prod([screen.plainest(variable) for variable in triple], axis=0)
        for triple in combinations(screen.variables, 3)
    }
    residual = random.normal(size=3000) + sum(0.3 * product for product in list(products.values())[::4])
    scores = {
        triple: (product @ residual) ** 2 / (product**2 @ residual**2) - 1 for triple, product in products.items()
    }
    expected = {triple: score for triple, score in scores.items() if score > needed_excess(1, len(scores))}
    assert expected
    found = {lead.variables: lead.excess for lead in screen.triples(residual, residual**2)}
    assert found == pytest.approx(expected, rel=1e-3)
