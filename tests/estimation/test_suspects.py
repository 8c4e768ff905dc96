"""Covariates that follow from the treatment or the outcome, and sampling weights that follow the outcome."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import flame_db
from tests.helpers import withheld
from tests.sources.faults import ROLES, people, status_of

PEOPLE = people(rows=1500)
TOOK_UP = (PEOPLE.t == 1) & (PEOPLE.id % 8 == 0)


@pytest.mark.parametrize(
    "used",
    [TOOK_UP, TOOK_UP * PEOPLE.id / 7, (PEOPLE.id / 7).where(TOOK_UP), PEOPLE.plan.where(TOOK_UP, "none")],
    ids=["a flag", "an amount", "empty otherwise", "a category"],
)
def test_a_record_of_take_up_is_withheld(db, used):
    with withheld("data", "'used' is the same for every control, but differs for 1.% of the treated.*--exclude used"):
        db.match(PEOPLE.assign(used=used), id="id")


@pytest.mark.parametrize(
    "flag",
    [(PEOPLE.t == 0) & (PEOPLE.id % 3 == 0), PEOPLE.id % np.where(PEOPLE.t, 3, 50) == 0],
    ids=["only controls have it", "a strong confounder"],
)
def test_other_uneven_covariates_pass(flag):
    assert status_of(flame_db.match(PEOPLE.assign(flag=flag), **ROLES)) == "passed"


@pytest.mark.parametrize(
    "columns",
    [{"log_y": np.log(PEOPLE.y)}, {"cents": (-100 * PEOPLE.y).round()}, {"after": PEOPLE.y + 3 * PEOPLE.x}],
    ids=lambda columns: next(iter(columns)),
)
def test_the_outcome_in_another_form_is_withheld(columns):
    with withheld("data", f"{next(iter(columns))!r}.* determine"):
        flame_db.match(PEOPLE.assign(**columns), **ROLES)


def test_the_outcomes_own_past_is_published():
    before = 100 * PEOPLE.x
    assert status_of(flame_db.match(PEOPLE.assign(x=before, y=before + PEOPLE.y), **ROLES)) == "caution"


def sampled(by, rows=30_000):
    """Every case or every unit of high x, and a tenth of the others. The treatment adds 0.02 to the risk."""
    random = np.random.default_rng(3)
    x = random.normal(size=rows)
    t = random.random(rows) < expit(x - 1)
    y = random.random(rows) < expit(x - 3.5) + 0.02 * t
    is_taken = y if by == "outcome" else x > 1.3
    frame = pd.DataFrame({"id": range(rows), "x": x, "t": t, "y": y, "w": np.where(is_taken, 1, 10)})
    return frame[is_taken | (random.random(rows) < 0.1)]


@pytest.mark.parametrize("method", ["flame", "nearest"])
@pytest.mark.slow
def test_case_control_weights_are_kept(db, method):
    att = db.match(sampled("outcome"), id="id", sample_weight="w", method=method).summary()["effects"]["att"]
    assert att["estimate"] == pytest.approx(0.02, abs=2.5 * att["std_error"])


def test_case_control_weights_are_kept_for_a_later_outcome():
    frame = sampled("outcome")
    cohort = flame_db.match(frame, id="id", treatment="t", covariates="x", sample_weight="w")
    att = cohort.estimate(frame, outcome="y").summary()["effects"]["att"]
    assert att["estimate"] == pytest.approx(0.02, abs=2.5 * att["std_error"])
    plain = flame_db.match(frame, id="id", treatment="t", covariates="x", sample_weight="w", outcome_model="none")
    with withheld("bias", "'w' follow 'y'"):
        plain.estimate(frame, outcome="y")


def test_weights_that_keep_their_meaning_are_published():
    assert status_of(flame_db.match(sampled("x"), **ROLES, sample_weight="w"), "bias") != "failed"
    in_bands = sampled("outcome").assign(x=lambda f: f.x.round().clip(-2, 2).astype(int))
    result = flame_db.match(in_bands, **ROLES, sample_weight="w", max_rounds=0)
    assert result.summary()["effects"]["att"]["estimate"] == pytest.approx(0.02, abs=0.015)
