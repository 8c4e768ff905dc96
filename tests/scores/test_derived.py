"""Calendars, ratios and weighted sums: found where they matter, and the same in numpy as in each engine."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks.warehouse_designs import drawn
from flame_db.pipeline import analysis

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


@pytest.mark.parametrize("name", ["curved", "products", "rules"])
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
