"""The score-tree paper's scenarios, and its two analyses."""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks import withheld
from benchmarks.coverage import match_study
from benchmarks.designs import coins, covariates_of, study
from benchmarks.public_data import fitted_forest
from benchmarks.reporting import in_parallel, print_table
from flame_db.methods.score_tree.growing import choose_price, grow
from flame_db.methods.score_tree.neighbours import match_neighbours, thinned_count
from flame_db.methods.score_tree.scores import Scorer, fit_scores
from flame_db.planner.rules import leaves_of

_RHC_UNUSED = "X,ptid,t3d30,dth30,sadmdte,dschdte,dthdte,lstctdte,adld3p,cat2"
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
            "exclude": _RHC_UNUSED,
        },
        "nmes": {
            "query": nmes,
            "treatment": "heavy",
            "outcome": "spending",
            "categorical": "RACE3,marital,educate,SREGION,POVSTALB,beltuse",
        },
    }
    for name, options in analyses.items():
        print(f"\n{withheld.match(arguments.data / f'{name}.csv', method='score-tree', **options)}")
        seeds = ((arguments.data / f"{name}.csv", options, seed) for seed in range(5))
        print(f"Leaves under seeds 0 to 4: {in_parallel(_leaves_under, seeds)}")
    report_pruning(arguments)


def _leaves_under(path: Path, options: dict[str, Any], seed: int) -> int:
    result = withheld.match(path, method="score-tree", seed=seed, bootstrap=0, threads=1, **options)
    return int(result.summary()["groups"])


# The price of a leaf in the authors' code, which is rpart's default.
_FIXED_PRICE = 0.01
_LEAST = 20
_PAPERS_EFFECT = {"rhc": 0.17, "nmes": 1.4}


@dataclass(frozen=True)
class _Rows:
    x: np.ndarray
    t: np.ndarray
    y: np.ndarray

    def take(self, rows: np.ndarray) -> _Rows:
        return _Rows(self.x[rows], self.t[rows], self.y[rows])

    def scorer(self) -> Scorer:
        return fit_scores(self.x, self.y, self.t, ("linear", "linear"), 0)

    def differences(self, scores: np.ndarray, neighbours: int | None = None) -> np.ndarray:
        rows = np.arange(len(self.y))
        count = neighbours or round(np.log(len(rows)))
        return match_neighbours(scores, self.y, self.t, np.ones(len(rows)), 0 * rows, rows, count).difference

    def validated_price(self, scores: np.ndarray) -> float:
        """As the product chooses it."""
        count = round(np.log(len(self.y)))

        def matched_among(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            found = self.take(rows).differences(scores[rows], thinned_count(count, len(rows) / len(self.y)))
            return scores[rows], found, np.ones(len(rows))

        return choose_price(len(self.y), matched_among, _LEAST)

    def effects(self, scores: np.ndarray, price: float, new_scores: np.ndarray) -> np.ndarray:
        """What a tree that is pruned at `price` predicts."""
        found = self.differences(scores)
        tree = grow(scores, found, np.ones(len(found)), _LEAST, price)
        leaf = leaves_of(tree, scores) - 1
        return (np.bincount(leaf, found) / np.bincount(leaf))[leaves_of(tree, new_scores) - 1]


def _as_the_authors_code_it(folder: Path, name: str) -> _Rows:
    """In a fixed random order, since the folds go by a row's place."""
    table = pd.read_csv(folder / f"{name}.csv").sample(frac=1, random_state=0)
    if name == "rhc":
        table = table.dropna(subset="urin1")
        unused = [column for column in table if column in [*_RHC_UNUSED.split(","), "swang1", "death"]]
        x = table.drop(columns=unused).assign(cat2=table.cat2.fillna("(none)"), weightless=table.wtkilo1 == 0)
        x, t, y = pd.get_dummies(x, drop_first=True), table.swang1 == "RHC", table.death == "Yes"
    else:
        names = ["LASTAGE", "AGESMOKE", "MALE", "RACE3", "marital", "educate", "SREGION", "POVSTALB", "beltuse"]
        names += ["yearsince", "HSQACCWT"]
        table = table[table.TOTALEXP > 0].dropna(subset=[*names, "packyears"])
        x, t, y = table[names], table.packyears > 17, np.log(table.TOTALEXP)
    return _Rows(x.to_numpy(float), t.to_numpy(int), y.to_numpy(float))


def _papers_leaf(name: str, scores: np.ndarray) -> np.ndarray:
    """Where the paper finds its largest effect."""
    propensity = expit(scores[:, 0])
    return (propensity < 0.64) & (scores[:, 1] < 0.74) if name == "rhc" else propensity < 0.17


def _gap(values: np.ndarray, inside: np.ndarray) -> float:
    return float(values[inside].mean() - values[~inside].mean())


def _simulated(rows: _Rows, effect: np.ndarray, seed: int) -> _Rows:
    """The real covariates and treatment, with outcomes drawn from a model of the real ones."""
    random, x = np.random.default_rng(seed), (rows.x - rows.x.mean(axis=0)) / rows.x.std(axis=0)
    if set(rows.y) == {0, 1}:
        chance = LogisticRegression(solver="newton-cholesky").fit(x, rows.y).predict_proba(x)[:, 1]
        # Where the treated's chance would pass 1, the controls' gives way, so that the effect is as stated.
        y = coins(random, np.minimum(chance, 1 - effect) + rows.t * effect, len(x)).astype(float)
    else:
        mean = LinearRegression().fit(x, rows.y).predict(x)
        y = mean + rows.t * effect + random.permutation(rows.y - mean)
    return _Rows(rows.x, rows.t, y)


def _on_simulated(name: str, rows: _Rows, effect: np.ndarray, seed: int) -> list[float]:
    """The gap at the paper's leaf; whether each pruning splits; each one's error; the gap on a new half."""
    rows = _simulated(rows, effect, seed)
    scores = rows.scorer()(rows.x)
    found = [rows.effects(scores, price, scores) for price in (_FIXED_PRICE, rows.validated_price(scores))]
    return [
        _gap(rows.differences(scores), _papers_leaf(name, scores)),
        *(np.ptp(predicted) > 0 for predicted in found),
        *(np.mean((predicted - effect) ** 2) for predicted in found),
        _on_halves(rows, seed)[1],
    ]


def _on_halves(rows: _Rows, seed: int) -> list[float]:
    """The gap between the better leaves and the rest: on the half that gave the scores and tree, and on the other."""
    training, other = map(rows.take, np.array_split(np.random.default_rng(seed).permutation(len(rows.y)), 2))
    scorer, gaps = training.scorer(), []
    scores = scorer(training.x)
    for half in (training, other):
        places = scorer(half.x)
        better = training.effects(scores, _FIXED_PRICE, places) > training.differences(scores).mean() + 1e-9
        gaps.append(_gap(half.differences(places), better) if better.any() else np.nan)
    return gaps


def _pruning_figures(folder: Path, name: str, runs: int) -> dict[str, str]:
    rows = _as_the_authors_code_it(folder, name)
    scores = rows.scorer()(rows.x)
    leaf, found = _papers_leaf(name, scores), rows.differences(scores)
    orders = (np.random.default_rng(seed).permutation(len(leaf)) for seed in range(5))
    prices = [rows.take(order).validated_price(scores[order]) for order in orders]
    halves = np.array(in_parallel(_on_halves, ((rows, seed) for seed in range(runs))))
    figures = {
        "rows (treated)": f"{len(leaf):,} ({rows.t.sum():,})",
        "leaves at the fixed price": str(len(set(rows.effects(scores, _FIXED_PRICE, scores)))),
        "leaves by cross-validation, in five orders": " ".join(
            str(len(set(rows.effects(scores, price, scores)))) for price in prices
        ),
        "the paper's leaf: share, effect, gap": f"{leaf.mean():.0%}, {found[leaf].mean():.2f}, {_gap(found, leaf):.2f}",
        "halves that split at the fixed price": str(np.isfinite(halves[:, 0]).sum()),
        "their gap: own half, other half": ", ".join(f"{gap:.2f}" for gap in np.nanmean(halves, axis=0)),
    }
    for truth, effect in (("no effect", 0.0 * leaf), ("the paper's effect", _PAPERS_EFFECT[name] * leaf)):
        runs_found = np.array(in_parallel(_on_simulated, ((name, rows, effect, seed) for seed in range(runs))))
        gap, splits, errors, other = np.split(runs_found, [1, 3, 5], axis=1)
        figures |= {
            f"{truth}: gap at the paper's leaf, mean (SD)": f"{gap.mean():.2f} ({gap.std():.2f})",
            f"{truth}: gap on the other half, mean (SD)": f"{np.nanmean(other):.2f} ({np.nanstd(other):.2f})",
            f"{truth}: runs that split": " / ".join(f"{count:.0f}" for count in splits.sum(axis=0)),
            f"{truth}: RMSE": " / ".join(f"{error:.3f}" for error in np.sqrt(errors.mean(axis=0))),
        }
    return figures


def report_pruning(arguments: argparse.Namespace) -> None:
    """Whether the paper's leaves are signal that cross-validation misses, or noise that a fixed price keeps."""
    runs = arguments.runs or 20
    rhc, nmes = (_pruning_figures(arguments.data, name, runs) for name in _PAPERS_EFFECT)
    print_table(
        f"Pruning on the authors' covariates, {runs} runs; a / b is fixed price / cross-validation",
        ["", *_PAPERS_EFFECT],
        ([label, rhc[label], nmes[label]] for label in rhc),
    )
