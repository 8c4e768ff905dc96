"""Every statement of one small run, as it was sent to DuckDB."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path

import flame_db
from flame_db.cli.demo import simulate

_HEADING = """\
-- Written by `make reference`: every statement of a run on the defaults, with 400 rows and two covariates, in DuckDB.
-- Times are left out, and long numbers are cut to three digits.

"""


def example_sql() -> str:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log.sql"
        roles = {"treatment": "offer", "outcome": "spend", "id": "customer", "covariates": "plan,age"}
        run = flame_db.match(simulate(400, 0), **roles, sql_log=log).run
        text = log.read_text(encoding="utf-8").replace(run, "RUN")
    text = re.sub(r"(?m)^(-- [\w/]+): [\d.]+ s$", r"\1", re.sub(r"tmp_[0-9a-f]{12}_", "tmp_", text))
    text = re.sub(r"-?\d+\.\d{5,}(e[+-]?\d+)?", lambda found: f"{round(float(found[0]), 6) + 0.0:.3g}", text)
    return _HEADING + re.sub(r"(?m)^ +\n", "", text)
