"""The two-score tree."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.spatial.distance import cdist
from scipy.special import expit
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import flame_db
from flame_db.methods.score_tree import growing, matching
from flame_db.planner.rules import leaves_of
from tests.helpers import answer

OPTIONS = {"id": "id", "method": "score-tree", "bootstrap": 8}


def study(seed, rows=1500):
    """The effect is 3 where the outcome without treatment is high, and 0 elsewhere."""
    random = np.random.default_rng(seed)
    a, b, c = random.normal(size=(3, rows))
    t = (random.random(rows) < expit(a - 0.5 * b)).astype(int)
    return pd.DataFrame(
        {
            "id": range(rows),
            "t": t,
            "y": a + 2 * b + 3 * t * (a + 2 * b > 0) + random.normal(size=rows),
            "a": a,
            "b": b,
            "c": c,
        }
    )


def mixed(seed, rows=800):
    frame = study(seed, rows)
    kind = np.where(frame.id % 3 == 0, "it's", np.where(frame.b > 0, "high", None))
    return frame.assign(
        c=frame.c.mask(frame.id % 7 == 0),
        **{'the "kind"': kind, "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(frame.id % 99, "D")},
    )


@pytest.mark.not_on_spark("the method is refused there")
def test_scores_neighbours_and_weights_equal_the_plain_ones(db):
    frame = study(1, 600)
    result, x = db.match(frame, **OPTIONS), sm.add_constant(frame[["a", "b", "c"]])
    scores = np.column_stack(
        [sm.Logit(frame.t, x).fit(disp=0).predict(x), sm.OLS(frame.y[frame.t == 0], x[frame.t == 0]).fit().predict(x)]
    )
    np.testing.assert_allclose(result.predict(frame)[["flame_propensity", "flame_prognosis"]], scores, atol=1e-4)
    distance, t = cdist(scores, scores, "mahalanobis", VI=np.linalg.inv(np.cov(scores.T))), frame.t.to_numpy()
    near = np.argsort(np.where(t[:, None] == t, np.inf, distance), axis=1)[:, :6]
    difference, units = (2 * t - 1) * (frame.y - frame.y.to_numpy()[near].mean(axis=1)), result.units()
    assert result.summary()["details"]["neighbours"] == 6
    np.testing.assert_allclose(units.flame_weight_ate, 1 + np.bincount(near.ravel(), minlength=600) / 6)
    np.testing.assert_allclose(units.flame_cate, difference.groupby(units.flame_group).transform("mean"))
    assert result.summary()["effects"]["att"]["unadjusted"] == pytest.approx(difference[t == 1].mean())
    assert units.flame_group.value_counts().min() >= 20


@pytest.mark.parametrize("price", [0.1, 0.01, 0.002])
def test_pruning_equals_scikit_learns(price):
    random = np.random.default_rng(0)
    scores = random.random((900, 2))
    target = (scores[:, 0] > 0.5) + scores[:, 1] + random.normal(0, 0.5, 900)
    theirs = (
        DecisionTreeRegressor(min_samples_leaf=20, ccp_alpha=price).fit(scores, target / target.std()).apply(scores)
    )
    ours = leaves_of(growing.grow(scores, target, np.ones(900), 20, price), scores)
    np.testing.assert_array_equal(ours, np.unique(theirs, return_inverse=True)[1] + 1)


@pytest.mark.slow
def test_a_constant_effect_gets_few_leaves(duck):
    """Neighbours share outcomes, which ordinary cross-validation takes for differences in the effect."""
    frames = (study(seed, 3000).assign(y=lambda f: f.y - 3 * f.t * (f.a + 2 * f.b > 0)) for seed in range(5))
    assert np.median([duck.match(frame, **OPTIONS | {"bootstrap": 0}).summary()["groups"] for frame in frames]) <= 2


@pytest.mark.slow
def test_the_tree_finds_who_gains(duck, monkeypatch):
    monkeypatch.setattr(matching, "FITTING_ROWS", 3000)
    monkeypatch.setattr(matching, "PART_ROWS", 2500)
    frame = study(2, 6000)
    result = duck.match(frame, **OPTIONS | {"bootstrap": 30})
    units, truth, summary = result.units(), 3.0 * (frame.a + 2 * frame.b > 0), result.summary()
    assert ((units.flame_cate - truth) ** 2).mean() < 0.2
    assert ((units.flame_cate_low <= truth) & (truth <= units.flame_cate_high)).mean() > 0.85
    assert abs(summary["effects"]["ate"]["estimate"] - truth.mean()) < 3 * summary["effects"]["ate"]["std_error"] < 0.3
    assert sum("random" in notice for notice in summary["notices"]) == 2
    assert "prognosis" in result.explain(0)["description"]


@pytest.mark.not_on_spark("the method is refused there")
def test_sql_and_python_predict_alike(db):
    result, new = db.match(mixed(3), name="n", **OPTIONS), mixed(4).replace("high", "unseen")
    stored = flame_db.open_run(db.url, "n", schema=db.schema)
    in_place = db.sql(f"SELECT {stored.rule_sql()} FROM {db.load(new)} ORDER BY id")
    assert [effect for (effect,) in in_place] == stored.predict(new).flame_cate.tolist()
    assert len(set(in_place)) > 1
    assert stored.predict(mixed(3)).flame_group.tolist() == result.units().flame_group.tolist()
    with pytest.raises(flame_db.InputError, match="'a' is text in the new rows"):
        stored.predict(new.assign(a="x"))
    with pytest.raises(flame_db.InputError, match="'a' is far outside the run's range"):
        stored.predict(new.assign(a=100 * new.a))


def test_other_models_predict_from_a_stored_run(duck):
    pipeline, new = make_pipeline(StandardScaler(), LogisticRegression()), study(6, 50)
    forest = RandomForestRegressor(10, min_samples_leaf=9)
    expected = duck.match(study(5, 500), propensity_model=pipeline, prognostic_model=forest, **OPTIONS).predict(new)
    stored = flame_db.open_run(duck.url)
    for call, words in [
        (lambda: stored.predict(new), "Pass it again"),
        (lambda: stored.predict(new, propensity_model=LogisticRegression(C=0.001)), "do not give this run's scores"),
        (stored.rule_sql, "Only linear scores"),
    ]:
        with pytest.raises(flame_db.InputError, match=words):
            call()
    pd.testing.assert_frame_equal(stored.predict(new, propensity_model=pipeline), expected)


@pytest.mark.slow
def test_many_covariates_get_the_lasso(duck):
    frame = study(7, 400).join(pd.DataFrame(np.random.default_rng(0).normal(size=(400, 60))).add_prefix("noise"))
    result = duck.match(frame, **OPTIONS)
    assert len(set(re.findall(r"noise\d+", result.rule_sql()))) < 45
    assert np.corrcoef(result.predict(frame).flame_prognosis, frame.a + 2 * frame.b)[0, 1] > 0.97


def test_engines_agree_with_strata_clusters_and_weights(duck, postgres):
    frame = mixed(8).assign(
        site=lambda f: f.id % 40, w=lambda f: 1 + f.id % 3, side=lambda f: np.where(f.id < 9, f.t + 2, f.id % 2)
    )
    options = OPTIONS | {"exact": "side", "cluster": "site", "sample_weight": "w"}
    first, second = duck.match(frame, **options), postgres.match(frame[::-1], **options)
    assert answer(first) == answer(second)
    assert (first.units().flame_status == "unmatched").tolist() == (frame.id < 9).tolist()
    assert first.balance().query("covariate == 'side'").smd_after.abs().max() < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_an_effect_where_the_treated_are_rare_survives_pruning(duck, seed):
    """A tenth of the rows has only a few of those treated, so its full count of neighbours lies mostly elsewhere."""
    random = np.random.default_rng(seed)
    a, b, noise = random.normal(size=(3, 3000))
    t, rare = (random.random(3000) < expit(3 * a)).astype(int), a < -0.8
    frame = pd.DataFrame({"id": range(3000), "t": t, "y": b + 3 * t * rare + noise, "a": a, "b": b})
    effects = duck.match(frame, **OPTIONS | {"bootstrap": 0}).units().flame_cate
    assert effects[rare].mean() - effects[~rare].mean() > 1
