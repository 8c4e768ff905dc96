"""Several arms against one control."""

import json

import numpy as np
import pandas as pd
import pytest

import flame_db
from benchmarks import study_designs as designs
from tests.helpers import answer, cli

FRAME = designs.arms(np.random.default_rng(0), 700).drop(columns="effect_y")
ROLES = {"id": "id", "covariates": "age,visits,region", "control_value": "none"}


@pytest.mark.spark_core
def test_each_arm_is_the_run_on_that_arm_and_the_controls(db, tmp_path):
    table = db.load(FRAME)
    result = db.match(table, name="trial", sql_log=tmp_path / "log.sql", **ROLES)
    summary = result.summary()
    assert (list(summary["arms"]), summary["effects"]) == (["email", "phone"], None)
    assert (tmp_path / "log.sql").read_text().count("-- sources/snapshot") == 1
    for arm, of_arm in summary["arms"].items():
        alone = flame_db.match(FRAME[FRAME.t.isin([arm, "none"])], treatment="t", outcome="y", **ROLES).summary()
        assert of_arm["effects"]["att"]["estimate"] == pytest.approx(alone["effects"]["att"]["estimate"], rel=1e-5)
        assert (of_arm["units"], of_arm["published"]) == (alone["units"], True)
    counts = db.sql(f"SELECT flame_arm, count(*) FROM {db.schema}.trial_units GROUP BY 1 ORDER BY 1")
    assert counts == [(arm, FRAME.t.isin([arm, "none"]).sum()) for arm in ("email", "phone")]
    opened = flame_db.open_run(db.url, schema=db.schema)
    assert opened.effects().flame_arm.tolist() == ["email"] * 3 + ["phone"] * 3
    assert set(opened.arm("phone").units().t) == {"phone", "none"}


def test_two_named_arms_leave_out_the_others():
    named = flame_db.match(FRAME, treatment="t", outcome="y", treated_value="phone", **ROLES).summary()
    alone = flame_db.match(FRAME[FRAME.t != "email"], treatment="t", outcome="y", **ROLES).summary()
    assert named["units"]["excluded"] == (FRAME.t == "email").sum()
    assert answer(named)["effects"] == answer(alone)["effects"] == answer(alone["arms"]["phone"])["effects"]
    assert not any("excluded" in text for text in named["warnings"])


def test_an_arm_of_three_rows_is_warned_of_and_the_others_stand(db):
    frame = FRAME.assign(
        t=FRAME.t.mask(FRAME.id < 3, "it's <new>").mask(FRAME.id == 9),
        visits=FRAME.visits + (FRAME.t == "phone") * (FRAME.id % 40),
    )
    summary = db.match(frame, **ROLES, accept="overlap").summary()
    assert any(text.startswith('Arm "it\'s <new>": The arm has only 3 units') for text in summary["warnings"])
    assert any("1 of 700 rows have no 't'" in text for text in summary["warnings"])
    assert summary["arms"]["email"]["effects"]["att"]["std_error"] < 0.4


@pytest.mark.slow
def test_later_outcomes_and_times_are_estimated_for_each_arm(duck, tmp_path):
    cohort = duck.match(FRAME, outcome=None, **ROLES)
    later = cohort.estimate(
        FRAME.assign(died=FRAME.id % 4 > 0),
        outcome="distance",
        event="died",
        horizon=1.5,
        outcomes="y",
        report=tmp_path / "r.html",
    )
    assert later.history().groupby(["flame_arm", "outcome"]).size().tolist() == [3] * 4
    assert set(later.curves().flame_arm) == {"email", "phone"}
    assert set(later.plots()) == {"outcomes", "survival email", "survival phone"}
    assert len(later.arm("email").curves()) < len(later.curves())


@pytest.mark.slow
def test_the_commands_show_every_arm_or_one(duck, capsys, tmp_path):
    files = ["--output", tmp_path / "units.csv", "--report", tmp_path / "r.html"]
    arguments = [
        "match",
        *duck.arguments(duck.load(FRAME)),
        "--id",
        "id",
        "--covariates",
        "visits,region",
        "--control-value",
        "none",
    ]
    done = cli(capsys, *arguments, *files)
    for text in (done.out, (tmp_path / "r.html").read_text(encoding="utf-8").replace("&#39;", "'")):
        assert "Each ATT is about its own arm's units" in text
    assert set(pd.read_csv(tmp_path / "units.csv").flame_arm) == {"email", "phone"}
    unit = FRAME.id[FRAME.t == "none"].iloc[0]
    assert "Choose one with --arm" in cli(capsys, "explain", duck.url, "--unit", unit).err
    assert json.loads(cli(capsys, "explain", duck.url, "--unit", unit, "--arm", "phone", "--json").out)["id"] == unit
    assert cli(capsys, "report", duck.url, "--arm", "email", "--report", tmp_path / "one.html").code == 0
    failed = cli(capsys, *arguments, "--max-imbalance", 0, "--covariates", "age")
    assert (failed.code, "Arm 'email':" in failed.err) == (3, True)
    assert (
        "email: att estimate"
        in cli(capsys, "show", duck.url, "--run", flame_db.list_runs(duck.url)[0]["run"], "--against", "previous").out
    )
