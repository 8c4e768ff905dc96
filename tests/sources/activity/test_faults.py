"""A faulty table of events is mended, refused or withheld, and a sound one that looks like it is not."""

import numpy as np
import pandas as pd
import pytest

import flame_db
from tests.helpers import answer, check_of, withheld
from tests.sources.activity.shops import DAY_ONE, ROLES, people_and_events

MEASURES = {"spend": "sum(amount)[0,29]", "past": "sum(amount)[-30,-1]"}
COUNTS = {"spend": "count()[0,29]", "past": "count()[-30,-1]"}
# The windows lie between days 70 and 170, which are 30 April and 8 August 2024.
DAYS, JOINING = 240, (100, 140)


def shop(seed=0, people=400, events=8000):
    return people_and_events(seed, people, events, DAYS, JOINING)


def match(units, events, db=None, **options):
    options = (
        ROLES | {"outcome": "spend", "measures": MEASURES, "outcome_model": "none", "exclude": "history"} | options
    )
    if db:
        return db.match(units, activity=db.load(events), **options)
    return flame_db.match(units, activity=events, **options)


def status(result):
    return check_of(result, "data")["status"]


def day(events):
    return (events["at"] - DAY_ONE).dt.days


def during(events, first, last):
    return day(events).between(first, last)


def dates_only(events):
    return events.assign(at=events["at"].dt.normalize())


def numbered(events):
    return events.assign(order_id=np.arange(len(events)))


def and_again(events, again=None):
    return pd.concat([events, events if again is None else again], ignore_index=True)


def chance(events, share):
    return np.random.default_rng(1).random(len(events)) < share


def with_prices(events, prices):
    return events.assign(amount=np.random.default_rng(1).choice(prices, len(events)))


def several_of_each(events, more):
    return events.loc[events.index.repeat(1 + np.random.default_rng(1).poisson(more, len(events)))]


def with_one_on(events, date):
    return and_again(events, events[:1].assign(at=pd.Timestamp(date)))


FAULTS = {
    "all twice": (and_again, r"8,000 rows \(50%\) repeat another row's 'id', 'at', 'amount', 'kind'"),
    "new order ids": (lambda e: numbered(and_again(e)), "under another 'order_id'"),
    "a week twice": (lambda e: and_again(e, e[during(e, 120, 126)]), "loaded twice"),
    "a tenth twice": (lambda e: numbered(dates_only(and_again(e, e[chance(e, 0.1)]))), "loaded twice"),
    "a second batch": (lambda e: and_again(e.assign(batch=1), e.assign(batch=2)), "under another 'batch'"),
    "three times": (lambda e: numbered(and_again(and_again(e), e)), r"16,000 rows \(67%\) repeat"),
    "coarse rows twice": (lambda e: and_again(dates_only(with_prices(e, [5.0, 9.0]))), "loaded twice"),
    "order lines twice": (lambda e: numbered(and_again(with_prices(several_of_each(e, 1), [5.0, 9.0]))), "twice"),
    "a gap": (lambda e: e[~during(e, 120, 139)], r"no row on 20 days .* \(2024-06-19 to 2024-07-08\)"),
    "a gap in the past": (lambda e: e[~during(e, 80, 99)], "of the events of 'past'"),
    "nearly a gap": (lambda e: e[~during(e, 120, 149) | chance(e, 0.08)], "hardly any rows on"),
    "many short gaps": (lambda e: e[~during(e, 90, 170) | (day(e) % 9 > 3)], "no row on"),
    "ids gone": (lambda e: e.assign(id=e.id.astype("Int64").mask(during(e, 120, 139))), "no row on 20 days"),
    "times gone": (lambda e: e.assign(at=e["at"].mask(chance(e, 0.2))), "with no 'at'"),
    "amounts gone": (lambda e: e.assign(amount=e.amount.mask(day(e) >= 130)), "'amount' .* is empty .*2024-06-29 to"),
    "amounts 0": (lambda e: e.assign(amount=e.amount.mask(during(e, 120, 126), 0)), "'amount' .* is 0 .* on 7 days"),
    "half the amounts": (lambda e: e.assign(amount=e.amount.mask((day(e) > 110) & chance(e, 0.5))), "is empty"),
    "amounts start late": (lambda e: e.assign(amount=e.amount.mask(day(e) < 100)), "'past' lacks"),
    "few ids": (lambda e: e[e.id % 15 == 0], "only some of the ids"),
    "cut short": (lambda e: e[e.id < 700], "cut short"),
}
LOOK_ALIKES = {
    "plain": lambda e: e,
    "a few prices": lambda e: dates_only(with_prices(e, [5.0, 9.0, 12.0])),
    "one fare": lambda e: numbered(dates_only(e.assign(amount=2.5))),
    "a fare of one's own": lambda e: dates_only(e.assign(amount=1 + e.id / 100)).drop(columns="kind"),
    "order lines": lambda e: numbered(with_prices(several_of_each(e, 1), [5.0, 9.0, 12.0])),
    "several tickets": lambda e: numbered(several_of_each(e, 0.7)),
    "midnight in a zone": lambda e: dates_only(e).assign(amount=2.5, at=lambda r: r["at"].dt.tz_localize("Asia/Tokyo")),
    "closed at weekends": lambda e: e[e["at"].dt.day_of_week < 5],
    "a gap outside the windows": lambda e: e[~during(e, 30, 60)],
    "repeats outside the windows": lambda e: and_again(e, e[during(e, 10, 60)]),
    "amounts gone after the windows": lambda e: e.assign(amount=e.amount.mask(day(e) > 180)),
    "a season": lambda e: e[chance(e, 0.6 + 0.4 * np.sin(day(e) / 25))],
    "growth": lambda e: e[chance(e, day(e) / DAYS)],
    "rare events": lambda e: e[:120],
    "mostly 0": lambda e: e.assign(amount=e.amount.where(chance(e, 0.2), 0)),
    "views logged from some day": lambda e: and_again(e, shop(5)[1].assign(amount=np.nan).loc[lambda r: day(r) > 120]),
    "monthly bills": lambda e: e.assign(at=e["at"].dt.to_period("M").dt.start_time),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_faulty_feed_is_withheld(name):
    change, says = FAULTS[name]
    units, events = shop()
    with withheld("data", says):
        match(units, change(events))


@pytest.mark.spark_core
@pytest.mark.parametrize("name", ["new order ids", "a gap", "amounts 0", "cut short"])
def test_every_engine_finds_the_fault(other_db, name):
    change, says = FAULTS[name]
    units, events = shop(1)
    with withheld("data", says):
        match(units, change(events), other_db)


@pytest.mark.parametrize("name", LOOK_ALIKES)
def test_a_sound_feed_passes(name):
    units, events = shop()
    assert status(match(units, LOOK_ALIKES[name](events))) == "passed"


def test_a_measure_with_nothing_left_is_refused_for_the_true_cause():
    units, events = shop()
    with pytest.raises(flame_db.InputError, match="'amount' .* is empty .*'spend' lacks 100.0%"):
        match(units, events.assign(amount=events.amount.mask(day(events) >= 95)))
    with pytest.raises(flame_db.InputError, match="no row on .* 100.0% of the events"):
        match(units, events[~during(events, 60, 180)])


def test_a_fault_may_be_accepted():
    units, events = shop()
    assert status(match(units, and_again(events), accept="data")) == "accepted"


def test_dates_alone_repeat_by_nature_but_not_all_twice():
    units, events = shop()
    visits = dates_only(events)[["id", "at"]]
    assert status(match(units, visits, measures=COUNTS)) == "passed"
    with withheld("data", "loaded twice"):
        match(units, and_again(visits, visits[during(visits, 110, 130)]), measures=COUNTS)


def test_a_holiday_and_a_few_double_clicks_are_cautions():
    units, events = shop()
    holiday = check_of(match(units, events[~during(events, 125, 128)]), "data")
    assert holiday["status"] == "caution"
    assert "no row on 4 days that the windows include (2024-06-24 to 2024-06-27)" in holiday["message"]
    assert status(match(units, and_again(events, events[chance(events, 0.007)]))) == "caution"


def test_a_closure_at_the_turn_of_the_year_or_in_every_year_is_no_gap():
    units, events = people_and_events(0, 400, 15_000, 600, (290, 330))
    assert status(match(units, events[~events["at"].between("2024-12-24", "2025-01-02")])) != "failed"
    units, events = people_and_events(0, 400, 15_000, 600, (500, 540))
    is_closed = (events["at"].dt.month == 8) & (events["at"].dt.day <= 21)
    assert status(match(units, events[~is_closed])) == "passed"
    with withheld("data", "2025-08-01 to 2025-08-21"):
        match(units, events[~is_closed | (events["at"].dt.year == 2024)])


def test_a_month_of_bills_is_missed():
    units, events = shop()
    bills = LOOK_ALIKES["monthly bills"](events)
    with withheld("data", "no row on .*2024-06-17 to 2024-07-17"):
        match(units, bills[bills["at"] != "2024-07-01"])


@pytest.mark.parametrize("date", ["2052-03-01", "2025-03-01", "2023-06-01", "1970-01-01"])
@pytest.mark.slow
def test_a_stray_row_is_named_and_changes_nothing(db, date):
    units, events = people_and_events(0, joining=(3, 58))
    measures = {"spend": "sum(amount)[0,9]", "past": "sum(amount)[-10,-1]", "ever": "count()[,-1]"}
    result = match(units, with_one_on(events, date), db, measures=measures)
    assert answer(result) == answer(match(units, events, measures=measures))
    assert any("1 stray row" in text and date in text for text in result.summary()["warnings"])


def test_many_scattered_strays_do_not_hide_that_the_feed_stopped():
    units, events = shop()
    stale = events[day(events) < 150]
    late = stale[:30].assign(at=lambda rows: rows["at"] + pd.Timedelta(days=365))
    assert answer(match(units, with_one_on(and_again(stale, late), "2099-01-01"))) == answer(match(units, stale))


def test_a_condition_that_never_holds_is_given_its_near_spelling(db):
    units, events = shop()
    with withheld("data", "holds in none of the 8,000 rows.*Did you mean 'web', which 'kind' has, for 'Web'"):
        match(units, events, db, measures=MEASURES | {"online": "count()[-30,-1] where kind = 'Web'"})
    with pytest.raises(flame_db.InputError, match="holds in none.*Did you mean 'shop'"):
        match(units, events, db, measures={"spend": "sum(amount)[0,29] where kind IN ('shops', 'store')"})
    with pytest.raises(flame_db.InputError, match="'amount' is empty or 0 in all"):
        match(units, events.assign(amount=0.0), db)


def test_a_value_that_is_respelled_is_a_fault_and_one_that_is_withdrawn_is_not():
    units, events = shop()
    measures = MEASURES | {"online": "count()[0,29] where kind = 'web'"}
    is_later = (day(events) >= 130) & (events.kind == "web")
    with withheld("data", "hardly holds .*2024-06-29.*'WEB'"):
        match(units, events.assign(kind=events.kind.mask(is_later, "WEB")), measures=measures)
    assert status(match(units, events[~is_later], measures=measures)) == "caution"


@pytest.mark.parametrize("arm", ["control", "treated"])
def test_a_feed_of_one_arm_is_withheld(arm):
    units, events = shop()
    # Some members are controls too, on a date before they joined.
    kept = units.id[units.joined.notna() == (arm == "control")]
    with withheld("data", f"No {arm} unit has a row"):
        match(units, events[events.id.isin(kept)])


def test_a_file_with_a_header_alone_is_refused_as_empty(tmp_path):
    units, events = shop()
    events[:0].to_csv(tmp_path / "orders.csv", index=False)
    with pytest.raises(flame_db.InputError, match="no rows in the activity 'orders': it is empty"):
        match(units, tmp_path / "orders.csv")


@pytest.mark.slow
def test_a_later_estimate_has_the_same_checks(db):
    units, events = shop()
    result = match(units, events, db)
    later = {"measures": {"again": "sum(amount)[0,29]"}, "outcome": "again"}
    for name in ("new order ids", "a gap", "amounts gone", "cut short"):
        change, says = FAULTS[name]
        with withheld("data", says):
            result.estimate(activity=change(events), **later)
    with withheld("data", "control unit has a row"):
        result.estimate(activity=events[events.id.isin(units.id[units.joined.notna()])], **later)
    with pytest.raises(flame_db.InputError, match="Did you mean 'web'"):
        result.estimate(activity=events, measures={"again": "count()[0,29] where kind = 'Web'"}, outcome="again")
    stale = events[day(events) < 155]
    mended, plain = (result.estimate(activity=rows, **later) for rows in (with_one_on(stale, "2052-03-01"), stale))
    assert mended.effects().estimate[0] == pytest.approx(plain.effects().estimate[0])
