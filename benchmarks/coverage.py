"""How often 95% intervals cover the truth."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

import flame_db
from benchmarks import designs, withheld
from benchmarks.reporting import in_parallel, print_table

# FLAME's groups without blocks, from drops that are chosen on a holdout.
HELD_OUT = {"holdout": 0.2}


def match_study(frame: pd.DataFrame, **options: Any) -> tuple[flame_db.Result, pd.DataFrame]:
    """The result, and its units with their true effects."""
    defaults = {"treatment": "t", "outcome": "y", "id": "id", "covariates": designs.covariates_of(frame), "threads": 1}
    result = withheld.match(frame, **defaults | options)
    return result, result.units().assign(effect=frame.effect.to_numpy())


def one_run(design: Callable[..., pd.DataFrame], seed: int, options: Mapping[str, Any]) -> list[dict[str, Any]]:
    result, units = match_study(design(np.random.default_rng(seed)), seed=seed, **options)
    matched, effects = units[units.flame_status == "matched"], result.summary()["effects"]
    share = (units.flame_status[(units.t == 1) & (units.flame_status != "holdout")] == "matched").mean()
    truths = {"att": matched.effect[matched.t == 1].mean(), "ate": matched.effect.mean()}
    return [{"estimand": name, "truth": truth, "share": share, **effects[name]} for name, truth in truths.items()]


def coverage(runs: pd.DataFrame) -> dict[str, float]:
    """The estimand is the mean effect in the population that the matched units stand for.

    That is the matched units' true mean effect, averaged over the runs.
    """
    truth = runs.truth.mean()
    return {
        "coverage": ((runs.ci_low <= truth) & (truth <= runs.ci_high)).mean(),
        "bias": runs.estimate.mean() - truth,
        "unadjusted bias": runs.unadjusted.mean() - truth,
        "sd": runs.estimate.std(),
        "mean std. error": runs.std_error.mean(),
        "treated matched": runs.share.mean(),
    }


def rows_for(
    label: str, design: Callable[..., pd.DataFrame], options: Mapping[str, Any], runs: int
) -> Iterator[list[Any]]:
    found = in_parallel(one_run, ((design, seed, options) for seed in range(runs)))
    for estimand, of_estimand in pd.DataFrame([row for rows in found for row in rows]).groupby("estimand", sort=False):
        figures = coverage(of_estimand)
        yield [label, estimand.upper(), f"{figures.pop('coverage'):.1%}", *map(float, figures.values())]


HEADER = ["design", "estimand", "coverage", "bias", "unadjusted bias", "sd", "mean std. error", "treated matched"]


def report(arguments: argparse.Namespace) -> None:
    runs = arguments.runs or 500
    rows = (
        row
        for name, (design, options) in designs.COVERAGE.items()
        for replace in (False, True)
        for row in rows_for(name + ", reuse" * replace, design, HELD_OUT | options | {"replace": replace}, runs)
    )
    print_table(f"Coverage of 95% intervals, {runs} runs each", HEADER, rows)


def report_options(arguments: argparse.Namespace) -> None:
    runs = arguments.runs or 100
    cases = [
        ("missing at random, skip", designs.missing_at_random, {}),
        ("missing at random, impute", designs.missing_at_random, {"missing": "impute"}),
        *((name, *designs.COVERAGE[name]) for name in designs.COVERAGE),
        ("clustered rows, without --cluster", designs.clustered, {}),
    ]
    rows = (row for case in cases for row in rows_for(*case, runs))
    print_table(f"Coverage under other options, {runs} runs each", HEADER, rows)
