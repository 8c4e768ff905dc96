"""A database to measure on."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import duckdb
import psycopg


@contextmanager
def database(engine: str) -> Iterator[str]:
    """A new DuckDB file, or a new Postgres server with its default settings."""
    if engine == "duckdb":
        with tempfile.TemporaryDirectory(prefix="flame_bench_") as folder:
            yield str(Path(folder) / "bench.duckdb")
    else:
        # Only here, since it imports flame_db, of which a benchmark may want another version.
        from tests.postgres_servers import postgres_server, url_of

        with postgres_server() as data:
            yield url_of(data)


def connect(url: str) -> Any:
    if url.startswith("postgres"):
        return closing(psycopg.connect(url, autocommit=True))
    connection = duckdb.connect(url)
    connection.execute("SET enable_progress_bar = false")
    return closing(connection)
