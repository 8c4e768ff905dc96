"""Sound tables, to put faults into."""

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.helpers import check_of

ROLES = {"id": "id", "treatment": "t", "outcome": "y"}


def people(seed=0, rows=1000):
    """The effect is 2."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"id": np.arange(rows), "x": random.normal(size=rows), "plan": random.choice(list("abc"), rows)}
    )
    frame["t"] = (random.random(rows) < expit(frame.x - 0.7)).astype(int)
    return frame.assign(y=10 + 2 * frame.x + (frame.plan == "a") + 2 * frame.t + random.normal(size=rows))


def stores(seed=0, units=120, weeks=12):
    """A promotion adds 10 for three weeks, and ends."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.repeat(np.arange(units), weeks), "week": np.tile(np.arange(weeks), units)})
    start = np.where(random.random(units) < 0.4, random.integers(3, 8, units), 99)[frame.id]
    frame["t"] = ((frame.week >= start) & (frame.week < start + 3)).astype(int)
    return frame.assign(y=random.normal(100, 9, units)[frame.id] + 10 * frame.t + random.normal(size=len(frame)))


def status_of(result, check="data"):
    return check_of(result, check)["status"]
