"""Stop rules, holdouts, PE models and missing values."""

import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor

from flame_db.planner import rounds
from tests.helpers import answer, random_table

WEIGHTS = {"a": 8, "b": 5, "c": 4, "d": 2, "e": 1}


@pytest.fixture
def sparse():
    return random_table(11, 120, (5, 6, 5, 6, 5))


@pytest.mark.parametrize("method", ["flame", "dame", "hybrid"])
def test_max_rounds(db, sparse, method):
    summary = db.match(sparse, id="id", covariate_weights=WEIGHTS, max_rounds=2, method=method).summary()
    assert [row["round"] for row in summary["rounds"]] == [0, 1, 2]
    assert "--max-rounds" in summary["stop_reason"]


@pytest.mark.parametrize("arm", ["treated", "control"])
def test_share_unmatched(db, sparse, arm):
    # With few treated, half of one arm is matched long before half of the other.
    lopsided = sparse[(sparse.t == 0) | (sparse.index % 4 == 0)]
    summary = db.match(
        lopsided, id="id", method="dame", covariate_weights=WEIGHTS, **{f"stop_unmatched_{arm}": 0.5}
    ).summary()
    left = 1 - np.cumsum([row[f"matched_{arm}"] for row in summary["rounds"]]) / summary["units"][arm]
    assert left[-1] <= 0.5 < left[-2]
    assert f"50% of the {arm}" in summary["stop_reason"]


def test_weight_retained(db, sparse):
    summary = db.match(sparse, id="id", method="dame", covariate_weights=WEIGHTS, min_weight_retained=0.8).summary()
    assert ["".join(row["dropped"]) for row in summary["rounds"]] == ["", "e", "d", "de", "c"]
    assert "--min-weight-retained" in summary["stop_reason"]


def test_dame_says_when_it_meets_its_cap(db, sparse, monkeypatch):
    monkeypatch.setattr(rounds, "DAME_ROUNDS", 3)
    summary = db.match(sparse, id="id", method="dame", covariate_weights=WEIGHTS).summary()
    assert len(summary["rounds"]) == 4
    assert any("default cap of 3" in warning for warning in summary["warnings"])


@pytest.mark.slow
def test_weak_covariates_are_not_all_dropped(db):
    """They explain under 5% of the variance, so the paper's limit never binds."""
    frame = random_table(3, 30_000, (2, 2, 30, 30, 20))
    frame["y"] = 0.25 * frame.a + 0.25 * frame.b + np.random.default_rng(0).normal(size=len(frame))
    options = {"id": "id", "categorical": "c,d", "tradeoff": 0, "holdout": 0.2}
    frame.loc[frame.index[:50], ["a", "t"]] = 9, 1
    frame.loc[frame.index[50:100], ["b", "t"]] = 9, 0
    table = db.load(frame)
    guarded = db.match(table, **options).summary()
    assert guarded["rounds"][-1]["dropped"] == ["c", "d", "e"]
    assert "--max-explained-loss" in guarded["stop_reason"]
    assert len(db.match(table, max_explained_loss=1, **options).summary()["rounds"][-1]["dropped"]) == 4


@pytest.mark.parametrize("model", ["ridge", "boosting", "DecisionTreeRegressor", RandomForestRegressor(5)], ids=str)
@pytest.mark.slow
def test_pe_models_keep_what_matters(db, model):
    frame = random_table(2, 900, (2, 2, 9, 9))
    frame["y"] = 9 * (frame.a + frame.b) + frame.t + np.random.default_rng(0).normal(size=900)
    result = db.match(frame, id="id", pe_model=model, max_pe_increase=0.5, holdout=0.5)
    assert result.summary()["rounds"][-1]["dropped"] == ["c", "d"]


@pytest.mark.slow
def test_trees_see_an_interaction_that_ridge_does_not(duck):
    frame = random_table(2, 1500, (2, 2, 9, 9))
    frame["y"] = 9 * (frame.a ^ frame.b) + frame.c / 2 + np.random.default_rng(0).normal(size=1500)
    first = {m: duck.match(frame, id="id", pe_model=m, holdout=0.5).rounds().pe[0] for m in ("ridge", "boosting")}
    assert first["boosting"] < first["ridge"] / 3


def test_the_holdout_is_a_share_of_each_arm_and_is_never_matched(db):
    frame = random_table(4, 1000)
    units = db.match(frame, id="id", holdout=0.3).units()
    held = units[units.flame_status == "holdout"]
    assert held.t.value_counts().to_dict() == (frame.t.value_counts() * 0.3).round().to_dict()
    assert held.flame_group.isna().all()
    assert not held.filter(like="flame_weight").to_numpy().any()


def test_holdout_from_a_file_with_other_levels_and_types(db, tmp_path):
    frame, training = random_table(4, 300), random_table(4, 500).drop(columns="id")
    training["b"] = training.b.replace(2, 0.5)
    training.iloc[:, ::-1].to_parquet(tmp_path / "training.parquet")
    result = db.match(frame, id="id", holdout_from=tmp_path / "training.parquet")
    assert result.summary()["units"]["holdout"] == 0
    assert result.units().b.equals(frame.b)
    assert answer(result) == answer(db.match(frame, id="id", holdout_from=db.load(training)))


def test_too_few_rows_for_a_holdout(db):
    summary = db.match(random_table(1, 8, (2, 9)), id="id", accept="overlap").summary()
    assert (summary["units"]["holdout"], len(summary["rounds"])) == (0, 1)
    assert "too few rows for a holdout" in summary["stop_reason"]


@pytest.mark.parametrize("key", [None, "id"])
def test_excluded_rows_are_counted_and_change_nothing(db, key):
    frame = random_table(6, 400).astype({"t": float, "a": float}).assign(z=lambda f: f.id * 1.5)
    frame.loc[:10, "t"], frame.loc[11:11, "y"], frame.loc[12:14, "a"], frame.loc[:14, "b"] = (
        np.nan,
        np.nan,
        np.nan,
        2**62,
    )
    options = {"id": key, "covariates": "a,b,c,z", "missing": "drop"}
    result, clean = db.match(frame, **options), db.match(frame[15:], **options)
    units = result.summary()["units"]
    assert units["rows"] == 400 == units["excluded"] + units["holdout"] + units["treated"] + units["control"]
    assert (result.units().flame_status == "excluded").tolist() == [True] * 15 + [False] * 385
    assert "11 with no 't'; 1 with no 'y'; 3 with a missing covariate" in result.summary()["warnings"][0]
    assert answer(result)["effects"] == answer(clean)["effects"]
