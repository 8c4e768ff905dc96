"""A registry in which only survivors get treated."""

from __future__ import annotations

import numpy as np
import pandas as pd

START, YEARS = pd.Timestamp("2010-01-01"), 8


def survivors(random: np.random.Generator, rows: int, uptake: float = 0.04, by_age: float = 0.0) -> pd.DataFrame:
    """The treatment has no effect. `uptake` is its yearly rate, whose log rises by `by_age` every 15 years of age."""
    age, sex, joined = random.integers(40, 86, rows), random.choice(["f", "m"], rows), random.uniform(0, 4, rows)
    older = (age - 62) / 15
    death = joined + random.weibull(1.3, rows) * 7 * np.exp(-0.5 * older - 0.15 * older**2 - 0.2 * (sex == "m"))
    ended = np.minimum(death, YEARS)
    offered = joined + random.exponential(1 / (uptake * np.exp(by_age * older)))

    def dates(years: np.ndarray) -> pd.Series:
        return pd.Series(START + pd.to_timedelta(np.floor(years * 365), "D")).astype("datetime64[us]")

    frame = pd.DataFrame({"id": np.arange(rows), "sex": sex, "age": age, "joined": dates(joined)})
    treated_on = dates(np.minimum(offered, YEARS)).where(offered < ended)
    return frame.assign(treated_on=treated_on, ended=dates(ended), died=(death < YEARS).astype(int))
