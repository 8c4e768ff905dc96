"""A seeded table in which young customers on the app gain most."""

import numpy as np
import pandas as pd

ROLES = {"treatment": "t", "outcome": "y", "id": "id", "exclude": "effect"}


def customers(seed, rows=4000, varies=True, first_id=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "id": first_id + np.arange(rows),
            "age": random.integers(18, 80, rows),
            "channel": random.choice(["app", "store", "it's <web>"], rows),
            "past": random.normal(size=rows),
            "since": pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(0, 900, rows), "D"),
        }
    )
    frame["t"] = (random.random(rows) < 1 / (1 + np.exp(0.4 - 0.6 * frame.past))).astype(int)
    frame["effect"] = 1 + 3.0 * varies * ((frame.age < 40) & (frame.channel == "app"))
    return frame.assign(y=20 + 2 * frame.past + frame.t * frame.effect + random.normal(size=rows))
