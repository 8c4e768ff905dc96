"""Every store format that was ever released opens whole, and takes new runs."""

import base64
import gzip
import json
import re
from pathlib import Path

import duckdb
import pytest

import flame_db
from flame_db.store.migrate import revisions
from tests.stores.runs import FRAME, RUNS, SCHEMA, contents
from tests.stores.write import FOLDER

FIXTURES = sorted(path.parent.name for path in FOLDER.glob("*/expected.json.gz"))
# Effects by a covariate are worked out when they are asked for, so they have the later corrections. Version 0.2
# counted the groups' weights and not those behind the estimate, and gave few events too narrow an interval.
CORRECTED = (
    "treated",
    "control",
    "effective_treated",
    "effective_control",
    "risk_difference_ci_low",
    "risk_difference_ci_high",
)


def assert_holds(found, expected, where=""):
    """A later version may add keys and columns, but not lose or change any."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value, f"{where}/{key}")
    elif isinstance(expected, list):
        for item, value in zip(found, expected, strict=True):
            assert_holds(item, value, where)
    else:
        assert found == (pytest.approx(expected, rel=1e-6, abs=1e-9) if isinstance(expected, float) else expected), (
            where
        )


def restore_in_spark(db, saved, folder):
    db.sql(f"CREATE SCHEMA {SCHEMA}")
    for name, files in saved["tables"].items():
        (folder / name).mkdir()
        for at, content in enumerate(files):
            (folder / name / f"{at}.parquet").write_bytes(base64.b64decode(content))
        db.sql(f"CREATE TABLE {SCHEMA}.{name} USING parquet LOCATION '{folder / name}'")
    for view in saved["views"]:
        # Spark shows a list of columns, with which a view would no longer follow a change in them.
        db.sql(re.sub(r"(?s) \(\n.*?\)\n(?=WITH SCHEMA EVOLUTION)", " ", view))
    return saved["expected"]


@pytest.fixture(params=FIXTURES)
def restored(request, db, tmp_path):
    def read(name):
        return gzip.decompress((FOLDER / request.param / f"{name}.gz").read_bytes())

    db.schema = SCHEMA
    if db.engine == "spark":
        return restore_in_spark(db, json.loads(read("spark.json")), tmp_path)
    if db.engine == "duckdb":
        if duckdb.__version__.startswith("1."):
            pytest.skip("the file was written by DuckDB 2, which older releases cannot open")
        Path(db.url).write_bytes(read("store.duckdb"))
    else:
        db.sql(read("store.sql").decode())
    return json.loads(read("expected.json"))[db.engine]


def test_every_format_has_a_fixture():
    assert {name[:4] for name in FIXTURES} == set(revisions())


# The workers share one Spark server, and every fixture has the same schema.
@pytest.mark.xdist_group("old stores")
@pytest.mark.spark_core
@pytest.mark.cases_on_spark(len(FIXTURES))
@pytest.mark.slow
def test_an_old_store_opens_whole(db, restored, tmp_path):
    for name, expected in restored.items():
        for column in CORRECTED:
            expected.get("effects by a", {}).pop(column, None)
        opened = flame_db.open_run(db.url, name, schema=SCHEMA)
        assert_holds(contents(opened), expected, name)
        assert expected["summary"]["run"] in str(opened)
        if db.engine == "duckdb":
            opened.report(tmp_path / "report.html")
    for name in RUNS.keys() & restored.keys():
        assert db.sql(f"SELECT count(*) FROM {SCHEMA}.{name}_units") == [(len(FRAME),)]
    for name in RUNS.keys() & restored.keys():
        opened = flame_db.open_run(db.url, name, schema=SCHEMA)
        later = opened.estimate(FRAME, outcome="y").summary()["effects"]["att"]
        assert later["treated"] == opened.summary()["effects"]["att"]["treated"]
        assert abs(later["estimate"] - opened.summary()["effects"]["att"]["estimate"]) < 2 * later["std_error"]
    assert [record["status"] for record in flame_db.list_runs(db.url, "flame", schema=SCHEMA)] == ["done", "rejected"]
    new = db.match(FRAME, id="id", name="flame", **RUNS["flame"])
    old = flame_db.open_run(db.url, run=flame_db.list_runs(db.url, "flame", schema=SCHEMA)[1]["run"], schema=SCHEMA)
    cuts = [
        [list(map(float, covariate.cuts)) for covariate in run._stored.manifest.layout.binned] for run in (old, new)
    ]
    assert cuts[0] == cuts[1] != []
    assert db.sql(f"SELECT DISTINCT run FROM {SCHEMA}.flame_rounds") == [(new.run,)]
