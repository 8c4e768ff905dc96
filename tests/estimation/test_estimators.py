"""With the models and without; the user's own scores, rare events, and a treatment given by cluster."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import flame_db
from benchmarks.panel_designs import roll_out
from benchmarks.warehouse_designs import drawn, roles_of
from flame_db.cli.demo import run_demo
from tests.estimation.weights.test_balanced import (
    assert_groups_give_the_estimates,
    assert_is_right,
    assert_weights_give_the_estimates,
)
from tests.helpers import random_table, withheld

ROLES = {"id": "id", "exclude": "effect"}
PLAIN = {"treatment": "t", "outcome": "y", "id": "id"}


def mixed_table(seed=0, rows=900):
    frame = random_table(seed, rows, (2, 3, 4), missing=0.02)
    random = np.random.default_rng(seed)
    return frame.assign(z=random.normal(size=rows), w=1 + frame.id % 3, site=frame.id % 40)


@pytest.mark.parametrize(
    "options", [{}, {"sample_weight": "w", "cluster": "site"}, {"method": "nearest", "ratio": 2}], ids=str
)
@pytest.mark.parametrize("name", ["auto", "none"])
@pytest.mark.cases_on_postgres(4)
@pytest.mark.cases_on_spark(3)
@pytest.mark.slow
def test_every_estimators_groups_add_up_to_its_estimate(db, name, options):
    result = db.match(mixed_table(), id="id", covariates="a,b,c,z", outcome_model=name, accept="balance", **options)
    groups, att = result.groups(), result.summary()["effects"]["att"]
    weight = groups.flame_main_treated_weight
    assert (groups.flame_effect * weight).sum() / weight.sum() == pytest.approx(att["estimate"], abs=1e-6)
    assert (groups.flame_effect_se[weight > 0] > 0).all()
    if "method" not in options:
        assert_groups_give_the_estimates(result)


def test_no_model_gives_the_papers_groups_and_their_own_differences(db, tmp_path):
    table, options = (
        db.load(mixed_table().drop(columns=["w", "site"])),
        {"id": "id", "preset": "paper", "max_pe_increase": 1},
    )
    plain = db.match(table, outcome_model="none", sql_log=tmp_path / "log.sql", **options)
    modelled, units, groups = db.match(table, **options), plain.units(), plain.groups()
    for column in ("flame_group", "flame_weight_att", "flame_cate"):
        pd.testing.assert_series_equal(units[column], modelled.units()[column])
    assert plain.effects().estimate.tolist() == pytest.approx(modelled.effects().unadjusted.tolist())
    assert groups.flame_effect.tolist() == pytest.approx(groups.flame_cate.tolist())
    assert units.flame_balanced_att.equals(units.flame_weight_att)
    assert units[["flame_propensity", "flame_prognosis", "flame_predicted_untreated"]].isna().all().all()
    assert plain.summary()["model"] is None
    assert "scores/" not in (tmp_path / "log.sql").read_text()


def test_no_model_reaches_subgroups_further_and_later_outcomes_survival_arms_and_panels():
    frame = mixed_table().assign(
        y2=lambda f: f.y + f.z, days=lambda f: 5.0 + f.id * 53 % 97, died=lambda f: f.id % 4 > 0
    )
    frame["plan"] = np.where(frame.t == 0, "none", np.where(frame.id % 2, "gold", "silver"))
    options = PLAIN | {"covariates": "a,b,z", "outcome_model": "none"}
    result = flame_db.match(frame, **options, outcomes="y2", by="c")
    tables = [
        result.outcomes(),
        result.effects(by="a"),
        result.estimate(frame, outcome="y2").effects(),
        flame_db.match(frame, **options | {"outcome": None}).estimate(frame, outcome="y").effects(),
        flame_db.match(frame, **options | {"outcome": "days"}, event="died", horizon=60).effects(),
        flame_db.match(frame, **options | {"treatment": "plan"}, control_value="none").effects(),
        flame_db.match(frame, **options, missing="impute", imputations=2).effects(),
        flame_db.match(
            roll_out(np.random.default_rng(0), 300), outcome="y", id="id", time="time", treated_from="start",
            covariates="region,online", outcome_model="none",
        ).effects(),
    ]  # fmt: skip
    for table in tables:
        known = table.dropna(subset="std_error")
        assert len(known)
        assert known.estimate.tolist() == pytest.approx(known.unadjusted.tolist())


@pytest.mark.slow
def test_with_no_model_the_intervals_of_exact_groups_cover():
    """Small groups, in which a unit is often alone in its arm, on covariates that explain most of the outcome."""
    errors = []
    for seed in range(60):
        random = np.random.default_rng(seed)
        frame = pd.DataFrame({"id": range(400), "a": random.integers(0, 100, 400), "t": random.random(400) < 0.6})
        frame["y"] = frame.a + frame.t + random.normal(size=400)
        att = flame_db.match(frame, **PLAIN, categorical="a", outcome_model="none").summary()["effects"]["att"]
        errors.append((att["estimate"] - 1) / att["std_error"])
    assert 0.75 < np.std(errors) < 1.25


def test_with_no_model_imbalance_is_not_said_to_be_corrected(duck):
    with withheld("balance", "Nothing corrects for it"):
        duck.match(drawn("kang", 2000, 0), **ROLES, outcome_model="none", bins={"x_a": 2})


def hidden_score_table(seed=0, rows=4000):
    """The confounder is no covariate, so only a given score can adjust for it."""
    random = np.random.default_rng(seed)
    hidden, x = random.normal(size=(2, rows))
    frame = pd.DataFrame({"id": range(rows), "x": x, "chance": expit(hidden - 1), "expected": 10 + 2 * hidden + x})
    frame["t"] = (random.random(rows) < frame.chance).astype(int)
    return frame.assign(y=frame.expected + frame.t + random.normal(size=rows), effect=1.0)


@pytest.mark.parametrize(
    "scores",
    [{"propensity": "chance"}, {"prognosis": "expected"}, {"propensity": "chance", "prognosis": "expected"}],
    ids=str,
)
@pytest.mark.spark_core
def test_the_users_own_scores_are_matched_on(db, scores):
    frame = hidden_score_table()
    result = db.match(frame, id="id", covariates="x", **scores)
    units = result.units()
    assert_is_right(result, frame)
    assert_groups_give_the_estimates(result)
    assert_weights_give_the_estimates(result)
    att = result.summary()["effects"]["att"]
    assert abs(att["unadjusted"] - 1) < 0.35
    for score, column in scores.items():
        np.testing.assert_allclose(units[f"flame_{score}"], frame[column])


@pytest.mark.parametrize(
    "options",
    [{}, {"max_rounds": 0}, {"method": "nearest", "outcome_model": "none", "caliper": {"score": "0.1sd"}}],
    ids=str,
)
def test_a_given_score_counts_even_where_every_covariate_agrees(duck, options):
    frame = hidden_score_table().assign(x=lambda f: f.id % 2)
    att = duck.match(frame, id="id", covariates="x", propensity="chance", **options).summary()["effects"]["att"]
    assert abs(att["estimate"] - 1) < 3 * att["std_error"] < 0.4


def test_a_prognosis_may_be_on_any_scale_and_is_no_covariate(duck):
    frame = hidden_score_table().drop(columns="chance")
    plain, scaled = (
        duck.match(frame.assign(expected=frame.expected * factor), **ROLES, prognosis="expected")
        for factor in (1, 1000)
    )
    assert plain.summary()["covariates"] == ["x"]
    assert scaled.effects().estimate.tolist() == pytest.approx(plain.effects().estimate.tolist())


def test_given_scores_serve_a_match_with_no_outcome_and_its_later_estimate():
    frame = hidden_score_table()
    match = flame_db.match(frame, treatment="t", id="id", covariates="x", prognosis="expected")
    att = match.estimate(frame, outcome="y").summary()["effects"]["att"]
    assert abs(att["estimate"] - 1) < 3 * att["std_error"] < 0.2


def test_a_row_with_no_score_is_excluded_and_said_to_be(db):
    frame = hidden_score_table(rows=600).assign(chance=lambda f: f.chance.mask(f.id < 7))
    summary = db.match(frame, id="id", covariates="x", propensity="chance").summary()
    assert summary["units"]["excluded"] == 7
    assert any("7 with no 'chance'" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"propensity": "expected"}, "chances from 0 to 1"),
        ({"prognosis": "y"}, "is the outcome"),
        ({"propensity": "t"}, "is the treatment"),
        ({"prognosis": "label"}, "needs numbers"),
        ({"prognosis": "endless"}, "infinite"),
        ({"prognosis": "expected", "outcome_model": "none"}, "uses no scores"),
    ],
)
def test_scores_that_cannot_be_used_are_refused(options, words):
    frame = hidden_score_table(rows=100).assign(label="high", endless=np.inf)
    with pytest.raises(flame_db.InputError, match=words):
        flame_db.match(frame, **PLAIN, covariates="x", **options)


@pytest.mark.parametrize("options", [{}, {"max_rounds": 0}, {"outcome_model": "none"}], ids=str)
@pytest.mark.parametrize("event", [(0, 1), (1, 0), (0, 250.0)], ids=["flag", "inverted", "amount"])
def test_no_event_among_a_few_treated_is_no_sign_of_an_effect(event, options):
    """Fisher's exact test gives p = 1."""
    place = np.arange(5100)
    frame = pd.DataFrame(
        {"id": place, "t": place >= 5000, "x": place % 2, "y": np.where(place < 49, event[1], event[0])}
    )
    att = flame_db.match(frame, **PLAIN, **options).summary()["effects"]["att"]
    assert att["ci_low"] < 0 < att["ci_high"]
    assert att["ci_high"] - att["ci_low"] < 0.08 * abs(event[1] - event[0])


@pytest.mark.slow
@pytest.mark.parametrize(("risk", "treated_risk"), [(0.01, 0.01), (0.002, 0.02), (0.06, 0.06)])
def test_intervals_for_rare_events_cover(risk, treated_risk):
    covered = 0
    for seed in range(40):
        random, place = np.random.default_rng(seed), np.arange(2100)
        frame = pd.DataFrame({"id": place, "t": place >= 2000, "x": place % 2})
        frame["y"] = random.random(2100) < np.where(frame.t, treated_risk, risk)
        att = flame_db.match(frame, **PLAIN, max_rounds=0).summary()["effects"]["att"]
        covered += att["ci_low"] <= treated_risk - risk <= att["ci_high"]
    assert covered >= 37


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.cases_on_postgres(1)
@pytest.mark.slow
def test_a_treatment_given_by_cluster_is_matched(db, seed):
    frame = drawn("branches", 6000, seed)
    result = db.match(frame, **roles_of(frame))
    assert result.summary()["units"]["matched_treated"] > 0.97 * frame.t.sum()
    assert result.summary()["model"]["interactions"] == []
    assert_is_right(result, frame)
    assert_groups_give_the_estimates(result)


def test_clusters_that_no_control_resembles_still_have_no_overlap(duck):
    frame = drawn("branches", 12_000, 0)
    is_alone = frame.cluster < 25
    frame = frame.assign(t=frame.t | is_alone, x_region=np.where(is_alone, "north", "south"))
    units = duck.match(frame, **roles_of(frame), accept="data,overlap").units()
    assert (units.flame_status[is_alone] == "unmatched").all()
    assert (units.flame_status[~is_alone] == "matched").mean() > 0.95


def test_the_imbalance_gate_judges_the_weights_behind_the_estimate(duck):
    summary = duck.match(drawn("curved", 1500, 0), **ROLES, max_imbalance=0.03).summary()
    assert max(row["smd_after"] for row in summary["balance"]) > 0.03
    assert summary["published"]


@pytest.mark.parametrize("noise", [1.0, 0.1])
def test_the_last_periods_outcome_draws_no_warning(noise):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"id": range(3000), "before": random.normal(size=3000), "idle": random.normal(size=3000)})
    frame["t"] = random.random(3000) < expit(frame.before)
    frame["y"] = frame.before + noise * (frame.t / 10 + random.normal(size=3000))
    summary = flame_db.match(frame, **PLAIN).summary()
    assert summary["warnings"] == []
    (notice,) = (notice for notice in summary["notices"] if "move the estimate most" in notice)
    assert "'before' by -" in notice
    assert "idle" not in notice
    chosen = flame_db.match(frame, **PLAIN, covariates="before,idle").summary()
    assert not any("move the estimate most" in notice for notice in chosen["notices"])


def test_the_demo_draws_no_warning():
    result, _ = run_demo(None, 20_000, 0)
    assert result.summary()["warnings"] == []
