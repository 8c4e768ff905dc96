"""Simulated studies with known effects. Each returns id, t, y, the true `effect`, and covariates x00, x01, …"""

from __future__ import annotations

from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.tables import names


def study(x: np.ndarray, t: np.ndarray, y: np.ndarray, effect: np.ndarray | float, **more: np.ndarray) -> pd.DataFrame:
    covariates = dict(zip(names(x.shape[1]), x.T, strict=True))
    return pd.DataFrame({"id": np.arange(len(t)), "t": t, "y": y, "effect": effect, **more, **covariates})


def covariates_of(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame if name.startswith("x")]


def coins(random: np.random.Generator, chance: np.ndarray | float, shape: tuple[int, ...] | int) -> np.ndarray:
    return (random.random(shape) < chance).astype(int)


def polynomial(x: np.ndarray, alpha: np.ndarray | None = None, u: float = 1) -> tuple[np.ndarray, np.ndarray]:
    """The baseline and the effect of the FLAME paper's equation 9. The coefficients are the same in every run."""
    fixed, count = np.random.default_rng(9), x.shape[1]
    drawn, beta = fixed.normal(10 * fixed.choice([-1, 1], count), 1), fixed.normal(1.5, 0.15, count)
    pairs = sum(x[:, a] * x[:, b] for a, b in combinations(range(5), 2))
    return x @ (drawn if alpha is None else alpha), x @ beta + u * pairs


def equation_9(
    random: np.random.Generator,
    rows: int = 20_000,
    relevant: int = 10,
    irrelevant: int = 20,
    u: float = 1,
    noise: float = 0.1,
) -> pd.DataFrame:
    t, x = np.arange(rows) % 2, coins(random, 0.5, (rows, relevant))
    base, effect = polynomial(x, u=u)
    x = np.hstack([x, coins(random, 0.1 + 0.8 * t[:, None], (rows, irrelevant))])
    return study(x, t, base + t * effect + random.normal(0, noise, rows), effect)


def weak_confounders(random: np.random.Generator, rows: int = 5000) -> pd.DataFrame:
    x = coins(random, 0.5, (rows, 20))
    t = coins(random, expit(0.5 * (x.sum(axis=1) - 10)), rows)
    return study(x, t, x @ (1 / np.arange(1, 21)) + t + random.normal(size=rows), 1.0)


def _mixed(random: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Six binary covariates, two of four levels and a continuous one; a treatment score; a baseline."""
    x = np.hstack([coins(random, 0.5, (rows, 6)), random.integers(0, 4, (rows, 2)), random.normal(size=(rows, 1))])
    score = -1.3 + 0.8 * x[:, 0] + 0.5 * x[:, 1] + 0.4 * x[:, 2] + 0.3 * (x[:, 6] == 2) + 0.4 * x[:, 8]
    base = 2 * x[:, 0] + x[:, 1] + 0.3 * x[:, 2] + x[:, 0] * x[:, 1] + 0.5 * np.cos(2 * x[:, 6]) + 0.8 * x[:, 8]
    return x, score, base


def unequal_noise(random: np.random.Generator, rows: int = 3000) -> pd.DataFrame:
    x, score, base = _mixed(random, rows)
    t, effect = coins(random, expit(score), rows), 1 + 3 * x[:, 0] - 2 * x[:, 3] + x[:, 8]
    return study(x, t, base + t * effect + random.normal(0, 0.5 + t + 1.5 * x[:, 1]), effect)


def binary_outcome(random: np.random.Generator, rows: int = 3000) -> pd.DataFrame:
    x, score, base = _mixed(random, rows)
    t, untreated, treated = coins(random, expit(score), rows), expit(0.6 * base - 2), expit(0.6 * base - 1.3)
    return study(x, t, coins(random, np.where(t, treated, untreated), rows), treated - untreated)


def clustered(random: np.random.Generator, rows: int = 3000) -> pd.DataFrame:
    """A hundred sites, each with its own odds of treatment, level of outcome and effect."""
    (x, score, base), site = _mixed(random, rows), random.integers(0, 100, rows)
    odds, level, gain = random.normal(size=(3, 100))[:, site]
    t, effect = coins(random, expit(score + 1.5 * odds), rows), 1 + x[:, 0] + 0.5 * gain
    return study(x, t, base + level + t * effect + random.normal(size=rows), effect, site=site)


def missing_at_random(random: np.random.Generator, rows: int = 3000) -> pd.DataFrame:
    """Two confounders go missing more often where the outcome is high."""
    x, score, base = _mixed(random, rows)
    t = coins(random, expit(score), rows)
    y = base + t + random.normal(size=rows)
    x[:, :2] = np.where(coins(random, expit(0.5 * y - 2.7)[:, None], (rows, 2)), np.nan, x[:, :2])
    return study(x, t, y, 1.0)


# The design, and the options that it calls for.
COVERAGE = {
    "equation 9": (equation_9, {}),
    "weak confounders": (weak_confounders, {}),
    "unequal noise, varying effects": (unequal_noise, {}),
    "binary outcome": (binary_outcome, {}),
    "clustered rows": (clustered, {"cluster": "site"}),
}
