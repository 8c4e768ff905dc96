"""Studies from a table of events: `python -m benchmarks.activity [PART …]`."""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import duckdb
import pandas as pd

import flame_db
from benchmarks import withheld
from benchmarks.measuring import in_new_process, peak_megabytes, seconds_by_step
from benchmarks.reporting import in_parallel, print_table, run_parts
from benchmarks.shop import STUDY, shop

FIGURES = ("effect", "lift", "total", "basket")
# For each study: its customers, its runs, how the shop differs, and how the options do.
STUDIES: dict[str, tuple[int, int, dict[str, Any], dict[str, Any]]] = {
    "the defaults": (10_000, 200, {}, {}),
    "no effect": (10_000, 50, {"more_orders": (0, 0), "larger": 1.0}, {}),
    "the last 7 days drive joining": (10_000, 50, {"memory": 7}, {}),
    "half of all customers join": (10_000, 50, {"eagerness": 1.6}, {}),
    "nearest": (10_000, 50, {}, {"method": "nearest", "ratio": 3}),
    "large": (200_000, 10, {}, {}),
}
CUSTOMERS, EVENTS, MEMORY_LIMIT = 1_000_000, 50_000_000, "3GB"
# Hashes of one number with different salts are not independent, so the customers' are of texts.
WAREHOUSE = f"""
    CREATE TABLE customers AS
    SELECT range AS customer, 18 + hash('a' || range) % 60 AS age, 'region ' || hash('r' || range) % 5 AS region,
           CASE WHEN hash('t' || range) % 6 = 0 THEN DATE '2024-09-01' + (hash('d' || range) % 180)::INTEGER END
           AS joined_on
    FROM range({CUSTOMERS});
    CREATE TABLE orders AS
    SELECT range AS order_id, floor({CUSTOMERS} * pow(hash(range, 5) % 1000003 / 1000003, 1.5))::BIGINT AS customer,
           TIMESTAMP '2024-03-01' + to_seconds(range * 460 * 86400 // {EVENTS}) AS ordered_at,
           (5 + hash(range, 6) % 12000 / 100)::DECIMAL(12, 2) AS amount
    FROM range({EVENTS})
"""
_FLOOR = "CREATE OR REPLACE TEMP TABLE floor AS SELECT customer, sum(amount), count(*) FROM orders GROUP BY customer"


def one_run(customers: int, seed: int, design: dict[str, Any], options: dict[str, Any]) -> list[dict[str, Any]]:
    drawn = shop(customers, seed, **design)
    summary = withheld.match(drawn.customers, activity=drawn.orders, threads=1, **STUDY | options).summary()
    spend, basket = summary["effects"]["att"], summary["outcomes"]["basket"]["att"]
    found = {
        "effect": [spend[key] for key in ("estimate", "ci_low", "ci_high")],
        "lift": [spend[key] for key in ("relative", "relative_ci_low", "relative_ci_high")],
        "total": [spend[key] for key in ("total", "total_ci_low", "total_ci_high")],
        "basket": [basket[key] for key in ("estimate", "ci_low", "ci_high")],
    }
    rows = []
    for figure, (estimate, low, high) in found.items():
        truth, std_error = drawn.truth[figure], (high - low) / 2 / 1.96
        rows.append({"figure": figure, "covered": low <= truth <= high, "error": (estimate - truth) / std_error})
    return rows


def _coverage_rows(arguments: argparse.Namespace) -> Iterator[list[object]]:
    for name, (customers, runs, design, options) in STUDIES.items():
        if arguments.designs and name not in arguments.designs:
            continue
        jobs = [(customers, seed, design, options) for seed in range(arguments.runs or runs)]
        means = pd.DataFrame([row for rows in in_parallel(one_run, jobs) for row in rows]).groupby("figure").mean()
        cells = [f"{means.covered[figure]:.1%}, {means.error[figure]:+.2f}" for figure in FIGURES]
        yield [name, f"{customers:,}", len(jobs), *cells]


def report_coverage(arguments: argparse.Namespace) -> None:
    title = "Coverage, and the mean error in standard errors"
    print_table(title, ["study", "customers", "runs", *FIGURES], _coverage_rows(arguments))


def _timed_study(path: Path) -> tuple[float, float, float, int]:
    log, started = path.with_suffix(".sql"), time.perf_counter()
    options = {"table": "customers", "activity": "orders", "memory_limit": MEMORY_LIMIT, "sql_log": log}
    timings = flame_db.match(path, **STUDY, **options).summary()["timings"]
    steps = seconds_by_step(log.read_text(encoding="utf-8"))
    return time.perf_counter() - started, timings["windows"], steps["sources/activity/windows"], peak_megabytes()


def _floor_seconds(path: Path) -> float:
    """As a run finds the file: newly opened, with the same limit."""
    with duckdb.connect(path, config={"memory_limit": MEMORY_LIMIT}) as connection:
        started = time.perf_counter()
        connection.execute(_FLOOR)
        return time.perf_counter() - started


def report_scale(_: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "shop.duckdb"
        with duckdb.connect(path) as connection:
            connection.execute(WAREHOUSE)
        floor = min(_floor_seconds(path) for _ in range(3))
        whole, windows, statement, peak = in_new_process(_timed_study, path)
    rows = [
        ["one GROUP BY of the events by customer", floor],
        ["the statement for all the windows", statement],
        ["that, the checks of the events, and the index dates", windows],
        ["the whole call", whole],
    ]
    print_table(
        f"{CUSTOMERS:,} customers and {EVENTS:,} events under {MEMORY_LIMIT}; the peak was {peak:,} MB",
        ["step", "seconds", "× the GROUP BY"],
        ([step, f"{seconds:.1f}", f"{seconds / floor:.1f}×"] for step, seconds in rows),
    )


if __name__ == "__main__":
    run_parts(__doc__, {"coverage": report_coverage, "scale": report_scale})
