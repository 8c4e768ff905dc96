"""What a run makes of the events by itself, and what it lets a unit have known on its index date."""

import numpy as np
import pandas as pd
import pytest

import flame_db
from benchmarks.natural import events
from tests.helpers import EVERY_CHECK, check_of, withheld
from tests.sources.activity.shops import DAY_ONE, ROLES, people_and_events, plain_window

SPEND = {"measures": {"spend": "sum(amount)[0,29]"}, "outcome": "spend"}
HISTORY = ["spend_30d_before", "spend_10d_before", "spend_31_to_90d_before", "orders_90d_before", "days_since_orders"]


def long_shop(seed=0, people=400):
    return people_and_events(seed, people, 25 * people, days=300, joining=(200, 260))


def matched(units, orders, **options):
    return flame_db.match(units, activity={"orders": orders}, accept=EVERY_CHECK, **ROLES | options)


def history_of(result):
    return [name for name in result.summary()["covariates"] if name not in ("age", "flame_index_date")]


def test_the_history_stays_beside_a_covariate_of_the_users_own():
    own = {"measures": SPEND["measures"] | {"ever": "any()[,-1]"}}
    assert set(history_of(matched(*long_shop(), **SPEND | own))) == {"ever", *HISTORY}


@pytest.mark.parametrize(
    ("exclude", "left"),
    [
        ("history", []),
        ("orders", []),
        ("amount", HISTORY[3:]),
        ("spend_10d_before,days_since_orders", HISTORY[0:1] + HISTORY[2:4]),
    ],
)
def test_any_part_of_the_history_can_be_excluded(exclude, left):
    assert history_of(matched(*long_shop(), exclude=exclude, **SPEND)) == left


def test_a_misspelt_part_is_refused_with_the_nearest():
    with pytest.raises(flame_db.InputError, match="days_since_orders"):
        matched(*long_shop(), exclude="days_since_order", **SPEND)


def test_with_no_outcome_the_history_has_the_amounts():
    measures = matched(*long_shop()).summary()["measures"]
    assert {"sum(amount)[-90,-1]", "sum(amount)[-30,-1]", "count()[-90,-1]"} <= set(measures.values())


def test_a_placebo_is_not_matched_on_though_the_history_would_have_it():
    measures = SPEND["measures"] | {"month": "sum(amount)[-30,-1]"}
    summary = matched(*long_shop(), outcome="spend", measures=measures, placebo="month").summary()
    assert "sum(amount)[-30,-1]" not in [summary["measures"].get(name) for name in summary["covariates"]]
    assert summary["outcome_details"]["month"]["placebo"]


def test_a_rule_about_half_a_year_is_matched_on_and_not_subtracted():
    question = events.habits(np.random.default_rng(0), 30_000, "half a year's visits")
    summary = flame_db.match(question.source, **question.options).summary()
    assert summary["measures"][summary["habits"]["cost"]["measure"]] == "sum(price)[-270,-181]"
    assert "cost_91_to_180d_before" in summary["covariates"]


def test_an_event_earlier_on_the_day_of_treatment_is_history(db):
    units, orders = people_and_events(3, 150, 9000)
    units["joined"] += pd.to_timedelta(np.random.default_rng(0).integers(1, 86_400, len(units)), "s")
    measures = {"spend": "sum(amount)[0,4]", "eve": "sum(amount)[-1,-1]"}
    options = ROLES | {"outcome": "spend", "measures": measures, "accept": EVERY_CHECK}
    found = db.match(units, activity=db.load(orders), **options).units().dropna(subset="spend")
    moments = pd.to_datetime(found.flame_index_date) + pd.to_timedelta(found.flame_index_time, "s")
    is_treated = found.joined.notna()
    assert (moments[is_treated] == found.joined[is_treated]).all()
    for unit, moment in zip(found.itertuples(), moments, strict=True):
        own, midnight = orders[orders.id == unit.id], moment.normalize()
        is_after = own["at"].between(moment, midnight + pd.Timedelta(days=5), "neither")
        is_just_before = own["at"].between(midnight - pd.Timedelta(days=1), moment)
        assert (unit.spend, unit.eve) == pytest.approx((own.amount[is_after].sum(), own.amount[is_just_before].sum()))


def test_with_dates_alone_a_spike_on_day_zero_is_not_counted():
    question = events.enrolled_at_the_desk_by_date(np.random.default_rng(0), 3000)
    result = flame_db.match(question.source, **question.options)
    assert result.summary()["measures"]["cost"] == "sum(price)[1,59]"
    assert "100% of the treated have a row" in check_of(result, "data")["message"]
    with withheld("data", "may count the cause of the treatment as its effect"):
        flame_db.match(question.source, **question.options | {"measures": {"cost": "sum(price)[0,0]"}})


def test_a_date_after_the_index_date_is_empty_unless_it_is_named(db):
    units, orders = people_and_events(1)
    units["moved"] = DAY_ONE + pd.to_timedelta(np.random.default_rng(0).integers(0, 60, len(units)), "D")
    options = ROLES | {"activity": db.load(orders), "outcome": "spend", "measures": {"spend": "sum(amount)[0,9]"}}
    for covariates, is_kept in (((), False), (("age", "moved"), True)):
        found = db.match(units, covariates=covariates, accept=EVERY_CHECK, **options).units().dropna(subset="spend")
        is_later = units.set_index("id").moved[found.id].to_numpy() > pd.to_datetime(found.flame_index_date).to_numpy()
        assert 0.2 < is_later.mean() < 0.8
        assert (found.moved.notna() == (is_kept | ~is_later)).all()


def test_days_on_which_a_unit_cannot_be_seen_are_never_a_zero(db):
    units, orders = people_and_events(2, 200)
    random = np.random.default_rng(0)
    units["since"] = (DAY_ONE + pd.to_timedelta(random.integers(0, 14, len(units)), "D")).where(units.id % 2 == 0)
    units["until"] = (DAY_ONE + pd.to_timedelta(random.integers(45, 60, len(units)), "D")).where(units.id % 5 < 3)
    options = {"outcome": "spend", "measures": {"spend": "sum(amount)[0,9]", "past": "sum(amount)[-14,-1]"}}
    options |= {"observed_from": "since", "observed_until": "until", "accept": EVERY_CHECK}
    found = db.match(units, activity=db.load(orders), **ROLES | options).units().dropna(subset="past")
    orders = orders.assign(day=orders["at"].dt.normalize())
    orders = orders[~(orders.day < units.set_index("id").since[orders.id].to_numpy())]
    index = pd.to_datetime(found.flame_index_date)
    days_seen = (index - pd.to_datetime(found.since)).dt.days.clip(upper=14).fillna(14)
    is_cut_short = (pd.to_datetime(found.until) - index).dt.days < 9
    assert is_cut_short.any()
    assert days_seen.min() < 14
    assert found.past.to_numpy() == pytest.approx(
        plain_window(found, orders, "sum", -14, -1) * 14 / days_seen.to_numpy()
    )
    spend = np.where(is_cut_short, np.nan, plain_window(found, orders, "sum", 0, 9))
    assert found.spend.to_numpy(float) == pytest.approx(spend, nan_ok=True)


def test_retention_is_told_in_points_and_can_come_later(db):
    question = events.retention(np.random.default_rng(0), 2000)
    members = question.source
    result = db.match(members, treatment=None, outcome=None, **question.options)
    risk = result.summary()["effects"]["att"]["risk_difference"]["estimate"]
    assert f"lowered the chance of “left” within 90 days by {-100 * risk:.2f} percentage" in " ".join(
        str(result).split()
    )

    cohort = db.match(members, id="member", index_date="enrolled", treatment=None, outcome=None, eligible_until="left")
    later = cohort.estimate(db.load(members), event="left", horizon=90).summary()["effects"]["att"]["risk_difference"]
    assert later["estimate"] == pytest.approx(risk, abs=0.02)


def test_a_later_estimate_takes_newer_dates_of_sight(db):
    units, orders = people_and_events(2, 400)
    cohort = db.match(units, activity=(activity := db.load(orders)), outcome=None, accept=EVERY_CHECK, **ROLES)
    until = units[["id"]].assign(until=(DAY_ONE + pd.Timedelta(days=40))).where(units.id % 2 == 0).assign(id=units.id)
    options = {"activity": activity, "outcome": "spend", "measures": {"spend": "sum(amount)[0,9]"}}
    summary = cohort.estimate(db.load(until), observed_until="until", accept=EVERY_CHECK, **options).summary()
    found = cohort.units().query("flame_status == 'matched'")
    is_cut_short = (found.id % 2 == 0) & (pd.to_datetime(found.flame_index_date) > DAY_ONE + pd.Timedelta(days=31))
    assert summary["units"]["missing_treated"] + summary["units"]["missing_control"] == is_cut_short.sum() > 0
