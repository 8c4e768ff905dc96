"""Every store format that was ever released opens whole, and takes new runs."""

import base64
import gzip
import json
import re
from pathlib import Path

import duckdb
import pandas as pd
import psycopg
import pytest

import flame_db
from flame_db.record.run import FORMAT
from flame_db.store import migrate
from flame_db.store.migrate import revisions
from tests.helpers import check_of, cli
from tests.stores.runs import FRAME, LATER, NIGHTLY, PATIENTS, RUNS, SCHEMA, contents
from tests.stores.write import FOLDER
from tests.warehouses import PostgresWarehouse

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
    """A later version may add keys and columns, but not lose or change any other than the format's number."""
    if isinstance(expected, dict):
        for key in expected.keys() - {"format"}:
            assert_holds(found[key], expected[key], f"{where}/{key}")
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
    # A published history reads the list of runs.
    for view in sorted(saved["views"], key=lambda view: not re.match(rf"CREATE VIEW \S*{SCHEMA}\.runs\b", view)):
        # Spark shows a list of columns, with which a view would no longer follow a change in them.
        db.sql(re.sub(r"(?s) \(\n.*?\)\n(?=WITH SCHEMA EVOLUTION)", " ", view))
    return saved["expected"]


def read(fixture, name):
    return gzip.decompress((FOLDER / fixture / f"{name}.gz").read_bytes())


def restore(db, fixture, folder):
    """Returns all that a user could read from each of its names."""
    db.schema = SCHEMA
    if db.engine == "spark":
        return restore_in_spark(db, json.loads(read(fixture, "spark.json")), folder)
    if db.engine == "duckdb":
        if duckdb.__version__.startswith("1."):
            pytest.skip("the file was written by DuckDB 2, which older releases cannot open")
        Path(db.url).write_bytes(read(fixture, "store.duckdb"))
    else:
        db.sql(read(fixture, "store.sql").decode())
    return json.loads(read(fixture, "expected.json"))[db.engine]


def format_of(db):
    ((revision,),) = db.sql(f"SELECT version_num FROM {SCHEMA}.flame_db_version")
    return revision


def in_one_order(tables):
    """Earlier releases gave a run's rows of its history in the engine's order."""
    if "history" not in tables:
        return tables
    history = pd.DataFrame(tables["history"], dtype=object)
    order = history.columns.intersection(["run", "flame_arm", "outcome", "by_column", "subgroup", "estimand"])
    return tables | {"history": history.sort_values(sorted(order)).to_dict("list")}


def without_intervals(before, now):
    """A ridge model is no longer fitted again, so its own error is not in a subgroup that is asked for afterwards."""
    for error, new_error in zip(before["std_error"], now["std_error"], strict=True):
        assert new_error == (error and pytest.approx(error, rel=0.25))
    return {name: values for name, values in before.items() if not re.search("ci|std_error|freedom", name)}


def assert_opens_whole(url, restored):
    for name, expected in restored.items():
        for column in CORRECTED:
            expected.get("effects by a", {}).pop(column, None)
        opened = flame_db.open_run(url, name, schema=SCHEMA)
        found = contents(opened)
        if opened._stored.manifest.other_model and "effects by a" in expected:
            expected = expected | {"effects by a": without_intervals(expected["effects by a"], found["effects by a"])}
        assert_holds(in_one_order(found), in_one_order(expected), name)
        assert expected["summary"]["run"] in str(opened)


def test_every_format_has_a_fixture():
    assert {name[:4] for name in FIXTURES} == set(revisions())
    assert revisions()[-1] == FORMAT


# The workers share one Spark server, and every fixture has the same schema.
@pytest.mark.xdist_group("old stores")
@pytest.mark.spark_core
@pytest.mark.cases_on_spark(len(FIXTURES))
@pytest.mark.slow
@pytest.mark.parametrize("fixture", FIXTURES)
def test_an_old_store_opens_whole_and_takes_new_runs(db, fixture, tmp_path):
    if db.engine == "spark" and not (FOLDER / fixture / "spark.json.gz").exists():
        pytest.skip("Spark's fixture of a format is written when that is released")
    restored = restore(db, fixture, tmp_path)
    mine = db.table("my_view")
    db.sql(f"CREATE VIEW {mine} AS SELECT id, flame_group FROM {SCHEMA}.flame_units")
    rows_before = sorted(db.sql(f"SELECT * FROM {mine}"))
    assert_opens_whole(db.url, restored if db.engine == "duckdb" else {"dame": restored["dame"]})
    assert format_of(db) == fixture[:4]

    assert flame_db.migrate(db.url, schema=SCHEMA) == {"from": fixture[:4], "to": FORMAT}
    summaries = db.sql(f"SELECT summary FROM {SCHEMA}.runs WHERE summary IS NOT NULL")
    assert {json.loads(summary)["format"] for (summary,) in summaries} == {format_of(db)} == {FORMAT}
    assert db.sql(f"SELECT count(DISTINCT run) FROM {SCHEMA}.flame_db_checks") == [(len(summaries),)]
    assert sorted(db.sql(f"SELECT * FROM {mine}")) == rows_before
    assert_opens_whole(db.url, restored)
    for name in restored if db.engine == "duckdb" else ():
        flame_db.open_run(db.url, name, schema=SCHEMA).report(tmp_path / "report.html")

    for name in RUNS.keys() & restored.keys():
        assert db.sql(f"SELECT count(*) FROM {SCHEMA}.{name}_units") == [(len(FRAME),)]
        opened = flame_db.open_run(db.url, name, schema=SCHEMA)
        later = opened.estimate(FRAME, outcome="y").summary()["effects"]["att"]
        assert later["treated"] == opened.summary()["effects"]["att"]["treated"]
        assert abs(later["estimate"] - opened.summary()["effects"]["att"]["estimate"]) < 2 * later["std_error"]
    if LATER in restored:
        history = flame_db.estimate(db.url, PATIENTS, name="cohort", schema=SCHEMA, outcome="y").history()
        assert set(restored[LATER]["history"]["run"]) < set(history.run)

    published, rejected = flame_db.list_runs(db.url, "flame", schema=SCHEMA)
    assert (published["status"], rejected["status"]) == ("done", "rejected")
    withheld = flame_db.open_run(db.url, run=rejected["run"], schema=SCHEMA)
    assert str(withheld).startswith("This run was withheld, because it failed the overlap")
    assert "--min-treated-matched is 1" in check_of(withheld, "overlap")["message"]

    db.sql(f"DROP VIEW {mine}")
    new = db.match(FRAME, id="id", name="flame", **RUNS["flame"])
    old = flame_db.open_run(db.url, run=published["run"], schema=SCHEMA)
    cuts = [
        [list(map(float, covariate.cuts)) for covariate in run._stored.manifest.layout.binned] for run in (old, new)
    ]
    assert cuts[0] == cuts[1] != []
    assert new.summary()["drift"]["against"] == old.run
    for view in ("rounds", "checks"):
        assert db.sql(f"SELECT DISTINCT run FROM {SCHEMA}.flame_{view}") == [(new.run,)]


@pytest.mark.slow
def test_a_file_that_is_only_read_does_not_change(duck, tmp_path, capsys):
    restore(duck, "0001-0.3.0", tmp_path)
    before, store = Path(duck.url).read_bytes(), [duck.url, "--schema", SCHEMA]
    for command in (
        ["runs"],
        ["show", "--name", NIGHTLY, "--against", "previous"],
        ["explain", "--name", "flame", "--unit", "3"],
        ["publish", "--name", "flame", "--publish-to", tmp_path / "dashboards.sqlite"],
    ):
        assert cli(capsys, command[0], *store, *command[1:]).code == 0
    assert Path(duck.url).read_bytes() == before


@pytest.mark.slow
def test_roles_keep_their_rights_whoever_migrates(server, tmp_path):
    server.admin("CREATE DATABASE migrated OWNER analyst")
    server.admin("CREATE ROLE onlooker LOGIN; ALTER ROLE onlooker SET default_transaction_read_only = on")
    db, onlooker = PostgresWarehouse(server.url(database="migrated")), server.url("onlooker", database="migrated")
    restored = restore(db, "0001-0.2.0", tmp_path)
    db.sql(f"GRANT USAGE ON SCHEMA {SCHEMA} TO onlooker; GRANT SELECT ON ALL TABLES IN SCHEMA {SCHEMA} TO onlooker")
    assert_opens_whole(onlooker, {"flame": restored["flame"]})

    flame_db.migrate(server.url("postgres", database="migrated"), schema=SCHEMA)
    assert_opens_whole(onlooker, {"flame": restored["flame"]})
    assert len(flame_db.list_runs(onlooker, "flame", schema=SCHEMA)) == 2
    db.match(FRAME, id="id", name="flame", **RUNS["flame"])
    with psycopg.connect(onlooker) as connection:
        assert connection.execute(f"SELECT count(*) FROM {SCHEMA}.flame_units").fetchall() == [(len(FRAME),)]


def test_a_new_store_is_as_the_migrations_would_leave_it():
    described = []
    for statements in (migrate._statements_for_new_store(), migrate._statements("base")):
        with duckdb.connect() as connection:
            for statement in statements:
                connection.execute(statement.replace(migrate._SCHEMA_MARK, "main"))
            columns = "table_name, column_index, column_name, data_type, is_nullable, column_default"
            listed = connection.sql(
                f"SELECT {columns} FROM duckdb_columns() WHERE NOT internal ORDER BY ALL"
            ).fetchall()
            described.append((listed, connection.table(migrate.VERSION_TABLE).fetchall()))
    assert described[0] == described[1]
    assert {table for table, *_ in described[0][0]} == set(migrate.OWN_TABLES)
