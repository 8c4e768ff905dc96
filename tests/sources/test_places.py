"""A column store, dbt and a notebook: each the real thing, started by the test."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import pytest

import flame_db
from tests.helpers import answer, random_table

pytestmark = pytest.mark.places
EXAMPLES = Path(__file__).parents[2] / "examples"
ROLES = {"treatment": "t", "outcome": "y", "id": "id"}


def test_clickhouse_is_read_in_arrow_batches(db, tmp_path, monkeypatch):
    import sqlalchemy

    from flame_db.sources import fetching

    frame = random_table(4, 300, (2, 3), missing=0.05).assign(
        word=lambda f: f.id.map(lambda n: ["größe", "it's"][n % 2])
    )
    frame.to_parquet(tmp_path / "rows.parquet")
    engine = sqlalchemy.create_engine("chdb:///:memory:")
    with engine.connect() as connection:
        more = "toDate('2024-01-01') + id % 3 AS day, toDateTime('2024-01-01 12:00:00', 'UTC') + id % 2 AS seen"
        connection.exec_driver_sql(
            f"CREATE OR REPLACE TABLE people ENGINE = Memory AS SELECT *, {more} FROM file('{tmp_path}/rows.parquet')"
        )
    by_arrow = flame_db.match(engine, table="people", store=db.url, schema=db.schema, **ROLES)
    monkeypatch.setattr(fetching, "ARROW_DRIVERS", {})
    by_rows = flame_db.match(engine, table="people", **ROLES)
    assert answer(by_arrow) == answer(by_rows)
    units = by_arrow.units()
    assert (units.word.tolist(), str(units.day[1]), str(units.seen[1])[:19]) == (
        frame.word.tolist(),
        "2024-01-02",
        "2024-01-01 12:00:01",
    )


def test_clickhouse_enums_are_their_names_and_its_widest_integers_are_numbers():
    import sqlalchemy

    query = """
        SELECT number AS id, CAST(number % 2 AS Enum8('treated' = 0, 'control' = 1)) AS t,
               toInt128(number % 3) * toInt128('10000000000000000000000') AS large, toUInt256(number % 2) AS small,
               2 * (number % 2 = 0) + sin(number) / 10 AS y
        FROM numbers(200)"""
    result = flame_db.match(
        sqlalchemy.create_engine("chdb:///:memory:"), query=query, exclude="small", by="small", **ROLES
    )
    assert result.effects().estimate[0] == pytest.approx(2, abs=0.05)
    assert result.units()[["t", "large", "small"]][:2].to_numpy().tolist() == [
        ["treated", 0, 0],
        ["control", 10**22, 1],
    ]


def test_the_dbt_model(tmp_path):
    project = shutil.copytree(EXAMPLES / "dbt", tmp_path / "dbt")
    command = [Path(sys.executable).with_name("dbt"), "build", "--no-send-anonymous-usage-stats", "--no-version-check"]
    done = subprocess.run(command, cwd=project, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    with duckdb.connect(project / "shop.duckdb") as shop:
        ((low, high),) = shop.sql("SELECT ci_low, ci_high FROM coupon_effects WHERE estimand = 'att'").fetchall()
    assert 4.5 < low < high < 5.5


def test_the_notebook_runs_in_a_kernel(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(EXAMPLES / "study.ipynb", 4)
    at_once = "import flame_db.report.progress_bar as bar; bar._QUIET_SECONDS = 0"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(at_once))
    nbclient.execute(notebook, cwd=str(tmp_path), extra_arguments=["--InteractiveShell.cache_size=0"])
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("We estimate that" in output.get("text/html", "") for output in shown)
    assert any("image/png" in output for output in shown)
    # The line of progress was shown, and then cleared.
    assert {"text/plain": ""} in shown
