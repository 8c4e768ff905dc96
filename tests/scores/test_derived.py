"""Derived columns: found where they matter, and the same in numpy as in each engine."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks import relation_designs
from benchmarks.warehouse_designs import drawn
from flame_db.pipeline import analysis
from flame_db.scores import candidates, selection
from tests.helpers import withheld

ROLES = {"id": "id", "exclude": "effect"}


@pytest.fixture
def learned(monkeypatch):
    """The models of each run."""
    found, learn = [], analysis.learn_models

    def keeping(*arguments, **options):
        found.append(learn(*arguments, **options))
        return found[-1]

    monkeypatch.setattr(analysis, "learn_models", keeping)
    return found


def assert_scored_alike(result, models):
    units, rows = result.units(), models.training.sample.unit - 1
    centre = result._stored.manifest.layout.centre
    np.testing.assert_allclose(units.flame_prognosis[rows], models._prognosis + centre, atol=1e-6)
    np.testing.assert_allclose(units.flame_propensity[rows], expit(models._log_odds), atol=1e-6)


def assert_near(result, truth):
    att = result.summary()["effects"]["att"]
    assert abs(att["estimate"] - truth) < 3 * att["std_error"]


@pytest.mark.spark_core
def test_every_part_of_the_calendar_is_adjusted_for(db, learned):
    """Also before 1970, and with gaps."""
    random, rows = np.random.default_rng(0), 6000
    placed = pd.to_datetime(random.integers(0, 30 * 365 * 86_400, rows), unit="s", origin="1955-01-01")
    busy = np.sum([placed.dayofweek == 0, placed.hour < 6, placed.day >= 28, placed.month == 12], axis=0)
    is_unknown = random.random(rows) < 0.03
    busy[is_unknown] = 1
    frame = pd.DataFrame({"id": range(rows), "placed": placed.where(~is_unknown)})
    frame["t"] = (random.random(rows) < expit(busy - 1.5)).astype(int)
    result = db.match(frame.assign(y=2 * busy + frame.t + random.normal(size=rows)), id="id")
    parts = ("weekday", "hour", "day of the month", "month")
    assert result.summary()["model"]["derived"] == [f"the {part} of placed" for part in parts]
    assert_scored_alike(result, learned[0])
    assert_near(result, 1)


@pytest.mark.spark_core
def test_a_ratio_of_amounts_is_adjusted_for(db, learned):
    """Some customers have no orders, and so no spend and no basket."""
    random, rows = np.random.default_rng(0), 6000
    orders, basket = random.poisson(random.gamma(2, 8, rows)), random.lognormal(3, 0.5, rows)
    is_large = (basket > 25) & (orders > 0)
    frame = pd.DataFrame(
        {"id": range(rows), "orders": orders, "spend": orders * basket, "age": random.uniform(20, 70, rows)}
    )
    frame["t"] = (random.random(rows) < 0.15 + 0.4 * is_large).astype(int)
    frame["y"] = 3 * is_large + frame.t + random.normal(size=rows)
    frame.loc[::50, "age"] = np.nan
    result = db.match(frame, id="id")
    assert result.summary()["model"]["derived"][0] in ("spend / orders", "orders / spend")
    assert_scored_alike(result, learned[0])
    assert_near(result, 1)


@pytest.mark.spark_core
@pytest.mark.slow
def test_bends_along_sums_of_many_numbers_are_adjusted_for(db, learned):
    """Correlated readings with gaps, and two smooth bends that no pair of them shows."""
    random, rows = np.random.default_rng(0), 8000
    x = random.normal(size=(rows, 14)) + 0.5 * random.normal(size=(rows, 1))
    sums = x @ random.normal(size=(14, 2)) / 4
    shape = np.sqrt(1 + 3 * sums[:, 0] ** 2) - 2 * np.exp(-(sums[:, 1] ** 2))
    frame = (
        pd.DataFrame(x)
        .add_prefix("x")
        .assign(id=range(rows), t=(random.random(rows) < expit(0.7 * shape - 1.5)).astype(int))
    )
    frame["y"] = shape + frame.t + random.normal(size=rows)
    frame.loc[::200, "x3"] = np.nan
    result = db.match(frame, id="id")
    assert set(result.summary()["model"]["derived"]) == {"a weighted sum of 14 numbers"}
    assert_scored_alike(result, learned[0])
    assert_near(result, 1)


@pytest.mark.parametrize("name", ["curved", "spending", "rules"])
def test_nothing_is_derived_where_curves_products_and_rules_serve(duck, name):
    assert duck.match(drawn(name, 5000, 0), **ROLES).summary()["model"]["derived"] == []


def test_a_later_outcome_gets_the_calendar_that_only_it_needs(duck):
    frame = drawn("weekly", 6000, 0)
    frame["later"] = frame.y + 3 * (frame.x_placed.dt.day <= 3)
    result = duck.match(frame, **ROLES, outcomes="later")
    errors = [
        effects["att"]["std_error"] for effects in (result.summary()["effects"], result.summary()["outcomes"]["later"])
    ]
    assert errors[1] < 1.1 * errors[0]


RELATIONS = {
    "undercut": "x_price − x_rival",
    "renewal": "days from x_seen_on to x_renews_on",
    "same_city": "x_buyer = x_seller",
    "holidays": "the day of x_visited_at",
    "price_list": "x_price / the highest for its x_item",
    "late_delivery": "x_promised_on",
    "overdraft": "x_income − x_outgoings + x_balance",
    "free_shipping": "x_price × x_quantity",
    "outages": "the day of x_opened_on by x_region",
    "card_abroad": "x_card_country = x_shop_country",
    "fever": "x_degrees − the me",
}


@pytest.mark.slow
@pytest.mark.cases_on_spark(len(RELATIONS))
@pytest.mark.parametrize("name", RELATIONS)
def test_a_relation_is_found_named_and_adjusted_for(db, learned, name):
    frame = relation_designs.drawn(name, 12_000, 0)
    result = db.match(frame, **ROLES)
    (words, *_) = [words for words in result.summary()["model"]["derived"] if RELATIONS[name] in words]
    assert words in set(result.balance().covariate)
    assert_scored_alike(result, learned[0])
    assert_near(result, frame.effect[0])
    assert np.isfinite(result.predict(frame[:50]).flame_cate).all()


def test_the_balance_table_has_a_relations_own_means(db):
    frame = relation_designs.drawn("renewal", 8000, 0)
    frame["x_buyer"], frame["x_seller"] = np.random.default_rng(0).integers(0, 7, (2, 8000))
    frame["y"] += frame.x_buyer == frame.x_seller
    result = db.match(frame, **ROLES)
    rows, weight = result.balance().set_index("covariate"), result.units().flame_balanced_att
    days, is_same = (frame.x_renews_on - frame.x_seen_on).dt.days, frame.x_buyer == frame.x_seller
    of_days, of_same = rows.loc["days from x_seen_on to x_renews_on"], rows.loc["x_buyer = x_seller"].iloc[1]
    is_control = frame.t == 0
    for row, values in ((of_days, days), (of_same, is_same)):
        assert row.treated_mean_before == pytest.approx(values[~is_control].mean())
        assert row.control_mean_balanced == pytest.approx(np.average(values[is_control], weights=weight[is_control]))


@pytest.mark.slow
def test_lists_too_long_to_write_out_are_joined(db, learned, monkeypatch):
    """And on a table larger than the sample, the days are fitted again on all of it."""
    monkeypatch.setattr("flame_db.engines.dialect.Dialect.longest_lookup", 40)
    monkeypatch.setattr("flame_db.engines.duckdb.DuckDBEngine.longest_lookup", 40)
    for name in ("same_city", "price_list"):
        result = db.match(relation_designs.drawn(name, 8000, 0), name=name, **ROLES)
        assert RELATIONS[name] in result.summary()["model"]["derived"]
        assert_scored_alike(result, learned[-1])
    monkeypatch.setattr("flame_db.matching.sample.FITTING_ROWS", (6000, 6000))
    result = db.match(relation_designs.drawn("holidays", 30_000, 0), **ROLES)
    assert list(learned[-1].predictor.refitted) != []
    assert_near(result, 0.3)


@pytest.mark.slow
def test_products_enter_the_link_where_effects_multiply(db, learned, monkeypatch):
    monkeypatch.setattr(selection, "_LEAST_ROWS_FOR_PRODUCTS_IN_THE_LINK", 0)
    result = db.match(drawn("geography", 20_000, 0), **ROLES)
    assert any(len(term.covariates) == 2 for term in learned[0].predictor.linear_predictor)
    assert_scored_alike(result, learned[0])


@pytest.mark.slow
def test_a_relation_among_a_thousand_columns_is_found_among_few_candidates(duck, monkeypatch):
    frame = relation_designs.drawn("undercut", 4000, 0)
    others = pd.DataFrame(np.random.default_rng(0).integers(0, 6, (4000, 900))).add_prefix("c")
    others = others.join(pd.DataFrame(np.random.default_rng(1).normal(size=(4000, 90))).add_prefix("n"))
    offered, relations = [], candidates.relations
    monkeypatch.setattr(candidates, "relations", lambda *given: offered.extend(found := relations(*given)) or found)
    duck.match(frame.join(others), accept="overlap,bias,balance", **ROLES)
    assert "x_price − x_rival" in [candidate.words for candidate in offered]
    assert len(offered) < 250


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "lies_in"), [("targeted", "'x_[0-9]+', 'x_"), ("recommender", "'x_(kind|item)', 'x_(kind|item)'")]
)
@pytest.mark.parametrize("is_further", [False, True])
def test_a_pattern_that_no_model_learns_is_withheld_with_its_columns(duck, name, lies_in, is_further):
    frame = relation_designs.drawn(name, 15_000, 0)
    roles = ROLES | ({"outcome": "noise", "outcomes": "y"} if is_further else {})
    if is_further:
        frame["noise"] = np.random.default_rng(0).normal(size=len(frame))
    with withheld("bias", f"--propensity.*models of 'y' missed lies in {lies_in}"):
        duck.match(frame, **roles)


@pytest.mark.slow
@pytest.mark.parametrize("role", [{}, {"propensity": "score"}], ids=["covariate", "propensity"])
def test_the_score_that_chose_the_treated_mends_it(duck, role):
    frame = relation_designs.drawn("targeted", 15_000, 0)
    frame["score"] = expit(1.1 * relation_designs.churn_score(frame.filter(like="x_").to_numpy()) - 1.5)
    assert_near(duck.match(frame, **ROLES, **role), 0.3)
