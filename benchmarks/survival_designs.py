"""Times to an event with competing risks, and with delayed entry. Each frame has the truth for every unit."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

COVARIATES = ["x", "z", "group"]
COMPETING = {"outcome": "y", "event": "status", "event_value": 1, "horizon": 3}
DELAYED = {"outcome": "y", "event": "died", "entry": "entered", "horizon": 80}


def _people(random: np.random.Generator, rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    """With a risk that confounds through a curve and a product."""
    x, z, group = random.normal(size=rows), random.uniform(-1, 1, rows), random.integers(0, 3, rows)
    risk = 0.4 * x + 0.5 * (z**2 - 1 / 3) + 0.25 * x * (group == 1)
    t = (random.random(rows) < expit(1.2 * risk - 0.4)).astype(int)
    return pd.DataFrame({"id": np.arange(rows), "x": x, "z": z, "group": group, "t": t}), risk


def competing(random: np.random.Generator, rows: int) -> pd.DataFrame:
    """The treatment leaves the event's own hazard alone, and triples that of the competing one."""
    frame, risk = _people(random, rows)
    horizon, own, other = COMPETING["horizon"], 0.2 * np.exp(risk), 0.1 * np.exp(0.3 * frame.z.to_numpy())
    times = random.exponential(1 / np.array([np.full(rows, 0.1), own, other * 3 ** frame.t.to_numpy()]))

    def risk_and_time_lost(of_other: np.ndarray) -> np.ndarray:
        rate = own + of_other
        gone = 1 - np.exp(-rate * horizon)
        return own / rate * np.array([gone, horizon - gone / rate])

    change = risk_and_time_lost(3 * other) - risk_and_time_lost(other)
    return frame.assign(
        y=times.min(axis=0), status=times.argmin(axis=0), risk_difference=change[0], time_lost=change[1]
    )


def delayed(random: np.random.Generator, rows: int, has_dropout: bool = False) -> pd.DataFrame:
    """Age is the clock, the treated enter five years older, and the treatment does nothing.

    With dropout, the treated leave the sooner the higher their risk, so the treatment seems to protect.
    """
    frame, risk = _people(random, rows)
    entered = random.uniform(50, 70, rows) + 5 * frame.t.to_numpy() * random.uniform(0, 2, rows)
    # Gompertz's hazard, given survival to the entry.
    scale = 0.01 * np.exp(risk) / 0.08
    died = 50 + np.log(np.exp(0.08 * (entered - 50)) + random.exponential(size=rows) / scale) / 0.08
    left = entered + random.uniform(5, 30, rows)
    if has_dropout:
        left = np.minimum(left, entered + random.exponential(15 * np.exp(-1.5 * risk * frame.t.to_numpy())))
    return frame.assign(entered=entered, y=np.minimum(died, left), died=(died < left).astype(int))
