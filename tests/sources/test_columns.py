"""Column types, levels and bins."""

import datetime
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from flame_db import InputError
from tests.helpers import random_table, table_of

TYPED = {
    "VARCHAR(9)": ("'a'", "'b'"),
    "CHAR(5)": ("'a'", "'bc'"),
    "BOOLEAN": ("TRUE", "FALSE"),
    "SMALLINT": ("-32000", "32000"),
    "BIGINT": ("-9223372036854775807", "9223372036854775807"),
    "NUMERIC(30, 20)": ("1.00000000000000000001", "1.00000000000000000002"),
    "REAL": ("0.1", "0.2"),
    "DATE": ("'1969-12-31'", "'2024-02-29'"),
    "TIMESTAMP": ("'2024-01-01 10:00:00.000001'", "'2024-01-01 10:00:00.000002'"),
    "TIMESTAMPTZ": ("'2024-01-01 10:00:00+00'", "'2024-01-01 10:00:00+01'"),
    "TIME": ("'10:00'", "'10:01'"),
    "UUID": ("'00000000-0000-0000-0000-000000000001'", "'00000000-0000-0000-0000-000000000002'"),
    "mood": ("'sad'", "'glad'"),
}


@pytest.mark.not_on_spark("it has types of its own")
@pytest.mark.parametrize("kind", TYPED)
@pytest.mark.slow
def test_a_covariate_of_each_type(db, kind):
    (first, second), table = TYPED[kind], db.table("typed")
    if kind == "mood":
        kind = f"{db.data_schema}.mood"
        db.sql(f"CREATE TYPE {kind} AS ENUM ('sad', 'glad')")
    db.sql(f"CREATE TABLE {table} (id INTEGER PRIMARY KEY, x {kind}, t BOOLEAN, y NUMERIC(6, 2))")
    db.sql(
        f"INSERT INTO {table} VALUES (1, {first}, TRUE, 3.5), (2, {first}, FALSE, 1), (3, {second}, TRUE, 10),"
        f" (4, {second}, FALSE, 20), (5, NULL, TRUE, 0), (6, NULL, FALSE, 0)"
    )
    result = db.match(table, max_rounds=0)
    units = result.units()
    assert result.summary()["covariates"] == ["x"]
    assert units.flame_cate.fillna(0).tolist() == [2.5, 2.5, -10, -10, 0, 0]
    assert units.y[0] == Decimal("3.5")
    assert set(result.groups().x) == set(units.x.dropna())
    assert [member["id"] for member in result.explain(4)["members"]] == [3, 4]


def test_nan_is_missing(db):
    table = db.table("nans")
    rows = "(1, 'NaN', 1, '1'), (2, 'NaN', 0, '1'), (3, '1', 1, 'NaN'), (4, '0', 1, '3'), (5, '-0', 0, '1')"
    db.sql(
        f"CREATE TABLE {table} AS SELECT id, CAST(x AS FLOAT) AS x, t, CAST(y AS FLOAT) AS y"
        f" FROM (VALUES {rows}) AS v (id, x, t, y)"
    )
    statuses = db.match(table, id="id", max_rounds=0).units().flame_status
    assert statuses.tolist() == ["unmatched"] * 2 + ["excluded"] + ["matched"] * 2


def plain_cuts(values, bins):
    distinct = np.unique(values)
    quantiles = np.sort(values)[[-(-k * len(values) // bins) - 1 for k in range(1, bins)]]
    return sorted({distinct[min(np.searchsorted(distinct, quantile) + 1, len(distinct) - 1)] for quantile in quantiles})


@pytest.mark.parametrize("seed", range(6))
def test_quantile_bins_equal_the_plain_ones(db, seed):
    random = np.random.default_rng(seed)
    frame, bins = random_table(seed, int(random.integers(150, 400)), (2,)), int(random.integers(2, 9))
    x = random.normal(0, 30, len(frame)).round(seed % 2)
    frame["x"] = [x, np.maximum(x, 10), np.minimum(x, -20)][seed % 3]
    units = db.match(frame, covariates="x", bins={"x": bins}, max_rounds=0).units()
    assert (units.flame_group - 1).tolist() == np.digitize(frame.x, plain_cuts(frame.x, bins)).tolist()


def test_a_number_with_many_values_is_binned_with_a_notice(db):
    frame = random_table(1, 400, (20,)).assign(age=lambda f: f.id % 40)
    frame["day"] = (pd.Timestamp("2024-01-01") + pd.to_timedelta(frame.id % 50, "D")).astype("datetime64[ns]")
    summary = db.match(frame, id="id", max_rounds=0).summary()
    assert summary["bins"]["age"] == ["< 8", "[8, 16)", "[16, 24)", "[24, 32)", ">= 32"]
    assert summary["bins"]["day"][:2] == ["< 2024-01-11", "[2024-01-11, 2024-01-21)"]
    assert set(summary["bins"]) == {"age", "day"}
    (notice,) = (notice for notice in summary["notices"] if "--bins" in notice)
    assert notice == "Cut into bins at quantiles: 'age', 'day'. Override with --bins or --categorical."
    assert db.match(frame, id="id", categorical="age,day", max_rounds=0).summary()["bins"] == {}


def test_cut_points_include_their_lower_end(db):
    frame = table_of([(17.9, 1, 1), (3, 0, 0), (18, 1, 0), (29, 0, 0), (30, 1, 0), (99, 0, 0)])
    result = db.match(frame, bins="x=18:30", max_rounds=0)
    assert result.groups().x.tolist() == ["< 18", "[18, 30)", ">= 30"]
    assert result.units().x.tolist() == frame.x.tolist()


@pytest.mark.parametrize(
    "level", [lambda n: f"zip '{n}", lambda n: 7 * n - 900, lambda n: n / 3], ids=["text", "integer", "float"]
)
def test_many_levels(db, level):
    frame = table_of([(level(n), t, n * t) for n in range(300) for t in (0, 1)] + [(None, 1, 0)])
    assert db.match(frame, categorical="x", max_rounds=0).units().flame_cate[:600].tolist() == pytest.approx(
        np.arange(600) // 2
    )


def test_a_column_of_nulls_can_be_dropped(db):
    frame = random_table(1, 300, (2,)).assign(empty=np.nan)
    rounds = db.match(frame, id="id", missing="skip").summary()["rounds"]
    assert [(row["dropped"], row["matched"]) for row in rounds] == [([], 0), (["empty"], 300)]
    assert db.match(frame, id="id").summary()["rounds"][0]["matched"] == 300


def test_a_yes_no_outcome(db):
    summary = db.match(table_of([(1, 1, "Yes"), (1, 1, "no"), (1, 0, "No"), (1, 0, None)]), max_rounds=0).summary()
    assert (summary["effects"]["att"]["estimate"], summary["units"]["excluded"]) == (0.5, 1)


@pytest.mark.not_on_spark("it has types of its own")
def test_arrays_and_json_are_left_out_or_refused(db):
    table = db.table("nested")
    db.sql(
        f"CREATE TABLE {table} AS SELECT 1 AS x, ARRAY[1] AS list, CAST('1' AS JSON) AS doc,"
        " CAST('a' AS BYTEA) AS raw,"
        " t, t AS y FROM (VALUES (0), (1)) AS v (t)"
    )
    summary = db.match(table, max_rounds=0).summary()
    assert summary["covariates"] == ["x"]
    assert [name in " ".join(summary["notices"]) for name in ("'list'", "'doc'", "'raw'")] == [True] * 3
    with pytest.raises(InputError, match="Cannot use the column 'doc'"):
        db.match(table, covariates="x,doc")


@pytest.mark.not_on_spark("it has no primary keys")
@pytest.mark.parametrize(
    ("columns", "values", "wanted"),
    [
        ("k UUID", "CAST(md5(CAST(n AS TEXT)) AS UUID)", "c81e728d-9d4c-2f63-6f06-7f89cc14862c"),
        ("k TEXT", "'row ' || n", "row 2"),
        ("k NUMERIC(25)", "100000000000000000000 + n", 100000000000000000002),
        ("k DATE", "DATE '2024-01-01' + n", datetime.date(2024, 1, 3)),
        ("k INTEGER, j TEXT", "n % 2, 'p' || n", (0, "p2")),
    ],
)
def test_primary_keys_are_ids(db, columns, values, wanted):
    table, key = db.table("keyed"), ", ".join(column.split()[0] for column in columns.split(", "))
    db.sql(f"CREATE TABLE {table} ({columns}, x INTEGER, t INTEGER, y INTEGER, PRIMARY KEY ({key}))")
    db.sql(f"INSERT INTO {table} SELECT {values}, 1, n % 2, n FROM (VALUES (1), (2), (3)) AS v (n)")
    result = db.match(table, max_rounds=0)
    assert result.summary()["id"] == key.split(", ")
    assert result.explain(wanted)["unit"]["y"] == 2


@pytest.mark.parametrize("reach", [4, 0.2], ids=["sound", "misled"])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.cases_on_postgres(2)
@pytest.mark.cases_on_spark(2)
@pytest.mark.slow
def test_quantiles_in_brackets_are_those_by_sorting(db, seed, reach, monkeypatch, tmp_path):
    random = np.random.default_rng(seed)
    rows = int(random.integers(2000, 3000))
    frame = random_table(seed, rows, (2,)).assign(
        smooth=random.normal(size=rows),
        floor=random.integers(-60, 60, rows).clip(0),
        ceiling=random.integers(-60, 60, rows).clip(max=0),
        gapped=pd.Series(random.integers(0, 40, rows) / 4).mask(random.random(rows) < 0.2),
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(0, 90, rows), "D"),
    )
    options = {"id": "id", "max_rounds": 0, "outcome_model": "none", "bins": {"smooth": 2 + seed}}
    table = db.load(frame)
    by_sorting = db.match(table, **options).summary()
    monkeypatch.setattr("flame_db.sources.quantiles.ToCut.can_be_held", False)
    by_the_engine = db.match(table, **options).summary()
    monkeypatch.undo()
    if in_engine := seed % 2:
        monkeypatch.setattr("flame_db.sources.quantiles.MOST_VALUES", 0)
    for name, value in {"BRACKETED_ROWS": 0, "_SAMPLE_ROWS": 800, "_LEAST_DISTINCT": 0, "_REACH": reach}.items():
        monkeypatch.setattr(f"flame_db.sources.quantiles.{name}", value)
    in_brackets = db.match(table, sql_log=tmp_path / "log.sql", **options).summary()
    statements = (tmp_path / "log.sql").read_text().split("-- sources/")
    bracketed = [
        text
        for text in statements
        if text.startswith(("tally", "quantiles")) and re.search("WHEN .* IS NOT NULL THEN .*\nEND", text)
    ]
    assert len(bracketed) >= (5 if in_engine else 1)
    assert len(by_sorting["bins"]) == 5
    assert in_brackets["bins"] == by_sorting["bins"] == by_the_engine["bins"]


@pytest.mark.parametrize("fault", [None, "repeated", "missing"])
def test_many_whole_ids_are_checked_by_bits(duck, fault, monkeypatch, tmp_path):
    monkeypatch.setattr("flame_db.engines.duckdb._LEAST_ROWS_FOR_BITS", 0)
    frame = random_table(0, 200, (2,))
    frame["id"] = (3 * frame.id - 70).astype("Int64")
    if fault:
        frame.loc[9, "id"] = frame.id[150] if fault == "repeated" else None
        with pytest.raises(InputError, match="not unique" if fault == "repeated" else "missing in some"):
            duck.match(frame, id="id", max_rounds=0)
    else:
        duck.match(frame, id="id", max_rounds=0, sql_log=tmp_path / "log.sql")
        assert "sources/bad_id" not in (tmp_path / "log.sql").read_text()
