"""`match`, `check` and `run_job`."""

from __future__ import annotations

import os
from typing import Any, Unpack

from flame_db.options.keywords import MatchKeywords
from flame_db.options.signatures import takes
from flame_db.pipeline.jobs import read_job
from flame_db.pipeline.match import check_match, run_match
from flame_db.pipeline.request import MatchRequest
from flame_db.results.result import Result
from flame_db.results.summary import Checked


@takes(MatchRequest)
def match(source: Any = None, **options: Unpack[MatchKeywords]) -> Result:
    """Match treated units to controls and estimate the treatment's effect.

    `source` is a connection string, a path, a pandas, Polars or Arrow table, a DuckDB connection, a
    SQLAlchemy engine, or a Spark session or frame; it defaults to $FLAME_DB_URL. `treatment` and `outcome` are
    required. The other options are those of `flame-db match`, in snake case.
    """
    return run_match(source, MatchRequest.parse(options))


@takes(MatchRequest)
def check(source: Any = None, **options: Unpack[MatchKeywords]) -> Checked:
    """Validate the options, connections, columns and privileges of a `match`, without matching."""
    return check_match(source, MatchRequest.parse(options))


def run_job(path: str | os.PathLike[str]) -> Result:
    """Run the `match` that a TOML job file describes."""
    job = read_job(path)
    return match(job.source, **job.options)
