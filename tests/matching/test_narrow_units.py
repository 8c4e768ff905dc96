"""A unit keeps its key in place of the columns that it stands for, and users see the columns as they were."""

import numpy as np
import pandas as pd
import pytest

import flame_db
from flame_db.matching.layout import Layout
from tests.helpers import answer, random_table


def mixed(has_excluded):
    random, frame = np.random.default_rng(0), random_table(0, 300, (2, 3), missing=0.05)
    frame = frame.assign(
        low=random.integers(-3, 1, 300),
        apart=random.choice([-(2**63), 7, 2**63 - 1], 300),
        flag=pd.Series(random.random(300) < 0.5, dtype="boolean").mask(random.random(300) < 0.05),
        word=random.choice(["it's", "(missing)", "ü\\", None], 300, p=[0.4, 0.3, 0.25, 0.05]),
        smooth=random.normal(size=300),
    )
    if has_excluded:
        frame.loc[:4, ["y", "low", "word"]] = None, 99, "only here"
    return frame


@pytest.mark.parametrize("missing", ["skip", "category"])
@pytest.mark.parametrize("has_excluded", [False, True])
@pytest.mark.cases_on_spark(2)
@pytest.mark.cases_on_postgres(2)
def test_the_views_give_back_every_value_and_type(db, has_excluded, missing, monkeypatch):
    table = db.load(mixed(has_excluded))
    options = {"id": "id", "missing": missing, "max_pe_increase": 9, "accept": "overlap"}
    narrow = db.match(table, name="narrow", **options)
    monkeypatch.setattr(Layout, "narrowed", lambda layout, _: layout)
    wide = db.match(table, name="wide", **options)
    assert {slot.name for slot in narrow._stored.manifest.layout.in_key} >= {"low", "apart", "flag", "word"}
    assert answer(narrow) == answer(wide)
    for part in ("units", "groups"):
        pd.testing.assert_frame_equal(getattr(narrow, part)(), getattr(wide, part)())
    # The mean of numbers near ±2⁶³ is all rounding error.
    pd.testing.assert_frame_equal(
        *(run.balance().query("covariate != 'apart' or level.notna()") for run in (narrow, wide))
    )
    assert narrow.explain(20)["ranges"] == wide.explain(20)["ranges"]
    both = "SELECT count(*) FROM {0}.narrow_units JOIN {0}.wide_units USING (id, low, apart)"
    assert db.sql(both.format(db.schema)) == [(300,)]


def test_a_collation_loses_no_spelling(duck):
    duck.load(random_table(0, 100, (2,)), "plain")
    duck.sql("CREATE TABLE spelled AS SELECT *, (['a', 'A', 'b'][id % 3 + 1]) COLLATE NOCASE AS word FROM plain")
    result = flame_db.match(duck.url, table="spelled", treatment="t", outcome="y", id="id", max_rounds=0)
    assert set(result.units().word) == {"a", "A", "b"}


def test_a_users_view_survives_the_narrowing(postgres, monkeypatch):
    """Postgres replaces a view in place only if every column keeps its type, length and collation."""
    table = postgres.load(random_table(0, 100, (2,)))
    query = f"""SELECT *, CAST(id % 2 AS SMALLINT) AS small, CAST(id % 3 AS VARCHAR(9)) AS short,
                CAST(id % 2 AS TEXT) COLLATE "C" AS sorted FROM {table}"""
    with monkeypatch.context() as patch:
        patch.setattr(Layout, "narrowed", lambda layout, _: layout)
        postgres.match(None, query=query, id="id", name="n", max_rounds=0)
    postgres.sql(f"CREATE VIEW {postgres.data_schema}.mine AS SELECT * FROM {postgres.schema}.n_units")
    result = postgres.match(None, query=query, id="id", name="n", max_rounds=0)
    assert {slot.name for slot in result._stored.manifest.layout.in_key} == {"a", "small", "short"}
    assert result.summary()["published"]
