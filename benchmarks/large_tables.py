"""Whether the defaults stay right as a table grows, and how they compare with DoubleML."""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

import flame_db
from benchmarks import double_ml
from benchmarks.reporting import in_parallel, print_table
from benchmarks.rivals import double_ml_att
from benchmarks.warehouse_designs import DESIGNS, drawn

# For each number of rows: how many runs, and how many of them DoubleML repeats.
RUNS = {20_000: (200, 40), 200_000: (20, 5), 2_000_000: (3, 0)}
ROLES = {"treatment": "t", "outcome": "y", "id": "id", "exclude": "effect"}
METHODS = {
    "dame": {},
    "hybrid": {},
    "ahb": {},
    "score-tree": {"bootstrap": 0},
}


def one_run(name: str, rows: int, seed: int, options: dict[str, Any]) -> list[dict[str, Any]]:
    frame = drawn(name, rows, seed)
    result = flame_db.match(frame, **ROLES, threads=1, **options)
    summary, units, treated = result.summary(), result.units(), frame.t == 1
    matched = units.flame_status == "matched"
    shared = {
        "seed": seed,
        "share": matched[treated].mean(),
        "warned": any("bias" in warning for warning in summary["warnings"]),
        "all_treated": frame.effect[treated].mean(),
    }
    found = []
    for estimand, about in (("att", matched & treated), ("ate", matched)):
        effect, weight = summary["effects"][estimand], units[f"flame_balanced_{estimand}"]
        means = [np.average(frame.y[arm], weights=weight[arm]) for arm in (~treated, treated)]
        balance = result.balance(estimand)
        # A level that one arm lacks has no overlap.
        shared_levels = balance.level.isna() | (balance.treated_mean_before * balance.control_mean_before > 0)
        own = {"estimand": estimand, "truth": frame.effect[about].mean(), "weighted": means[1] - means[0]}
        found.append(shared | effect | own | {"imbalance": balance.smd_balanced[shared_levels].abs().max()})
    return found


@cache
def runs_of(name: str, rows: int, count: int, method: str = "flame") -> pd.DataFrame:
    options = {"method": method, **METHODS.get(method, {})}
    found = in_parallel(one_run, ((name, rows, seed, options) for seed in range(count)))
    return pd.DataFrame([row for own in found for row in own])


HEADER = ["design", "ATT covered", "ATE covered", "ATT error", "ATE error", "ATT std. error", "bias warning"]
HEADER += ["treated matched", "greatest SMD", "weights miss by"]


def figures(runs: pd.DataFrame) -> list[str]:
    """An interval is for the population, so its truth is the mean over the runs. An error is in standard errors."""
    each = [runs[runs.estimand == name] for name in ("att", "ate")]
    covered = [((own.ci_low <= own.truth.mean()) & (own.truth.mean() <= own.ci_high)).mean() for own in each]
    errors = [(own.estimate - own.truth).mean() / own.std_error.mean() for own in each]
    return [
        *(f"{share:.1%}" for share in covered),
        *(f"{error:+.2f}" for error in errors),
        f"{each[0].std_error.mean():.3g}",
        f"{runs.warned.mean():.1%}",
        f"{runs.share.mean():.1%}",
        f"{each[0].imbalance.mean():.3f}",
        f"{((runs.weighted - runs.estimate).abs() / runs.std_error).max():.3f}",
    ]


def report_size(rows: int, arguments: argparse.Namespace) -> None:
    count, repeated = RUNS[rows]
    count = arguments.runs or count
    table = ([name, *figures(runs_of(name, rows, count))] for name in DESIGNS)
    print_table(f"{rows:,} rows, {count} runs", HEADER, table)
    if repeated := min(repeated, count):
        header = ["design", "flame_db", "DoubleML", "ratio"]
        print_table(f"ATT RMSE at {rows:,} rows, {repeated} runs", header, _beside_double_ml(rows, count, repeated))


def _beside_double_ml(rows: int, count: int, repeated: int) -> Iterator[list[str]]:
    """Both are held against the effect on all the treated, matched or not."""
    ratios = []
    for name in DESIGNS:
        runs = runs_of(name, rows, count).query(f"estimand == 'att' and seed < {repeated}")
        theirs = in_parallel(double_ml.att_error, ((name, rows, seed) for seed in range(repeated)))
        errors = [float(np.sqrt(np.mean(np.square(own)))) for own in (runs.estimate - runs.all_treated, theirs)]
        ratios.append(errors[0] / errors[1])
        yield [name, *(f"{error:.3g}" for error in errors), f"{ratios[-1]:.2f}"]
    yield ["geometric mean", "", "", f"{gmean(ratios):.2f}"]


def report_methods(arguments: argparse.Namespace) -> None:
    count, rows = arguments.runs or 40, 3000
    table = (
        [f"{method}, {name}", *figures(runs_of(name, rows, count, method))]
        for method in METHODS
        for name in ("rules", "gaps", "spending")
    )
    print_table(f"Other methods: {rows:,} rows, {count} runs", HEADER, table)


def report_time(_: argparse.Namespace) -> None:
    """Once each, from the same frame in memory, on every core."""

    def seconds(work: Any, *arguments: Any, **options: Any) -> float:
        started = time.perf_counter()
        work(*arguments, **options)
        return time.perf_counter() - started

    def row(name: str) -> list[str]:
        frame = drawn(name, 1_000_000, 0)
        ours, theirs = seconds(flame_db.match, frame, **ROLES), seconds(double_ml_att, frame, threads=-1)
        return [name, f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.1f}×"]

    small = drawn("rules", 2000, 0)
    flame_db.match(small, **ROLES)
    double_ml_att(small)
    header = ["design", "flame_db", "DoubleML", "faster"]
    print_table("Seconds for 1,000,000 rows", header, map(row, ("curved", "stores")))
