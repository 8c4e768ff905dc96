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
