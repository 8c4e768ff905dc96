"""The score-tree paper's scenarios, and its two analyses."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import flame_db
from benchmarks.coverage import match_study
from benchmarks.designs import coins, covariates_of, study
from benchmarks.public_data import fitted_forest
from benchmarks.reporting import in_parallel, print_table

_WEIGHTS = (0.5, 0.7, 0.5, 0.7, 0.5, 0.5, 0.7, 0.5, 0.5, 0.5)
_PROPENSITY_PAIRS = ((1, 3), (2, 4), (3, 5), (4, 6), (5, 7), (1, 6), (2, 3), (3, 4), (4, 5), (5, 6))
_PROGNOSIS_PAIRS = ((1, 3), (2, 4), (3, 8), (4, 9), (8, 10), (1, 9), (2, 3), (3, 4), (4, 8), (8, 9))


def _bends(x: np.ndarray, pairs: Any, squares: tuple[int, int, int]) -> np.ndarray:
    products = sum(weight * x[:, a - 1] * x[:, b - 1] for weight, (a, b) in zip(_WEIGHTS, pairs, strict=True))
    return products + x[:, np.array(squares) - 1] ** 2 @ [1, 1, -1]


def simulate(scenario: int, seed: int, rows: int) -> pd.DataFrame:
    """Scenario 7 has 1,000 covariates, this project's limit, in place of the paper's 5,000."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 10)) if scenario == 4 else random.random((rows, 1000 if scenario == 7 else 10))
    logit, p = x[:, :10] @ random.uniform(-1, 1, 10), x[:, :10] @ random.uniform(-1, 1, 10)
    if scenario == 2:
        logit, p = logit + _bends(x, _PROPENSITY_PAIRS, (2, 4, 7)), p + _bends(x, _PROGNOSIS_PAIRS, (3, 4, 10))
    if scenario == 7:
        logit, p = x[:, :6] @ [0.4, 0.9, -0.4, -0.7, -0.3, 0.6], x[:, :6] @ [0.9, -0.9, 0.2, -0.2, 0.9, -0.9]
    e, noise = expit(logit), random.normal(size=rows)
    effect = 1.0 * ((e < 0.6) & (p < 0))
    if scenario == 3:
        effect = 1.0 * (e > 0.6) + (p > 0)
    elif scenario == 4:
        e, p, effect, noise = np.full(rows, 0.5), 1 + x.sum(axis=1), np.zeros(rows), 90 * noise
    elif scenario == 5:
        e, p, effect = (1 + stats.beta.pdf(x[:, 0], 2, 4)) / 4, 2 * x[:, 0] - 1, x.mean(axis=1)
    elif scenario == 6:
        effect = (1 + expit(20 * (e - 1 / 3))) * (1 + expit(20 * (p - 1 / 3)))
    t = coins(random, e, rows)
    return study(x, t, p + t * effect + noise, effect)


def one_run(scenario: int, seed: int) -> list[float]:
    rows = 3000 if scenario == 7 else 5000
    frame = simulate(scenario, seed, rows + rows // 10)
    train, test = frame[:rows], frame[rows:]
    tree, x = match_study(train, method="score-tree")[0].predict(test), test[covariates_of(test)].to_numpy()
    forest, truth = fitted_forest(train, quick=True), test.effect.to_numpy()
    figures = []
    for effect, low, high in (
        tree[["flame_cate", "flame_cate_low", "flame_cate_high"]].to_numpy().T,
        (forest.effect(x), *forest.effect_interval(x)),
    ):
        figures += [np.mean((effect - truth) ** 2), np.mean((low <= truth) & (truth <= high))]
    return figures


def report(arguments: argparse.Namespace) -> None:
    runs = arguments.runs or 10
    rows = (
        [number, *np.mean(in_parallel(one_run, ((number, seed) for seed in range(runs))), axis=0).tolist()]
        for number in range(1, 8)
    )
    print_table(
        f"On new rows, {runs} runs", ["scenario", "tree MSE", "tree coverage", "forest MSE", "forest coverage"], rows
    )


def report_real_data(arguments: argparse.Namespace) -> None:
    unused = "X,ptid,t3d30,dth30,sadmdte,dschdte,dthdte,lstctdte,adld3p,cat2"
    nmes = (
        "SELECT packyears > 17 AS heavy, ln(TOTALEXP) AS spending, LASTAGE, AGESMOKE, MALE, RACE3, marital, educate, "
        "SREGION, POVSTALB, beltuse, HSQACCWT FROM source WHERE TOTALEXP > 0 AND packyears > 0 "
        "AND COLUMNS(['AGESMOKE', 'marital', 'POVSTALB']) IS NOT NULL"
    )
    analyses = {
        "rhc": {
            "query": "SELECT * FROM source WHERE urin1 IS NOT NULL",
            "treatment": "swang1",
            "treated_value": "RHC",
            "outcome": "death",
            "exclude": unused,
        },
        "nmes": {
            "query": nmes,
            "treatment": "heavy",
            "outcome": "spending",
            "categorical": "RACE3,marital,educate,SREGION,POVSTALB,beltuse",
        },
    }
    for name, options in analyses.items():
        print(f"\n{flame_db.match(arguments.data / f'{name}.csv', method='score-tree', **options)}")
