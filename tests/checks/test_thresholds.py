"""A check fails on evidence that is both strong and large, and on nothing less."""

import numpy as np
import pytest

import flame_db
from benchmarks import designs, nights
from benchmarks.accidents import ACCIDENTS, outcome_of, people
from tests.helpers import check_of, withheld

ROLES = {"id": "id", "treatment": "t", "outcome": "y"}


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0, 1])
@pytest.mark.parametrize("name", ACCIDENTS)
def test_an_accident_is_stopped_for_its_true_cause_or_mended(db, name, shape):
    def run(source, **options):
        return db.match(source, **{"treatment": None} | options)

    accident = ACCIDENTS[name](np.random.default_rng(shape), shape)
    assert outcome_of(accident, run) in ("refused", "withheld", "right")


@pytest.mark.parametrize(
    ("rows", "shift", "status"), [(150, 0.4, "caution"), (4000, 0.4, "failed"), (60_000, 0.04, "caution")]
)
def test_a_placebo_must_be_both_clear_and_large(rows, shift, status):
    random = np.random.default_rng(3)
    frame = people(random, rows)
    noise = random.normal(size=rows)
    noise -= np.where(frame.t, noise[frame.t == 1].mean(), noise[frame.t == 0].mean())
    result = flame_db.match(frame.assign(earlier=noise + shift * frame.t), **ROLES, placebo="earlier", accept="placebo")
    assert check_of(result, "placebo")["status"].replace("accepted", "failed") == status


def test_the_papers_irrelevant_covariates_may_stay_far_apart():
    frame = designs.equation_9(np.random.default_rng(0), 4000, 5, 8).drop(columns="effect")
    balance = check_of(flame_db.match(frame, **ROLES, preset="paper", outcome_model="none"), "balance")
    assert (balance["status"], balance["figure"] > 1) == ("caution", True)


def test_a_confounder_that_nothing_corrects_for_fails():
    frame = people(np.random.default_rng(0), 6000)
    with withheld("balance", "still differ in 'income'.*Remove --outcome-model none") as caught:
        flame_db.match(frame, **ROLES, outcome_model="none", bins={"income": 2})
    summary = caught.value.summary
    (bias,) = [row["bias"] for row in summary["balance"] if row["bias"]]
    assert bias == pytest.approx(summary["effects"]["att"]["estimate"] - 3, abs=0.25)


def test_the_users_own_rule_may_leave_out_more_than_the_run_may():
    frame = people(np.random.default_rng(0), 3000)
    frame.loc[(frame.t == 1) & (frame.id % 5 < 2), "region"] = "abroad"
    assert check_of(flame_db.match(frame, **ROLES, exact="region"), "overlap")["status"] == "caution"
    with withheld("overlap", "'region' is 'abroad'"):
        flame_db.match(frame, **ROLES)


@pytest.mark.slow
@pytest.mark.parametrize("fault", nights.FAULTS)
def test_a_faulty_night_is_stopped_and_a_later_sound_one_is_not(fault, tmp_path):
    everyone, options = nights.customers(np.random.default_rng(1)), nights.ROLES | {"store": tmp_path / "store.duckdb"}
    flame_db.match(nights.on_night(everyone, 100, True), **options)
    with pytest.raises((flame_db.QualityGateError, flame_db.InputError)):
        flame_db.match(nights.FAULTS[fault](nights.on_night(everyone, 101, True)), **options)
    assert flame_db.match(nights.on_night(everyone, 130, True), **options).summary()["published"]


@pytest.mark.parametrize(("column", "named"), [("y", "income"), ("income", "income"), ("y", "region")])
@pytest.mark.slow
def test_a_column_that_is_joined_to_the_wrong_rows_is_drift(duck, column, named):
    frame = people(np.random.default_rng(0), 3000)
    frame["y"] += 6 * (frame.region == "N")
    duck.match(frame, **ROLES, name="nightly")
    with withheld("drift", f"correlation of 'y' with '{named}' fell"):
        duck.match(frame.assign(**{column: np.roll(frame[column], 1)}), **ROLES, name="nightly")
