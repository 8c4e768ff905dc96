"""Confounded studies with several outcomes, times to an event and several arms. None is linear in its covariates."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

COVARIATES = ["age", "spend", "visits", "distance", "region", "member"]
HORIZON = 3.0


def people(random: np.random.Generator, rows: int) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "id": np.arange(rows),
            "age": random.uniform(20, 80, rows),
            "spend": random.lognormal(0, 0.6, rows),
            "visits": random.poisson(3, rows),
            "distance": random.exponential(1, rows),
            "region": random.choice(list("abcde"), rows),
            "member": random.integers(0, 2, rows),
        }
    )


def _pulls(frame: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Two sets of confounders, which share no covariate."""
    first = ((frame.age - 50) / 20) ** 2 - 0.75 + np.log(frame.spend) * (0.5 + frame.member)
    second = np.sqrt(frame.visits) - 1.6 + np.cos(2 * frame.distance) / 2 + (frame.region == "b") * 0.8
    return first, second


def outcomes(random: np.random.Generator, rows: int) -> pd.DataFrame:
    """`y` has one set of confounders and `second` the other. `effect_<name>` is each unit's true effect."""
    frame = people(random, rows)
    first, second = _pulls(frame)
    t = (random.random(rows) < expit(-1.1 + 0.6 * first + 0.7 * second)).astype(int)
    effects = {"y": 1 + 0.5 * frame.member, "second": 0.3 * frame.visits, "before": 0 * first}
    means = {"y": 2 * first + np.abs(first), "second": 3 * second + second**2, "before": first + second}
    for name, mean in means.items():
        frame[name] = mean + t * effects[name] + random.normal(0, 1 + 0.5 * t)
        frame[f"effect_{name}"] = effects[name]
    return frame.assign(t=t)


def survival(random: np.random.Generator, rows: int) -> pd.DataFrame:
    """Hazards that are not proportional, and a third of the times censored. The effect is on the restricted mean."""
    frame = people(random, rows)
    first, second = _pulls(frame)
    t = (random.random(rows) < expit(-1.1 + 0.6 * first + 0.7 * second)).astype(int)
    scale = 3 * np.exp(-0.5 * first - 0.4 * second).to_numpy()
    shapes, scales = (1.0, 1.5), (scale, 1.3 * scale)
    grid = (np.arange(60) + 0.5) * HORIZON / 60
    means = [
        np.exp(-((grid / scale[:, None]) ** shape)).mean(axis=1) * HORIZON
        for shape, scale in zip(shapes, scales, strict=True)
    ]
    lasted = np.where(t, scales[1], scales[0]) * random.exponential(size=rows) ** (
        1 / np.where(t, shapes[1], shapes[0])
    )
    left = random.exponential(np.where(t, 5, 7))
    return frame.assign(
        t=t, y=np.minimum(lasted, left), died=(lasted <= left).astype(int), effect_y=means[1] - means[0]
    )


def arms(random: np.random.Generator, rows: int) -> pd.DataFrame:
    """Two treatments, which different people choose, and a control."""
    frame = people(random, rows)
    first, second = _pulls(frame)
    utility = np.column_stack([0 * first, 0.7 * first - 0.8, 0.8 * second - 0.4 * first - 1]) + random.gumbel(
        size=(rows, 3)
    )
    t = np.array(["none", "email", "phone"])[utility.argmax(axis=1)]
    effect = np.where(t == "email", 1 + 0.5 * first, np.where(t == "phone", 2 - frame.member, 0))
    return frame.assign(t=t, y=2 * first + second**2 + second + effect + random.normal(size=rows), effect_y=effect)
