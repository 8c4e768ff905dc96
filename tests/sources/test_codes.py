"""Codes for missing in outcomes and covariates, and the long tails and price lists that look like them."""

import numpy as np
import pytest

import flame_db
from tests.helpers import withheld
from tests.sources.faults import ROLES, people, status_of, stores

RANDOM = np.random.default_rng(9)
SPEND, COUNT = RANDOM.lognormal(7, 1, 1000) * (RANDOM.random(1000) < 0.7), RANDOM.integers(0, 6, 1000)


def with_code(frame, column, code, rows):
    coded = frame.copy()
    coded.loc[frame.sample(rows, random_state=1).index, column] = code
    return coded


@pytest.mark.parametrize(
    ("outcome", "code", "rows"),
    [
        (None, -999, 1),
        (None, 9999, 2),
        (None, 99, 4),
        (None, -1000, 3),
        (None, 250_000, 1),
        (None, -999, 300),
        (SPEND, -999, 60),
        (COUNT, 9, 40),
        (COUNT % 2, -9, 5),
    ],
    ids=lambda value: "other" if isinstance(value, np.ndarray) else str(value),
)
def test_a_code_in_the_outcome_is_withheld(outcome, code, rows):
    frame = people() if outcome is None else people().assign(y=outcome)
    with withheld("data", f"'y' is {code} in .*--na y={code}"):
        flame_db.match(with_code(frame, "y", code, rows), **ROLES)


@pytest.mark.parametrize("role", ["outcomes", "placebo"])
def test_a_code_in_a_further_outcome_is_withheld(db, role):
    with withheld("data", "'other' is -99 in 2 matched rows"):
        db.match(with_code(people().assign(other=COUNT), "other", -99, 2), id="id", **{role: "other"})


def test_a_code_in_a_panel_is_withheld(db):
    table, options = db.load(with_code(stores(), "y", -999, 2)), {"id": "id", "time": "week"}
    with withheld("data", "'y' is -999 in [12] row"):
        db.match(table, **options)
    assert status_of(db.match(table, **options, na="y=-999")) == "passed"


@pytest.mark.parametrize(
    "outcome",
    [
        RANDOM.choice([0, 9, 29, 99], 1000),
        RANDOM.choice([0, 5, 500], 1000),
        np.append(SPEND[1:], 20 * SPEND.max()),
        np.append(COUNT[1:], 9),
        COUNT - 1,
    ],
    ids=["a price list", "a dear plan", "a whale", "the tail of a count", "a scale from -1"],
)
def test_honest_far_values_are_published(outcome):
    assert status_of(flame_db.match(people().assign(y=outcome), **ROLES)) != "failed"


def test_a_code_in_a_covariate_fails_only_under_a_caliper():
    frame = with_code(people(), "x", -999, 50)
    assert status_of(flame_db.match(frame, **ROLES)) == "caution"
    with withheld("data", "'x' is -999 in 50 rows.*caliper"):
        flame_db.match(frame, **ROLES, method="nearest", caliper={"x": "0.2sd"})
