"""Confounders that are relations between columns: `python -m benchmarks.relations [PART …]`."""

from __future__ import annotations

import argparse
import time
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import relation_designs, warehouse_designs, withheld
from benchmarks.reporting import in_parallel, print_table, run_parts
from benchmarks.warehouse_designs import roles_of

# For each number of rows, how many runs.
RUNS = {20_000: 40, 200_000: 10}
SEEDS = 6


def _drawn(name: str, rows: int, seed: int) -> pd.DataFrame:
    return (relation_designs if name in relation_designs.DESIGNS else warehouse_designs).drawn(name, rows, seed)


def one_run(name: str, rows: int, seed: int) -> dict[str, float]:
    frame = _drawn(name, rows, seed)
    result = withheld.match(frame, **roles_of(frame), threads=1)
    summary, is_matched = result.summary(), result.units().flame_status == "matched"
    effect, truth = summary["effects"]["att"], frame.effect[is_matched & (frame.t == 1)].mean()
    return {
        "error": effect["estimate"] - truth,
        "sampling_error": np.sqrt(effect["std_error"] ** 2 - (effect["bias"] or 0) ** 2),
        "is_covered": effect["ci_low"] <= truth <= effect["ci_high"],
        "is_published": summary["verdict"] != "withheld",
    }


def report_size(rows: int, arguments: argparse.Namespace) -> None:
    count = arguments.runs or RUNS[rows]

    def row(name: str) -> list[str]:
        runs = pd.DataFrame(in_parallel(one_run, ((name, rows, seed) for seed in range(count))))
        published = runs[runs.is_published]
        covered = f"{published.is_covered.mean():.0%}" if len(published) else ""
        return [f"`{name}`", f"{len(published)}", covered, f"{runs.error.mean() / runs.sampling_error.mean():+.2f}"]

    header = ["design", "published", "of those, covered", "mean error, in standard errors"]
    print_table(
        f"The ATT: {rows:,} rows, {count} runs", header, map(row, arguments.designs or relation_designs.DESIGNS)
    )


def _under_a_seed(name: str, rows: int, table: int, seed: int) -> dict[str, object]:
    frame = _drawn(name, rows, table)
    result = withheld.match(frame, **roles_of(frame), threads=1, seed=seed)
    segments = " | ".join(sorted(result.segments().description))
    return {"table": table, "segments": segments, **result.summary()["effects"]["att"]}


def report_seeds(_: argparse.Namespace) -> None:
    def row(name: str, rows: int) -> list[str]:
        jobs = ((name, rows, table, seed) for table in range(3) for seed in range(SEEDS))
        by_table = pd.DataFrame(in_parallel(_under_a_seed, jobs)).groupby("table")
        moved = np.sqrt(np.mean(by_table.estimate.var() / by_table.std_error.mean() ** 2))
        agreeing = by_table.segments.agg(lambda found: found.value_counts().max()).mean() / SEEDS
        return [f"`{name}`", f"{rows:,}", f"{moved:.2f}", f"{agreeing:.0%}"]

    cases = (("spending", 500), ("rules", 500), ("rules", 20_000), ("gaps", 20_000), ("spending", 200_000))
    header = [
        "design",
        "rows",
        "standard deviation over seeds, in standard errors",
        "seeds with the commonest segments",
    ]
    print_table(f"Three tables under {SEEDS} seeds", header, (row(*case) for case in cases))


def report_time(_: argparse.Namespace) -> None:
    def seconds(name: str, rows: int) -> float:
        frame = _drawn(name, rows, 0)
        started = time.perf_counter()
        withheld.match(frame, **roles_of(frame))
        return time.perf_counter() - started

    seconds("targeted", 2000)
    usual, worst = min(seconds("spending", 1_000_000) for _ in range(3)), seconds("targeted", 200_000)
    header = ["`spending`, 1,000,000 rows", "`targeted`, 200,000 rows", "ratio"]
    print_table("Seconds", header, [[f"{usual:.1f}", f"{worst:.1f}", f"{worst / usual:.1f}"]])


if __name__ == "__main__":
    parts = {f"rows-{rows}": partial(report_size, rows) for rows in RUNS} | {"seeds": report_seeds, "time": report_time}
    run_parts(__doc__, parts)
