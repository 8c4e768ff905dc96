"""Panels: against R's `did` on real data, how often the intervals cover, and the time at scale and beside rivals."""

from __future__ import annotations

import argparse
import logging
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pandas as pd

import flame_db
from benchmarks import withheld
from benchmarks.measuring import in_new_process, peak_megabytes
from benchmarks.outcomes import covered
from benchmarks.panel_designs import COVARIATES, roll_out
from benchmarks.reporting import in_parallel, print_table, run_parts

ROLES = {"id": "id", "time": "time", "treated_from": "start", "outcome": "y"}
# What R's `did` gives for Callaway and Sant'Anna's counties, with no covariates: the ATT and its standard error.
_DID = {"not-yet": (-0.03976363, 0.01205), "never": (-0.03995128, 0.01203)}
_DID_BY_PERIOD = (-0.01892220, -0.05358935, -0.13627435, -0.10081136)
# A Python that has csdid and differences, whose requirements may clash with ours.
# The variable that names a Python which has csdid and differences.
RIVALS_PYTHON = "FLAME_DB_RIVALS_PYTHON"


def reference(arguments: argparse.Namespace) -> None:
    if not arguments.data:
        print("\nThe counties need --data.")
        return
    roles, rows = {"id": "countyreal", "time": "year", "treated_from": "first_treat", "outcome": "lemp"}, []
    for controls, (estimate, error) in _DID.items():
        result = withheld.match(
            pd.read_csv(arguments.data / "mpdta.csv")[list(roles.values())], controls=controls, **roles
        )
        att = result.summary()["effects"]["att"]
        rows.append(
            [f"overall, {controls}", f"{att['estimate']:.8f}", f"{estimate:.8f}", f"{att['std_error'] / error:.3f}"]
        )
        if controls == "not-yet":
            found = result.event_study().query("period >= 0").estimate
            rows += [
                [f"period {at}", f"{ours:.8f}", f"{theirs:.8f}", ""]
                for at, (ours, theirs) in enumerate(zip(found, _DID_BY_PERIOD, strict=True))
            ]
    print_table("mpdta", ["effect", "flame_db", "did", "standard error ÷ did's"], rows)


def _one_run(seed: int, units: int, options: dict[str, Any]) -> list[dict[str, Any]]:
    frame = roll_out(np.random.default_rng(seed), units)
    columns = [*ROLES.values(), *options.get("covariates", ())]
    summary = withheld.match(frame[columns], threads=1, **ROLES | options).summary()
    treated, warned = frame[frame.effect > 0], any("not flat" in text for text in summary["warnings"])
    later = next(row for row in summary["event_study"] if row["period"] == 3)
    return [
        {"of": "overall", "truth": treated.effect.mean(), "warned": warned, **summary["effects"]["att"]},
        {
            "of": "period 3",
            "truth": treated.effect[treated.time - treated.start == 3].mean(),
            "warned": warned,
            **later,
        },
    ]


def coverage(arguments: argparse.Namespace) -> None:
    runs, matched = arguments.runs or 200, {"covariates": COVARIATES}
    cases = {
        "matched": (2000, matched, runs),
        "matched, 100,000 units": (100_000, matched, runs // 20),
        "unmatched": (2000, {}, runs // 10),
    }
    rows = []
    for name, (units, options, count) in cases.items():
        found = pd.DataFrame(
            [
                row
                for of_run in in_parallel(_one_run, ((seed, units, options) for seed in range(count)))
                for row in of_run
            ]
        )
        rows += [
            [name, of, count, *covered(of_effect), f"{of_effect.warned.mean():.0%}"]
            for of, of_effect in found.groupby("of")
        ]
    header = ["study", "effect", "runs", "coverage", "bias", "sd", "mean std. error", "“not flat”"]
    print_table("Trends that depend on the covariates", header, rows)


def _time_match(source: Any, options: dict[str, Any]) -> tuple[float, int, float]:
    logging.getLogger("flame_db").setLevel(logging.ERROR)
    withheld.match(roll_out(np.random.default_rng(0), 200), covariates=COVARIATES, **ROLES)  # loads the modules
    started = time.perf_counter()
    result = flame_db.match(source, covariates=COVARIATES, **ROLES | options)
    return time.perf_counter() - started, peak_megabytes(), result.summary()["effects"]["att"]["estimate"]


def scale(arguments: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        with duckdb.connect(store := f"{folder}/panel.duckdb") as connection:
            connection.register("frame", roll_out(np.random.default_rng(0), 1_000_000, 24, 12))
            connection.execute("CREATE TABLE months AS SELECT * FROM frame")
            (truth,) = connection.execute("SELECT avg(effect) FROM months WHERE effect > 0").fetchall()[0]
        seconds, peak, estimate = in_new_process(_time_match, store, {"table": "months", "memory_limit": "3GB"})
    print_table(
        "1,000,000 units × 24 months, 12 starts, 3GB limit",
        ["seconds", "peak MB", "ATT", "truth"],
        [[f"{seconds:.0f}", peak, estimate, truth]],
    )


def rivals(arguments: argparse.Namespace) -> None:
    frame = roll_out(np.random.default_rng(0), 100_000, 24, 12)
    found = [_time_match(frame, {}) for _ in range(arguments.runs or 3)]
    ours = statistics.median(seconds for seconds, *_ in found)
    rows = [["flame_db", f"{ours:.1f}", "", found[0][2]]]
    with tempfile.TemporaryDirectory() as folder:
        frame.to_parquet(path := f"{folder}/panel.parquet")
        for name in ("csdid", "differences"):
            command = [
                os.environ.get(RIVALS_PYTHON, sys.executable),
                Path(__file__).with_name("panel_rivals.py"),
                name,
                path,
            ]
            seconds, estimate = map(
                float, subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()[-2:]
            )
            rows.append([name, f"{seconds:.1f}", f"{seconds / ours:.1f}×", estimate])
    truth = frame.effect[frame.effect > 0].mean()
    print_table(
        f"100,000 units × 24 months, 12 starts; the truth is {truth:.3f}", ["", "seconds", "× flame_db", "ATT"], rows
    )


if __name__ == "__main__":
    run_parts(__doc__, {"reference": reference, "coverage": coverage, "scale": scale, "rivals": rivals})
