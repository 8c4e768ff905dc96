"""The FLAME and DAME papers' experiments. Each trains on a second table drawn like the first."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression

import flame_db
from benchmarks import designs
from benchmarks.coverage import match_study
from benchmarks.designs import coins, covariates_of, polynomial, study
from benchmarks.reporting import in_parallel, print_table

Design = Callable[[np.random.Generator], pd.DataFrame]
Row = list[Any]
_NO_LIMIT = {"max_pe_increase": float("inf")}


def _run(design: Design, **options: Any) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """The matched treated with their squared errors and the covariates they lost, all the treated, and the verdict."""
    frame, holdout = design(np.random.default_rng(1)), design(np.random.default_rng(2))
    result, units = match_study(frame, holdout_from=holdout, preset="paper", **options)
    treated = units[units.t == 1]
    matched = treated.dropna(subset="flame_group")
    lost = matched.flame_round.map(result.rounds().dropped.map(len))
    matched = matched.assign(error=(matched.flame_cate - matched.effect) ** 2, lost=lost.astype(float))
    return matched, treated, _verdict(result, matched.effect.mean())


def _verdict(result: flame_db.Result, truth: float) -> str:
    """A withheld run is listed with its error, which shows whether that was a false alarm."""
    summary = result.summary()
    if summary["verdict"] != "withheld":
        return "published"
    att = summary["effects"]["att"]
    failed = ", ".join(check["check"] for check in summary["checks"] if check["status"] == "failed")
    return f"withheld by {failed}; {(att['estimate'] - truth) / att['std_error']:+.1f} standard errors off"


def _row(experiment: str, setting: str, design: Design, **options: Any) -> Row:
    matched, treated, verdict = _run(design, **options)
    share, lost, error = len(matched) / len(treated), float(matched.lost.mean()), float(matched.error.mean())
    return [experiment, setting, share, lost, error, verdict]


def irrelevant_covariates() -> list[Row]:
    return [
        _row("FLAME 6.1.1", "stopped by the PE limit", designs.equation_9),
        _row("FLAME 6.1.1", "run to the end", designs.equation_9, **_NO_LIMIT),
    ]


def misspecified_regression() -> list[Row]:
    def design(random: np.random.Generator) -> pd.DataFrame:
        return designs.equation_9(random, irrelevant=0, u=10)

    frame = design(np.random.default_rng(1))
    x = frame[covariates_of(frame)]
    control, treated = (LinearRegression().fit(x[frame.t == arm], frame.y[frame.t == arm]).predict(x) for arm in (0, 1))
    error = float(((treated - control - frame.effect)[frame.t == 1] ** 2).mean())
    return [_row("FLAME C.1", "FLAME", design), ["FLAME C.1", "a regression for each arm", 1.0, "", error, ""]]


def tradeoff() -> list[Row]:
    def design(random: np.random.Generator) -> pd.DataFrame:
        t, shift = np.arange(30_000) % 2, 3 * np.arange(20) / 190
        x = coins(random, np.where(t[:, None], 0.9 - shift, 0.1 + shift), (30_000, 20))
        return study(x, t, x @ (1 / np.arange(1, 21)) + 10 * t + random.normal(0, 0.1, 30_000), 10.0)

    return [
        _row("FLAME C.3", f"C = {c}, 14 rounds", design, tradeoff=c, max_rounds=14, **_NO_LIMIT) for c in (0.1, 0.5, 1)
    ]


def decay() -> list[Row]:
    rows = []
    for name, alpha in (("exponential", 5 / 2.0 ** np.arange(1, 21)), ("power law", 5 / np.arange(1, 21))):

        def design(random: np.random.Generator, alpha: np.ndarray = alpha) -> pd.DataFrame:
            t, x = np.arange(20_000) % 2, coins(random, 0.5, (20_000, 20))
            return study(x, t, x @ alpha + 10 * t + random.normal(0, 0.1, 20_000), 10.0)

        rows += [
            _row("FLAME C.4", f"{name}, {n} rounds", design, tradeoff=0.001, max_rounds=n, **_NO_LIMIT)
            for n in (4, 8, 16)
        ]
    return rows


def _both(experiment: str, setting: str, design: Design, **options: Any) -> list[Row]:
    return [
        _row(experiment, f"{method.upper()}{setting}", design, method=method, replace=True, **options)
        for method in ("dame", "flame")
    ]


def dame_irrelevant() -> list[Row]:
    return _both("DAME 6.1", "", lambda random: designs.equation_9(random, 30_000, 5, 10))


def _decaying(random: np.random.Generator, treated: int, controls: int, count: int) -> pd.DataFrame:
    t, x = np.repeat([1, 0], [treated, controls]), coins(random, 0.5, (treated + controls, count))
    base, effect = polynomial(x, 64 / 2.0 ** np.arange(1, count + 1))
    return study(x, t, base + t * effect, effect)


def dame_decay() -> list[Row]:
    def design(random: np.random.Generator) -> pd.DataFrame:
        return _decaying(random, 15_000, 15_000, 18)

    limits = [(f", until {share:.0%} match", {"stop_unmatched_treated": 1 - share}) for share in (0.3, 0.5)]
    return [row for setting, limit in limits for row in _both("DAME 6.2", setting, design, **limit, **_NO_LIMIT)]


def dame_imbalance() -> list[Row]:
    return [
        row
        for controls in (40_000, 20_000, 10_000)
        for row in _both(
            "DAME 6.3",
            f", {controls:,} controls",
            lambda random, controls=controls: _decaying(random, 2000, controls, 18),
            stop_unmatched_treated=0,
            **_NO_LIMIT,
        )
    ]


def dame_missing() -> list[Row]:
    def design(random: np.random.Generator) -> pd.DataFrame:
        t, x = np.arange(2000) % 2, (random.normal(size=(2000, 10)) + 0.7 * random.normal(size=(2000, 1)) > 0) * 1.0
        base, effect = polynomial(x, 64 / 2.0 ** np.arange(1, 11))
        return study(np.where(coins(random, 0.05, x.shape), np.nan, x), t, base + t * effect, effect)

    return [
        row
        for mode in ("skip", "impute")
        for row in _both("DAME D.1", f", {mode}", design, missing=mode, **_NO_LIMIT, max_rounds=200)
    ]


EXPERIMENTS = (
    irrelevant_covariates,
    misspecified_regression,
    tradeoff,
    decay,
    dame_irrelevant,
    dame_decay,
    dame_imbalance,
    dame_missing,
)


def report(_: argparse.Namespace) -> None:
    rows = (row for rows in in_parallel(lambda experiment: experiment(), ((e,) for e in EXPERIMENTS)) for row in rows)
    header = ["experiment", "setting", "treated matched", "covariates dropped", "CATE MSE", "verdict"]
    print_table("The papers' experiments", header, rows)
