"""Questions about panels. Each function takes a generator and the number of units."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

from benchmarks.natural.question import Question

ROLES = {"id": "store", "time": "month", "treatment": "on", "outcome": "sales"}
MONTHS = np.arange(24)


def _question(is_on: np.ndarray, sales: np.ndarray, truth: float, **of_stores: Any) -> Question:
    """The arrays are [store, month]."""
    store, month = np.indices(sales.shape).reshape(2, -1)
    frame = pd.DataFrame({"store": store, "month": month, "on": is_on.ravel() * 1, "sales": sales.ravel()})
    return Question(frame.assign(**{name: values[store] for name, values in of_stores.items()}), ROLES, truth)


def _rolled_out(random: Generator, pull: np.ndarray) -> np.ndarray:
    start = np.where(random.random(len(pull)) < expit(pull - 0.8), random.choice([12, 15, 18], len(pull)), np.inf)
    return start[:, None] <= MONTHS


def small_stores_in_a_growing_chain(random: Generator, count: int = 500) -> Question:
    """All sales grow by 2% a month, the small stores get a new layout in three waves, and it adds 8%."""
    size = random.normal(size=count)
    is_on = _rolled_out(random, -size)
    plain = np.exp(6 + 0.5 * size[:, None] + 0.02 * MONTHS) * random.gamma(200, 1 / 200, is_on.shape)
    return _question(is_on, plain * (1 + 0.08 * is_on), 0.08 * plain[is_on].mean())


def big_stores_and_a_flat_fee(random: Generator, count: int = 500) -> Question:
    """Every store gains the same amount each month, so ratios would be wrong."""
    size = random.normal(size=count)
    is_on = _rolled_out(random, size)
    plain = 200 + 300 * np.exp(0.5 * size[:, None]) + 8 * MONTHS + random.normal(0, 25, is_on.shape)
    return _question(is_on, plain + 20 * is_on, 20)


def promotions_again_and_again(random: Generator, count: int = 300) -> Question:
    """Each lasts for a month or two and adds 12. Sales dip by 5 in the month after."""
    is_on, free_from = np.zeros((count, len(MONTHS)), bool), np.full(count, 2)
    for month in MONTHS:
        starts, length = (month >= free_from) & (random.random(count) < 0.08), random.integers(1, 3, count)
        is_on[starts] |= (month <= MONTHS) & (month + length[starts, None] > MONTHS)
        free_from = np.where(starts, month + length + 4, free_from)
    has_just_ended = np.pad(is_on[:, :-1] & ~is_on[:, 1:], ((0, 0), (1, 0)))
    plain = random.normal(100, 15, (count, 1)) + 6 * np.sin(MONTHS) + random.normal(0, 6, is_on.shape)
    return _question(is_on, plain + 12 * is_on - 5 * has_just_ended, 12)


def pilots_that_fade(random: Generator, count: int = 300) -> Question:
    """Each lasts for two to six months. Its effect builds up while it is on, and fades afterwards."""
    start = np.where(random.random(count) < 0.4, random.integers(6, 14, count), np.inf)[:, None]
    end = start + random.integers(2, 7, (count, 1))
    is_on = (start <= MONTHS) & (end > MONTHS)
    effect = 3 * (np.minimum(MONTHS + 1, np.minimum(end, 99)) - start).clip(0) * 0.7 ** (MONTHS + 1 - end).clip(0)
    noise = np.cumsum(random.normal(0, 2, is_on.shape), axis=1) + random.normal(0, 4, is_on.shape)
    return _question(is_on, random.normal(150, 20, (count, 1)) + noise + effect, effect[is_on].mean())


def whole_cities(random: Generator, count: int = 600) -> Question:
    """A city's stores start together and share its ups and downs."""
    city = random.integers(0, 60, count)
    is_on = _rolled_out(random, np.zeros(60))[city]
    shared = np.cumsum(random.normal(0, 3, (60, len(MONTHS))), axis=1)[city]
    sales = random.normal(200, 20, (count, 1)) + shared + random.normal(0, 4, is_on.shape) + 10 * is_on
    return _question(is_on, sales, 10, city=np.char.add("city ", city.astype(str)))


QUESTIONS = [
    small_stores_in_a_growing_chain,
    big_stores_and_a_flat_fee,
    promotions_again_and_again,
    pilots_that_fade,
    whole_cities,
]
