"""The speed benchmark: `python -m benchmarks.speed [CASE …]`. Run nothing else meanwhile.

Each case makes its own table. Each measurement runs in a new process, which gives its peak memory.
"""

from __future__ import annotations

import argparse
import json
import logging
import re
import resource
import shutil
import statistics
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from benchmarks import rivals, tables
from benchmarks.reporting import print_table
from benchmarks.servers import connect, database

SETTINGS = {"defaults": {}, "paper": {"preset": "paper"}}
HOLDOUT_ROWS = 20_000
DISK_BYTES_A_ROW = 400  # The source and a run at its peak, with room to spare.


@dataclass(frozen=True)
class Case:
    label: str
    engine: str
    rows: int
    covariates: int = 30
    shape: str = "equation 9"
    options: dict[str, Any] = field(default_factory=dict)
    repeats: int = 3
    rivals: tuple[str, ...] = ("floor",)


def free_disk() -> int:
    return shutil.disk_usage(tempfile.gettempdir()).free


_MOST_ROWS = min(10**9, round(free_disk() // DISK_BYTES_A_ROW - 5 * 10**6, -7))
_ALL = ("floor", "paper's SQL", "dame-flame")
_DAME = {"method": "dame", "max_rounds": 50}
CASES = {
    "small-duckdb": Case("FLAME, 100,000 × 30", "duckdb", 100_000, repeats=7, rivals=_ALL),
    "small-postgres": Case("FLAME, 100,000 × 30", "postgres", 100_000, rivals=_ALL),
    "dame": Case("DAME, 100,000 × 15, 50 rounds", "duckdb", 100_000, 15, "dame", _DAME, 7, ("floor", "dame-flame")),
    "million-duckdb": Case("FLAME, 1,000,000 × 30", "duckdb", 10**6, repeats=5, rivals=("floor", "paper's SQL")),
    "million-dame-flame": Case("FLAME, 1,000,000 × 30, beside dame-flame", "duckdb", 10**6, rivals=("dame-flame",)),
    "million-postgres": Case("FLAME, 1,000,000 × 30", "postgres", 10**6),
    "census": Case("FLAME, census-shaped, 1,200,000 × 59", "duckdb", 1_200_000, 59, "census"),
    "wide": Case("FLAME, 100,000 × 300", "duckdb", 100_000, 300, repeats=1),
    "levels": Case("FLAME, 100,000 × 31, one with 50,000 levels", "duckdb", 100_000, shape="many levels"),
    "rounds": Case("DAME, 100,000 × 20, 1,000 rounds", "duckdb", 100_000, 20, "dame", _DAME | {"max_rounds": 1000}, 1),
    "ten-million-duckdb": Case("FLAME, 10,000,000 × 30", "duckdb", 10**7, repeats=1),
    "ten-million-postgres": Case("FLAME, 10,000,000 × 30", "postgres", 10**7, repeats=1, rivals=()),
    "hundred-million": Case(
        "FLAME, 100,000,000 × 30, 2GB limit", "duckdb", 10**8, options={"memory_limit": "2GB"}, repeats=1, rivals=()
    ),
    "largest": Case(
        f"FLAME, {_MOST_ROWS:,} × 30, 12GB limit",
        "duckdb",
        _MOST_ROWS,
        options={"memory_limit": "12GB"},
        repeats=1,
        rivals=(),
    ),
}
ON_REQUEST = ("million-dame-flame", "largest")


def in_new_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(work, *arguments).result()


def peak_megabytes(process: int | str = "self") -> int:
    status = Path(f"/proc/{process}/status")
    if status.exists():  # Linux carries getrusage's peak over from the parent process.
        return int(re.findall(r"VmHWM:\s+(\d+)", status.read_text())[0]) * 1024 // 10**6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 10**6


@contextmanager
def disk_taken() -> Iterator[list[int]]:
    """The bytes of disk taken since the start, read every second."""
    before, taken, done = free_disk(), [0], threading.Event()

    def watch() -> None:
        while not done.wait(1):
            taken.append(before - free_disk())

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield taken
    finally:
        done.set()


def seconds_by_step(sql_log: str) -> Counter[str]:
    steps: Counter[str] = Counter()
    for step, taken in re.findall(r"^-- ([\w/]+): ([\d.]+) s$", sql_log, re.MULTILINE):
        steps[step] += float(taken)
    return steps


class _RoundClock(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.moments: list[float] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage().startswith("Round "):
            self.moments.append(time.perf_counter())


def time_match(url: str, case: Case, settings: dict[str, Any]) -> dict[str, Any]:
    """The whole call, to stored and published tables. The floor is timed just before each repeat."""
    import flame_db

    logger, clock = logging.getLogger("flame_db"), _RoundClock()
    logger.addHandler(clock)
    logger.setLevel(logging.INFO)
    options = {"treatment": "t", "outcome": "y", "id": "id", **case.options, **settings}
    flame_db.match(url, query="SELECT * FROM source LIMIT 500", **options | {"max_rounds": 2})  # loads the modules
    options |= {"holdout_from": "holdout"} if "dame-flame" in case.rivals else {}
    seconds, floors = [], []
    for _ in range(case.repeats):
        with connect(url) as connection:
            connection.execute("DROP SCHEMA flame CASCADE")
        if "floor" in case.rivals:
            floors.append(statistics.median(rivals.floor(url, tables.names(case.covariates)) for _ in range(3)))
        clock.moments.clear()
        with tempfile.TemporaryDirectory() as folder, disk_taken() as disk:
            started = time.perf_counter()
            result = flame_db.match(url, table="source", sql_log=Path(folder) / "log.sql", **options)
            seconds.append(time.perf_counter() - started)
            log = (Path(folder) / "log.sql").read_text()
    peak, summary = peak_megabytes(), result.summary()
    with tempfile.TemporaryDirectory() as folder:
        result.report(Path(folder) / "report.html")
        report_bytes = (Path(folder) / "report.html").stat().st_size
    steps = seconds_by_step(log)
    steps["Python, opening and closing"] = seconds[-1] - steps.total()
    return {
        "seconds": statistics.median(seconds),
        "floor": statistics.median(floors) if floors else None,
        "peak": peak,
        "disk": max(disk),
        "report": report_bytes,
        "drops": [row["dropped"] for row in summary["rounds"]],
        "matched": sum(row["matched"] for row in summary["rounds"]),
        "profile": {step: taken / seconds[-1] for step, taken in steps.most_common(7)},
        "round_seconds": [later - earlier for earlier, later in zip(clock.moments, clock.moments[1:], strict=False)],
    }


def time_dame_flame(url: str, case: Case) -> dict[str, Any]:
    """With the paper's settings, which are also its fastest. Loading the frames is not timed."""
    import pandas as pd

    columns = ["t", "y", *tables.names(case.covariates)]
    with connect(url) as connection:
        frame, holdout = (
            pd.DataFrame(connection.execute(f"SELECT {', '.join(columns)} FROM {table}").fetchall(), columns=columns)
            for table in ("source", "holdout")
        )
    method = case.options.get("method", "flame")
    started = time.perf_counter()
    rounds = case.options.get("max_rounds", float("inf"))
    model, _ = rivals.dame_flame_model(method, frame, holdout, repeats=method == "dame", early_stop_iterations=rounds)
    seconds = time.perf_counter() - started
    # Its count also holds the matches of the round that its PE limit refused.
    return {"seconds": seconds, "peak": peak_megabytes(), "matched": len(set().union(*model.units_per_group))}


def measure(case: Case, names: list[str]) -> dict[str, Any]:
    with database(case.engine) as url:
        in_new_process(tables.create, url, case.shape, case.rows, case.covariates)
        if "dame-flame" in case.rivals:
            tables.create(url, case.shape, HOLDOUT_ROWS, case.covariates, "holdout")
        found = {name: in_new_process(time_match, url, case, SETTINGS[name]) for name in names}
        if "dame-flame" in case.rivals:
            found["dame-flame"] = in_new_process(time_dame_flame, url, case)
        if "paper's SQL" in case.rivals and "paper" in found:
            seconds, matched = rivals.papers_sql(url, tables.names(case.covariates), found["paper"]["drops"])
            found["paper's SQL"] = {"seconds": seconds, "matched": matched}
    return found


def report(results: dict[str, dict[str, Any]]) -> None:
    def rival(found: dict[str, Any], name: str, own: float) -> str:
        return f"{found[name]['seconds'] / own:.0f}× ({found[name]['seconds']:.0f} s)" if name in found else ""

    rows = []
    for key, found in results.items():
        for name in filter(found.get, SETTINGS):
            own = found[name]
            floor = f"{own['seconds'] / own['floor']:.1f}× ({own['floor']:.2g} s)" if own["floor"] else ""
            against = [rival(found, other, own["seconds"]) for other in ("dame-flame", "paper's SQL")]
            rows.append(
                [CASES[key].label, CASES[key].engine, name, f"{own['seconds']:.1f}", own["peak"], floor, *against]
            )
    header = [
        "work",
        "engine",
        "settings",
        "seconds",
        "peak MB",
        "× the floor",
        "faster than dame-flame",
        "than the paper's SQL",
    ]
    print_table("Times", header, rows)
    profiles = (
        [key, ", ".join(f"{step} {share:.0%}" for step, share in found["defaults"]["profile"].items())]
        for key, found in results.items()
    )
    print_table("Where the time goes, under the defaults", ["case", "steps"], profiles)
    sizes = (
        [key, f"{found['defaults']['report'] / 1000:,.0f}", f"{found['defaults']['disk'] / 10**9:.1f}"]
        for key, found in results.items()
    )
    print_table("Sizes", ["case", "the report, kB", "disk at the peak, GB"], sizes)
    for name in filter(results.get("rounds", {}).get, SETTINGS):
        each = results["rounds"][name]["round_seconds"]
        first, last = statistics.median(each[:100]), statistics.median(each[-100:])
        print(f"\nDAME, {name}: of {len(each)} rounds, the last hundred take {last / first:.2f}× as long as the first.")


def plot(results: dict[str, dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    scaling = {
        key: case for key, case in CASES.items() if key in results and re.search(r"× 30(, \d+GB limit)?$", case.label)
    }
    for engine, label in (("duckdb", "DuckDB"), ("postgres", "Postgres")):
        points = sorted(
            (c.rows, results[key]["defaults"]["seconds"]) for key, c in scaling.items() if c.engine == engine
        )
        axes.loglog([rows for rows, _ in points], [seconds for _, seconds in points], "o-", label=label)
    if "small-duckdb" in results:
        axes.loglog(100_000, results["small-duckdb"]["dame-flame"]["seconds"], "s", color="grey", label="dame-flame")
    axes.set(xlabel="rows", ylabel="seconds", title="FLAME on 30 covariates, with the defaults")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases",
        nargs="*",
        metavar="CASE",
        help=f"any of {', '.join(CASES)}; default: all but {' and '.join(ON_REQUEST)}",
    )
    parser.add_argument("--defaults-only", action="store_true", help="leave out --preset paper and the paper's SQL")
    parser.add_argument("--plot", type=Path, help="draw time against rows to this file")
    parser.add_argument("--save", type=Path, help="keep the figures in this JSON file, beside any that it holds")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    results = json.loads(arguments.save.read_text()) if arguments.save and arguments.save.exists() else {}
    for key in arguments.cases or [key for key in CASES if key not in ON_REQUEST]:
        results[key] = measure(CASES[key], ["defaults"] if arguments.defaults_only else list(SETTINGS))
        if arguments.save:
            arguments.save.write_text(json.dumps(results))
    results = {key: results[key] for key in CASES if key in results}
    report(results)
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
