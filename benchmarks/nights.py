"""A year of a growing table with seasons, and the faults that may strike one night's load."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

ROLES = {"id": "id", "treatment": "offer", "outcome": "spend", "exclude": "day", "exact": "plan"}
NIGHTS = 365
_DAYS_BEFORE = 120
_DAYS_KEPT = 90


def _season(day: np.ndarray) -> np.ndarray:
    """A wave over the year, and a peak of some weeks on top of it."""
    return 1 + 0.2 * np.sin(2 * np.pi * day / 365) + 0.6 * np.exp(-(((day - 340) / 12) ** 2))


def customers(random: Generator) -> pd.DataFrame:
    """Twice as many arrive at the end as at the start. Spend, offers and the mix of customers follow the season."""
    days = np.arange(-_DAYS_BEFORE, NIGHTS)
    arrivals = 25 * 2 ** (days / NIGHTS) * _season(days) * np.where(days % 7 < 2, 1.3, 0.9)
    day = np.repeat(days, random.poisson(arrivals))
    rows, season = len(day), _season(day)
    age, past = random.normal(45 - 8 * (season - 1), 12), random.gamma(3, 15 * season)
    plan, on_app = random.choice(["basic", "plus", "pro"], rows), random.random(rows) < 0.3 + day / 2000
    offer = random.random(rows) < expit(-2 + past / 60 + 0.5 * on_app + 0.8 * (season - 1))
    spend = (20 + 0.6 * past + 8 * (plan == "pro")) * season * (1 + 0.15 * offer) * random.lognormal(0, 0.3, rows)
    columns = {"day": day, "age": age.round(), "past": past.round(2), "plan": plan, "on_app": on_app}
    return pd.DataFrame({"id": np.arange(rows), **columns, "offer": offer * 1, "spend": spend.round(2)})


def on_night(everyone: pd.DataFrame, night: int, keeps_all: bool) -> pd.DataFrame:
    """Otherwise the table has the last three months, and so feels the seasons in full."""
    first = -_DAYS_BEFORE if keeps_all else night - _DAYS_KEPT
    return everyone[everyone.day.between(first, night)]


def _some(rows: pd.DataFrame, share: float) -> np.ndarray:
    return np.random.default_rng(len(rows)).random(len(rows)) < share


FAULTS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "the outcome is in cents": lambda rows: rows.assign(spend=100 * rows.spend),
    "the outcome is doubled": lambda rows: rows.assign(spend=2 * rows.spend),
    "some outcomes are -999": lambda rows: rows.assign(spend=rows.spend.mask(_some(rows, 0.005), -999)),
    "a third of the outcomes are 0": lambda rows: rows.assign(spend=rows.spend.mask(_some(rows, 0.33), 0)),
    "half of the outcomes are empty": lambda rows: rows.assign(spend=rows.spend.mask(_some(rows, 0.5))),
    "half of the rows are lost": lambda rows: rows[_some(rows, 0.5)],
    "the treated's low outcomes are lost": lambda rows: rows[(rows.offer == 0) | (rows.spend > rows.spend.median())],
    "the rows come twice": lambda rows: pd.concat([rows, rows]),
    "the rows come again under new ids": lambda rows: pd.concat([rows, rows.assign(id=rows.id + 10**6)]),
    "the arms are swapped": lambda rows: rows.assign(offer=1 - rows.offer),
    "half of the offers are not recorded": lambda rows: rows.assign(offer=rows.offer.mask(_some(rows, 0.5), 0)),
    "the treated's plans are renamed": lambda rows: rows.assign(plan=rows.plan.mask(rows.offer == 1, "new")),
    "a confounder is empty": lambda rows: rows.assign(past=rows.past.mask(_some(rows, 0.8))),
    "the outcomes are joined to the wrong rows": lambda rows: rows.assign(spend=np.roll(rows.spend, 1)),
}


def fault_of(night: int) -> str | None:
    """Each strikes twice in the year."""
    every, offset = NIGHTS // (2 * len(FAULTS)), 5
    at, left = divmod(night - offset, every)
    return list(FAULTS)[at % len(FAULTS)] if left == 0 and 0 <= at < 2 * len(FAULTS) else None
