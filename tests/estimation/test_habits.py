"""The correction by an earlier window, against a plain computation from the unit table."""

import duckdb
import numpy as np
import pytest

import flame_db
from benchmarks.natural import events
from tests.helpers import EVERY_CHECK
from tests.pages import Page
from tests.sources.activity.shops import people_and_events, study

MEASURES = {"cost": "sum(price)[0,89]", "visits": "count()[0,89]"}


def keen_members(count):
    question = events.habits(np.random.default_rng(0), count, "the habit")
    return question.source, {"treatment": None} | question.options | {"measures": MEASURES}


def plain_correction(units, outcome, earlier):
    """The scale, and the effect before the correction for the controls who are treated later."""
    units = units.query("flame_status == 'matched'")
    is_treated = units.enrolled.notna()

    def means(name):
        return [
            np.average(arm[name], weights=arm.flame_balanced_att) for arm in (units[~is_treated], units[is_treated])
        ]

    (control, treated), (control_before, treated_before) = means(outcome), means(earlier)
    scale = control / control_before
    return scale, treated - control - scale * (treated_before - control_before)


@pytest.mark.spark_core
@pytest.mark.slow
def test_the_gap_in_the_earlier_window_is_scaled_and_subtracted(db):
    members, options = keen_members(2500)
    result = db.match(members, **options | {"activity": db.load(options["activity"])})
    summary, units, groups = result.summary(), result.units(), result.groups()
    att = summary["effects"]["att"]
    assert summary["habits"]["cost"]["measure"] not in summary["covariates"]
    scale, effect = plain_correction(units, "cost", "cost_91_to_180d_before")
    assert summary["habits"]["cost"]["scale"] == pytest.approx(scale)
    assert att["estimate"] == pytest.approx(effect * summary["later_treatment"]["cost"]["factor"], abs=1e-3)
    with_effect = groups.dropna(subset="flame_effect")
    assert np.average(with_effect.flame_effect, weights=with_effect.flame_main_treated) == pytest.approx(
        att["estimate"]
    )

    # A further outcome's model is not balanced exactly, so it agrees only nearly.
    scale, effect = plain_correction(units, "visits", "visits_91_to_180d_before")
    visits = summary["outcomes"]["visits"]["att"]
    assert summary["habits"]["visits"]["scale"] == pytest.approx(scale)
    assert visits["estimate"] == pytest.approx(effect, abs=0.3 * visits["std_error"])


@pytest.fixture(scope="module")
def large():
    members, options = keen_members(30_000)
    return members, options, flame_db.match(members, **options)


@pytest.mark.slow
def test_it_removes_the_bias_and_widens_the_interval(large):
    members, options, result = large
    att = result.summary()["effects"]["att"]
    plain = flame_db.match(members, **options, exclude="cost_91_to_180d_before").summary()["effects"]["att"]
    assert plain["habit_correction"] is None
    assert plain["estimate"] == pytest.approx(att["estimate"] - att["habit_correction"])
    assert plain["ci_low"] > 0 > att["ci_low"]
    assert 1.05 < att["std_error"] / plain["std_error"] < 1.5


@pytest.mark.slow
def test_predictions_are_corrected_too(large):
    *_, result = large
    att = result.summary()["effects"]["att"]
    predicted = result.predict(result.units().dropna(subset=["enrolled", "cost"]))
    assert predicted.flame_cate.mean() == pytest.approx(att["estimate"], abs=abs(att["habit_correction"]) / 10)


@pytest.mark.slow
def test_the_report_shows_the_window_and_its_sql_gives_the_estimate(large, tmp_path):
    *_, result = large
    result.report(tmp_path / "report.html")
    result.write_units(tmp_path / "units.parquet")
    page, summary = Page.at(tmp_path / "report.html"), result.summary()
    assert "gap in sum(price)[-180,-91], which was not matched on" in page.text
    assert "negative control (Sofer et al., 2016)" in page.text
    sql = page.code["sql-balanced"].replace("'units.parquet'", f"'{tmp_path / 'units.parquet'}'")
    assert duckdb.sql(sql).fetchall()[0][0] == pytest.approx(summary["effects"]["att"]["estimate"], abs=1e-3)

    def gap(first, last):
        weeks = [week for week in summary["timeline"]["weeks"] if first <= week["first_day"] <= last]
        return np.mean([[week["treated"] - week[other] for other in ("controls", "all_controls")] for week in weeks], 0)

    (matched_on, raw), (earlier, _) = gap(-91, -1), gap(-182, -92)
    assert abs(matched_on) < earlier / 3 < raw / 6


@pytest.mark.slow
def test_a_later_estimate_adjusts_for_its_own_past_and_is_corrected(large):
    members, options, _ = large
    cohort = flame_db.match(members, **options | {"outcome": None, "measures": {}, "exclude": "history"})
    later = cohort.estimate(activity=options["activity"], measures=MEASURES, outcome="cost").summary()
    att = later["effects"]["att"]
    assert att["unadjusted"] > 10 * att["std_error"] > 3 * abs(att["estimate"])
    assert later["measures"][later["habits"]["cost"]["measure"]] == "sum(price)[-180,-91]"


def test_short_events_say_that_habits_were_not_checked(duck):
    summary = study(duck, *people_and_events(0, joining=(15, 45)), accept=EVERY_CHECK).summary()
    assert summary["habits"] == {}
    assert any("check 'spend', 'visits' for lasting habits" in notice for notice in summary["notices"])
