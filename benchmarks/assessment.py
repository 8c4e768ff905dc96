"""The assessment paper's six validation methods, its NSW study, and what the sparse graph loses."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import lasso_path
from sklearn.preprocessing import PolynomialFeatures

from benchmarks.designs import coins
from benchmarks.hyper_boxes import lalonde
from benchmarks.reporting import in_parallel, print_table
from flame_db import MatchedCV
from flame_db.assessment.distances import make_distance
from flame_db.assessment.pairing import PairRules, pair_up

METHODS: dict[str, dict[str, Any]] = {
    "prd": {"strategy": "response"},
    "cvr": {"distance": "mahalanobis"},
    "full": {"objective": "total", "trees": 200},
    "S-M": {"strategy": "split-then-match", "trees": 200},
    "prgn": {"distance": "prognostic", "trees": 200},
    "combo": {"trees": 200},
}
# Covariates, folds, and whether the treatment is confounded and the baseline curved.
SETTINGS = {"I": (10, 10, False), "II": (100, 10, False), "III": (10, 25, False), "IV": (10, 10, True)}
PENALTIES = 2.0 ** (-np.arange(2, 17) / 2)


class LassoEffects:
    """The paper's equation 8, at one penalty. Column 0 of x is the treatment."""

    def __init__(self, coefficients: np.ndarray, intercept: float) -> None:
        self.coefficients, self.intercept = coefficients, intercept

    @staticmethod
    def features(x: np.ndarray) -> np.ndarray:
        return np.hstack([x[:, 1:], x[:, :1], x[:, :1] * x[:, 1:]])

    @classmethod
    def path(cls, x: np.ndarray, y: np.ndarray) -> list[LassoEffects]:
        features = cls.features(x)
        path = lasso_path(features - features.mean(axis=0), y - y.mean(), alphas=PENALTIES, tol=1e-3, max_iter=5000)[
            1
        ].T
        return [cls(coefficients, y.mean() - features.mean(axis=0) @ coefficients) for coefficients in path]

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.features(x) @ self.coefficients + self.intercept

    @property
    def beta(self) -> np.ndarray:
        return self.coefficients[len(self.coefficients) // 2 :]


def error_curve(x: np.ndarray, y: np.ndarray, folds: int, bound: int, seed: int, **options: Any) -> np.ndarray:
    cv = MatchedCV(x, y, 0, n_splits=folds, max_matches=bound, seed=seed, **options)
    return -np.mean(
        [
            [cv.score(model, x[test], y[test]) for model in LassoEffects.path(x[train], y[train])]
            for train, test in cv.split(x)
        ],
        axis=0,
    )


def simulate(setting: str, seed: int, rows: int = 200) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (count, _, hard), random = SETTINGS[setting], np.random.default_rng(seed)
    x, beta = random.uniform(-1, 1, (rows, count)), np.concatenate([[1, -2, -1.5, 1, 0.8, 0.5], np.zeros(count - 5)])
    t = coins(random, expit(x[:, 0]) if hard else 0.5, rows)
    y = 2 * x[:, 0] + 1.5 * x[:, 1] + 2 * hard * x[:, 0] ** 2 + t * (beta[0] + x @ beta[1:]) + random.normal(size=rows)
    return np.column_stack([t, x]), y, beta


def one_run(setting: str, seed: int) -> dict[str, np.ndarray]:
    (x, y, beta), (_, folds, hard) = simulate(setting, seed), SETTINGS[setting]
    misses = np.array([model.beta - beta for model in LassoEffects.path(x, y)])
    curves = {name: error_curve(x, y, folds, 5 if hard else 3, seed, **options) for name, options in METHODS.items()}
    # A covariate uniform on (−1, 1) has variance 1/3.
    return curves | {
        "oracle": misses[:, 0] ** 2 + (misses[:, 1:] ** 2).sum(axis=1) / 3,
        "loss": (misses**2).sum(axis=1),
    }


def report(arguments: argparse.Namespace) -> None:
    runs, cells = arguments.runs or 50, {name: [name] for name in METHODS}
    for setting in SETTINGS:
        found = in_parallel(one_run, ((setting, seed) for seed in range(runs)))
        oracle = np.mean([run["oracle"] for run in found], axis=0)
        for name in METHODS:
            curve = np.mean([run[name] for run in found], axis=0)
            regret = np.mean([np.log(run["loss"][run[name].argmin()] / run["loss"].min()) for run in found])
            cells[name].append(
                f"{np.polyfit(oracle, curve, 1)[0]:.2f}, {np.corrcoef(oracle, curve)[0, 1] ** 2:.2f}, {regret:.2f}"
            )
    print_table(
        f"Slope and R² against the oracle's curve, and log MSE ratio; {runs} runs",
        ["method", *SETTINGS],
        cells.values(),
    )


def _nsw_choices(folder: Any, seed: int) -> dict[str, tuple[int, int]]:
    """Each method's penalty: by cross-validation on the experiment, and by validation against PSID-3."""
    experiment, survey = pd.read_csv(folder / "lalonde_nsw_dw.csv"), lalonde(folder, "psid3")
    names, data = ["age", "education", "re75", "black", "hispanic", "married", "nodegree"], []
    logged = [rows[names].assign(re75=np.log1p(rows.re75)).astype(float) for rows in (experiment, survey)]
    for rows, values in zip((experiment, survey), logged, strict=True):
        scaled = values.assign(
            **{name: (values[name] - logged[0][name].mean()) / logged[0][name].std() for name in names[:3]}
        )
        features = PolynomialFeatures(interaction_only=True, include_bias=False).fit_transform(scaled)
        data.append((np.column_stack([rows.treat, features]), np.log1p(rows.re78.to_numpy())))
    models, (x, y), choices = LassoEffects.path(*data[0]), data[1], {}
    for name, options in METHODS.items():
        held_out = MatchedCV(x, y, 0, n_splits=20, max_matches=5, seed=seed, **options)
        errors = [
            -np.mean([held_out.score(model, x[test], y[test]) for _, test in held_out.split(x)]) for model in models
        ]
        choices[name] = int(error_curve(*data[0], 20, 5, seed, **options).argmin()), int(np.argmin(errors))
    return choices


def report_nsw(arguments: argparse.Namespace) -> None:
    found = in_parallel(_nsw_choices, ((arguments.data, seed) for seed in range(arguments.runs or 10)))
    rows = []
    for name in METHODS:
        picks = np.array([run[name] for run in found])
        rows.append(
            [
                name,
                *PENALTIES[np.median(picks, axis=0).astype(int)].tolist(),
                float(np.abs(picks[:, 0] - picks[:, 1]).mean()),
            ]
        )
    print_table(
        f"The penalty chosen, over {len(found)} seeds",
        ["method", "median, NSW", "median, PSID-3", "mean steps apart"],
        rows,
    )


def report_sparse(_: argparse.Namespace) -> None:
    x, y, _beta = simulate("IV", 0, 2000)
    arm, rows = x[:, 0].astype(int), []
    for kind in ("proximity", "prognostic", "mahalanobis"):
        distance = make_distance(kind, x[:, 1:], y, arm, 100, 0)
        exact, *sparse = (
            pair_up(distance, arm, 0 * arm, PairRules(most=(3, 3), candidates=count)).pairs.distance.mean()
            for count in (2000, 5, 15, 50)
        )
        rows.append([kind, *(f"{average / exact - 1:.2%}" for average in sparse)])
    print_table("Average distance above the exact optimum, 2,000 rows", ["distance", "5 candidates", "15", "50"], rows)
