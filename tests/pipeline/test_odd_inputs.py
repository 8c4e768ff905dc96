"""Outcomes and weights that do not vary, show no noise, or are too small or large to square."""

import numpy as np
import pandas as pd
import pytest

import flame_db
from benchmarks.cohort_designs import survivors
from benchmarks.withheld import even_if_withheld
from flame_db import InputError
from tests.helpers import random_table, withheld

FRAME = random_table(0, 300, (2, 3)).assign(x=lambda f: np.sin(f.id))
ROLES = {"treatment": "t", "outcome": "y", "id": "id"}
# About 1e-300. Any other factor than a power of two could change which of two equally near units is chosen.
TINY = 2.0**-996


def two_waves(outcome):
    units = FRAME[["id", "a"]].assign(start=2 * FRAME.t)
    return pd.concat([units.assign(time=1, y=0), units.assign(time=2, y=outcome)])


def test_a_panel_whose_changes_are_0_or_1_can_be_shown(db, tmp_path):
    adopted = (FRAME.y > FRAME.y.median()).astype(int)
    result = db.match(two_waves(adopted), treatment=None, id="id", time="time", treated_from="start", max_rounds=0)
    cells = adopted.groupby([FRAME.a, FRAME.t]).agg(["mean", "size"]).unstack()
    expected = np.average(cells["mean"][1] - cells["mean"][0], weights=cells["size"][1])
    assert result.effects().estimate[0] == pytest.approx(expected)
    result.report(tmp_path / "report.html")
    assert "chance" not in str(result)


@pytest.mark.parametrize("value", [0, 1, 2.5])
def test_an_outcome_that_does_not_vary_is_refused_and_the_last_result_stays(db, value):
    last, flat = db.match(FRAME, id="id", name="n"), FRAME.assign(y=value)
    with pytest.raises(InputError, match=f"'y' is {value} in every row"):
        db.match(flat, id="id", name="n")
    with pytest.raises(InputError, match=f"'y' is {value} in every row"):
        last.estimate(flat, outcome="y")
    assert flame_db.open_run(db.url, "n", schema=db.schema).run == last.run


def test_other_kinds_of_run_refuse_it_too_and_a_further_outcome_gets_no_estimate():
    with pytest.raises(InputError, match="is 0 in every row"):
        flame_db.match(two_waves(0), outcome="y", id="id", time="time", treated_from="start")
    with pytest.raises(InputError, match="is 0 in every row"):
        flame_db.assess(FRAME.assign(y=0), predictions="x", **ROLES)
    with withheld("data", "'z' is 0 in every row") as caught:
        flame_db.match(FRAME.assign(z=0), outcomes="z", **ROLES)
    assert caught.value.summary["outcomes"]["z"]["att"]["estimate"] is None


@pytest.mark.parametrize(
    ("frame", "options", "reason"),
    [
        (FRAME.assign(y=50 + FRAME.id, died=1), {"event": "died", "horizon": 10}, "No matched unit had the event"),
        (FRAME.assign(y=FRAME.a + 0.1 * FRAME.t), {"max_rounds": 0, "covariates": "a"}, "give the outcome exactly"),
    ],
)
def test_outcomes_with_no_noise_give_no_interval_and_the_reason(db, frame, options, reason):
    result = even_if_withheld(db.match, frame, id="id", **options)
    assert result.summary()["verdict"] == ("withheld" if "event" in options else "caution")
    effects = result.effects()
    assert effects.estimate.notna().all()
    assert effects[["ci_low", "ci_high"]].isna().all(axis=None)
    assert any(reason in warning for warning in result.summary()["warnings"])


@pytest.mark.parametrize("options", [{}, {"outcome_model": "none"}, {"method": "nearest"}], ids=str)
@pytest.mark.slow
def test_a_tiny_outcome_gives_the_same_result_up_to_scale(db, options):
    frame, options = FRAME.assign(z=FRAME.y**2), options | {"id": "id", "outcomes": "z", "by": "a"}
    usual = db.match(frame, name="usual", **options)
    tiny = db.match(frame.assign(y=frame.y * TINY, z=frame.z * TINY), name="tiny", **options)
    figures = ["estimate", "std_error", "ci_low", "joint_ci_high", "unadjusted", "control_mean"]
    pd.testing.assert_frame_equal(tiny.outcomes()[figures] / TINY, usual.outcomes()[figures], rtol=1e-4)
    for part, columns in (
        ("groups", ["flame_effect", "flame_cate", "flame_treated_mean"]),
        ("units", ["flame_cate", "flame_predicted_treated"]),
    ):
        found, expected = (getattr(result, part)()[columns] for result in (tiny, usual))
        pd.testing.assert_frame_equal(found / TINY, expected, rtol=1e-4, atol=1e-6)


def test_a_kind_of_run_that_cannot_rescale_says_so():
    with pytest.raises(InputError, match="too small for this kind of run"):
        flame_db.match(FRAME.assign(y=FRAME.y * TINY), method="score-tree", **ROLES)


@pytest.mark.parametrize("size", [1e-200, 1e160])
def test_only_the_ratios_of_sampling_weights_matter(db, size):
    usual, extreme = (
        db.match(FRAME.assign(w=(1 + FRAME.id % 3) * factor), id="id", sample_weight="w").effects()
        for factor in (1, size)
    )
    totals = ["total", "total_ci_low", "total_ci_high"]
    extreme[totals] /= size
    pd.testing.assert_frame_equal(extreme, usual, rtol=1e-6, atol=1e-9)
    with pytest.raises(InputError, match="too far apart"):
        db.match(FRAME.assign(w=np.where(FRAME.id % 2, 1, size)), id="id", sample_weight="w")


def test_an_infinite_follow_up_in_risk_sets_is_refused(db):
    people = survivors(np.random.default_rng(0), 200, uptake=0.1)
    days = {name: (people[name] - people.joined.min()).dt.days.astype(float) for name in ("treated_on", "ended")}
    frame = people[["id", "age", "died"]].assign(**days).assign(ended=lambda f: f.ended.where(f.died == 1, np.inf))
    rules = {"method": "nearest", "treatment": None, "id": "id", "index_date": "treated_on", "caliper": "age=5"}
    with pytest.raises(InputError, match="'ended' has infinite or huge values. For a unit that is still followed"):
        db.match(frame, outcome="ended", event="died", horizon=300, **rules)
