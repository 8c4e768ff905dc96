"""Today's speed against an earlier commit's: `python -m benchmarks.speed_up [CASE …]`. Run nothing else meanwhile.

Each version stays in a process of its own, and they take turns, so that a change in the machine's speed falls on both.
A time is that of a whole call, to stored results.
"""

from __future__ import annotations

import argparse
import compileall
import logging
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import tables, warehouse_designs
from benchmarks.released import released_code
from benchmarks.reporting import print_table
from benchmarks.servers import connect, database

RELEASE = "76f3b07"
ROLES = {"treatment": "t", "outcome": "y", "id": "id"}
_PAPER = {"preset": "paper", "outcome_model": "none"}
_MILLION = 10**6


class Call(NamedTuple):
    source: str
    options: dict[str, Any]
    # Whether it is the command in a new process, and not `match` in one that has run before.
    is_cold: bool = False


class Case(NamedTuple):
    prepare: Callable[[], AbstractContextManager[Call]]
    # Times the speed of release 0.3.0.
    target: float | None
    pairs: int = 5


@contextmanager
def _table(engine: str, shape: str, rows: int, covariates: int = 30, **options: Any) -> Iterator[Call]:
    with database(engine) as url:
        tables.create(url, shape, rows, covariates)
        yield Call(url, {"table": "source", **ROLES, **options})


@contextmanager
def _parquet_file() -> Iterator[Call]:
    with _table("duckdb", "equation 9", 100_000) as call:
        path = Path(call.source).with_suffix(".parquet")
        with connect(call.source) as connection:
            connection.table("source").to_parquet(str(path))
        yield Call(str(path), ROLES | {"store": call.source}, is_cold=True)


@contextmanager
def _shop() -> Iterator[Call]:
    from benchmarks import activity

    with database("duckdb") as url:
        with connect(url) as connection:
            connection.execute(activity.WAREHOUSE)
        options = {"table": "customers", "activity": "orders", "memory_limit": activity.MEMORY_LIMIT}
        yield Call(url, activity.STUDY | options)


@contextmanager
def _spark() -> Iterator[Call]:
    from benchmarks import spark

    with tempfile.TemporaryDirectory(prefix="flame_bench_") as name:
        spark.write_source(Path(name), _MILLION)
        with spark.server(Path(name)) as (url, _):
            yield Call(url, {"table": f"{name}/source", **ROLES})


CASES = {
    "paper": Case(partial(_table, "duckdb", "equation 9", _MILLION, **_PAPER), 1.8),
    "million": Case(partial(_table, "duckdb", "equation 9", _MILLION), 1.6),
    "census": Case(partial(_table, "duckdb", "census", 1_200_000, 59), 1.6, 3),
    **{name: Case(partial(_table, "duckdb", name, _MILLION), 1.4) for name in ("curved", "stores", "spending")},
    "small": Case(partial(_table, "duckdb", "gaps", 20_000), None, 15),
    "command": Case(_parquet_file, 1.5),
    "postgres": Case(partial(_table, "postgres", "equation 9", _MILLION), 1.8, 3),
    "postgres-spending": Case(partial(_table, "postgres", "spending", _MILLION), 1.8, 3),
    "events": Case(_shop, 1.3, 2),
    "ten-million": Case(partial(_table, "duckdb", "equation 9", 10**7, memory_limit="2GB"), None, 1),
    "hundred-million": Case(partial(_table, "duckdb", "equation 9", 10**8, memory_limit="2GB"), 1.4, 1),
    "spark": Case(_spark, 2.0, 2),
}
_ON_REQUEST = ("hundred-million", "spark")


def _use(code: Path) -> None:
    sys.path.insert(0, str(code))
    import flame_db

    assert Path(flame_db.__file__).is_relative_to(code)
    logging.getLogger("flame_db").setLevel(logging.ERROR)
    flame_db.match(warehouse_designs.drawn("gaps", 2000, 0), exclude="effect", **ROLES)


def _seconds(code: Path, call: Call, schema: str) -> float:
    import flame_db

    options, started = call.options | {"schema": schema}, time.perf_counter()
    if call.is_cold:
        flags = [f"--{name}={value}" for name, value in options.items()]
        command = [sys.executable, "-m", "flame_db", "match", call.source, *flags]
        subprocess.run(command, cwd=code, check=True, capture_output=True)
    else:
        flame_db.match(call.source, **options)
    return time.perf_counter() - started


def _forget(call: Call, schema: str) -> None:
    """So that no run has an earlier one to look for drift from, or to clear away."""
    store = call.options.get("store", call.source)
    if not store.startswith("sc://"):
        with connect(store) as connection:
            connection.execute(f"DROP SCHEMA {schema} CASCADE")


def _pairs(case: Case, versions: list[Path], pairs: int) -> list[list[float]]:
    """For each version, its times."""
    processes = [ProcessPoolExecutor(1, get_context("spawn"), _use, (code,)) for code in versions]
    times: list[list[float]] = [[], []]
    with case.prepare() as call, processes[0], processes[1]:
        for process in processes:
            process.submit(int).result()
        for pair in range(pairs):
            for at in (1, 0) if pair % 2 else (0, 1):
                schema = f"run_{pair}_{at}"
                times[at].append(processes[at].submit(_seconds, versions[at], call, schema).result())
                _forget(call, schema)
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--against", default=RELEASE, help="a commit; default: release 0.3.0")
    parser.add_argument("--pairs", type=int, help="of runs, in place of each case's default")
    asked = parser.parse_args()
    if unknown := set(asked.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    versions = [released_code(asked.against).resolve(), Path(__file__).parents[1].resolve()]
    # A new process must not have to compile either version.
    for code in versions:
        compileall.compile_dir(code / "flame_db", quiet=1)

    def row(name: str) -> list[object]:
        earlier, today = _pairs(CASES[name], versions, asked.pairs or CASES[name].pairs)
        speed = statistics.median(before / now for before, now in zip(earlier, today, strict=True))
        figures = (f"{figure:.2f}" for figure in (statistics.median(earlier), statistics.median(today), speed))
        return [name, len(today), *figures, str(CASES[name].target or "")]

    names = asked.cases or [name for name in CASES if name not in _ON_REQUEST]
    header = ["case", "pairs", "seconds then", "seconds now", "times as fast", "target against 0.3.0"]
    print_table(f"Against {asked.against}", header, map(row, names))


if __name__ == "__main__":
    main()
