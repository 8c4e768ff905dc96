"""Outcomes that one arm lost, statuses that could mean two things, and dates of treatment that were not named."""

import numpy as np
import pandas as pd
import pytest

import flame_db
from tests.helpers import withheld
from tests.sources.faults import ROLES, people, status_of, stores

TIMES = {"id": "id", "event": "status", "horizon": 5, "covariates": "x,plan"}


def lives(rows=1000):
    """Only those who live long enough are treated, which does nothing. With the time that they waited."""
    random = np.random.default_rng(1)
    life, wait = random.exponential(10, (2, rows))
    frame = people(rows=rows).assign(t=(wait < life).astype(int), y=life.clip(max=30), status=(life < 30).astype(int))
    return frame, pd.Series(wait).where(wait < life)


def test_outcomes_that_one_arm_lost_are_withheld(db):
    frame = people()
    with withheld("data", r"'y' is missing for [23]\d.\d% of the treated but 0.0% of the controls"):
        db.match(frame.assign(y=frame.y.mask((frame.t == 1) & (frame.id % 3 == 0))), id="id")
    assert status_of(db.match(frame.assign(y=frame.y.mask(frame.id % 3 == 0)), id="id")) == "passed"


@pytest.mark.parametrize("event_value", [None, 1, 2])
def test_a_status_of_1_and_2_is_refused(db, event_value):
    frame, _ = lives()
    with pytest.raises(flame_db.InputError, match="1.*2"):
        db.match(frame.assign(status=frame.status + 1), **TIMES, event_value=event_value)


def test_a_status_with_no_word_for_censored_is_withheld(db):
    frame, _ = lives()
    with withheld("data", "no time is censored, and 'ongoing' is read as a competing event"):
        db.match(frame.assign(status=frame.status.map({0: "ongoing", 1: "dead"})), **TIMES, event_value="dead")


@pytest.mark.parametrize("name", ["treated_on", "tx"])
def test_immortal_time_is_withheld(db, name):
    frame, wait = lives()
    frame[name] = wait if name == "tx" else pd.Timestamp("2020-01-01") + pd.to_timedelta((wait * 365).round(), "D")
    with withheld("data", f"{name!r} is present only for the treated.*--index-date {name}"):
        db.match(frame, **TIMES)


def test_a_dose_is_no_wait():
    frame, _ = lives()
    frame["dose"] = (10 + frame.id % 3 * 10).where(frame.t == 1)
    assert status_of(flame_db.match(frame, **ROLES | TIMES)) == "caution"


def test_a_horizon_at_which_nobody_is_followed_is_refused_truly():
    frame, _ = lives()
    is_early = frame.id % 2 == 0
    frame = frame.assign(entry=np.where(is_early, 0, 6), y=np.where(is_early, frame.y / 10, 6 + frame.y))
    with pytest.raises(flame_db.InputError, match="At --horizon 5, no unit of the control arm is under observation"):
        flame_db.match(frame, **ROLES | TIMES, entry="entry")


def test_a_treatment_that_turns_off_is_followed_while_it_is_on(db):
    frame = stores()
    # Some run it a second time, which is not followed.
    frame.loc[(frame.week == 11) & frame.id.isin(frame.id[frame.t == 1][:30]), "t"] = 1
    summary = db.match(frame, id="id", time="week").summary()
    assert summary["effects"]["att"]["estimate"] == pytest.approx(10, abs=0.5)
    assert max(row["period"] for row in summary["event_study"]) == 2
    assert (summary["panel"]["turned_off"], summary["panel"]["early_exit"]) == (summary["panel"]["starters"], 0)
