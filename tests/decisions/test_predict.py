"""Every method predicts for new rows, from the stored run, in Python and in the database."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr

import flame_db
from benchmarks.shop import FIRST_DAY, STUDY, shop
from tests.decisions.tables import ROLES, customers
from tests.helpers import cli, tangled_table

NEW = customers(99, 500, first_id=10_000).drop(columns=["t", "y"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "dame", "preset": "paper", "outcome_model": "none"},
        {"method": "nearest"},
        {"method": "ahb", "box_model": "Ridge"},
        {"prognosis": "mine"},
    ],
)
@pytest.mark.slow
def test_every_method_predicts_the_effect(options):
    frame = customers(0, 3000).assign(mine=lambda rows: rows.past)
    predicted = flame_db.match(
        frame, **ROLES | {"exclude": None, "covariates": "age,channel,past,since"}, **options
    ).predict(NEW)
    assert np.sqrt(np.mean((predicted.flame_cate - NEW.effect) ** 2)) < 0.55 * NEW.effect.std()
    assert np.sqrt(np.mean((predicted.flame_prognosis - 20 - 2 * NEW.past) ** 2)) < 0.3


@pytest.mark.spark_core
def test_a_table_is_scored_in_the_database_as_a_frame_is_in_python(db, capsys):
    frame = customers(1, 2000)
    expected = flame_db.match(frame, **ROLES).predict(NEW).flame_cate
    db.match(frame, **ROLES, name="n")
    command = ["predict", db.url, "--schema", db.schema, "--table", db.load(NEW)]
    for _ in range(2):
        assert cli(capsys, *command).out.startswith("Wrote 500 predictions")
    ids, effects = zip(*db.sql(f"SELECT id, flame_cate FROM {db.schema}.n_predictions ORDER BY id"), strict=True)
    assert list(ids) == NEW.id.tolist()
    np.testing.assert_allclose(effects, expected, atol=1e-5)
    refused = cli(capsys, *command, "--into", "n_units")
    assert (refused.code, "is not a table of predictions" in refused.err) == (2, True)


def test_a_score_tree_gives_its_own_leaves_in_the_database_too(duck, tmp_path):
    frame = customers(1, 2000).assign(y=lambda rows: rows.y + 2 * rows.t * (rows.past > 0))
    result = duck.match(frame, **ROLES, method="score-tree", bootstrap=0)
    flame_db.predict(duck.url, NEW, output=tmp_path / "scored.csv")
    scored = pd.read_csv(tmp_path / "scored.csv").flame_cate
    assert scored.nunique() > 1
    np.testing.assert_allclose(scored, result.predict(NEW).flame_cate)


@pytest.mark.slow
def test_trees_predict_for_rows_that_they_never_saw():
    frame, new = tangled_table(0), tangled_table(1, 1000)
    result = flame_db.match(frame, **ROLES, accept="bias")
    assert result.summary()["model"]["trees"]
    assert np.corrcoef(result.predict(new).flame_prognosis, new.y - new.t)[0, 1] > 0.8


def test_values_that_the_run_never_saw_are_warned_of(duck, tmp_path):
    result = duck.match(customers(2, 1000), **ROLES)
    odd = NEW.assign(channel=NEW.channel.mask(NEW.id % 50 == 0, "phone"), past=NEW.past.mask(NEW.id % 100 == 0))
    written = flame_db.predict(result, odd, output=tmp_path / "scored.parquet")
    assert "'channel' in 10 rows, 'past' in 5 rows" in written["warnings"][0]
    assert pd.read_parquet(tmp_path / "scored.parquet").flame_cate.notna().all()
    assert len(result.predict(NEW[:0])) == 0
    for rows, message in ((NEW.drop(columns="age"), "no column 'age'"), (NEW.assign(age="old"), "'age' is text")):
        with pytest.raises(flame_db.InputError, match=message):
            result.predict(rows)


@pytest.mark.slow
def test_new_customers_are_ranked_from_their_events():
    old, new = shop(30_000, 0, more_orders=(0.1, 0.8)), shop(3000, 1, more_orders=(0.1, 0.8), eagerness=-100)
    result = flame_db.match(old.customers, activity=old.orders, **STUDY)
    as_of = FIRST_DAY + pd.Timedelta(days=270)
    predicted = result.predict(new.customers, activity=new.orders, as_of=str(as_of.date()))
    past_spend = new.spend_before(as_of)
    ours, plain = (spearmanr(values, new.expected_effect)[0] for values in (predicted.flame_cate, past_spend))
    assert ours > plain + 0.1
    assert "channel is app" in result.segments().description[0]
    for options, message in (
        ({}, "Give --activity"),
        ({"activity": new.orders, "as_of": "2024-04-01"}, "runs past an end"),
    ):
        with pytest.raises(flame_db.InputError, match=message):
            result.predict(new.customers, **options)


def test_a_cohort_with_no_outcome_says_that_it_needs_one():
    cohort = flame_db.match(customers(0, 500), treatment="t", covariates="age,past", method="nearest")
    for decide in (lambda: cohort.predict(NEW), cohort.uplift, cohort.segments, cohort.sensitivity):
        with pytest.raises(flame_db.InputError, match="--outcome"):
            decide()


@pytest.mark.parametrize("method", [{}, {"method": "score-tree"}])
def test_a_column_of_another_type_than_the_runs_is_refused(method):
    result = flame_db.match(customers(1, 2000), **ROLES, **method)
    for value in ("much", [1.0], b"1"):
        with pytest.raises(flame_db.InputError, match=r"'past' is \w+ in the new rows, but the run had"):
            result.predict(NEW.assign(past=[value] * len(NEW)))
