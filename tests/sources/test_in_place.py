"""DuckDB reads a table where it lies. A run must still see one state of it, and outlive it."""

import pytest

import flame_db
from flame_db.errors import InputError
from flame_db.pipeline import analysis
from tests.helpers import answer, random_table


def is_copied(log):
    return "-- sources/snapshot" in log.read_text()


def test_a_change_during_a_run_does_not_reach_it(duck, monkeypatch, tmp_path):
    table = duck.load(random_table(0, 400))
    expected = duck.match(table, id="id")
    units, learn_models = expected.units(), analysis.learn_models

    def change_and_learn(*given, **options):
        duck.sql(f"UPDATE {table} SET y = -y, a = 1 - a; DELETE FROM {table} WHERE id < 50")
        return learn_models(*given, **options)

    monkeypatch.setattr(analysis, "learn_models", change_and_learn)
    result = duck.match(table, id="id", name="changed", sql_log=tmp_path / "log.sql")
    assert not is_copied(tmp_path / "log.sql")
    assert duck.sql(f"SELECT count(*) FROM {table}") == [(350,)]
    duck.sql(f"DROP TABLE {table}")
    assert answer(result) == answer(expected)
    assert result.units().y.equals(units.y)
    assert result.explain(7)["unit"]["y"] == units.y[7]


@pytest.mark.parametrize(
    "making",
    [
        "CREATE VIEW odd AS FROM plain",
        "CREATE TABLE odd AS FROM plain LIMIT 1; DELETE FROM odd; INSERT INTO odd FROM plain",
        "CREATE TABLE odd AS SELECT *, 7 AS rowid FROM plain",
        "CREATE TABLE odd (t INT, y DOUBLE, a INT, b INT, c AS (random())); INSERT INTO odd FROM plain",
    ],
    ids=["a view", "deleted rows", "its own rowid", "a generated column"],
)
def test_what_cannot_be_read_twice_is_copied(duck, making, tmp_path):
    duck.load(random_table(0, 100, (2, 3)).drop(columns="id"), "plain")
    duck.sql(making)
    options = {"covariates": ["a", "b"], "sql_log": tmp_path / "log.sql"}
    plain = duck.match("plain", **options).units()
    assert not is_copied(tmp_path / "log.sql")
    units = duck.match("odd", **options).units()
    assert is_copied(tmp_path / "log.sql")
    assert units[["flame_row", "y", "flame_group"]].equals(plain[["flame_row", "y", "flame_group"]])


def test_a_refusal_ends_the_transaction_on_the_callers_connection(duck):
    table = duck.load(random_table(0).assign(id=1))
    with duck.connect() as connection:
        with pytest.raises(InputError, match="not unique"):
            flame_db.match(connection, table=table, treatment="t", outcome="y", id="id")
        connection.execute("BEGIN; ROLLBACK")
    assert not duck.has_store()
