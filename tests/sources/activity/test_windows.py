"""Each measure equals a plain pandas version, and a table of events that would mislead is refused."""

import numpy as np
import pandas as pd
import pytest

import flame_db
from tests.helpers import answer, cli
from tests.sources.activity.shops import DAY_ONE, ROLES, SPEND, people_and_events, plain_window, study

FUNCTIONS = ("sum", "mean", "min", "max", "count", "any", "days_since")
ZONES = [None, "UTC", "America/New_York", "Pacific/Kiritimati", "Asia/Kathmandu", "Australia/Lord_Howe"]


def match(units, events, **options):
    return flame_db.match(units, activity=events, **ROLES | {"outcome": "spend", "measures": SPEND} | options)


def said(result, kind="warnings"):
    return " ".join(result.summary()[kind])


@pytest.mark.spark_core
@pytest.mark.cases_on_postgres(3)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_windows_equal_the_plain_version_in_any_zone_and_at_both_ends(db, seed):
    random, zone = np.random.default_rng(seed), ZONES[seed]
    # The days span a change of the clocks in both hemispheres, and some windows pass each end.
    units, events = people_and_events(seed, 120, 2500, days=60, joining=(3, 58))
    events["day"] = events["at"].dt.normalize()
    if zone:
        events["at"] = events["at"].dt.tz_localize("UTC")
        events["day"] = events["at"].dt.tz_convert(zone).dt.tz_localize(None).dt.normalize()
    windows = {}
    for function in FUNCTIONS:
        first = int(random.integers(-9, 6))
        windows[f"m_{function}"] = (function, first, first + int(random.integers(0, 7)))
    windows |= {"spend": ("sum", 0, 4), "past": ("count", -6, -1)}
    column = dict.fromkeys(("sum", "mean", "min", "max"), "amount")
    measures = {name: f"{f}({column.get(f, '')})[{first},{last}]" for name, (f, first, last) in windows.items()}
    measures["on_web"] = "sum(amount)[-3,-1] where kind = 'web' AND amount > 3"
    options = {"measures": measures, "outcome_model": "none", "accept": "data,overlap"}
    options |= {"time_zone": zone} if zone else {}
    found = db.match(units, activity=events.drop(columns="day"), **ROLES | {"outcome": "spend"} | options).units()

    earliest, latest = min(first for _, first, _ in windows.values()), max(last for *_, last in windows.values())
    date = pd.to_datetime(found.flame_index_date)
    is_covered = (date + pd.Timedelta(days=earliest) >= events.day.min()) & (
        date + pd.Timedelta(days=latest) <= events.day.max()
    )
    assert 0 < (~is_covered).sum() < len(found) / 4
    assert (found.flame_status == "excluded").equals(~is_covered)
    assert found.spend[~is_covered].isna().all()
    kept = found[is_covered]
    for name, window in windows.items():
        np.testing.assert_allclose(kept[name].astype(float), plain_window(kept, events, *window), rtol=1e-11)
    on_web = events[(events.kind == "web") & (events.amount > 3)]
    np.testing.assert_allclose(kept.on_web, plain_window(kept, on_web, "sum", -3, -1), rtol=1e-11)


def test_every_engine_draws_the_same_dates_and_gives_the_same_answer(duck, other_db):
    units, events = people_and_events(0)
    ours, theirs = (study(db, units, events) for db in (duck, other_db))
    assert answer(ours) == answer(theirs)
    assert ours.units().flame_index_date.equals(theirs.units().flame_index_date)


def test_the_default_covariates_end_before_day_0_and_fit_the_history():
    units, events = people_and_events(1, days=100, joining=(45, 80))
    result = match(units, events, measures={"spend": "sum(amount)[0,19]"})
    assert result.summary()["measures"] == {
        "spend": "sum(amount)[0,19]",
        "spend_28d_before": "sum(amount)[-28,-1]",
        "spend_10d_before": "sum(amount)[-10,-1]",
        "spend_29_to_45d_before": "sum(amount)[-45,-29]",
        "activity_45d_before": "count()[-45,-1]",
        "days_since_activity": "days_since()[-45,-1]",
    }
    assert "also matched on their history: spend_28d_before=sum(amount)[-28,-1]" in said(result, "notices")
    assert result.summary()["units"]["excluded"] == 0


def test_several_tables_from_a_job_file(tmp_path, capsys):
    units, events = people_and_events(2)
    returns = events.sample(900, random_state=0).rename(columns={"id": "who", "at": "returned", "amount": "refund"})
    for name, frame in {"people": units, "orders": events, "returns": returns.assign(logged=DAY_ONE)}.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "job.toml").write_text("""
        source = "people.csv"
        id = "id"
        index_date = "joined"
        outcome = "spend"
        report = "report.html"
        activity = { orders = "orders.csv", back = "returns.csv" }
        activity_time = { back = "returned" }
        activity_id = "who"
        [measures]
        spend = "sum(amount)[0,9]"
        refunds = "sum(refund)[0,9]"
        returned = "any()[-10,-1] from back where kind <> 'web'"
        refund_rate = "refunds/spend"
    """)
    result = flame_db.run_job(tmp_path / "job.toml")
    found, returns = (
        result.units().query("flame_status != 'excluded'"),
        events.sample(900, random_state=0).assign(day=lambda rows: rows["at"].dt.normalize()),
    )
    np.testing.assert_allclose(found.refunds, plain_window(found, returns, "sum", 0, 9))
    np.testing.assert_array_equal(found.returned, plain_window(found, returns[returns.kind != "web"], "any", -10, -1))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "--activity back=returns.csv" in page
    assert str(tmp_path) not in page
    printed = cli(capsys, "run", tmp_path / "job.toml")
    assert (printed.code, "refund_rate" in printed.out) == (0, True)


def test_times_may_be_numbers():
    units, events = people_and_events(3)
    events["at"], units["joined"] = (events["at"] - DAY_ONE).dt.days, (units.joined - DAY_ONE).dt.days
    as_dates = match(*people_and_events(3)).units()
    assert match(units, events, activity_time="at").units().spend.equals(as_dates.spend)


def test_a_code_for_missing_applies_to_the_events():
    units, events = people_and_events(3)
    coded = events.assign(amount=events.amount.mask(events.index % 50 == 0, -999))
    result = match(units, coded, na="amount=-999")
    assert result.units().spend.min() >= 0
    assert "'amount' is empty in 120 rows" in said(result)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"measures": "spend=sum(amount)[9,0]"}, r"ends before it starts. Write the earlier day first: \[0,9\]"),
        ({"measures": "spend=total(amount)[0,9]"}, "unknown function 'total'"),
        ({"measures": "spend=sum()[0,9]"}, "needs a column"),
        ({"measures": "spend=sum(amount)"}, "needs its first and last day"),
        ({"measures": "sum(amount)[0,9]"}, "each needs a name"),
        ({"measures": "spend=sum(amont)[0,9]"}, "Did you mean 'amount'"),
        ({"measures": "spend=sum(kind)[0,9]"}, "needs numbers"),
        ({"measures": "spend=sum(amount)[0,9] from sales"}, "not in --activity"),
        ({"measures": "spend=sum(amount)[0,9] where colour = 1"}, "has the condition 'colour = 1'"),
        ({"measures": "spend=sum(amount)[0,9] where TRUE); DROP TABLE x; SELECT (1"}, "has the condition"),
        ({"measures": "spend=sum(amount)[0,900]"}, "run past an end of the activity: 'activity' runs from 2024-02-20"),
        ({"measures": SPEND | {"age": "count()[-5,-1]"}}, "'age' is a column already"),
        ({"measures": SPEND | {"none": "count()[0,9] where amount < 0", "each": "spend/none"}}, "total is zero"),
        ({"measures": SPEND | {"each": "spend/visits"}, "outcome": "each"}, "Give --outcome spend"),
        ({"covariates": "age,visits"}, "reaches day 0 or later"),
        ({"measures": SPEND | {"around": "count()[-5,0]"}, "exact": "around"}, "reaches day 0 or later"),
        ({"id": None}, "--activity needs --id"),
        ({"index_date": None, "treatment": "age"}, "--activity needs --index-date"),
        ({"activity_time": "amount"}, "must be a date"),
        ({"time_zone": "Mars/Olympus"}, "name a zone"),
    ],
)
def test_a_bad_measure_is_refused(change, message):
    with pytest.raises(flame_db.InputError, match=message):
        match(*people_and_events(0, 60, 600), **change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda events: events.assign(id=events.id.astype(str)), "is integer for the units but text in the activity"),
        (lambda events: events.assign(id=events.id + 1), "No row of the activity 'activity' lies in any unit's"),
        (lambda events: events.rename(columns={"id": "who"}), "--activity-id"),
        (lambda events: events.assign(shipped=events["at"]), "has the dates 'at', 'shipped'"),
        (lambda events: events.assign(amount=np.inf), "infinite or huge"),
        (lambda events: events[:0], "no rows in the activity 'activity': it is empty"),
        (lambda events: events.assign(id=np.nan), "has both an id and a time"),
    ],
)
def test_a_bad_table_of_events_is_refused(db, change, message):
    units, events = people_and_events(0, 60, 600)
    with pytest.raises(flame_db.InputError, match=message):
        db.match(units, activity=change(events), **ROLES, outcome="spend", measures=SPEND)
