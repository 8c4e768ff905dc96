"""`--method nearest`: its time at scale and beside MatchIt, its matches against the most, and its intervals."""

from __future__ import annotations

import argparse
import logging
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.special import expit

import flame_db
from benchmarks import study_designs
from benchmarks.cohort_designs import survivors
from benchmarks.measuring import in_new_process, peak_megabytes
from benchmarks.outcomes import covered
from benchmarks.reporting import in_parallel, print_table, run_parts

RULES = {"method": "nearest", "id": "id", "exact": "sex", "caliper": "age=3", "ratio": 3}
DATES = {"index_date": "treated_on", "eligible_from": "joined", "eligible_until": "left_on"}
# One in fifteen is a case, and the cases are older.
REGISTRY = """
CREATE TABLE people AS
WITH drawn AS (
    SELECT range AS id, CAST(range % 15 = 0 AS INTEGER) AS t, CASE WHEN random() < 0.5 THEN 'f' ELSE 'm' END AS sex,
           random() AS first, random() AS second, DATE '2005-01-01' + CAST(floor(4000 * random()) AS INTEGER) AS joined,
           CAST(floor(100 + 3000 * random()) AS INTEGER) AS stay
    FROM range({rows})
)
SELECT id, t, sex, {age} AS age, joined, joined + stay AS left_on,
       CASE WHEN t = 1 THEN joined + CAST(floor(stay * random()) AS INTEGER) END AS treated_on
FROM drawn
"""
_AGE = "18 + 36 * (first + second) + 6 * t"
SHAPES = {
    "whole years": (f"CAST(floor({_AGE}) AS INTEGER)", {"treatment": "t"}),
    "no ties": (_AGE, {"treatment": "t"}),
    "all tied": ("50", {"treatment": "t"}),
    "risk sets": (f"CAST(floor({_AGE}) AS INTEGER)", DATES),
}


@contextmanager
def registry(rows: int, age: str) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        with duckdb.connect(store := f"{folder}/registry.duckdb") as connection:
            connection.execute(f"SELECT setseed(0); {REGISTRY.format(rows=rows, age=age)}")
        yield store


def _seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def _time_match(store: str, options: dict[str, Any], repeats: int) -> tuple[float, float, int, float]:
    """The median seconds of the call and of a sort, the peak MB, and the share of the cases with all their controls."""
    logging.getLogger("flame_db").setLevel(logging.ERROR)
    options, calls, sorts = RULES | options | {"memory_limit": "2GB", "keep": 1}, [], []
    flame_db.match(store, query="SELECT * FROM people LIMIT 3000", **options)
    columns = "id, t, sex, age" + ", joined, left_on, treated_on" * ("index_date" in options)
    for _ in range(repeats):
        with duckdb.connect(store, config={"memory_limit": "2GB"}) as connection:
            sort = f"CREATE OR REPLACE TEMP TABLE sorted AS SELECT {columns} FROM people ORDER BY sex, age"
            sorts.append(statistics.median(_seconds(lambda: connection.execute(sort)) for _ in range(3)))  # noqa: B023
        calls.append(_seconds(lambda: flame_db.match(store, table="people", **options)))
    counts = flame_db.open_run(store, "people").attrition().treated
    return statistics.median(calls), statistics.median(sorts), peak_megabytes(), counts.iloc[-1] / counts.sum()


def scale(arguments: argparse.Namespace) -> None:
    def row(name: str, age: str, options: dict[str, Any]) -> list[str]:
        found = []
        for rows in (600_000, 6_000_000):
            with registry(rows, age) as store:
                found.append(in_new_process(_time_match, store, options, arguments.runs or 3))
        (small, *_), (large, sort, peak, full) = found
        return [
            name,
            f"{small:.1f}",
            f"{large:.1f}",
            f"{large / small:.1f}×",
            f"{large / sort:.0f}× ({sort:.2f} s)",
            str(peak),
            f"{full:.1%}",
        ]

    header = ["ages", "600,000 rows, seconds", "6,000,000", "growth", "× one sort", "peak MB", "got 3 controls"]
    print_table("1:3 on sex and age ± 3, 2GB limit", header, (row(name, *shape) for name, shape in SHAPES.items()))


def _worst_difference(frame: pd.DataFrame, weight: np.ndarray, names: list[str]) -> float:
    x, is_treated = pd.get_dummies(frame[names]).astype(float), frame.t == 1
    treated, control = (np.average(x[arm], axis=0, weights=weight[arm]) for arm in (is_treated, ~is_treated))
    return float(np.max(np.abs(treated - control) / x[is_treated].std()))


def matchit(arguments: argparse.Namespace) -> None:
    random, rows = np.random.default_rng(0), []
    frame = study_designs.people(random, 100_000)
    pull = (
        (frame.age - 50) / 30
        + 0.3 * frame.spend
        + 0.1 * frame.visits
        - 0.3 * frame.distance
        + 0.4 * (frame.region == "b")
    )
    frame["t"] = (random.random(len(frame)) < expit(pull - 3)).astype(int)
    cases = {
        "score": (
            "the propensity, ± 0.2 sd",
            study_designs.COVARIATES,
            {"covariates": study_designs.COVARIATES, "caliper": "score=0.2sd"},
        ),
        "age": ("age ± 3, and a flag exactly", ["age", "member"], {"exact": "member", "caliper": "age=3"}),
    }
    for kind, (label, names, options) in cases.items():
        options = {"method": "nearest", "treatment": "t", "id": "id", "ratio": 3, **options}
        units = flame_db.match(frame, **options).units()
        ours = statistics.median(_seconds(lambda: flame_db.match(frame, **options)) for _ in range(3))  # noqa: B023
        with tempfile.TemporaryDirectory() as folder:
            frame.to_csv(f"{folder}/in.csv", index=False)
            subprocess.run(
                ["Rscript", Path(__file__).with_name("matchit.R"), f"{folder}/in.csv", f"{folder}/out.csv", kind],
                check=True,
            )
            theirs = pd.read_csv(f"{folder}/out.csv")
        weights = [units.flame_weight_att.to_numpy(), theirs.weight.to_numpy()]
        differences = ", ".join(f"{_worst_difference(frame, of_one, names):.4f}" for of_one in weights)
        matched = ", ".join(f"{(of_one[frame.t == 1] > 0).sum():,}" for of_one in weights)
        rows.append(
            [label, f"{ours:.1f}, {theirs.seconds[0]:.1f}", f"{theirs.seconds[0] / ours:.0f}×", differences, matched]
        )
    header = ["1:3 by", "seconds", "faster", "greatest standardised difference", "treated matched"]
    print_table("100,000 rows: flame_db, then MatchIt", header, rows)


def _first_controls(seed: int, options: dict[str, Any]) -> tuple[int, int]:
    random = np.random.default_rng(seed)
    rows, width = int(random.integers(20, 400)), float(random.choice([0.2, 1, 3]))
    t = (random.random(rows) < random.uniform(0.2, 0.6)).astype(int)
    frame = pd.DataFrame(
        {"t": t, "age": random.normal(50 + 5 * t, 10).round(seed % 3), "other": random.normal(size=rows)}
    )
    found = flame_db.match(
        frame, method="nearest", treatment="t", caliper={"age": width}, ratio=2, threads=1, **options
    )
    allowed = np.abs(np.subtract.outer(frame.age[t == 1].to_numpy(), frame.age[t == 0].to_numpy())) <= width + 1e-12
    return found.summary()["units"]["matched_treated"], int((maximum_bipartite_matching(csr_array(allowed)) >= 0).sum())


def largest(arguments: argparse.Namespace) -> None:
    runs, rows = arguments.runs or 100, []
    for name, options in {"the caliper's column": {}, "the learned propensity": {"covariates": "other"}}.items():
        ours, most = np.array(in_parallel(_first_controls, ((seed, options) for seed in range(runs)))).T
        rows.append([name, f"{ours.sum():,}", f"{most.sum():,}", int((ours < most).sum())])
    print_table(
        f"First controls under one caliper, {runs} small tables",
        ["nearest by", "found", "the most", "tables short"],
        rows,
    )


def _null_run(seed: int, rows: int, design: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    frame = survivors(np.random.default_rng(seed), rows, **design)
    times = {"outcome": "ended", "event": "died", "horizon": 730, "index_date": "treated_on", "eligible_from": "joined"}
    if options.get("hindsight"):
        frame = frame.assign(t=frame.treated_on.notna(), ended=(frame.ended - frame.joined).dt.days)
        times, options = times | {"treatment": "t", "index_date": None, "eligible_from": None}, {"accept": "data"}
    summary = flame_db.match(frame, threads=1, seed=seed, **RULES | times | options).summary()
    return summary["effects"]["att"] | {"truth": 0.0, "warned": bool(summary["warnings"])}


def null(arguments: argparse.Namespace) -> None:
    runs = arguments.runs or 200
    cases = {
        "risk sets": (4000, {}, {}, runs),
        "the old are treated sooner": (4000, {"by_age": 0.7}, {}, runs),
        "with `--replace`": (4000, {"by_age": 0.7}, {"replace": True}, runs // 4),
        "the old are treated sooner, 100,000 rows": (100_000, {"by_age": 0.7}, {}, runs // 20),
        "the same with `--replace`, 600,000 rows": (600_000, {"by_age": 0.7}, {"replace": True}, runs // 20),
        "the never treated as controls, without `--index-date`": (4000, {}, {"hindsight": True}, runs // 20),
    }

    def row(name: str, rows: int, design: dict[str, Any], options: dict[str, Any], count: int) -> list[Any]:
        found = pd.DataFrame(in_parallel(_null_run, ((seed, rows, design, options) for seed in range(count))))
        return [name, count, *covered(found), f"{found.warned.mean():.0%}"]

    header = ["study", "runs", "coverage", "bias, days", "sd", "mean std. error", "warned"]
    print_table("No effect, and only survivors are treated", header, (row(name, *case) for name, case in cases.items()))


if __name__ == "__main__":
    run_parts(__doc__, {"scale": scale, "matchit": matchit, "largest": largest, "null": null})
