"""Sets whose controls are eligible and untreated on the treated unit's date."""

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter

import flame_db
from benchmarks.cohort_designs import survivors
from tests.helpers import check_of, withheld
from tests.methods.nearest.test_nearest import assert_keeps_the_rules, nearest, pairs_of

pytestmark = pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
RULES = {
    "treatment": None,
    "index_date": "treated_on",
    "eligible_from": "joined",
    "exact": "sex",
    "caliper": {"age": 5},
}
TIMES = {"outcome": "ended", "event": "died", "horizon": 700}


def registry(seed=0, rows=300, **design):
    return survivors(np.random.default_rng(seed), rows, **design)


def risk_sets_of(frame, until):
    date = frame.treated_on.to_numpy()[:, None]
    alike = np.equal.outer(*[frame.sex.to_numpy(object)] * 2) & (
        np.abs(np.subtract.outer(*[frame.age.to_numpy()] * 2)) <= 5
    )
    return (
        alike & (frame.joined.to_numpy() <= date) & (date <= until.to_numpy()) & ~(frame.treated_on.to_numpy() <= date)
    )


@pytest.mark.spark_core
@pytest.mark.cases_on_postgres(2)
@pytest.mark.parametrize("seed", range(6))
def test_controls_are_eligible_and_untreated_on_the_sets_date(db, seed):
    frame, ratio, reuses = registry(seed, uptake=0.1 * (1 + seed)), 1 + seed % 3, seed == 4
    frame["left"] = frame.ended.clip(upper=frame.joined + pd.Timedelta(days=300 if seed % 2 else 3000))
    result = nearest(db, frame, eligible_until="left", ratio=ratio, replace=reuses, **RULES)
    holds = assert_keeps_the_rules(result, risk_sets_of(frame, frame.left), ratio, reuses)
    sets, units = result.sets().merge(frame), result.units()
    assert (
        sets.flame_index_date == sets.treated_on.where(sets.flame_order == 0).groupby(sets.flame_group).transform("max")
    ).all()
    pd.testing.assert_series_equal(
        sets.flame_censor_date, sets.treated_on.where(sets.flame_order > 0), check_names=False
    )
    assert sets.flame_censor_date.notna().any()
    assert units.id.tolist() == frame.id.tolist()
    assert (units.flame_index_date == frame.treated_on).tolist() == (holds > 0).tolist()


def test_what_happens_after_a_date_does_not_sway_the_sets_before_it():
    frame, cut = registry(1, 600, uptake=0.08), pd.Timestamp("2012-06-01")
    frame["age"] += np.random.default_rng(0).random(600)
    unknown = frame.assign(treated_on=frame.treated_on.where(frame.treated_on <= cut))
    found = [pairs_of(nearest(None, table, ratio=2, **RULES | {"caliper": "age=30"})) for table in (frame, unknown)]
    early = [{pair for pair in zip(*pairs, strict=True) if frame.treated_on[pair[0]] <= cut} for pairs in found]
    assert early[0] == early[1] != set()


def test_follow_up_starts_at_the_sets_date_and_stops_at_a_controls_treatment(db):
    frame = registry(2, 900)
    result = nearest(db, frame, ratio=2, **RULES, **TIMES)
    sets = result.sets().merge(frame)
    is_censored = sets.flame_censor_date <= sets.ended
    sets = sets.assign(
        days=(sets.ended.mask(is_censored, sets.flame_censor_date) - sets.flame_index_date).dt.days,
        died=sets.died * ~is_censored,
    )
    assert sets.days.min() >= 0
    control, treated = (
        KaplanMeierFitter().fit(of_role.days, of_role.died, weights=of_role.flame_weight).predict(700)
        for _, of_role in sets.groupby("flame_role")
    )
    effect = result.summary()["effects"]["att"]
    assert effect["risk_difference"]["estimate"] == pytest.approx(control - treated, abs=1e-6)
    assert effect["ci_low"] < 0 < effect["ci_high"]
    later = result.estimate(frame, **TIMES).summary()["effects"]["att"]
    assert [later[key] for key in ("estimate", "std_error")] == pytest.approx(
        [effect[key] for key in ("estimate", "std_error")]
    )


def test_without_an_id_the_report_and_explanation_know_each_person(tmp_path):
    frame = registry(3).assign(t=lambda f: f.treated_on.notna(), cost=lambda f: f.age + f.id % 7)
    result = nearest(
        None,
        frame,
        ratio=2,
        outcome="cost",
        report=tmp_path / "r.html",
        report_rows=True,
        **RULES | {"id": None, "treatment": "t"},
    )
    assert any("were treated later" in text for text in result.summary()["warnings"])
    sets = result.sets()
    group = sets.flame_group[sets.flame_censor_date.notna()].iloc[0]
    rows = sets.flame_row[sets.flame_group == group].tolist()
    assert sorted(member["flame_row"] for member in result.explain(rows[0])["members"]) == sorted(rows)
    assert "still untreated" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_plain_match_that_meets_a_date_of_treatment_suggests_risk_sets():
    frame = registry().assign(t=lambda f: f.treated_on.notna())
    with withheld("data", "--index-date treated_on"):
        flame_db.match(frame, treatment="t", outcome="died", covariates="age,treated_on")


@pytest.mark.parametrize(
    ("options", "is_warned"),
    [
        ({"method": "nearest", "exact": "sex", "caliper": "age=3"}, True),
        ({"covariates": "age,sex", "outcome": "days", "event": "died", "horizon": 500}, True),
        ({"method": "nearest", "caliper": "age=3", "exclude": "treated_on"}, False),
    ],
)
def test_a_date_of_treatment_is_noticed_though_it_is_not_matched_on(db, options, is_warned):
    frame = registry().assign(t=lambda f: f.treated_on.notna(), days=lambda f: (f.ended - f.joined).dt.days)
    result = db.match(frame, treatment="t", id="id", accept="data", **{"outcome": None} | options)
    assert (check_of(result, "data")["status"] == "accepted") == ("event" in options)
    suggested = [text.split("'")[1] for text in result.summary()["warnings"] if "--index-date" in text]
    assert suggested == ["treated_on"] * is_warned
    assert not {"treated_on", "joined", "ended"} & set(result.units())


@pytest.mark.parametrize("never", ["9999-12-31", "0001-01-01"])
def test_a_date_that_stands_for_never_is_never(db, never):
    frame = registry(2, 500)
    dates = frame.treated_on.to_numpy().copy()
    dates[np.isnat(dates) & (frame.id % 2 == 0)] = np.datetime64(never)
    clean, coded = (nearest(db, table, **RULES, **TIMES) for table in (frame, frame.assign(treated_on=dates)))
    assert coded.summary()["effects"]["att"]["estimate"] == pytest.approx(clean.summary()["effects"]["att"]["estimate"])
    assert coded.summary()["units"] == clean.summary()["units"]
    assert any("read as never treated" in text for text in coded.summary()["notices"])


def test_infinity_and_a_named_code_stand_for_never():
    frame = registry()
    clean = nearest(None, frame, **RULES).sets()
    for never, options in {"infinity": {}, "1900-01-01": {"na": "treated_on=1900-01-01"}}.items():
        query = f"SELECT * REPLACE (coalesce(treated_on::DATE, DATE '{never}') AS treated_on) FROM source"
        found = nearest(None, frame, query=query, **RULES, **options).sets()
        assert found[["flame_group", "id"]].equals(clean[["flame_group", "id"]])


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"treated_on": lambda f: f.treated_on.fillna(pd.Timestamp("1900-01-01"))}, {}, "--na treated_on=VALUE"),
        ({"ended": lambda f: f.age}, TIMES, "must be the date at which it ended"),
        ({"ended": lambda f: f.ended.where(f.died == 1)}, TIMES, "'ended' is empty in"),
        (
            {"ended": lambda f: f.ended.mask(f.treated_on.notna() & (f.id < 50), f.joined - pd.Timedelta(days=1))},
            TIMES,
            "is negative",
        ),
        ({"t": lambda f: f.id % 2}, {"treatment": "t"}, "controls have one"),
        ({"joined": lambda f: f.age}, {}, "all be dates, or all numbers"),
    ],
)
def test_dates_that_cannot_be_right_are_refused(change, options, words):
    with pytest.raises(flame_db.InputError, match=words):
        nearest(None, registry().assign(**change), **RULES | options)
