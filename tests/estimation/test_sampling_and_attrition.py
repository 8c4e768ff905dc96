"""Sampling weights that follow the outcome, outcomes that are missing by the covariates, and unequal follow-up."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import flame_db
from benchmarks.natural import samples
from tests.helpers import EVERY_CHECK, withheld


def is_near(effect, truth):
    return abs(effect["estimate"] - truth) < 3 * effect["std_error"] < truth


def test_weights_that_follow_the_outcome_hold_in_groups_subgroups_and_predictions(db):
    question = samples.survey_of_high_earners(np.random.default_rng(0), 50_000)
    result = db.match(question.source, by="area", **question.options)
    summary, groups = result.summary(), result.groups().dropna(subset="flame_effect")
    assert is_near(summary["effects"]["att"], question.truth)
    for row in summary["subgroups"]:
        assert is_near(row["effects"]["att"], 2 if row["subgroup"] == "N" else 1)
    units = result.units().query("t == 1")
    weights = units.groupby("flame_group").flame_weight_att.sum()[groups.flame_group]
    assert np.average(groups.flame_effect, weights=weights) == pytest.approx(summary["effects"]["att"]["estimate"])
    treated = question.source.query("t == 1")
    predicted = result.predict(treated)
    assert np.average(predicted.flame_cate, weights=treated.weight) == pytest.approx(question.truth, abs=0.2)
    untreated = treated.y - 1 - (treated.area == "N")
    assert np.average(predicted.flame_prognosis - untreated.to_numpy(), weights=treated.weight) == pytest.approx(
        0, abs=0.2
    )


@pytest.mark.parametrize("options", [{"method": "score-tree", "bootstrap": 5}, {"outcome_model": "none"}])
def test_a_run_that_cannot_keep_such_weights_is_withheld(options):
    question = samples.survey_of_high_earners(np.random.default_rng(0), 30_000)
    with withheld("bias", "as in a case-control sample"):
        flame_db.match(question.source, **question.options | options)


@pytest.mark.slow
def test_a_unit_with_the_outcome_stands_for_its_like_without(db):
    question = samples.the_young_do_not_answer(np.random.default_rng(0), 12_000)
    people = question.source.assign(again=question.source.y)
    result = db.match(people.drop(columns="again"), **question.options)
    units = result.units().dropna(subset="y")
    assert units.flame_attrition_weight[units.age < 35].mean() == pytest.approx(1 / 0.4, rel=0.1)
    assert units.flame_attrition_weight[units.age > 45].mean() == pytest.approx(1 / 0.9, rel=0.05)
    att = result.summary()["effects"]["att"]
    assert att["total"] / att["estimate"] == pytest.approx(people.t.sum(), rel=0.03)

    cohort = db.match(people.drop(columns=["y", "again"]), id="id", outcome=None)
    later = cohort.estimate(db.load(people), outcome="y").summary()["effects"]["att"]
    assert later["estimate"] == pytest.approx(att["estimate"], abs=att["std_error"] / 2)
    assert is_near(later, question.truth)


def test_weights_that_a_sample_gave_are_fitted_to_the_whole_table(db, monkeypatch):
    """With no noise, only the weights' own error is left."""
    monkeypatch.setattr("flame_db.matching.sample.FITTING_ROWS", (1000, 1000))
    random, count = np.random.default_rng(2), 30_000
    x = random.normal(size=count)
    t = (random.random(count) < expit(x / 2)) * 1
    y = np.where(random.random(count) < expit(1 - x), x + t * (2 + 3 * x), np.nan)
    people = pd.DataFrame({"id": np.arange(count), "t": t, "x": x, "y": y, "z": x + random.normal(size=count)})
    table, options = db.load(people), {"id": "id", "covariates": "x", "accept": EVERY_CHECK}
    seen = db.match(table, **options).units().query("t == 1").dropna(subset="y")
    assert np.average(seen.x, weights=seen.flame_attrition_weight) == pytest.approx(x[t == 1].mean(), abs=0.002)
    further = db.match(table, name="further", outcome="z", outcomes="y", **options).summary()["outcomes"]["y"]
    assert further["att"]["estimate"] == pytest.approx(2 + 3 * x[t == 1].mean(), abs=0.015)


def test_the_weights_follow_a_rule_about_who_answers():
    question = samples.the_young_do_not_answer(np.random.default_rng(0), 40_000)
    units = flame_db.match(question.source, **question.options).units()
    just_below, just_above = (units.flame_attrition_weight[units.age.between(age, age + 1)] for age in (38.8, 40.2))
    assert (just_below.mean(), just_above.mean()) == pytest.approx((1 / 0.4, 1 / 0.9), rel=0.1)


def test_outcomes_that_are_missing_by_chance_get_no_weights():
    people = samples.whole_households(np.random.default_rng(0), 3000).source.drop(columns="home")
    result = flame_db.match(people.assign(y=people.y.where(people.id % 4 > 0)), **samples.ROLES)
    assert "flame_attrition_weight" not in result.units()


def test_only_a_ratio_to_a_time_is_standardised():
    question = samples.rate_with_short_follow_up(np.random.default_rng(0), 20_000)

    def rate_ratio(name):
        options = question.options | {"measures": {"rate": f"y/{name}"}}
        result = flame_db.match(question.source.rename(columns={"years": name}), **options)
        return result.summary()["outcomes"]["rate"]["att"]["rate_ratio"]

    of_time, of_orders = rate_ratio("person_years"), rate_ratio("orders")
    assert of_orders["ci_high"] < of_time["ci_low"] < 0.7 < of_time["ci_high"]
