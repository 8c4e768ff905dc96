"""Rows that were loaded more than once or share a key, and tables whose rows repeat honestly."""

import numpy as np
import pandas as pd
import pytest

import flame_db
from flame_db.sources import copies
from tests.helpers import random_table, withheld
from tests.sources.faults import ROLES, people, status_of

RANDOM = np.random.default_rng(5)
PEOPLE = people(rows=800)
CATEGORIES = random_table(0, 2000).assign(y=lambda f: (f.y > f.y.median()).astype(int))


def repeated(frame, times):
    """Each copy has an id of its own."""
    rows = frame.loc[frame.index.repeat(times)].reset_index(drop=True)
    return rows.assign(id=rows.index)


@pytest.mark.parametrize(
    ("frame", "times", "says"),
    [
        (PEOPLE, 2, "Every row occurs 2 times.*1.4 times as wide"),
        (PEOPLE, 5, "Every row occurs 5 times"),
        (PEOPLE, 1 + (PEOPLE.id < 300), "55% of the rows occur exactly 2 times"),
        (PEOPLE, RANDOM.geometric(0.5, 800), "occur more than once"),
        (PEOPLE.assign(y=PEOPLE.y > 11), RANDOM.geometric(0.5, 800), "occur more than once"),
        (CATEGORIES, 2, "Every row occurs 2 times"),
    ],
    ids=["twice", "five times", "a part", "a join", "a join with a 0/1 outcome", "categories"],
)
@pytest.mark.slow
def test_copies_are_withheld(db, frame, times, says):
    with withheld("data", says):
        db.match(repeated(frame, times), id="id")


def test_a_sample_takes_every_copy_of_a_row(db, monkeypatch):
    monkeypatch.setattr(copies, "_JUDGED_ROWS", 500)
    with withheld("data", "Every row occurs 3 times"):
        db.match(repeated(PEOPLE, 3), id="id")


def test_clusters_allow_for_copies():
    assert status_of(flame_db.match(repeated(PEOPLE.assign(who=PEOPLE.id), 3), **ROLES, cluster="who")) == "passed"


@pytest.mark.parametrize(
    "frame",
    [
        CATEGORIES,
        random_table(1, 2000, noise=0),
        random_table(2, 2000).round({"y": 1}),
        people(rows=2000).assign(x=lambda f: f.x.round(2), y=lambda f: (f.y > 14).astype(int)),
        people(rows=2000).assign(x=lambda f: f.x.round(), y=lambda f: f.y.where(f.y > 13, 0)),
    ],
    ids=["categories", "no noise", "a rounded outcome", "a rare outcome", "mostly zeros"],
)
def test_rows_that_repeat_honestly_pass(frame):
    assert status_of(flame_db.match(frame, **ROLES)) == "passed"


def accounts(is_treated_whole):
    random = np.random.default_rng(6)
    account = random.integers(0, 60, 1500)
    t = (random.random(60) < 0.4)[account] if is_treated_whole else random.random(1500) < 0.4
    x, y = random.normal(size=1500), random.normal(size=60)[account] + random.normal(size=1500)
    return pd.DataFrame({"id": range(1500), "account_id": account, "x": x, "t": t, "y": x + y})


def test_accounts_that_are_treated_whole_are_clusters_and_no_copies(db):
    for is_treated_whole, cluster in ((True, "account_id"), (False, None)):
        result = db.match(accounts(is_treated_whole), id="id", covariates="x")
        assert (status_of(result), result.summary()["cluster"]) == ("passed", cluster)
