"""Where many covariates stand in for the treatment, the models admit what matters and not its stand-ins."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import flame_db


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "proxies"), [(24_000, 15), (5000, 150)])
def test_the_effect_is_found_among_many_proxies_of_the_treatment(rows, proxies):
    random = np.random.default_rng(0)
    t, x = np.arange(rows) % 2, random.integers(0, 2, (6, rows))
    effect = 1.5 * x.sum(axis=0) + sum(a * b for a, b in combinations(x[:4], 2))
    y = random.choice([-10, 10], 6) @ x + t * effect + random.normal(0, 0.1, rows)
    idle = {f"z{at}": (random.random(rows) < 0.1 + 0.8 * t).astype(int) for at in range(proxies)}
    frame = pd.DataFrame({"t": t, "y": y, **{f"x{at}": column for at, column in enumerate(x)}, **idle})
    summary = flame_db.match(frame, treatment="t", outcome="y").summary()
    assert len(summary["model"]["not_balanced"]) >= proxies - 1
    assert summary["model"]["trees"] == 0
    assert summary["units"]["matched_treated"] > 0.97 * rows / 2
    assert summary["effects"]["att"]["estimate"] == pytest.approx(effect[t == 1].mean(), abs=0.05)
