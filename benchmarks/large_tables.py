"""Whether the defaults stay right as a table grows, whether their groups give the answer, and how they compare."""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean, norm

import flame_db
from benchmarks import double_ml, released, withheld
from benchmarks.reporting import in_parallel, print_table
from benchmarks.rivals import double_ml_att
from benchmarks.studies import drawn, study_names
from benchmarks.warehouse_designs import roles_of

# For each number of rows, how many runs.
RUNS = {20_000: 200, 100_000: 4, 200_000: 20, 2_000_000: 3}
# The real tables are no larger than this.
MOST_REAL_ROWS = 20_000
# How many of the runs at 20,000 rows release 0.2 repeats. It is slow on `embedding`.
RELEASED_RUNS, RELEASED_EMBEDDING_RUNS = 60, 20
# A group's interval is judged if it has this many members of each arm.
LARGE_GROUP = 10
METHODS = {
    "dame": {},
    "hybrid": {},
    "ahb": {},
    "score-tree": {"bootstrap": 0},
}


def _from_the_groups(groups: pd.DataFrame) -> dict[str, float]:
    """Each estimate as the mean of the groups' corrected effects."""
    on_treated = (groups.flame_effect * groups.flame_main_treated).sum()
    on_controls = (groups.flame_effect_atc * groups.flame_main_control).sum()
    treated, controls = groups.flame_main_treated.sum(), groups.flame_main_control.sum()
    return {"att": on_treated / treated, "ate": (on_treated + on_controls) / (treated + controls)}


def _of_the_matching(frame: pd.DataFrame, units: pd.DataFrame, groups: pd.DataFrame) -> dict[str, float]:
    treated, controls = units[frame.t == 1], units[frame.t == 0]
    large = groups[(groups.flame_treated >= LARGE_GROUP) & (groups.flame_control >= LARGE_GROUP)]
    truth = frame.effect[frame.t == 1].groupby(treated.flame_group).mean()
    errors = ((large.flame_effect - large.flame_group.map(truth)) / large.flame_effect_se).dropna()
    return {
        "share": (treated.flame_status == "matched").mean(),
        "agreeing": (treated.flame_agrees_on.fillna(0) > 0).mean(),
        "agrees_on": treated.flame_agrees_on.mean(),
        "correlation": controls.flame_balanced_att.corr(controls.flame_weight_att),
        "large_groups": len(errors),
        "covering_groups": (errors.abs() < norm.ppf(0.975)).sum(),
    }


def one_run(name: str, rows: int, seed: int, options: dict[str, Any], data: Path | None) -> list[dict[str, Any]]:
    frame = drawn(name, rows, seed, data)
    result = withheld.match(frame, **roles_of(frame), threads=1, **options)
    summary, units, groups, treated = result.summary(), result.units(), result.groups(), frame.t == 1
    matched, summed = units.flame_status == "matched", _from_the_groups(groups)
    shared = _of_the_matching(frame, units, groups) | {
        "seed": seed,
        "covariates": len(summary["covariates"]),
        "warned": any("bias" in warning for warning in summary["warnings"]),
        "any_warning": bool(summary["warnings"]),
        "all_treated": frame.effect[treated].mean(),
    }
    found = []
    for estimand, about in (("att", matched & treated), ("ate", matched)):
        effect, weight = summary["effects"][estimand], units[f"flame_balanced_{estimand}"]
        means = [np.average(frame.y[arm], weights=weight[arm]) for arm in (~treated, treated)]
        balance = result.balance(estimand)
        # A level that one arm lacks has no overlap.
        shared_levels = balance.level.isna() | (balance.treated_mean_before * balance.control_mean_before > 0)
        figures = {
            "estimand": estimand,
            "truth": frame.effect[about].mean(),
            "weighted": means[1] - means[0],
            "summed": summed[estimand],
            "imbalance": balance.smd_balanced[shared_levels].abs().max(),
        }
        found.append(shared | effect | figures)
    return found


@cache
def runs_of(name: str, rows: int, count: int, method: str = "flame", data: Path | None = None) -> pd.DataFrame:
    options = {"method": method, **METHODS.get(method, {})}
    found = in_parallel(one_run, ((name, rows, seed, options, data) for seed in range(count)))
    return pd.DataFrame([row for run in found for row in run])


HEADER = ["design", "ATT covered", "ATE covered", "ATT error", "ATE error", "ATT std. error"]
HEADER += ["bias warning", "any warning", "treated matched"]


def figures(runs: pd.DataFrame) -> list[str]:
    """An interval is for the population, so its truth is the mean over the runs. An error is in standard errors."""
    each = [runs[runs.estimand == name] for name in ("att", "ate")]
    covered = [((one.ci_low <= one.truth.mean()) & (one.truth.mean() <= one.ci_high)).mean() for one in each]
    errors = [(one.estimate - one.truth).mean() / one.std_error.mean() for one in each]
    return [
        *(f"{share:.1%}" for share in covered),
        *(f"{error:+.2f}" for error in errors),
        f"{each[0].std_error.mean():.3g}",
        *(f"{runs[name].mean():.1%}" for name in ("warned", "any_warning", "share")),
    ]


GROUPS_HEADER = ["design", "`unadjusted` error", "agree on a covariate", "covariates agreed on", "groups covered"]
GROUPS_HEADER += ["correlation", "greatest SMD", "groups miss by", "weights miss by"]


def group_figures(runs: pd.DataFrame) -> list[str]:
    att = runs[runs.estimand == "att"]
    misses = [((runs[name] - runs.estimate).abs() / runs.std_error).max() for name in ("summed", "weighted")]
    return [
        f"{(att.unadjusted - att.truth).mean() / att.std_error.mean():+.1f}",
        f"{att.agreeing.mean():.1%}",
        f"{att.agrees_on.mean():.1f} of {att.covariates.max()}",
        f"{att.covering_groups.sum() / att.large_groups.sum():.1%}",
        f"{att.correlation.mean():.2f}",
        f"{att.imbalance.mean():.3f}",
        *(f"{miss:.3f}" for miss in misses),
    ]


def _names(arguments: argparse.Namespace, rows: int) -> list[str]:
    names = study_names(arguments.data if rows <= MOST_REAL_ROWS else None)
    return [name for name in names if name in (arguments.designs or names)]


def report_size(rows: int, arguments: argparse.Namespace) -> None:
    count, names = arguments.runs or RUNS[rows], _names(arguments, rows)
    for about, header, row in (("estimates", HEADER, figures), ("groups", GROUPS_HEADER, group_figures)):
        table = ([name, *row(runs_of(name, rows, count, data=arguments.data))] for name in names)
        print_table(f"The {about}: {rows:,} rows, {count} runs", header, table)
    if rows == min(RUNS):
        header = ["design", "runs", "now", "release 0.2", "ratio"]
        print_table(f"ATT RMSE at {rows:,} rows", header, _beside_the_release(names, rows, count, arguments.data))


def _rmse(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def _att_errors(runs: pd.DataFrame, count: int) -> pd.Series:
    """Of the first runs, against the effect on all the treated, matched or not."""
    att = runs[(runs.estimand == "att") & (runs.seed < count)]
    return att.estimate - att.all_treated


def _beside_the_release(names: list[str], rows: int, count: int, data: Path | None) -> Iterator[list[Any]]:
    ratios = []
    for name in names:
        repeated = min(count, RELEASED_EMBEDDING_RUNS if name == "embedding" else RELEASED_RUNS)
        ours = _rmse(_att_errors(runs_of(name, rows, count, data=data), repeated))
        theirs = _rmse(released.att_errors(name, rows, range(repeated), data))
        ratios.append(ours / theirs)
        yield [name, repeated, f"{ours:.3g}", f"{theirs:.3g}", f"{ratios[-1]:.2f}"]
    yield ["geometric mean", "", "", "", f"{gmean(ratios):.2f}"]


def _double_ml_rmse(name: str, rows: int, count: int, settings: dict[str, Any] | None = None) -> float:
    return _rmse(in_parallel(double_ml.att_error, ((name, rows, seed, settings) for seed in range(count))))


def report_double_ml(_: argparse.Namespace) -> None:
    for rows, count in double_ml.UNTUNED_RUNS.items():
        table, ratios = [], []
        for name in double_ml.UNTUNED_DESIGNS:
            ours, theirs = _rmse(_att_errors(runs_of(name, rows, count), count)), _double_ml_rmse(name, rows, count)
            ratios.append(ours / theirs)
            table.append([name, f"{ours:.3g}", f"{theirs:.3g}", f"{ratios[-1]:.2f}"])
        table.append(["geometric mean", "", "", f"{gmean(ratios):.2f}"])
        print_table(f"ATT RMSE at {rows:,} rows, {count} runs", ["design", "flame_db", "DoubleML", "ratio"], table)


def report_tuned_double_ml(arguments: argparse.Namespace) -> None:
    rows, count, names = min(RUNS), arguments.runs or double_ml.TUNED_RUNS, double_ml.TUNED_DESIGNS
    table = []
    for name, settings in zip(names, in_parallel(double_ml.tuning, ((name, rows) for name in names)), strict=True):
        ours = _rmse(_att_errors(runs_of(name, rows, count), count))
        untuned, tuned = _double_ml_rmse(name, rows, count), _double_ml_rmse(name, rows, count, settings)
        table.append([name, *(f"{error:.3g}" for error in (ours, untuned, tuned)), f"{ours / tuned:.2f}"])
    header = ["design", "flame_db", "DoubleML, untuned", "DoubleML, tuned", "ratio to the tuned"]
    print_table(f"ATT RMSE at {rows:,} rows, {count} runs", header, table)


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
        ours, theirs = seconds(flame_db.match, frame, **roles_of(frame)), seconds(double_ml_att, frame, threads=-1)
        return [name, f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.1f}×"]

    small = drawn("rules", 2000, 0)
    withheld.match(small, **roles_of(small))
    double_ml_att(small)
    header = ["design", "flame_db", "DoubleML", "faster"]
    print_table("Seconds for 1,000,000 rows", header, map(row, ("curved", "stores")))
