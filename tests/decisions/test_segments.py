"""Segments are found where effects vary and not elsewhere, and their SQL picks the units that they are about."""

import duckdb
import numpy as np
import pandas as pd
import pytest

import flame_db
from benchmarks import warehouse_designs
from flame_db.matching.keys import Field
from flame_db.matching.rules import Condition, Rule, _roundest
from flame_db.sources.values import Slot
from tests.decisions.tables import ROLES, customers


@pytest.mark.spark_core
def test_the_segment_is_found_and_its_sql_picks_its_units(db):
    frame = customers(0)
    result = db.match(frame, **ROLES, name="n")
    segments = result.segments()
    assert segments.description.tolist() == ["age < 40 and channel is app", "not (age < 40 and channel is app)"]
    assert (abs(segments.estimate - [4, 1]) < 3 * segments.std_error).all()
    assert segments.p_value.max() < 1e-6
    assert (segments.measured_on / segments.treated).between(0.4, 0.6).all()
    for rule, treated, estimate in db.sql(f"SELECT rule, treated, estimate FROM {db.schema}.n_segments"):
        where = f"t = 1 AND flame_status = 'matched' AND {rule}"
        assert db.sql(f"SELECT count(*) FROM {db.schema}.n_units WHERE {where}") == [(treated,)]
        assert estimate in segments.estimate.tolist()
    assert "The effect varies" in str(result)


@pytest.mark.parametrize(
    ("where", "words"),
    [
        (lambda rows: rows.since >= "2021-06-01", "since"),
        (lambda rows: rows.channel == "it's <web>", "channel"),
        (lambda rows: rows.past.isna(), "past is"),
        (lambda rows: (rows.past > 0) & rows.member, "member is true"),
    ],
)
@pytest.mark.slow
def test_rules_on_dates_text_gaps_and_truth_values_part_the_units(db, where, words):
    frame = customers(1, varies=False).assign(member=lambda rows: rows.id % 3 > 0)
    frame["past"] = frame.past.mask(frame.id % 5 == 0)
    frame["y"] += 4 * frame.t * where(frame)
    segments = db.match(frame, **ROLES, name="n").segments()
    assert words in segments.description[0]
    assert segments.estimate[0] == pytest.approx(5, abs=0.6)
    counted = [
        db.sql(f"SELECT count(*) FROM {db.schema}.n_units WHERE t = 1 AND flame_status = 'matched' AND {rule}")[0][0]
        for rule in segments.rule
    ]
    assert counted == segments.treated.tolist()
    assert sum(counted) == db.sql(f"SELECT treated FROM {db.schema}.n_effects WHERE estimand = 'att'")[0][0]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_constant_effect_is_one_segment(seed):
    result = flame_db.match(customers(seed, 2000, varies=False), **ROLES)
    (segment,) = result.segments().to_dict("records")
    att = result.summary()["effects"]["att"]
    assert [segment[key] for key in ("rule", "treated", "estimate", "ci_low")] == [
        "TRUE",
        att["treated"],
        att["estimate"],
        att["ci_low"],
    ]


@pytest.mark.parametrize(
    "options",
    [
        {"outcome_model": "none"},
        {"preset": "paper"},
        {"method": "nearest"},
        {"cluster": "shop"},
        {"method": "score-tree", "bootstrap": 0},
    ],
)
@pytest.mark.slow
def test_any_method_has_segments(options):
    frame = customers(2).assign(shop=lambda rows: rows.id // 8)
    roles = ROLES | {"exclude": None, "covariates": "age,channel,past"}
    best = flame_db.match(frame, **roles, **options).segments().iloc[0]
    assert best.ci_low < duckdb.from_df(frame).filter(best.rule).mean("effect").fetchall()[0][0] + 0.2
    assert best.estimate > 3


def test_a_cut_is_the_roundest_number_in_its_range():
    ranges = [(38, 41), (41, 44), (0.0123, 0.0171), (-7, 2), (-1260, -1240), (1e15, 1e15 + 1)]
    assert [_roundest(*ends) for ends in ranges] == [40, 44, 0.015, 0, -1250, 1e15 + 1]


@pytest.mark.slow
def test_the_uplift_area_is_that_of_the_true_ranking_or_near_0():
    frame = customers(3)
    uplift = flame_db.match(frame, **ROLES).uplift()
    share = (frame.effect[frame.t == 1] > 1).mean()
    assert uplift["ci_low"] < 3 * share * (1 - share) / 2 < uplift["ci_high"]
    assert uplift["area"] == pytest.approx(np.mean([point["gain"] for point in uplift["curve"][1:]]), rel=0.05)
    constant = flame_db.match(customers(3, varies=False), **ROLES).uplift()
    assert abs(constant["area"]) <= 3 * constant["std_error"]


@pytest.mark.slow
def test_assess_gives_each_model_an_uplift_area():
    frame = customers(4, 1500).assign(backward=lambda rows: -rows.effect, flat=1.0)
    roles = {"treatment": "t", "outcome": "y", "id": "id", "covariates": "age,channel,past", "distance": "mahalanobis"}
    uplift = flame_db.assess(frame, **roles, predictions="effect,backward,flat").summary()["uplift"]
    assert uplift["effect"]["ci_low"] > 0
    assert uplift["backward"]["area"] == pytest.approx(-uplift["effect"]["area"])
    assert (uplift["flat"]["area"], uplift["flat"]["ci_low"]) == (0, None)


@pytest.mark.slow
def test_segments_are_the_simplest_rule_under_every_seed():
    random, rows = np.random.default_rng(0), 40_000
    frame = pd.DataFrame({"id": range(rows), "app": random.random(rows) < 0.4, "age": random.integers(18, 80, rows)})
    frame = frame.assign(score=random.normal(30, 5, rows).round(2), t=random.binomial(1, 0.1 + frame.age / 200))
    frame["y"] = random.binomial(1, 0.1 + frame.age / 400 + frame.t * (0.02 + 0.1 * frame.app))
    for seed in range(4):
        segments = flame_db.match(frame, treatment="t", outcome="y", id="id", seed=seed).segments()
        assert segments.description.tolist() == ["app is true", "app is false"]


def test_a_further_cut_replaces_the_one_that_it_lies_within():
    age = Field(Slot("age", "c0", "float"), ("young", "old"), True, False, 0, 0, 1, False)
    under_60, _ = Rule().split_by((Condition(age, "<", (60,)),))
    assert [rule.words for rule in under_60.split_by((Condition(age, "<", (30,)),))] == [
        "age < 30",
        "age < 60 and age >= 30",
    ]
    assert [Condition(age, "<", (cut,)).digits for cut in (0, 50, 45, 30.74)] == [0, 1, 1.5, 4]


@pytest.mark.slow
def test_one_rule_of_two_conditions_is_not_told_as_three_segments():
    frame = warehouse_designs.rules(np.random.default_rng(2), 20_000)
    found = [flame_db.match(frame, **ROLES, seed=seed).segments().description.tolist() for seed in range(4)]
    assert {len(segments) for segments in found} == {2}
    assert [segments[0] for segments in found].count("x_balance >= 1500 and x_score >= 700") >= 2
