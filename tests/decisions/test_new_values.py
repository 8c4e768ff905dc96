"""Bad new rows, or a faulty table of their events, never replace good predictions."""

import numpy as np
import pandas as pd
import pytest

import flame_db
from tests.decisions.tables import ROLES, customers
from tests.helpers import cli
from tests.sources.activity import shops


def spenders(seed, rows, first_id=0):
    frame, random = customers(seed, rows, first_id=first_id), np.random.default_rng(seed + 100)
    return frame.assign(
        spend=random.lognormal(4, 1, rows),
        refunds=random.lognormal(3, 0.5, rows) * (random.random(rows) < 0.08),
        children=random.integers(0, 4, rows),
    )


NEW = spenders(99, 500, 10_000).drop(columns=["t", "y"])


@pytest.fixture(scope="module")
def result():
    return flame_db.match(spenders(0, 1500), **ROLES)


def test_bad_rows_leave_the_last_predictions(db, tmp_path, capsys):
    db.match(spenders(0, 1000), **ROLES, name="n")
    command = ["predict", db.url, "--schema", db.schema]
    assert cli(capsys, *command, "--table", db.load(NEW)).code == 0
    stored = f"SELECT * FROM {db.schema}.n_predictions ORDER BY id"
    before = db.sql(stored)
    NEW[:0].to_csv(tmp_path / "header.csv", index=False)
    for source, says in (
        (["--from", tmp_path / "header.csv"], "no new rows"),
        (["--query", f"SELECT * FROM {db.load(NEW)} WHERE id < 0"], "no new rows"),
        (["--table", db.load(NEW.assign(age=NEW.age * 12))], "'age' is far outside the run's range of 18"),
    ):
        refused = cli(capsys, *command, *source)
        assert refused.code == 2
        assert says in " ".join(refused.err.split())
        assert db.sql(stored) == before


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ({"age": NEW.age * 12, "spend": NEW.spend * 100}, "'age' is far outside.*'spend' is far outside"),
        ({"spend": NEW.spend / 1000}, "'spend' is far outside"),
        ({"spend": NEW.spend.mask(NEW.id % 4 == 0, NEW.spend * 100)}, "'spend' is far outside"),
        ({"refunds": NEW.refunds * 100}, "'refunds' is far outside"),
        ({"children": NEW.children.mask(NEW.id % 3 == 0, 99)}, "'children' is far outside"),
        ({"since": None}, r"'since' is empty in 500 rows \(100%\)"),
        ({"past": np.inf}, "'past' is empty in 500 rows"),
        ({"channel": NEW.channel.str.upper()}, "'channel' has a value that the run never saw in 500 new rows"),
    ],
)
def test_rows_unlike_the_runs_are_refused(result, change, says):
    with pytest.raises(flame_db.InputError, match=says):
        result.predict(NEW.assign(**change))


def test_outliers_drift_and_later_dates_are_scored(result, tmp_path):
    drifted = NEW.assign(age=NEW.age + 10, spend=NEW.spend * 1.3, past=NEW.past + 1, refunds=0.0)
    drifted["since"] += pd.Timedelta(days=2000)
    assert flame_db.predict(result, drifted, output=tmp_path / "scored.csv")["warnings"] == []
    outliers = NEW.assign(spend=NEW.spend.mask(NEW.id % 50 == 0, 1e6))
    (warning,) = flame_db.predict(result, outliers, output=tmp_path / "scored.csv")["warnings"]
    assert "'spend' is far outside" in warning
    assert len(result.predict(outliers[:1])) == 1


def test_an_infinite_number_is_missing(db):
    result, is_odd = db.match(spenders(0, 1000), **ROLES), NEW.id % 200 == 0
    infinite, missing = (NEW.assign(past=NEW.past.mask(is_odd, value)) for value in (-np.inf, np.nan))
    pd.testing.assert_frame_equal(result.predict(infinite), result.predict(missing))


def test_a_score_trees_table_is_guarded_too(duck):
    duck.match(spenders(0, 1000), **ROLES, method="score-tree", bootstrap=0)
    with pytest.raises(flame_db.InputError, match="'age' is far outside"):
        flame_db.predict(duck.url, NEW.assign(age=NEW.age * 12))


def test_faulty_events_are_refused_and_a_stray_row_does_not_set_the_date(db):
    units, events = shops.people_and_events(0, 600, 12_000)
    result, day = shops.study(db, units, events), (events["at"] - shops.DAY_ONE).dt.days
    stray = pd.concat([events, events[:1].assign(at=pd.Timestamp("2052-03-01"))])
    pd.testing.assert_frame_equal(result.predict(units, activity=stray), result.predict(units, activity=events))
    for faulty, says in (
        (pd.concat([events, events]), "loaded twice"),
        (events[~day.between(50, 56)], "no row on 7 days"),
        (events.assign(amount=events.amount.mask(day > 55)), "'amount' .* is empty"),
        (events.assign(amount=events.amount * 100), "'past' is far outside"),
    ):
        with pytest.raises(flame_db.InputError, match=says):
            result.predict(units, activity=faulty)
