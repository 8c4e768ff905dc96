"""What a result shows, and the sources that it can come from."""

import duckdb
import pandas as pd
import pytest
import sqlalchemy

import flame_db
from flame_db import InputError
from tests.helpers import answer, random_table, table_of
from tests.warehouses import DuckDBWarehouse

OPTIONS = {"treatment": "t", "outcome": "y", "id": "id"}


def test_the_unit_table(db):
    frame = random_table(1)
    assert list(db.match(frame, id="id").units()) == [
        *frame, "flame_status", "flame_round", "flame_group", "flame_cate", "flame_cate_smooth",
        "flame_weight_att", "flame_weight_ate", "flame_weight_atc",
        "flame_balanced_att", "flame_balanced_ate", "flame_balanced_atc",
        "flame_propensity", "flame_prognosis", "flame_overlap",
        "flame_agrees_on", "flame_block", "flame_predicted_untreated", "flame_predicted_treated",
    ]  # fmt: skip
    assert db.match(frame.drop(columns="id")).units().flame_row.tolist() == list(range(1, 201))


@pytest.fixture
def reused(db):
    rows = [
        ("n", 1, 1, 9.0),
        ("n", 1, 0, 4.0),
        ("n", 2, 1, 20.0),
        ("n", 3, 0, 6.0),
        ("s", 7, 1, 0.0),
        ("s", 7, 1, None),
    ]
    return db.match(table_of(rows, "ab"), method="dame", covariate_weights={"a": 2, "b": 1})


def test_groups(reused):
    groups = reused.groups()
    assert groups.a.tolist() == ["n", "n"]
    assert groups.b.tolist() == [1, pd.NA]
    columns = ["treated", "control", "main_treated", "main_control", "treated_mean", "control_mean", "cate"]
    assert groups[[f"flame_{c}" for c in columns]].to_numpy().tolist() == [
        [1, 1, 1, 1, 9, 4, 5],
        [2, 2, 1, 1, 14.5, 5, 9.5],
    ]


def test_explain_lists_reused_members(reused):
    explained = reused.explain(3)
    assert (explained["group"], explained["matched_on"], explained["dropped"], explained["cate"]) == (
        2,
        {"a": "n"},
        ["b"],
        9.5,
    )
    assert [(m["flame_row"], m["flame_group"]) for m in explained["members"]] == [(1, 1), (3, 2), (2, 1), (4, 2)]
    assert [m["flame_row"] for m in reused.explain("1")["members"]] == [1, 2]
    assert [m["flame_row"] for m in reused.explain(3, limit=1)["members"]] == [1, 2]


def test_explain_without_a_group(reused):
    assert [(reused.explain(row)["status"], reused.explain(row)["members"]) for row in (5, 6)] == [
        ("unmatched", []),
        ("excluded", []),
    ]
    for unknown in (99, "1 OR TRUE", "nan"):
        with pytest.raises(InputError, match="No unit has"):
            reused.explain(unknown)


def test_a_view_and_a_query_give_the_tables_result(db):
    table = db.load(random_table(2))
    db.sql(f"CREATE VIEW {db.table('Seen')} AS SELECT * FROM {table}")
    expected = answer(db.match(table, id="id"))
    assert answer(db.match(f"{db.data_schema}.seen", id="id")) == expected
    assert answer(db.match(None, query=f"SELECT * FROM {table} WHERE 'a%' LIKE '%' -- all\n;", id="id")) == expected


@pytest.mark.slow
def test_files_and_frames_give_the_tables_result(db, tmp_path):
    frame = random_table(2)
    frame.to_csv(tmp_path / "data.csv", index=False)
    frame.to_parquet(tmp_path / "data.parquet")
    expected = answer(db.match(frame, id="id"))
    for source in (frame, tmp_path / "data.csv", str(tmp_path / "data.parquet")):
        assert answer(flame_db.match(source, **OPTIONS)) == expected
        stored = flame_db.match(source, store=db.url, schema=db.schema, query="SELECT * FROM source", **OPTIONS)
        assert answer(stored) == expected


def test_a_callers_duckdb_connection_is_left_as_it_was():
    connection, frame = duckdb.connect(), random_table(2)
    connection.register("seen", frame)
    settings = "SELECT current_setting('threads'), current_setting('memory_limit')"
    before = connection.execute(settings).fetchall()
    result = flame_db.match(connection, table="seen", threads=1, memory_limit="300MB", **OPTIONS)
    assert answer(result) == answer(flame_db.match(frame, **OPTIONS))
    assert connection.execute("SELECT count(*) FROM flame.seen_units").fetchall() == [(200,)]
    assert connection.execute("SELECT count(*) FROM duckdb_tables() WHERE temporary").fetchall() == [(0,)]
    assert connection.execute(settings).fetchall() == before


def test_a_sqlalchemy_engine(postgres):
    engine = sqlalchemy.create_engine(postgres.url.replace("postgresql:", "postgresql+psycopg:"))
    table = postgres.load(random_table(2))
    assert answer(flame_db.match(engine, table=table, schema=postgres.schema, **OPTIONS)) == answer(
        postgres.match(table, id="id")
    )


def test_the_source_is_only_read(db, tmp_path):
    table = db.load(random_table(2), "precious")
    before = db.sql(f"SELECT * FROM {table} ORDER BY id")
    db.match(table, id="id", name="result", sql_log=tmp_path / "log.sql")
    statements = [
        text for text in (tmp_path / "log.sql").read_text().split(";\n\n") if f".{db.quote('precious')}" in text
    ]
    steps = [text.split(":")[0] for text in statements if not text.startswith("-- engines/")]
    if not isinstance(db, DuckDBWarehouse):  # which reads a table in place, within a transaction
        assert steps == ["-- sources/everything", "-- sources/readable", "-- sources/snapshot"]
    assert db.sql(f"SELECT * FROM {table} ORDER BY id") == before
    assert not [name for name in db.objects() if name.startswith("tmp_")]
