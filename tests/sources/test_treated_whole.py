"""A column within whose values the treatment is constant becomes the cluster."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import flame_db
from benchmarks.natural import panels, samples
from tests.helpers import EVERY_CHECK, answer


@pytest.mark.parametrize(("draw", "cluster"), [(samples.whole_schools, "school"), (samples.whole_households, "home")])
def test_it_gives_what_naming_it_would(db, draw, cluster):
    question = draw(np.random.default_rng(0), 1500)
    found = db.match(question.source, **question.options)
    assert found.summary()["cluster"] == cluster
    assert any(
        f"each value of {cluster!r}, so the intervals are clustered by it" in notice
        for notice in found.summary()["notices"]
    )
    assert answer(found) == answer(db.match(question.source, cluster=cluster, **question.options))


@pytest.mark.parametrize("as_code", [float, Decimal])
def test_a_code_may_have_any_type_of_number(db, as_code):
    question = samples.whole_households(np.random.default_rng(0), 1500)
    people = question.source.assign(home=question.source.home.map(as_code))
    found = db.match(people, **question.options)
    assert found.summary()["cluster"] == "home"
    assert answer(found) == answer(db.match(people, cluster="home", **question.options))


def test_the_users_own_wins():
    question = samples.whole_schools(np.random.default_rng(0), 1500)
    people = question.source.assign(district=question.source.school.str[-1])
    assert (
        flame_db.match(people, cluster="district", exclude="school", **question.options).summary()["cluster"]
        == "district"
    )


def test_of_nested_columns_the_largest_units_are_taken():
    question = samples.whole_schools(np.random.default_rng(0), 3000)
    people = question.source.assign(room=question.source.school + (question.source.id % 3).astype(str))
    summary = flame_db.match(people, **question.options).summary()
    assert (summary["cluster"], summary["covariates"]) == ("school", ["age", "score", "area"])


@pytest.mark.parametrize("column", ["chance", "rule", "alias", "unique"])
def test_what_chance_or_a_rule_explains_is_no_cluster(column):
    random, count = np.random.default_rng(0), 2000
    age = random.integers(40, 90, count)
    t = (age >= 65) * 1 if column == "rule" else (random.random(count) < 0.03) * 1
    columns = {
        "chance": random.integers(0, 1500, count).astype(str),
        "rule": age,
        "alias": np.where(t, "new plan", random.choice(["a", "b"], count)),
        "unique": np.char.add("order ", np.arange(count).astype(str)),
    }
    frame = pd.DataFrame(
        {"t": t, "y": random.normal(size=count), "x": random.normal(size=count), column: columns[column]}
    )
    covariates = ["x", "rule"] if column == "rule" else ["x"]
    result = flame_db.match(frame, treatment="t", outcome="y", covariates=covariates, accept=EVERY_CHECK)
    assert result.summary()["cluster"] is None


def test_a_panel_whose_units_start_city_by_city(db):
    question = panels.whole_cities(np.random.default_rng(0), 240)
    found = db.match(question.source, **question.options).summary()
    named = db.match(question.source, cluster="city", covariates="none", **question.options).summary()
    assert found["cluster"] == "city"
    assert found["effects"]["att"]["std_error"] == pytest.approx(named["effects"]["att"]["std_error"])
