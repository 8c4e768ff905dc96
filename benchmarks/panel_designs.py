"""A staggered roll-out whose trends depend on the covariates, so that unmatched difference-in-differences is biased."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

COVARIATES = ["size", "age", "region", "online"]


def roll_out(random: np.random.Generator, units: int, periods: int = 8, starts: int = 3) -> pd.DataFrame:
    """Times count from 1, and `start` is 0 for never. `effect` is the true one of each row."""
    size, age = random.normal(size=units), random.uniform(-1.5, 1.5, units)
    region, online = random.integers(0, 4, units), random.integers(0, 2, units)
    pull = 0.7 * size + 0.5 * (age**2 - 0.75) + 0.5 * online - 0.4 * (region == 2)
    # The keenest start first.
    place = (
        random.binomial(starts - 1, expit(-0.4 * pull))
        if starts < 6
        else (expit(random.logistic(-0.4 * pull)) * starts).astype(int)
    )
    start = np.where(random.random(units) < expit(pull - 0.7), periods // 2 + place - (starts < 6) + 1, 0)
    time = np.arange(1, periods + 1)
    growth = 0.25 * size + 0.1 * np.abs(size) + 0.2 * age**2 + 0.2 * online * (1 + age)
    shocks = np.sin(time * (1 + region[:, None])) * 0.3
    noise = random.normal(size=(units, periods))
    for at in range(1, periods):
        noise[:, at] += 0.5 * noise[:, at - 1]
    since = time - start[:, None]
    effect = np.where((start[:, None] > 0) & (since >= 0), (1 + 0.25 * since) * (1 + 0.5 * online[:, None]), 0)
    y = (2 * pull + random.normal(size=units))[:, None] + growth[:, None] * time + shocks + noise + effect
    of_units = {"id": np.arange(units), "start": start, "size": size, "age": age, "region": region, "online": online}
    columns = {name: np.repeat(values, periods) for name, values in of_units.items()}
    return pd.DataFrame(columns | {"time": np.tile(time, units), "y": y.ravel(), "effect": effect.ravel()})


def stores(
    random: np.random.Generator, starters: int = 12, units: int = 150, weeks: int = 60, start: int = 44
) -> pd.DataFrame:
    """Weekly sales, of which the larger stores' rise by 5% from one week on. `y` is their log."""
    size = np.exp(random.normal(10, 0.5, units))
    is_treated = np.isin(np.arange(units), random.choice(units, starters, replace=False, p=size / size.sum()))
    noise = random.normal(0, 0.04, (units, weeks)) * random.uniform(0.6, 1.4, (units, 1))
    for week in range(1, weeks):
        noise[:, week] += 0.5 * noise[:, week - 1]
    week = np.arange(weeks)
    effect = np.log(1.05) * (is_treated[:, None] & (week >= start))
    y = np.log(size)[:, None] + 0.002 * week + 0.3 * np.exp(-(((week - 49) / 3) ** 2)) + noise + effect
    of_units = {"id": np.arange(units), "start": np.where(is_treated, start, np.nan)}
    columns = {name: np.repeat(values, weeks) for name, values in of_units.items()}
    return pd.DataFrame(columns | {"time": np.tile(week, units), "y": y.ravel(), "effect": effect.ravel()})


def in_waves(
    frame: pd.DataFrame, years: tuple[int, ...] = (1998, 1999, 2001, 2004, 2006, 2008, 2011, 2015)
) -> pd.DataFrame:
    """A roll-out whose periods are unevenly spaced surveys."""
    year = np.array([np.nan, *years])
    return frame.assign(time=year[frame.time].astype(int), start=year[frame.start])
