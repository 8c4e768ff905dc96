"""Later and further outcomes, survival and several arms: how often the intervals cover, and what ten outcomes cost."""

from __future__ import annotations

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pandas as pd

import flame_db
from benchmarks import study_designs as designs
from benchmarks import withheld
from benchmarks.reporting import in_parallel, print_table, run_parts

ROLES = {"treatment": "t", "id": "id", "covariates": designs.COVARIATES, "threads": 1}
Found = Iterator[tuple[str, Mapping[str, Any], float]]


def _truth(frame: pd.DataFrame, result: flame_db.Result, outcome: str, treated: object = 1) -> float:
    units = result.units()
    matched = units.id[(units.t == treated) & (units.flame_status == "matched")]
    return float(frame[f"effect_{outcome}"][matched].mean())


def later(random: np.random.Generator, rows: int) -> Found:
    frame = designs.outcomes(random, rows)
    cohort = withheld.match(frame, **ROLES)
    # The older and the treated are likelier to be missing.
    gapped = frame.second.mask(random.random(rows) < 0.05 + 0.1 * frame.t + (frame.age > 60) * 0.2 * (1 - frame.t))
    found = cohort.estimate(frame.assign(gapped=gapped), outcome="y", outcomes="gapped", threads=1).summary()
    yield "a later outcome, matched with none", found["effects"]["att"], _truth(frame, cohort, "y")
    yield "a later outcome with uneven gaps", found["outcomes"]["gapped"]["att"], _truth(frame, cohort, "second")


def second(random: np.random.Generator, rows: int) -> Found:
    frame = designs.outcomes(random, rows)
    result = withheld.match(frame, outcome="y", outcomes="second", placebo="before", **ROLES)
    found = result.summary()["outcomes"]
    yield "a second outcome with other confounders", found["second"]["att"], _truth(frame, result, "second")
    yield "a placebo", found["before"]["att"], 0.0


def survival(random: np.random.Generator, rows: int) -> Found:
    frame, times = designs.survival(random, rows), {"outcome": "y", "event": "died", "horizon": designs.HORIZON}
    result = withheld.match(frame, **times, **ROLES)
    yield "restricted mean survival", result.summary()["effects"]["att"], _truth(frame, result, "y")
    cohort = withheld.match(frame, **ROLES)
    found = cohort.estimate(frame, threads=1, **times).summary()
    yield "the same, as a later outcome", found["effects"]["att"], _truth(frame, cohort, "y")


def arms(random: np.random.Generator, rows: int) -> Found:
    frame = designs.arms(random, rows)
    result = withheld.match(frame, outcome="y", control_value="none", **ROLES)
    for arm, of_arm in result.summary()["arms"].items():
        yield f"three arms: {arm}", of_arm["effects"]["att"], _truth(frame, result.arm(arm), "y", arm)


def one_run(study: Callable[..., Found], seed: int, rows: int) -> list[dict[str, Any]]:
    return [
        {"study": name, "truth": truth, **effect} for name, effect, truth in study(np.random.default_rng(seed), rows)
    ]


def covered(runs: pd.DataFrame) -> list[Any]:
    truth = runs.truth.mean()
    share = ((runs.ci_low <= truth) & (truth <= runs.ci_high)).mean()
    return [f"{share:.1%}", *map(float, (runs.estimate.mean() - truth, runs.estimate.std(), runs.std_error.mean()))]


def _coverage(rows: int, runs: int) -> None:
    jobs = ((study, seed, rows) for study in (later, second, survival, arms) for seed in range(runs))
    found = pd.DataFrame([row for of_run in in_parallel(one_run, jobs) for row in of_run])
    print_table(
        f"The ATT's 95% interval, {runs} runs of {rows:,} rows",
        ["study", "coverage", "bias", "sd", "mean std. error"],
        ([name, *covered(of_study)] for name, of_study in found.groupby("study", sort=False)),
    )


def cost(arguments: argparse.Namespace) -> None:
    random, rows = np.random.default_rng(0), 1_000_000
    frame = designs.outcomes(random, rows)
    more = {
        f"y{at}": frame.y * np.cos(at) + frame.second * np.sin(at) + random.normal(size=rows) for at in range(1, 10)
    }
    frame = frame.assign(**more)
    with tempfile.TemporaryDirectory() as folder:
        store, options = str(Path(folder) / "store.duckdb"), ROLES | {"table": "people", "threads": None}
        with duckdb.connect(store) as connection:
            connection.register("frame", frame)
            connection.execute("CREATE TABLE people AS SELECT * FROM frame")
        cohort = flame_db.match(store, name="cohort", **options)
        calls = {
            "`match`": lambda **further: flame_db.match(store, outcome="y", **further, **options),
            "`estimate`": lambda **further: cohort.estimate("people", outcome="y", **further),
        }
        table = []
        for name, call in calls.items():
            one, ten = (
                statistics.median(_seconds(call, named) for _ in range(arguments.runs or 3))
                for named in ([], list(more))
            )
            table.append([name, f"{one:.1f}", f"{ten:.1f}", f"{ten / one:.1f}×"])
    print_table(
        f"Ten outcomes against one, {rows:,} rows in DuckDB", ["call", "one, seconds", "ten, seconds", "ratio"], table
    )


def _seconds(call: Callable[..., Any], further: list[str]) -> float:
    started = time.perf_counter()
    call(outcomes=further)
    return time.perf_counter() - started


if __name__ == "__main__":
    parts = {
        "coverage": lambda arguments: _coverage(5000, arguments.runs or 200),
        "large": lambda arguments: _coverage(200_000, arguments.runs or 20),
        "cost": cost,
    }
    run_parts(__doc__, parts)
