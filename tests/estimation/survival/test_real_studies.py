"""Competing risks and delayed entry, against R's package survival, and the ways in which files mark a status."""

import json
import shutil
import subprocess

import numpy as np
import pytest

import flame_db
from benchmarks.survival_designs import COMPETING, COVARIATES, DELAYED, competing, delayed
from tests.helpers import withheld
from tests.installing import may_skip

ROLES = {"treatment": "t", "id": "id", "covariates": COVARIATES}
SCRIPT = """
library(survival)
given <- commandArgs(TRUE); d <- read.csv(given[1]); horizon <- as.numeric(given[2])
d$status[d$y > horizon] <- 0; d$y <- pmin(d$y, horizon); d <- d[d$entered < d$y & d$w > 0, ]
figures <- sapply(0:1, function(arm) {
    fit <- survfit(Surv(entered, y, factor(status, 0:2)) ~ 1, d[d$t == arm, ],
                   weights = w, id = id, timefix = FALSE, se.fit = FALSE)
    incidence <- fit$pstate[, 2]
    c(tail(incidence, 1), sum(incidence * diff(c(fit$time, horizon))))
})
cox <- coxph(Surv(entered, y, status == 1) ~ t, d, weights = w, robust = FALSE,
             control = coxph.control(1e-11, timefix = FALSE))
cat(sprintf("[%.12f, %.12f, %.12f]", diff(figures[1, ]), diff(figures[2, ]), exp(coef(cox))))
"""


def by_r(units, horizon, folder):
    if not shutil.which("Rscript"):
        (pytest.skip if may_skip() else pytest.fail)("R is not installed")
    units.assign(w=units.flame_balanced_att).to_csv(folder / "units.csv", index=False)
    (folder / "figures.R").write_text(SCRIPT)
    return json.loads(subprocess.check_output(["Rscript", folder / "figures.R", folder / "units.csv", str(horizon)]))


def figures(effect):
    return [effect[name]["estimate"] for name in ("risk_difference", "time_lost", "hazard_ratio")]


@pytest.mark.slow
@pytest.mark.spark_core
@pytest.mark.parametrize(("has_entry", "digits"), [(False, 9), (False, 1), (True, 9), (True, 1)])
def test_given_the_weights_the_figures_are_those_of_r(db, has_entry, digits, tmp_path):
    random = np.random.default_rng(digits)
    frame = competing(random, 900)
    frame["y"] = frame.y.round(digits) + 0.1
    frame["entered"] = (random.uniform(-1, 1.5, 900).clip(min=0) * has_entry).round(digits)
    frame = frame[frame.entered < frame.y - 0.01]
    options = COMPETING | ({"entry": "entered"} if has_entry else {})
    result = db.match(frame, by="group", **ROLES, **options)
    units, summary = result.units().assign(entered=frame.entered.to_numpy()), result.summary()
    assert figures(summary["effects"]["att"]) == pytest.approx(by_r(units, 3, tmp_path), abs=1e-6)
    assert figures(summary["subgroups"][2]["effects"]["att"]) == pytest.approx(
        by_r(units[units.group == 2], 3, tmp_path), abs=1e-6
    )
    last = result.curves().query("estimand == 'att'").iloc[-1]
    assert last.treated_incidence - last.control_incidence == pytest.approx(figures(summary["effects"]["att"])[0])
    later = result.estimate(frame[["id", "y", "status", "entered"]], **options)
    assert figures(later.summary()["effects"]["att"]) == pytest.approx(figures(summary["effects"]["att"]))


def test_a_competing_event_lowers_the_incidence_and_not_the_hazard(tmp_path):
    frame = competing(np.random.default_rng(0), 6000)
    words = frame.assign(status=frame.status.map({0: "Censored", 1: "relapse", 2: "death"}))
    result = flame_db.match(words, **ROLES, **COMPETING | {"event_value": "Relapse"}, report=tmp_path / "report.html")
    att, truth = result.summary()["effects"]["att"], frame[frame.t == 1].mean()
    for name, value in {
        "risk_difference": truth.risk_difference,
        "time_lost": truth.time_lost,
        "hazard_ratio": 1,
    }.items():
        assert att[name]["ci_low"] < value < att[name]["ci_high"]
    assert att["risk_difference"]["ci_high"] < 0
    for text in (str(result), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "time lost" in text
        assert "cause-specific" in " ".join(text.split())
    with pytest.raises(flame_db.InputError, match="Say which is the event with --event-value") as refused:
        flame_db.match(frame, **ROLES, **COMPETING | {"event_value": None})
    assert "ecode" not in str(refused.value)


@pytest.mark.parametrize("covariates", [COVARIATES, [*COVARIATES, "entered"]])
@pytest.mark.slow
def test_those_who_enter_older_are_not_credited_with_their_years(db, covariates):
    frame = delayed(np.random.default_rng(1), 5000)
    # A quarter of the treated enter later than any control.
    result = db.match(frame, **ROLES | {"covariates": covariates}, **DELAYED, accept="overlap")
    att = result.summary()["effects"]["att"]
    assert att["hazard_ratio"]["ci_low"] < 1 < att["hazard_ratio"]["ci_high"]
    assert att["ci_low"] < 0 < att["ci_high"]
    assert any("for those who are free of events until then" in text for text in result.summary()["notices"])
    if "entered" not in covariates:
        assert (
            db.match(frame, **ROLES, **DELAYED | {"entry": None}).summary()["effects"]["att"]["hazard_ratio"]["ci_high"]
            < 1
        )


@pytest.mark.slow
@pytest.mark.parametrize("rows", [4000, 60_000])
def test_dropout_that_goes_with_risk_is_weighted_for_under_delayed_entry(db, rows):
    frame = delayed(np.random.default_rng(1), rows, has_dropout=True)
    options = ROLES | DELAYED | {"covariates": [*COVARIATES, "entered"]}
    summary = db.match(frame, **options, accept="overlap").summary()
    att = summary["effects"]["att"]
    assert att["censoring_correction"] < 0
    assert att["hazard_ratio"]["ci_low"] < 1 < att["hazard_ratio"]["ci_high"]


def test_under_delayed_entry_the_models_learn_who_is_at_risk_but_not_who_gains(db, tmp_path):
    frame = delayed(np.random.default_rng(0), 4000)
    result = db.match(frame, **ROLES, **DELAYED, report=tmp_path / "report.html")
    units = result.units()
    assert units.flame_predicted_untreated.corr(units.x) < -0.6
    assert result.summary()["segments"] is None
    for call in (result.segments, result.uplift, lambda: result.predict(frame)):
        with pytest.raises(flame_db.InputError, match="Compare subgroups with --by"):
            call()


@pytest.mark.parametrize("name", ["CNSR", "censored", "is_censored", "isCensored", "alive"])
@pytest.mark.slow
def test_a_column_that_marks_censoring_is_refused_and_the_remedy_works(name):
    frame = competing(np.random.default_rng(2), 500)
    frame[name], times = np.where(frame.status == 1, 0, 1), {"outcome": "y", "horizon": 3}
    with pytest.raises(flame_db.InputError, match="give --event-value 0"):
        flame_db.match(frame, **ROLES, **times, event=name)
    mended = flame_db.match(frame, **ROLES, **times, event=name, event_value=0).summary()
    plain = flame_db.match(frame.assign(event=frame.status == 1), **ROLES, **times, event="event").summary()
    assert figures(mended["effects"]["att"]) == pytest.approx(figures(plain["effects"]["att"]))
    assert mended["warnings"] == plain["warnings"]


@pytest.mark.parametrize("covariates", [COVARIATES, [*COVARIATES, "waited"]])
def test_a_wait_that_only_the_treated_have_is_withheld(covariates):
    frame = competing(np.random.default_rng(3), 500)
    frame["waited"] = (frame.y / 2).where(frame.t == 1)
    with withheld("data", "give --index-date waited"):
        flame_db.match(frame, **ROLES | {"covariates": covariates}, **COMPETING | {"horizon": 1}, missing="category")


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, {"event_value": 7}, "--event-value 7 is not among the values of 'status': '0', '1', '2'"),
        ({"entered": lambda rows: rows.y + 1}, {"entry": "entered"}, "'entered' is after 'y' in 300 rows"),
        ({"entered": "soon"}, {"entry": "entered"}, "must be a number"),
        (
            {"entered": lambda rows: 4 * rows.t, "y": lambda rows: rows.y + 4 * rows.t},
            {"entry": "entered"},
            "never both under observation",
        ),
        ({}, {"event": None, "horizon": None}, "--event-value needs --event"),
    ],
)
def test_a_bad_status_or_entry_is_refused(change, options, words):
    with pytest.raises(flame_db.InputError, match=words):
        flame_db.match(competing(np.random.default_rng(4), 300).assign(**change), **ROLES, **COMPETING | options)
