"""Controls get dates without regard to their future, and everything counts from those dates."""

import duckdb
import numpy as np
import pandas as pd
import pytest

import flame_db
from benchmarks.shop import STUDY, shop
from tests.helpers import answer, withheld
from tests.pages import Page
from tests.sources.activity.shops import DAY_ONE, ROLES, SPEND, people_and_events, plain_window, study


def match(units, events, **options):
    return flame_db.match(units, activity=events, **ROLES | {"outcome": "spend", "measures": SPEND} | options)


def with_days(events):
    return events.assign(day=events["at"].dt.normalize())


@pytest.mark.parametrize("method", ["flame", "dame", "hybrid", "nearest", "score-tree"])
def test_a_control_is_eligible_and_untreated_on_a_treated_units_date(method):
    units, events = people_and_events(0, 600)
    random = np.random.default_rng(0)
    units["opened"], units["closed"] = (
        DAY_ONE + pd.to_timedelta(random.integers(*ends, 600), "D") for ends in ((0, 25), (30, 70))
    )
    result = match(
        units,
        events,
        method=method,
        eligible_from="opened",
        eligible_until="closed",
        **{"score-tree": {"bootstrap": 0}}.get(method, {}),
    )
    found = result.units().assign(date=lambda rows: pd.to_datetime(rows.flame_index_date))
    treated, controls = found[found.joined.notna()], found[found.joined.isna() & (found.flame_status != "excluded")]
    assert treated.date.tolist() == units.joined.dropna().tolist()
    assert set(controls.date) <= set(treated.date)
    assert controls.date.between(controls.opened, controls.closed).all()
    own_date = units.set_index("id").joined[controls.id].to_numpy()
    assert not (own_date <= controls.date).any()
    assert pd.to_datetime(controls.flame_censor_date).tolist() == pd.Series(own_date).tolist()
    assert controls.flame_censor_date.notna().sum() > 30
    left_out = found[found.flame_status == "excluded"]
    assert len(left_out) == result.summary()["index_dates"]["not_eligible"] > 0
    assert not left_out.date.between(left_out.opened, left_out.closed).any()
    assert result.summary()["effects"]["ate"]["estimate"] is None
    if method != "score-tree":
        assert (found.dropna(subset="flame_group").groupby("flame_group").date.agg(np.ptp).dt.days < 12).all()


@pytest.mark.parametrize("options", [{}, {"method": "nearest", "caliper": "age=2"}])
@pytest.mark.slow
def test_those_treated_later_are_controls_as_often_as_anyone(options):
    units, events = people_and_events(1, 4000, 9000)
    found = match(
        units.assign(age=units.age + np.random.default_rng(0).random(4000)), events, outcome_model="none", **options
    ).units()
    dates = units.joined.dropna()
    chances = np.array([(dates < own).mean() for own in dates])
    assert found.flame_censor_date.notna().sum() == pytest.approx(
        chances.sum(), abs=3 * np.sqrt(chances @ (1 - chances))
    )


def test_the_dates_follow_the_seed_and_not_the_order_of_the_rows():
    units, events = people_and_events(2)
    first = match(units, events)
    assert answer(match(units[::-1], events[::-1])) == answer(first)
    assert not match(units, events, seed=1).units().flame_index_date.equals(first.units().flame_index_date)


@pytest.mark.slow
def test_the_shops_effect_is_not_diluted_where_many_controls_join():
    drawn = shop(30_000, 1, more_orders=(0.5, 0.5), eagerness=1.2)
    summary = flame_db.match(drawn.customers, activity=drawn.orders, **STUDY).summary()
    spend, basket, truth = summary["effects"]["att"], summary["outcomes"]["basket"]["att"], drawn.truth
    found = {"effect": spend["estimate"], "lift": spend["relative"], "total": spend["total"]}
    assert found == pytest.approx({name: truth[name] for name in found}, rel=0.1)
    assert basket["ci_low"] < truth["basket"] < basket["ci_high"]
    # Without the allowance for them, the interval would miss by far.
    assert spend["ci_high"] / summary["later_treatment"]["spend"]["factor"] < 0.95 * truth["effect"]
    assert spend["before_matching"] > spend["ci_high"]
    assert basket["control_mean"] == pytest.approx(
        spend["control_mean"] / summary["outcomes"]["orders"]["att"]["control_mean"]
    )


def test_the_groups_and_the_reports_sql_give_the_estimate(duck, tmp_path):
    result = study(duck, *people_and_events(3, 900, 20_000), by="age", bins="age=2")
    att, groups = result.summary()["effects"]["att"], result.groups().dropna(subset="flame_effect")
    assert result.summary()["later_treatment"]["spend"]["factor"] > 1.01
    assert np.average(groups.flame_effect, weights=groups.flame_main_treated) == pytest.approx(att["estimate"])
    result.report(tmp_path / "report.html")
    page = Page.at(tmp_path / "report.html")
    with duckdb.connect(duck.url) as connection:
        assert connection.sql(page.code["sql-balanced"]).fetchall()[0][0] == pytest.approx(att["estimate"], rel=1e-4)
    by_age = result.effects(by="age").query("estimand == 'att'")
    stored = flame_db.open_run(duck.url)
    assert stored._subgroups("age")[0].effects["att"].estimate == pytest.approx(by_age.estimate.iloc[0])
    units = result.units()
    twice = units.id[units.flame_censor_date.notna()].iloc[0]
    assert result.explain(twice)["unit"]["joined"] is not None
    assert "spend = sum(amount)[0,9]" in result.methods()


def test_a_treatment_column_and_several_arms():
    units, events = people_and_events(4, 600)
    units["plan"] = np.where(units.joined.isna(), "none", np.where(units.id % 2, "plus", "pro"))
    result = match(units, events, treatment="plan", control_value="none")
    found = result.arm("pro").units()
    assert set(found.plan[found.flame_censor_date.notna()]) == {"none"}
    assert result.effects().query("estimand == 'att'").estimate.notna().tolist() == [True, True]


def test_every_unit_may_come_with_its_date():
    units, events = people_and_events(5)
    units = units.assign(t=units.joined.notna(), joined=DAY_ONE + pd.to_timedelta(15 + units.id % 20, "D"))
    found = match(units, events, treatment="t").units()
    assert len(found) == len(units)
    np.testing.assert_allclose(found.spend, plain_window(found, with_days(events), "sum", 0, 9, "joined"))


def test_a_date_before_which_nobody_is_treated_says_who_could_be_a_control():
    units, events = people_and_events(6, 600)
    opened = DAY_ONE + pd.to_timedelta(np.random.default_rng(0).integers(0, 40, 600), "D")
    units = units.assign(opened=opened, joined=units.joined.where(units.joined >= opened))
    found, named = (match(units, events, **options).units() for options in ({}, {"eligible_from": "opened"}))
    assert found.flame_left_out.isna().sum() == named.flame_left_out.isna().sum() < len(named) - 100


def test_an_outcome_with_no_clock_is_withheld_where_controls_are_treated_later():
    units, _ = people_and_events(6, 600)
    units["spend"] = np.random.default_rng(0).normal(size=600) + units.joined.notna()
    with withheld("data", "'spend' is a column of the source.*same value in both arms"):
        flame_db.match(units, **ROLES, outcome="spend")
    on_one_day = units.assign(joined=units.joined.mask(units.joined.notna(), DAY_ONE))
    assert flame_db.match(on_one_day, **ROLES, outcome="spend").summary()["verdict"] != "withheld"


def test_events_that_start_with_the_treatment_give_no_past_to_match_on():
    units, events = people_and_events(6, joining=(0, 3))
    with withheld("data", "no days before the first index dates"):
        match(units, events, measures={"spend": SPEND["spend"]})


@pytest.mark.slow
def test_survival_from_drawn_dates_has_no_immortal_time(db):
    random = np.random.default_rng(0)
    age = random.integers(40, 86, 3000)
    lasted, offered = random.exponential(900 * np.exp((62 - age) / 30)), random.exponential(2500, 3000)
    people = pd.DataFrame({"age": age, "ended": lasted.clip(max=2000), "died": lasted < 2000})
    people["treated_on"] = pd.Series(offered).where(offered < people.ended)
    times = {"outcome": "ended", "event": "died", "horizon": 365}
    result = db.match(people, treatment=None, index_date="treated_on", **times)
    att, found = result.summary()["effects"]["att"], result.units().query("flame_status != 'excluded'")
    assert att["ci_low"] < 0 < att["ci_high"]
    np.testing.assert_allclose(
        found.flame_time, found[["ended", "flame_censor_date"]].min(axis=1) - found.flame_index_date
    )
    assert found.flame_time.min() > 0
    assert not found.flame_event[found.flame_censor_date.notna()].any()


@pytest.mark.spark_core
def test_in_risk_sets_each_membership_has_its_own_window(db):
    units, events = people_and_events(7, joining=(15, 55))
    rules = {"method": "nearest", "caliper": "age=5", "ratio": 2, "replace": True, "outcome_model": "none"}
    cohort = db.match(units, **ROLES, outcome=None, **rules)
    later = cohort.estimate(activity=db.load(events), measures=SPEND, outcome="spend")
    sets = cohort.sets()
    sets["spend"] = plain_window(sets, with_days(events), "sum", 0, 9)
    assert sets.groupby("id").flame_index_date.nunique().max() > 2
    sets["spend"] = sets.spend.where(pd.to_datetime(sets.flame_index_date) <= DAY_ONE + pd.Timedelta(days=50))
    control, treated = (
        np.average(arm.spend, weights=arm.flame_weight) for _, arm in sets.dropna(subset="spend").groupby("flame_role")
    )
    summary = later.summary()
    assert summary["effects"]["att"]["unadjusted"] == pytest.approx(treated - control)
    assert summary["outcome_details"]["past"]["placebo"]
    assert any("are left out of 'spend'" in text for text in summary["warnings"])

    by_date = sets[["id", "flame_index_date", "spend"]].drop_duplicates()
    assert cohort.estimate(by_date, outcome="spend").summary()["effects"]["att"]["unadjusted"] == pytest.approx(
        treated - control
    )
    with withheld("bias", "may count from the wrong date"):
        cohort.estimate(by_date.drop_duplicates("id")[["id", "spend"]], outcome="spend")


@pytest.mark.slow
def test_a_later_measure_of_a_dated_match_is_what_the_match_would_give(db):
    units, events = people_and_events(8)
    result = study(db, units, events)
    later = result.estimate(activity=events, measures={"again": SPEND["visits"]})
    ours, theirs = later.summary()["outcomes"]["again"]["att"], result.summary()["outcomes"]["visits"]["att"]
    # Its model also has the outcome's past, which the match's had among its covariates.
    for key in ("estimate", "std_error"):
        assert ours[key] == pytest.approx(theirs[key], abs=0.02 * theirs["std_error"])
    assert ours["unadjusted"] == pytest.approx(theirs["unadjusted"])
