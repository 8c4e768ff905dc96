"""Time and peak memory of the other methods on large tables. Run nothing else meanwhile."""

from __future__ import annotations

import argparse
import logging
import time
from typing import Any

from benchmarks.measuring import in_new_process, peak_megabytes
from benchmarks.reporting import print_table
from benchmarks.servers import connect, database
from benchmarks.tables import NORMAL, names

CASES = [("ahb", 10_000), ("ahb", 100_000), ("score-tree", 1_000_000), ("assess", 100_000)]


def _measure(url: str, method: str) -> list[Any]:
    import flame_db

    logging.getLogger("flame_db").setLevel(logging.ERROR)
    options = {"table": "source", "treatment": "t", "outcome": "y", "id": "id"}
    started = time.perf_counter()
    if method == "assess":
        found = "best: " + flame_db.assess(url, predictions="effect,flat", **options).summary()["best"]
    else:
        att = flame_db.match(url, method=method, exclude="effect,flat", **options).summary()["effects"]["ate"]
        found = f"ATE {att['estimate']:.3f} ± {att['std_error']:.3f}"
    return [f"{time.perf_counter() - started:.0f}", peak_megabytes(), found]


def _row(method: str, rows: int) -> list[Any]:
    drawn = ", ".join(f"random() AS {name}" for name in names(10))
    with database("duckdb") as url:
        with connect(url) as connection:
            connection.execute(
                f"CREATE TABLE source AS SELECT *, 3 * x00 * x00 + 2 * x01 + x02 + t * effect + {NORMAL} AS y FROM ("
                "SELECT *, CAST(random() < 0.3 + 0.4 * x00 AS INTEGER) AS t, 1 + 2 * x01 AS effect, 2.0 AS flat "
                f"FROM (SELECT id, {drawn} FROM generate_series(1, {rows}) AS ids (id)))"
            )
        return [method, f"{rows:,} × 10", *in_new_process(_measure, url, method)]


def report(_: argparse.Namespace) -> None:
    print_table(
        "On DuckDB; the true ATE is 2",
        ["method", "size", "seconds", "peak MB", "answer"],
        (_row(*case) for case in CASES),
    )
