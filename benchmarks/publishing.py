"""`--publish-to` against MariaDB's own bulk load: `python -m benchmarks.publishing`. Run nothing else meanwhile.

The bulk load is one LOAD DATA of the units alone, from a file that is already on the server's disk.
"""

from __future__ import annotations

import time

import flame_db
from benchmarks import tables
from benchmarks.reporting import print_table
from benchmarks.servers import database
from tests.mariadb_servers import as_administrator, mariadb_server, url_of

ROWS, COVARIATES = 1_000_000, 30


def main() -> None:
    with database("duckdb") as store, mariadb_server() as socket:
        tables.create(store, "equation 9", ROWS, COVARIATES)
        result = flame_db.match(store, table="source", treatment="t", outcome="y", id="id")
        as_administrator(socket, "CREATE DATABASE shop")
        started = time.perf_counter()
        result.publish_to(url_of(socket, "shop"))
        ours, file = time.perf_counter() - started, socket.with_name("units.txt")
        as_administrator(
            socket,
            f"SELECT * INTO OUTFILE '{file}' FROM shop.source_units",
            "CREATE TABLE shop.bulk LIKE shop.source_units",
        )
        started = time.perf_counter()
        as_administrator(socket, f"LOAD DATA INFILE '{file}' INTO TABLE shop.bulk CHARACTER SET utf8mb4")
        theirs = time.perf_counter() - started
    header = ["`publish_to`, seconds", "`LOAD DATA`, seconds", "share of its speed"]
    print_table(f"{ROWS:,} units into MariaDB", header, [[f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.0%}"]])


if __name__ == "__main__":
    main()
