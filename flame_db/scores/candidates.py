"""The relations between columns that an analyst would think of, where the columns' own values suggest them.

No outcome or treatment is looked at here. What is offered, and the bounds that keep that cheap on a thousand columns,
are our own heuristics.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import get_args

import numpy as np
from scipy import sparse

from flame_db.common.arrays import NEAR_ZERO, Floats
from flame_db.scores.derived import (
    CALENDAR_LABELS,
    AmountRatio,
    Arithmetic,
    CalendarLevel,
    Crossing,
    Day,
    Departure,
    Equality,
    Reference,
    Sign,
    references_of,
)
from flame_db.scores.screening import MOST_PLACES
from flame_db.scores.variables import Derivation, Values, Variable, codes_of
from flame_db.sources.values import DAY

# The columns are compared on about so many rows.
_GLANCED_ROWS = 2000
# Every pair among so many of the most important is offered. A relation often gives its columns no importance of
# their own, so as many pairs again are offered for moving together.
_MOST_IMPORTANT = 16
_MOST_CLOSE_PAIRS = 32
_LEAST_CORRELATION = 0.5
# A sum or a product does show in its own columns, so fewer of them are tried.
_MOST_COMBINED = 8
# Two numbers are on one scale if their spreads differ by less than this factor.
_MOST_UNEQUAL_SPREADS = 4.0
# Two numbers are worth comparing for equality if they are equal, and unequal, in this share of the rows.
_LEAST_SHARE = 0.02
# The search for products deals with categories of fewer levels.
_FEWEST_LEVELS = 5
_MOST_CATEGORIES = 48
_LEAST_SHARED_LEVELS = 0.5
# A category must explain this share of a number's variance.
_LEAST_EXPLAINED = 0.5
_MOST_DEPARTURES = 8
_LEAST_ROWS_A_DAY = 4
_MOST_CROSSED = 4
_LEAST_ROWS_IN_A_CROSSING = 8
_ADDING: tuple[Sign, ...] = ("−", "+")
# The square of a product must still be a double.
_LARGEST_FACTOR = 1e50
# At each end, this share of the dates may be strays.
_STRAY_DATES = 0.001
# As a share of its spread, a derived number is rounded to this.
_GRAIN = 2.0**-24


def calendars(variables: Sequence[Variable]) -> list[Derivation]:
    dates = (variable for variable in variables if variable.ordered and variable.is_date)
    return [CalendarLevel(date, part) for date in dates for part in CALENDAR_LABELS]


def relations(variables: Sequence[Variable], values: Values) -> list[Derivation]:
    """`variables` are the covariates, in order of importance."""
    glance = _glance(variables, values)
    numbers = [variable for variable in variables if variable.ordered and _spread(glance[variable]) > 0]
    categories = [variable for variable in variables if not variable.ordered and variable.levels >= _FEWEST_LEVELS]
    dates = [number for number in numbers if number.is_date]
    plain = [number for number in numbers if not number.is_date]
    amounts = {number for number in plain if _is_amount(values[number])}
    # In the source's order, so that their words do not hang on which is the more important.
    place = {variable: at for at, variable in enumerate(values)}
    offered: list[Derivation] = [day for date in dates[:_MOST_IMPORTANT] if (day := _day(date, values[date]))]
    for pair in (*_pairs(dates, glance), *_pairs(plain, glance)):
        first, second = sorted(pair, key=place.__getitem__)
        if first.is_date and np.sum(glance[first] < glance[second]) > np.sum(glance[first] > glance[second]):
            first, second = second, first
        offered += _of_two_numbers(first, second, glance)
        if amounts.issuperset(pair):
            offered += _ratio(first, second, glance)
            if set(plain[:_MOST_COMBINED]).issuperset(pair):
                offered += _sum_and_product(first, second, glance)
    offered += _equal_categories(sorted(categories[:_MOST_CATEGORIES], key=place.__getitem__), glance)
    for number, category in _explained_by_a_category(numbers, categories, glance):
        offered += _departures(number, category, values)
    many_levels = [category for category in categories if category.levels > MOST_PLACES][:_MOST_CROSSED]
    for at, category in enumerate(many_levels):
        offered += _crossings(category, [other for other in variables if other not in many_levels[: at + 1]], values)
    return offered


def built_on(admitted: Variable, variables: Sequence[Variable], values: Values) -> list[Derivation]:
    """A day or a calendar may differ by region, and a relation of two numbers may be a part of a sum of three."""
    derived = admitted.derivation
    others = [variable for variable in variables if variable.name not in admitted.covariates]
    if isinstance(derived, Day | CalendarLevel):
        return list(_crossings(admitted, others, values))
    if not isinstance(derived, Arithmetic | AmountRatio) or len(derived.sources) != 2 or derived.sources[0].is_date:
        return []
    first, second = derived.sources
    numbers = [other for other in others if other.ordered and not other.is_date][:_MOST_IMPORTANT]
    glance = _glance([first, second, *numbers], values)
    sums = (
        _arithmetic(first, ((to_second, second), (to_third, third)), glance)
        for third in numbers
        if _are_on_one_scale(first, second, glance) and _are_on_one_scale(first, third, glance)
        for to_second, to_third in product(_ADDING, repeat=2)
    )
    return list(filter(None, sums))


def _glance(variables: Sequence[Variable], values: Values) -> Values:
    return {variable: values[variable][:: math.ceil(len(values[variable]) / _GLANCED_ROWS)] for variable in variables}


def _spread(column: Floats) -> float:
    """0 if there is no value, or an infinite one."""
    if np.isfinite(column).all():
        return float(column.std())
    known = column[~np.isnan(column)]
    return float(known.std()) if len(known) and np.isfinite(known).all() else 0.0


def _grain(column: Floats) -> float:
    return 2.0 ** math.floor(math.log2(_spread(column) or 1.0)) * _GRAIN


def _is_amount(column: Floats) -> bool:
    return not (column < 0).any() and bool((column > 0).any())


def _evened(numbers: Sequence[Variable], glance: Values) -> Floats:
    """One to a column, with a mean of 0 and a sum of squares of 1. An amount is in logarithms, and a gap is 0."""
    columns = np.empty((len(glance[numbers[0]]), len(numbers)))
    for at, number in enumerate(numbers):
        column = glance[number]
        if _is_amount(column):
            column = np.log(np.maximum(column, column[column > 0].min() / 2))
        column = np.nan_to_num(column - np.nanmean(column))
        column /= np.abs(column).max() or 1.0
        columns[:, at] = column / (math.sqrt(column @ column) or 1.0)
    return columns


def _pairs(numbers: Sequence[Variable], glance: Values) -> list[tuple[Variable, Variable]]:
    pairs = list(combinations(numbers[:_MOST_IMPORTANT], 2))
    if len(numbers) > _MOST_IMPORTANT:
        evened = _evened(numbers, glance).astype(np.float32)
        correlations = np.triu(evened.T @ evened, 1).round(4)
        correlations[:, :_MOST_IMPORTANT] = 0
        firsts, seconds = np.nonzero(correlations > _LEAST_CORRELATION)
        closest = np.argsort(-correlations[firsts, seconds], kind="stable")[:_MOST_CLOSE_PAIRS]
        pairs += [(numbers[firsts[at]], numbers[seconds[at]]) for at in closest]
    return pairs


def _are_on_one_scale(first: Variable, second: Variable, glance: Values) -> bool:
    low, high = sorted((_spread(glance[first]), _spread(glance[second])))
    return first.is_date or high < _MOST_UNEQUAL_SPREADS * low


def _arithmetic(first: Variable, steps: tuple[tuple[Sign, Variable], ...], glance: Values) -> Arithmetic | None:
    """None if it is the same in every row, but for rounding."""
    some = Arithmetic(first, steps, grain=0.0).unrounded(glance)
    if not _spread(some) > _GRAIN * np.nanmax(np.abs(some), initial=0):
        return None
    return Arithmetic(first, steps, _grain(some))


def _of_two_numbers(first: Variable, second: Variable, glance: Values) -> Iterator[Derivation]:
    if _are_on_one_scale(first, second, glance) and (gap := _arithmetic(first, (("−", second),), glance)):
        yield gap
    if _LEAST_SHARE < np.mean(glance[first] == glance[second]) < 1 - _LEAST_SHARE:
        yield Equality(first, second)


def _ratio(first: Variable, second: Variable, glance: Values) -> Iterator[Derivation]:
    numerator, denominator = (glance[amount][glance[amount] > 0] for amount in (first, second))
    if len(numerator) and len(denominator):
        yield AmountRatio(first, second, float(np.median(numerator) / np.median(denominator)))


def _sum_and_product(first: Variable, second: Variable, glance: Values) -> Iterator[Derivation]:
    if _are_on_one_scale(first, second, glance) and (total := _arithmetic(first, (("+", second),), glance)):
        yield total
    is_in_range = all(1 / _LARGEST_FACTOR < _spread(glance[amount]) < _LARGEST_FACTOR for amount in (first, second))
    if is_in_range and (multiplied := _arithmetic(first, (("×", second),), glance)):
        yield multiplied


def _crossings(category: Variable, others: Sequence[Variable], values: Values) -> Iterator[Crossing]:
    """Those that have too many levels for the search for products, and yet several rows in each."""
    rows = len(values[category])
    for other in [other for other in others if not other.ordered][:_MOST_CROSSED]:
        has_many_levels = max(category.levels, other.levels) > MOST_PLACES
        if has_many_levels and category.levels * other.levels * _LEAST_ROWS_IN_A_CROSSING <= rows:
            yield Crossing(category, other)


def _day(date: Variable, seconds: Floats) -> Day | None:
    days = np.floor(seconds[~np.isnan(seconds)] / DAY)
    first, last = np.quantile(days, [_STRAY_DATES, 1 - _STRAY_DATES])
    # The ends are kept unless they lie far out.
    reach = (last - first) / 10
    inside = days[(days >= first - reach) & (days <= last + reach)]
    count = int(np.ptp(inside)) + 1
    return Day(date, int(inside.min()), count) if _FEWEST_LEVELS <= count <= len(days) / _LEAST_ROWS_A_DAY else None


def _equal_categories(categories: Sequence[Variable], glance: Values) -> list[Equality]:
    """Those that share most of their levels; and of very many, those that agree most beyond chance."""
    places = {
        category: {label: at for at, label in enumerate(category.covariate.labels)}
        for category in categories
        if category.covariate
    }
    found = []
    for first, second in combinations(places, 2):
        of_first, of_second = places[first], places[second]
        if len(of_first.keys() & of_second.keys()) < _LEAST_SHARED_LEVELS * min(len(of_first), len(of_second)):
            continue
        codes = np.full(second.levels, -1)
        codes[: len(of_second)] = [of_first.get(label, -1) for label in of_second]
        seconds = codes[codes_of(second, glance)]
        agreeing = np.mean(glance[first] == seconds)
        by_chance = np.mean(glance[first] == np.roll(seconds, len(seconds) // 7))
        found.append((by_chance - agreeing, Equality(first, second, codes)))
    return [equality for _, equality in sorted(found, key=lambda pair: pair[0])[:_MOST_CLOSE_PAIRS]]


def _explained_by_a_category(
    numbers: Sequence[Variable], categories: Sequence[Variable], glance: Values
) -> list[tuple[Variable, Variable]]:
    if not (numbers and categories):
        return []
    evened, found = _evened(numbers, glance), []
    rows = len(evened)
    for category in categories:
        _, level, counts = np.unique(glance[category], return_inverse=True, return_counts=True)
        sums = sparse.csr_array((np.ones(rows), (level, np.arange(rows)))) @ evened
        within = 1 - np.sum(sums**2 / counts[:, None], axis=0)
        # Adjusted for the levels' number. A number that the category fixes has no departures.
        left = (within * rows / max(rows - len(counts), NEAR_ZERO)).round(6)
        found += [
            (left[at], numbers[at], category)
            for at in np.flatnonzero((left > 0) & (left < 1 - _LEAST_EXPLAINED)).tolist()
        ]
    return [(number, category) for _, number, category in sorted(found, key=lambda each: each[0])[:_MOST_DEPARTURES]]


def _departures(number: Variable, category: Variable, values: Values) -> Iterator[Departure]:
    """A list price is a level's highest value, and a base rate its lowest."""
    is_known = ~np.isnan(values[number])
    column, codes = values[number][is_known], codes_of(category, values)[is_known]
    for reference in get_args(Reference):
        of_levels = references_of(reference, column, codes, category.levels)
        yield Departure(number, category, reference, of_levels, False, _grain(column - of_levels[codes]))
        if column.min() >= 0 and np.nanmin(of_levels) > 0 and not number.is_date:
            yield Departure(number, category, reference, of_levels, True, _grain(column / of_levels[codes]))
