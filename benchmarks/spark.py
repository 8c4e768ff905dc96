"""FLAME on Spark: `python -m benchmarks.spark [ROWS …]`. It needs Java. Run nothing else meanwhile.

Each size gets a new Spark Connect server with two executor processes, so the driver's memory is its own.
"""

from __future__ import annotations

import argparse
import json
import logging
import re
import statistics
import tempfile
import time
from collections import Counter
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from benchmarks import tables
from benchmarks.measuring import in_new_process, peak_megabytes, seconds_by_step
from benchmarks.reporting import print_table
from benchmarks.rivals import floor_query
from benchmarks.servers import connect
from tests.helpers import answer
from tests.spark_servers import connect_server, remote_session

COVARIATES = 30
OPTIONS = {"treatment": "t", "outcome": "y", "id": "id"}
_FILES = 4


def write_source(folder: Path, rows: int) -> str:
    """The speed benchmark's table as Parquet. Returns a DuckDB file that has it too."""
    file = str(folder / "source.duckdb")
    tables.create(file, "equation 9", rows, COVARIATES)
    (folder / "source").mkdir()
    with connect(file) as connection:
        for part in range(_FILES):
            rows_of_part = f"SELECT * FROM source WHERE (id // 2) % {_FILES} = {part}"
            connection.execute(f"COPY ({rows_of_part}) TO '{folder}/source/{part}.parquet'")
    return file


def _answer_in_duckdb(folder: Path, rows: int) -> dict[str, Any]:
    import flame_db

    logging.getLogger("flame_db").setLevel(logging.ERROR)
    return answer(flame_db.match(write_source(folder, rows), table="source", **OPTIONS))


def server(folder: Path) -> AbstractContextManager[tuple[str, int]]:
    """Gives its address and its driver's process, and logs into the folder."""
    (folder / "events").mkdir()
    settings = {
        "spark.driver.memory": "1g",
        "spark.driver.extraJavaOptions": f"-Xlog:gc:file={folder}/gc.log",
        "spark.executor.memory": "4g",
        "spark.eventLog.enabled": "true",
        "spark.eventLog.dir": folder / "events",
        "spark.eventLog.compress": "false",
        "spark.eventLog.rolling.enabled": "false",
    }
    return connect_server(folder, "local-cluster[2,1,4096]", **settings)


def _floor(url: str, folder: Path) -> float:
    query, seconds = floor_query(f"parquet.`{folder}/source`", tables.names(COVARIATES)), []
    with remote_session(url) as session:
        # The faster of Spark's default and the few partitions that suit two cores.
        for partitions in (200, 8):
            session.conf.set("spark.sql.shuffle.partitions", str(partitions))
            seconds.append([])
            for _ in range(3):
                started = time.perf_counter()
                session.sql(query).collect()
                seconds[-1].append(time.perf_counter() - started)
    return min(map(statistics.median, seconds))


def _match(url: str, folder: Path, repeats: int) -> dict[str, Any]:
    import flame_db
    from benchmarks import withheld

    logging.getLogger("flame_db").setLevel(logging.ERROR)
    withheld.match(url, query=f"SELECT * FROM parquet.`{folder}/source` LIMIT 500", max_rounds=2, **OPTIONS)
    seconds = []
    for _ in range(repeats):
        started = time.time()
        result = flame_db.match(url, table=f"{folder}/source", sql_log=folder / "log.sql", **OPTIONS)
        seconds.append(time.time() - started)
    return {"started": started, "each": seconds, "python": peak_megabytes(), "answer": answer(result)}


def _work_done(folder: Path, started: float, ended: float) -> Counter[str]:
    """From Spark's event log."""
    work: Counter[str] = Counter()
    with next((folder / "events").iterdir()).open() as lines:
        for event in (json.loads(line) for line in lines if line.endswith("\n")):
            if event["Event"] == "SparkListenerJobStart":
                work["jobs"] += started <= event["Submission Time"] / 1000 <= ended
            elif (
                event["Event"] == "SparkListenerTaskEnd"
                and started <= event["Task Info"]["Launch Time"] / 1000 <= ended
            ):
                metrics = event["Task Metrics"]
                work["shuffled"] += metrics["Shuffle Write Metrics"]["Shuffle Bytes Written"]
                work["written"] += metrics["Output Metrics"]["Bytes Written"]
                work["to driver"] += metrics["Result Size"]
    return work


def measure(rows: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="flame_bench_") as name:
        folder = Path(name)
        expected = in_new_process(_answer_in_duckdb, folder, rows)
        with server(folder) as (url, driver):
            found = in_new_process(_match, url, folder, 3 if rows < 10**7 else 1)
            found["driver"] = peak_megabytes(driver)
            found["heap"] = max(map(int, re.findall(r"->(\d+)M", (folder / "gc.log").read_text())))
            found["floor"] = in_new_process(_floor, url, folder)
        found |= _work_done(folder, found["started"], found["started"] + found["each"][-1])
        found |= {"seconds": statistics.median(found["each"]), "same": found["answer"] == expected}
        return found | {"steps": seconds_by_step((folder / "log.sql").read_text())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=[10**6, 10**7])
    sizes = {rows: measure(rows) for rows in parser.parse_args().rows}
    figures = {
        "seconds": lambda found: ", ".join(f"{seconds:.0f}" for seconds in found["each"]),
        "their median × the floor": lambda found: f"{found['seconds'] / found['floor']:.1f}× ({found['floor']:.2g} s)",
        "rounds": lambda found: len(found["answer"]["rounds"]),
        "jobs": lambda found: found["jobs"],
        "MB shuffled": lambda found: f"{found['shuffled'] / 1e6:,.0f}",
        "MB written": lambda found: f"{found['written'] / 1e6:,.0f}",
        "MB sent to the driver": lambda found: f"{found['to driver'] / 1e6:,.0f}",
        "driver JVM, peak MB": lambda found: found["driver"],
        "its heap after a collection, peak MB": lambda found: found["heap"],
        "Python, peak MB": lambda found: found["python"],
        "DuckDB's answer": lambda found: "yes" if found["same"] else "NO",
        "slowest steps": lambda found: ", ".join(
            f"{step} {seconds / found['each'][-1]:.0%}" for step, seconds in found["steps"].most_common(6)
        ),
    }
    rows = ([name, *map(figure, sizes.values())] for name, figure in figures.items())
    print_table("FLAME on Spark, 30 covariates", ["rows", *(f"{size:,}" for size in sizes)], rows)


if __name__ == "__main__":
    main()
