"""Assessment by matching."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import flame_db
from flame_db import InputError, MatchedCV
from flame_db.assessment import pairing
from flame_db.assessment.distances import make_distance
from flame_db.assessment.errors import mean_over_pairs, pair_losses
from flame_db.assessment.flow import Edges, best_pairs, prune
from tests.helpers import cli

OPTIONS = {"treatment": "t", "outcome": "y", "id": "id", "predictions": "good,flat,wrong", "trees": 40}


def complete_graph(seed, treated, controls):
    distance = np.random.default_rng(seed).random(treated * controls)
    edges = Edges(np.repeat(np.arange(treated), controls), treated + np.tile(np.arange(controls), treated), distance)
    return edges, np.repeat([1, 0], [treated, controls])


def pairs_of(edges):
    return set(zip(edges.treated.tolist(), edges.control.tolist(), strict=True))


def degrees(edges, units):
    return np.bincount(np.concatenate([edges.treated, edges.control]), minlength=units)


@pytest.mark.parametrize("objective", ["average", "total"])
@pytest.mark.parametrize("seed", range(8))
def test_the_flow_equals_exhaustive_search(seed, objective):
    edges, arm = complete_graph(seed, 3, 4)
    least, most = (
        np.where(arm, *bounds)
        for bounds in [[(1, 0), (1, 1)], [(1, 1), (2, 2)], [(1, 0), (3, 2)], [(2, 1), (4, 2)]][seed % 4]
    )
    subsets = (edges.take(np.flatnonzero(chosen)) for chosen in itertools.product((0, 1), repeat=12))
    measure = np.mean if objective == "average" else np.sum
    allowed = [s for s in subsets if ((least <= degrees(s, 7)) & (degrees(s, 7) <= most)).all()]
    assert pairs_of(best_pairs(edges, arm, least, most, objective)) == pairs_of(
        min(allowed, key=lambda s: measure(s.distance))
    )


@pytest.mark.parametrize("seed", range(4))
def test_proposition_2(seed):
    edges, arm = complete_graph(seed, 15, 20)
    average, moved, total = (
        best_pairs(
            Edges(edges.treated, edges.control, scale * edges.distance + shift), arm, arm, np.full(35, 3), objective
        )
        for scale, shift, objective in ((1, 0, "average"), (37.5, 900, "average"), (1, 0, "total"))
    )
    assert pairs_of(average) == pairs_of(moved)
    assert average.distance.mean() < total.distance.mean()
    assert average.distance.sum() > total.distance.sum()
    assert len(average) > len(total)


@pytest.mark.parametrize("seed", range(4))
def test_pruning_is_algorithm_2_and_leaves_stars(seed):
    edges, arm = complete_graph(seed, 12, 15)
    left = matched = best_pairs(edges, arm, np.full(27, 2), np.full(27, 4), "average")
    while (removable := (degrees(left, 27)[left.treated] > 1) & (degrees(left, 27)[left.control] > 1)).any():
        left = left.take(np.delete(np.arange(len(left)), np.argmax(left.distance * removable)))
    stars = prune(matched)
    assert pairs_of(stars) == pairs_of(left) < pairs_of(matched)
    assert (np.minimum(degrees(stars, 27)[stars.treated], degrees(stars, 27)[stars.control]) == 1).all()
    assert degrees(stars, 27).all()


def test_the_elbow():
    assert pairing.elbow_of({1: 9.0, 2: 5.0, 3: 3.0, 4: 2.9, 5: 2.85, 6: 2.8}) == 3


def study(seed, rows=500):
    random = np.random.default_rng(seed)
    a, b, c = random.uniform(-1, 1, (3, rows))
    t, effect = (random.random(rows) < expit(a - 0.5)).astype(int), 1 + 2 * b
    frame = pd.DataFrame(
        {"id": range(rows), "t": t, "y": 3 * a + t * effect + random.normal(size=rows), "a": a, "b": b, "c": c}
    )
    return frame.assign(side=np.where(c > 0, "left", "right"), good=effect, flat=1.0, wrong=1 - 2 * b)


@pytest.mark.not_on_spark("the method is refused there")
@pytest.mark.parametrize("distance", ["proximity", "prognostic", "mahalanobis"])
@pytest.mark.slow
def test_the_true_model_wins_and_the_pairs_show_why(db, capsys, distance):
    frame = study(1)
    flags = ["--id", "id", "--predictions", "wrong,good,flat", "--distance", distance, "--name", "n", "--json"]
    summary = json.loads(cli(capsys, "assess", *db.arguments(db.load(frame)), *flags).out)
    assert (summary["best"], summary["ranking"], summary["covariates"]) == (
        "good",
        ["good", "flat", "wrong"],
        ["a", "b", "c", "side"],
    )
    assert summary["differences"]["flat"]["ci_low"] > 0
    treated, controls = map(list, zip(*db.sql(f"SELECT treated_id, control_id FROM {db.schema}.n_pairs"), strict=True))
    assert (set(treated), set(frame.t[controls])) == (set(frame.id[frame.t == 1]), {0})
    for name, error in summary["errors"].items():
        assert error == pytest.approx(
            np.mean((frame.y[treated].to_numpy() - frame.y[controls].to_numpy() - frame[name][treated]) ** 2)
        )
    assert flame_db.open_run(db.url, schema=db.schema).summary() == summary
    assert "behind the best" in cli(capsys, "show", db.url, "--schema", db.schema).out


@pytest.mark.parametrize("distance", ["proximity", "prognostic"])
def test_treated_outcomes_and_predictions_do_not_affect_the_pairs(distance):
    frame, columns = study(2), ["treated_id", "control_id"]
    changed = frame.assign(y=frame.y + 99 * frame.t * frame.c, good=frame.a)[::-1]
    first, second = (flame_db.assess(rows, distance=distance, **OPTIONS).pairs()[columns] for rows in (frame, changed))
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize("candidates", [None, 3])
@pytest.mark.parametrize("least", ["1:1", "2:0"])
def test_bounds_and_strata_hold(least, candidates):
    frame = study(3)
    result = flame_db.assess(
        frame, min_matches=least, max_matches="4:2", exact="side", candidates=candidates, **OPTIONS
    )
    pairs = result.pairs()
    for arm, column, fewest, most in zip((1, 0), ("treated_id", "control_id"), least.split(":"), (4, 2), strict=True):
        assert (
            pairs[column]
            .value_counts()
            .reindex(frame.id[frame.t == arm], fill_value=0)
            .between(int(fewest), most)
            .all()
        )
    assert frame.side[pairs.treated_id].tolist() == frame.side[pairs.control_id].tolist()
    assert result.summary()["sparse"] == bool(candidates)


def test_infeasible_bounds_get_feasible_ones():
    with pytest.raises(InputError, match="--max-matches 2:1 is feasible"):
        flame_db.assess(study(3), min_matches=1, max_matches=1, **OPTIONS)
    assert (
        flame_db.assess(study(3), min_matches=1, max_matches="2:1", **OPTIONS).summary()["units"]["matched_control"]
        == (study(3).t == 0).sum()
    )


@pytest.mark.parametrize("kind", ["proximity", "prognostic", "mahalanobis"])
def test_near_candidates_are_the_nearest(kind):
    frame = study(4, 300)
    distance, rows, others = (
        make_distance(kind, frame[["a", "b", "c"]].to_numpy(), frame.y.to_numpy(), frame.t.to_numpy(), 30, 0),
        np.arange(100),
        np.arange(100, 300),
    )
    every = distance.between(np.repeat(rows, 200), np.tile(others, 100)).reshape(100, 200)
    np.testing.assert_allclose(
        np.sort(distance.between(*distance.nearest(rows, others, 4)).reshape(100, 4)), np.sort(every)[:, :4]
    )


@pytest.mark.slow
def test_a_large_table_is_sampled_and_says_so(monkeypatch):
    monkeypatch.setattr(pairing, "ALL_PAIRS", 1000)
    frame = study(5, 3000).assign(flat=lambda f: f.flat.mask(f.id < 7))
    summary = flame_db.assess(frame, max_rows=600, **OPTIONS).summary()
    assert (summary["sampled"], summary["sparse"], summary["best"], summary["units"]["excluded"]) == (
        True,
        True,
        "good",
        7,
    )
    assert 500 < summary["units"]["treated"] + summary["units"]["control"] < 700
    assert [word in " ".join(summary["notices"]) for word in ("sample", "sparse")] == [True, True]


def test_intervals_allow_for_shared_units():
    random, covered = np.random.default_rng(0), []
    pairs = Edges(np.repeat(np.arange(80), 3), 80 + random.integers(0, 80, 240), np.zeros(240))
    for _ in range(400):
        noise = random.normal(size=160)
        low, high = mean_over_pairs(noise[pairs.treated] - noise[pairs.control], pairs).interval
        covered.append(low < 0 < high)
    assert 0.92 < np.mean(covered) < 0.985


@pytest.mark.parametrize("baseline", [-1.0, 0.7])
def test_conditional_likelihoods_do_not_depend_on_the_baseline(baseline):
    def binary(treated, control):
        return stats.bernoulli.pmf(treated, expit(baseline + 0.4)) * stats.bernoulli.pmf(control, expit(baseline))

    def count(treated, control):
        return stats.poisson.pmf(treated, np.exp(baseline + 0.4)) * stats.poisson.pmf(control, np.exp(baseline))

    losses = pair_losses(np.array([1.0, 0, 1]), np.array([0.0, 1, 1]), np.full(3, 0.4), "binary")
    np.testing.assert_allclose(
        np.exp(-losses), [*(np.array([binary(1, 0), binary(0, 1)]) / (binary(1, 0) + binary(0, 1))), 1]
    )
    given_the_sum = count(3, 2) / sum(count(k, 5 - k) for k in range(6))
    assert 10 * np.exp(-pair_losses(np.array([3.0]), np.array([2.0]), np.array([0.4]), "count")) == pytest.approx(
        given_the_sum
    )


@pytest.mark.parametrize("family", ["binary", "count"])
def test_other_families(family):
    frame, random = study(6, 900), np.random.default_rng(0)
    link = frame.a + frame.t * frame.good - 0.5
    outcome = random.poisson(np.exp(link)) if family == "count" else random.random(900) < expit(link)
    assert flame_db.assess(frame.assign(y=outcome), family=family, max_matches=2, **OPTIONS).summary()["ranking"] == [
        "good",
        "flat",
        "wrong",
    ]
    with pytest.raises(InputError, match=f"--family {family} needs"):
        flame_db.assess(frame, family=family, **OPTIONS)


def training(seed, rows=300):
    frame = study(seed, rows)
    return frame[["t", "a", "b", "c"]], frame.y


@pytest.mark.parametrize("strategy", ["match-then-split", "split-then-match"])
def test_no_pair_is_split_across_folds(strategy):
    x, y = training(7)
    cv = MatchedCV(x, y, "t", strategy=strategy, trees=40, max_matches=3)
    tests = [set(test) for _, test in cv.split(x)]
    assert sorted(row for test in tests for row in test) == list(range(300))
    assert all(any({treated, control} <= test for test in tests) for treated, control in pairs_of(cv.pairs))
    assert len(cv.pairs) >= 100


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize("strategy", ["match-then-split", "split-then-match", "response"])
def test_a_scikit_learn_model_can_be_tuned(strategy, as_array):
    x, y = training(8)
    x, treatment = (x.to_numpy(), 0) if as_array else (x, "t")
    cv = MatchedCV(x, y, treatment, strategy=strategy, n_splits=5, trees=40, max_matches=3)
    search = GridSearchCV(
        make_pipeline(PolynomialFeatures(), Lasso()), {"lasso__alpha": [0.01, 0.5]}, cv=cv, scoring=cv.score
    ).fit(x, y)
    assert search.best_params_ == {"lasso__alpha": 0.01}
    with pytest.raises(InputError, match="only its own test folds"):
        cv.score(search, x, y)


class TwoRegressions:
    """Has econml's signatures."""

    columns = ("b",)

    def fit(self, y, t, X):
        self.fits = [LinearRegression().fit(X.loc[t == arm, ["a", *self.columns]], y[t == arm]) for arm in (0, 1)]

    def effect(self, x):
        return np.diff([fit.predict(x[["a", *self.columns]]) for fit in self.fits], axis=0)


@pytest.mark.parametrize(
    ("estimator", "grid"),
    [
        (flame_db.EffectEstimator(TwoRegressions(), "t"), {"settings": [{"columns": ()}, {"columns": ("b",)}]}),
        (flame_db.MatchingEstimator("t"), {"covariates": ["a,c", "a,b"]}),
        (flame_db.MatchingEstimator("t", method="score-tree", bootstrap=0, covariates="b"), {"min_leaf": [500, 40]}),
    ],
    ids=["econml", "flame", "score tree"],
)
@pytest.mark.slow
def test_effect_models_can_be_tuned(estimator, grid):
    x, y = training(9, 700)
    cv = MatchedCV(x, y, "t", n_splits=3, trees=40, max_matches=3)
    assert (
        GridSearchCV(estimator, grid, cv=cv, scoring=cv.score, refit=False, error_score="raise").fit(x, y).best_index_
        == 1
    )
