"""Intervals for a weighted mean of skewed outcomes."""

import numpy as np
import pytest

from flame_db.estimation.weights.inflation import _unseen_tails


def added_share(residual, weights):
    return _unseen_tails(np.zeros(len(residual)), residual, weights)


def test_heavy_tails_under_heavy_weights_widen_the_intervals_that_would_miss():
    random = np.random.default_rng(0)
    plain, widened = [], []
    for _ in range(2000):
        weights, outcome = random.lognormal(0, 1.2, 1000), random.lognormal(0, 1.3, 1000) - np.exp(1.3**2 / 2)
        residual = outcome - outcome.mean()
        variance = weights**2 @ residual**2
        plain.append((weights @ outcome) ** 2 < 1.96**2 * variance)
        widened.append((weights @ outcome) ** 2 < 1.96**2 * variance * (1 + added_share(residual, weights)))
    assert np.mean(plain) < 0.92 < np.mean(widened) < 0.99


def test_ordinary_noise_is_not_widened():
    random = np.random.default_rng(0)
    assert added_share(random.normal(size=2000), random.uniform(0.5, 2, 2000)) == 0


@pytest.mark.filterwarnings("error")
def test_an_arm_of_one_unit_is_not_widened():
    assert added_share(np.array([2.0]), np.array([1.0])) == 0
