"""The speed benchmark: `python -m benchmarks.speed [CASE …]`. Run nothing else meanwhile.

Each case makes its own table. Each measurement runs in a new process, which gives its peak memory.
"""

from __future__ import annotations

import argparse
import json
import logging
import statistics
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks import rivals, tables
from benchmarks.measuring import disk_taken, free_disk, in_new_process, peak_megabytes, seconds_by_step
from benchmarks.reporting import print_table
from benchmarks.servers import connect, database

SETTINGS = {"defaults": {}, "paper, no model": {"preset": "paper", "outcome_model": "none"}}
PAPER = "paper, no model"
CHECK_QUERY = (
    "SELECT sum(flame_balanced_att * y) FILTER (WHERE t = 1) / sum(flame_balanced_att) FILTER (WHERE t = 1)"
    " - sum(flame_balanced_att * y) FILTER (WHERE t = 0) / sum(flame_balanced_att) FILTER (WHERE t = 0)"
    " FROM flame.source_units WHERE flame_status = 'matched'"
)
HOLDOUT_ROWS = 20_000
DISK_BYTES_A_ROW = 130  # The source and a run at its peak, with room to spare.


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
    settings: tuple[str, ...] = ("defaults",)


# The largest table takes at most half of the free disk.
_MOST_ROWS = min(10**9, round(free_disk() // 2 // DISK_BYTES_A_ROW - 5 * 10**6, -7))
_DAME = {"method": "dame", "max_rounds": 50}
_FLAME, _BOTH = "FLAME, {:,} × 30", tuple(SETTINGS)


def _under_a_limit(rows: int, limit: str) -> Case:
    label = f"{_FLAME.format(rows)}, {limit} limit"
    return Case(label, "duckdb", rows, options={"memory_limit": limit}, repeats=1, rivals=())


CASES = {
    "small": Case(
        _FLAME.format(10**5), "duckdb", 10**5, repeats=7, rivals=("floor", "paper's SQL", "dame-flame"), settings=_BOTH
    ),
    "dame": Case(
        "DAME, 100,000 × 15, 50 rounds", "duckdb", 10**5, 15, "dame", _DAME, 7, ("floor", "dame-flame"), _BOTH
    ),
    "million": Case(_FLAME.format(10**6), "duckdb", 10**6, repeats=5, settings=_BOTH),
    "million-rivals": Case(_FLAME.format(10**6), "duckdb", 10**6, rivals=("paper's SQL", "dame-flame"), settings=_BOTH),
    **{
        name: Case(f"`{name}`, 1,000,000 rows", "duckdb", 10**6, shape=name)
        for name in ("curved", "stores", "spending")
    },
    "census": Case("FLAME, census-shaped, 1,200,000 × 59", "duckdb", 1_200_000, 59, "census"),
    "wide": Case("FLAME, 100,000 × 300", "duckdb", 10**5, 300, repeats=1),
    "levels": Case("FLAME, 100,000 × 31, one with 50,000 levels", "duckdb", 10**5, shape="many levels"),
    "rounds": Case("DAME, 100,000 × 20, 1,000 rounds", "duckdb", 10**5, 20, "dame", _DAME | {"max_rounds": 1000}, 1),
    "postgres": Case(_FLAME.format(10**6), "postgres", 10**6),
    "ten-million": _under_a_limit(10**7, "2GB"),
    "hundred-million": _under_a_limit(10**8, "2GB"),
    "largest": _under_a_limit(_MOST_ROWS, "4GB"),
}
ON_REQUEST = ("million-rivals", "largest")
_BY_SIZE = ("small", "million-rivals", "million", "ten-million", "hundred-million", "largest")


class _RoundClock(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.moments: list[float] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage().startswith("Round "):
            self.moments.append(time.perf_counter())


def _bytes_in_use(url: str) -> int:
    """A DuckDB file may have free blocks besides, which later runs use."""
    with connect(url) as connection:
        if url.startswith("postgres"):
            return connection.execute("SELECT pg_database_size(current_database())").fetchone()[0]
        return connection.execute("SELECT used_blocks * block_size FROM pragma_database_size()").fetchone()[0]


def time_match(url: str, case: Case, settings: dict[str, Any]) -> dict[str, Any]:
    """The whole call, to stored and published tables. The floor is timed just before each repeat."""
    import flame_db
    from benchmarks import withheld

    logger, clock = logging.getLogger("flame_db"), _RoundClock()
    logger.addHandler(clock)
    logger.setLevel(logging.INFO)
    options = {"treatment": "t", "outcome": "y", "id": "id", **case.options, **settings}
    withheld.match(url, query="SELECT * FROM source LIMIT 500", **options | {"max_rounds": 2})  # loads the modules
    if "dame-flame" in case.rivals and settings == SETTINGS[PAPER]:
        options["holdout_from"] = "holdout"
    seconds, floors, covariates = [], [], tables.covariates_in(url)
    for _ in range(case.repeats):
        with connect(url) as connection:
            connection.execute("DROP SCHEMA flame CASCADE")
        before = _bytes_in_use(url)
        if "floor" in case.rivals:
            floors.append(statistics.median(rivals.floor(url, covariates) for _ in range(3)))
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
        "disk": max(disk) / case.rows,
        "kept": (_bytes_in_use(url) - before) / case.rows,
        "check": statistics.median(rivals.seconds_of(url, CHECK_QUERY) for _ in range(3)) if floors else None,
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


def measure(case: Case) -> dict[str, Any]:
    with database(case.engine) as url:
        in_new_process(tables.create, url, case.shape, case.rows, case.covariates)
        if "dame-flame" in case.rivals:
            tables.create(url, case.shape, HOLDOUT_ROWS, case.covariates, "holdout")
        found = {name: in_new_process(time_match, url, case, SETTINGS[name]) for name in case.settings}
        if "dame-flame" in case.rivals:
            found["dame-flame"] = in_new_process(time_dame_flame, url, case)
        if "paper's SQL" in case.rivals:
            seconds, matched = rivals.papers_sql(url, tables.names(case.covariates), found[PAPER]["drops"])
            found["paper's SQL"] = {"seconds": seconds, "matched": matched}
    return found


def _sizes(run: dict[str, Any]) -> list[str]:
    check = f"{run['check'] / run['floor']:.1f}×" if run["floor"] else ""
    return [f"{run['disk']:.0f}", f"{run['kept']:.0f}", f"{run['report'] / 1000:,.0f}", check]


def report(results: dict[str, dict[str, Any]]) -> None:
    def rival(found: dict[str, Any], name: str, our_seconds: float) -> str:
        return f"{found[name]['seconds'] / our_seconds:.0f}× ({found[name]['seconds']:.0f} s)" if name in found else ""

    rows = []
    for key, found in results.items():
        for name in filter(found.get, SETTINGS):
            ours = found[name]
            floor = f"{ours['seconds'] / ours['floor']:.1f}× ({ours['floor']:.2g} s)" if ours["floor"] else ""
            against = [rival(found, other, ours["seconds"]) for other in ("dame-flame", "paper's SQL")]
            rows.append(
                [CASES[key].label, CASES[key].engine, name, f"{ours['seconds']:.2f}", ours["peak"], floor, *against]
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
    sizes = ([key, *_sizes(found["defaults"])] for key, found in results.items())
    header = ["case", "disk at the peak", "disk kept", "the report, kB", "the checking query, × the floor"]
    print_table("Sizes, with disk in MB for each million rows", header, sizes)
    for name in filter(results.get("rounds", {}).get, SETTINGS):
        each = results["rounds"][name]["round_seconds"]
        first, last = statistics.median(each[:100]), statistics.median(each[-100:])
        print(f"\nDAME, {name}: of {len(each)} rounds, the last hundred take {last / first:.2f}× as long as the first.")


def plot(results: dict[str, dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    points = sorted(
        {CASES[key].rows: results[key]["defaults"]["seconds"] for key in _BY_SIZE if key in results}.items()
    )
    axes.loglog([rows for rows, _ in points], [seconds for _, seconds in points], "o-", label="flame_db in DuckDB")
    rival = [
        (CASES[key].rows, results[key]["dame-flame"]["seconds"])
        for key in _BY_SIZE
        if "dame-flame" in results.get(key, {})
    ]
    axes.loglog([rows for rows, _ in rival], [seconds for _, seconds in rival], "s-", color="grey", label="dame-flame")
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
    parser.add_argument("--plot", type=Path, help="draw time against rows to this file")
    parser.add_argument("--save", type=Path, help="keep the figures in this JSON file, beside any that it holds")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    results = json.loads(arguments.save.read_text()) if arguments.save and arguments.save.exists() else {}
    for key in arguments.cases or [key for key in CASES if key not in ON_REQUEST]:
        results[key] = measure(CASES[key])
        if arguments.save:
            arguments.save.write_text(json.dumps(results))
    results = {key: results[key] for key in CASES if key in results}
    report(results)
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
