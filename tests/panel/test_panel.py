"""Panels, against a plain version in pandas."""

import json

import numpy as np
import pandas as pd
import pytest

import flame_db
from benchmarks.panel_designs import COVARIATES, roll_out
from flame_db.panel import stacking
from tests.helpers import cli

ROLES = {"id": "id", "time": "time", "treated_from": "start", "treatment": None, "outcome": "y"}


def panel(seed=0, units=120, ragged=False):
    random = np.random.default_rng(seed)
    frame = roll_out(random, units)
    if ragged:
        frame.loc[frame.id < 4, "start"] = 1
        frame = frame[
            (random.random(len(frame)) > 0.06)
            & ~((frame.id % 9 == 0) & (frame.time < 3))
            & ~((frame.id % 7 == 0) & (frame.time > 6))
        ]
    return frame


def run(frame, db=None, **options):
    frame = frame if "covariates" in options else frame.drop(columns=[*COVARIATES, "effect"])
    return db.match(frame, **ROLES | options) if db else flame_db.match(frame, **ROLES | options)


def plain_changes(frame, strata=(), never=False, leads=99):
    """A row for each unit, start and period that counts, with its signed weight and its cell's control mean."""
    wide, units, rows = frame.pivot(index="id", columns="time", values="y"), frame.groupby("id").first(), []
    for start in sorted(set(units.start) - {0, 1}):
        for time in (time for time in wide if time != start - 1 and time <= start + leads):
            counts = (units.start == start) | (units.start == 0) | ((units.start > max(start, time)) & (not never))
            in_period = units[list(strata)].assign(
                treated=units.start == start, change=wide[time] - wide[start - 1], begins=start, period=time - start
            )
            rows.append(in_period[counts].dropna().reset_index())
    rows, cell = pd.concat(rows, ignore_index=True), ["begins", "period", *strata]
    rows = rows[rows.groupby(cell).treated.transform("nunique") == 2].copy()
    treated, size = (rows.groupby(cell).treated.transform(how) for how in ("sum", "size"))
    rows["weight"] = np.where(rows.treated, 1, -treated / (size - treated))
    rows["residual"] = rows.change - rows.change.mask(rows.treated).groupby([rows[name] for name in cell]).transform(
        "mean"
    )
    return rows


def plain_effect(rows):
    estimate = (rows.weight @ rows.change) / rows.treated.sum()
    influence = (rows.weight * rows.residual - rows.treated * estimate).groupby(rows.id).sum() / rows.treated.sum()
    return estimate, np.sqrt((influence**2).sum())


def assert_agrees(summary, rows, error=None):
    found = [(summary["effects"]["att"], rows[rows.period >= 0])]
    found += [
        (reported, rows[rows.period == reported["period"]])
        for reported in summary["event_study"]
        if reported["period"] != -1
    ]
    found += [
        (reported, rows[(rows.begins == reported["start"]) & (rows.period >= 0)])
        for reported in summary["panel"]["starts"]
    ]
    assert [reported["period"] for reported in summary["event_study"]] == sorted({-1, *rows.period})
    for reported, chosen in found:
        estimate, std_error = plain_effect(chosen)
        assert (reported["estimate"], reported["treated"]) == (
            pytest.approx(estimate),
            chosen.id[chosen.treated].nunique(),
        )
        if error:
            # The plain version has no correction for few units.
            assert reported["std_error"] * np.sqrt(1 - 1 / reported["treated"]) == pytest.approx(std_error, rel=error)


@pytest.mark.spark_core
@pytest.mark.cases_on_postgres(2)
@pytest.mark.parametrize("seed", range(6))
def test_with_no_covariates_it_is_the_plain_difference_in_differences(db, seed):
    frame, never, leads = panel(seed, ragged=seed % 2), seed in (2, 3), [99, 99, 1][seed % 3]
    result = run(frame, db, controls="never" if never else None, leads=leads, name="shops")
    assert_agrees(result.summary(), plain_changes(frame, never=never, leads=leads), error=0.01)
    assert db.sql(f"SELECT count(*) FROM {db.schema}.shops_event_study") == [(len(result.event_study()),)]


@pytest.mark.parametrize("seed", range(4))
def test_exact_matching_compares_changes_within_each_group(seed):
    frame = panel(seed, 150, ragged=seed % 2)
    result = run(frame, covariates="region,online", max_rounds=0, by="online")
    rows = plain_changes(frame, ["region", "online"])
    found = result.summary()
    assert abs(found["effects"]["att"]["estimate"] - plain_effect(rows[rows.period >= 0])[0]) < 1e-9
    assert_agrees(found, rows)
    assert result.effects(by="online").query("estimand == 'att'").estimate.tolist() == pytest.approx(
        [plain_effect(of_subgroup)[0] for _, of_subgroup in rows[rows.period >= 0].groupby("online")]
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "nearest", "ratio": 2, "replace": True}, {"method": "score-tree", "bootstrap": 5}],
    ids=str,
)
@pytest.mark.slow
def test_matching_removes_the_bias_of_trends_that_the_check_shows(options):
    frame = panel(1, 1500)
    truth, matched = frame.effect[frame.effect > 0].mean(), run(frame, covariates=COVARIATES, **options).summary()
    assert abs(matched["effects"]["att"]["estimate"] - truth) < 3 * matched["effects"]["att"]["std_error"] < 0.4
    assert not any("not flat" in text for text in matched["warnings"])
    if not options:
        unmatched = run(frame).summary()
        assert unmatched["effects"]["att"]["ci_low"] > truth
        assert any("not flat" in text for text in unmatched["warnings"])


@pytest.mark.slow
def test_a_large_panel_samples_each_starts_controls(monkeypatch):
    monkeypatch.setattr(stacking, "ENOUGH_CONTROLS", 200)
    monkeypatch.setattr(stacking, "_CONTROLS_FOR_A_STARTER", 1)
    frame = panel(0, 900)
    sampled, whole = (run(frame, covariates=COVARIATES, all_controls=flag) for flag in (False, True))
    controls = sampled.units().query("flame_starter == 0")
    assert controls.groupby("flame_start").size().between(160, 240).all()
    assert controls.id.nunique() > 380
    assert sampled.summary()["units"]["treated"] == whole.summary()["units"]["treated"]
    first, second = (run.summary()["effects"]["att"] for run in (sampled, whole))
    assert abs(first["estimate"] - second["estimate"]) < 2 * first["std_error"]


def test_covariates_and_lags_are_read_before_the_start(db):
    frame = panel(2).assign(mood=lambda f: f.time + 100 * (f.effect > 0))
    result = run(frame, db, covariates="mood", lags=2)
    units, y = result.units(), frame.set_index(["id", "time"]).y
    assert (units.mood == units.flame_start - 1).all()
    for lag in (1, 2):
        assert (
            units[f"flame_lag_{lag}"].tolist() == y[list(zip(units.id, units.flame_start - lag, strict=True))].tolist()
        )
    assert [row["period"] for row in result.summary()["event_study"] if row["is_check"]] == [-5, -4, -3]
    assert any("proves nothing" in text and "noisy" in text for text in result.summary()["warnings"])


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2023-09-30", periods=9, freq="ME"),
        pd.date_range("2020-01-01", periods=9, freq="QS"),
        pd.date_range("2024-02-26", periods=9, freq="7D", tz="Europe/Paris"),
        pd.Index([202309, 202310, 202311, 202312, 202401, 202402, 202403, 202404, 202405]),
        pd.Index(range(1990, 2008, 2)),
    ],
    ids=["month ends", "quarters", "local weeks", "yyyymm", "every other year"],
)
def test_any_regular_time_gives_the_same_periods(times):
    frame = panel(3, 60)
    dated = frame.assign(time=times[frame.time], start=pd.Series(times[frame.start]).where(frame.start > 0))
    pd.testing.assert_frame_equal(run(dated).event_study(), run(frame).event_study())


def test_a_flag_gives_the_start_and_odd_units_are_counted():
    frame = panel(4).assign(start=lambda f: f.start.mask(f.id < 3, 1))
    flagged = frame.assign(
        on=(frame.start > 0) & (frame.time >= frame.start) & ~((frame.start == 4) & (frame.time == 8))
    ).drop(columns="start")
    gone = (
        ((frame.id == 10) & (frame.time == 1))
        | ((frame.id == 11) & (frame.time == 2))
        | ((frame.id == 12) & (frame.time == 8))
    )
    result = run(flagged[~gone], treatment="on", treated_from=None)
    while_on = frame[~gone].query("start != 4 or time != 8")
    pd.testing.assert_frame_equal(result.event_study(), run(while_on).event_study())
    counts = result.summary()["panel"]
    assert [counts[key] for key in ("treated_from_the_first", "late_entry", "with_gaps", "early_exit")] == [3, 1, 1, 1]
    assert counts["turned_off"] == frame[~gone].query("start == 4 and time == 8").id.nunique() > 0
    assert any("The treatment ends" in text for text in result.summary()["notices"])


def test_periods_in_which_no_control_is_left_are_counted():
    frame = panel(0).query("start > 0")
    lost = ((frame.time >= 6) & (frame.start < 6)).sum()
    assert any(text.startswith(f"In {lost} of the starters'") for text in run(frame).summary()["warnings"])


def test_a_column_that_knows_who_is_ever_treated_is_no_default_covariate():
    frame = panel(5)
    pd.testing.assert_frame_equal(run(frame.assign(ever=frame.start > 0)).event_study(), run(frame).event_study())


def test_the_command_the_report_and_a_units_path(db, capsys, tmp_path):
    frame = panel(6)
    arguments = [
        db.url,
        "--table",
        db.load(frame),
        "--schema",
        db.schema,
        "--id",
        "id",
        "--time",
        "time",
        "--treated-from",
        "start",
    ]
    done = cli(capsys, "match", *arguments, "--outcome", "y", "--covariates", "online", "--report", tmp_path / "r.html")
    assert "check" in done.out
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.index('id="event-study"') < page.index('id="effects"')
    starter = frame[frame.id == frame.id[frame.start == 5].iloc[0]]
    asked = ["explain", db.url, "--schema", db.schema, "--unit", starter.id.iloc[0]]
    path = pd.DataFrame(json.loads(cli(capsys, *asked, "--json").out)["path"])
    controls = frame[
        (frame.online == starter.online.iloc[0]) & ((frame.start == 0) | (frame.start > frame.time.clip(lower=5)))
    ]
    assert (path.period.tolist(), path.outcome.tolist()) == (list(range(-4, 4)), starter.y.tolist())
    assert path.control_outcome.tolist() == pytest.approx(controls.groupby("time").y.mean().tolist())
    assert "their change" in cli(capsys, *asked).out


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda f: pd.concat([f, f[13:14]]), {}, "The unit '1' has 2 rows in the period 6"),
        (lambda f: f.assign(start=f.start.mask(f.id == 2, f.time)), {}, "differs between the rows of the unit '2'"),
        (lambda f: f.assign(start=0), {}, "No unit starts"),
        (lambda f: f.assign(start=5), {}, "No start has both"),
        (lambda f: f.assign(time="wave " + f.time.astype(str)), {}, "--time"),
        (lambda f: f, {"id": None}, "--time needs --id"),
        (lambda f: f, {"time": None}, "needs --time"),
        (lambda f: f, {"time_step": "month"}, "does not suit"),
        (lambda f: f, {"outcomes": "id"}, "does not apply to a panel"),
    ],
)
def test_a_panel_that_cannot_be_read_is_refused(change, options, words):
    with pytest.raises(flame_db.InputError, match=words):
        run(change(panel(units=20)), **options)
