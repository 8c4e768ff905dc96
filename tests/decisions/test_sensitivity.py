"""The bounds equal PySensemakr's on a linear design, and say how far hiding a covariate really moves the estimate."""

import numpy as np
import pandas as pd
import pytest
import sensemakr
import statsmodels.formula.api as smf

import flame_db
from benchmarks.decisions import twins
from tests.decisions.tables import ROLES, customers


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_the_bounds_are_those_of_pysensemakr(seed):
    frame = twins(seed, 12_000, bent=False, strength=0.5).assign(
        y=lambda rows: rows.y + np.random.default_rng(100 + seed).normal(0, 2, len(rows))
    )
    result = flame_db.match(frame, treatment="t", outcome="y", id="id")
    ours, found = result.sensitivity().set_index("covariate"), result.summary()["sensitivity"]
    matched = frame[result.units().flame_status == "matched"]
    outcome, treatment = (smf.ols(f"{left} seen + hidden + a + b", matched).fit() for left in ("y ~ t +", "t ~"))
    fit = {"estimate": float(outcome.params.t), "se": float(outcome.bse.t), "dof": int(outcome.df_resid)}

    def theirs(name, times):
        """Through its functions of numbers, since those of a model need an older pandas."""
        of_outcome, of_treatment = (
            sensemakr.partial_r2(t_statistic=float(each.tvalues[name]), dof=each.df_resid)
            for each in (outcome, treatment)
        )
        bound = sensemakr.ovb_partial_r2_bound(r2dxj_x=of_treatment, r2yxj_dx=of_outcome, kd=times).iloc[0]
        return bound.r2dz_x, bound.r2yz_dx, sensemakr.adjusted_estimate(bound.r2dz_x, bound.r2yz_dx, **fit)

    for name in ("seen", "hidden", "a"):
        of_treatment, of_outcome, adjusted = theirs(name, 1)
        assert [ours.treatment_r2[name], ours.outcome_r2[name]] == pytest.approx([of_treatment, of_outcome], rel=0.03)
        assert (ours.high - ours.low)[name] / 2 == pytest.approx(outcome.params.t - adjusted, rel=0.03)
    robustness = sensemakr.robustness_value(t_statistic=float(outcome.tvalues.t), dof=outcome.df_resid)
    assert found["robustness_value"] == pytest.approx(np.squeeze(robustness), rel=0.05)
    assert theirs("hidden", float(ours.times_to_erase["hidden"]))[2] == pytest.approx(0, abs=0.06)


@pytest.mark.parametrize("bent", [False, True])
@pytest.mark.slow
def test_hiding_a_covariate_moves_the_estimate_as_far_as_its_twin_says(bent):
    frame = twins(0, 20_000, bent, strength=0.6)
    whole, short = (
        flame_db.match(frame, treatment="t", outcome="y", id="id", exclude=hidden) for hidden in ((), "hidden")
    )
    twin = short.sensitivity().set_index("covariate").loc["seen"]
    assert short.effects().estimate[0] - whole.effects().estimate[0] == pytest.approx(
        (twin.high - twin.low) / 2, rel=0.2
    )


def test_a_confounder_cannot_hide_behind_its_own_copy():
    frame = customers(0)
    copied = frame.assign(again=frame.past + np.random.default_rng(1).normal(0, 0.05, len(frame)))
    alone, together = (flame_db.match(rows, **ROLES).sensitivity().iloc[0] for rows in (frame, copied))
    assert (alone.covariate, together.covariate) == ("past", "again + past")
    assert together.high - together.low == pytest.approx(alone.high - alone.low, rel=0.05)


def test_the_bounds_are_in_the_outcomes_units_and_for_each_arm():
    frame = customers(1, 1500)
    usual, tiny = (flame_db.match(frame.assign(y=frame.y * scale), **ROLES).sensitivity() for scale in (1, 1e-200))
    np.testing.assert_allclose(tiny.low * 1e200, usual.low, rtol=1e-3)
    arms = flame_db.match(frame.assign(t=frame.t * (1 + frame.id % 2)), **ROLES, control_value=0).sensitivity()
    assert arms.groupby("flame_arm").covariate.first().to_dict() == {"1": "past", "2": "past"}


def test_a_panel_has_no_bounds():
    frame = pd.DataFrame({"id": np.repeat(range(20), 2), "time": [1, 2] * 20, "y": np.arange(40) % 7})
    result = flame_db.match(
        frame.assign(start=(frame.id < 8) * 2), id="id", time="time", treated_from="start", outcome="y"
    )
    with pytest.raises(flame_db.InputError, match="A panel has none"):
        result.sensitivity()


def test_the_dummy_columns_of_a_category_are_benchmarked_as_it_would_be():
    random = np.random.default_rng(0)
    tier = random.integers(0, 5, 4000)
    t = random.random(4000) < 0.15 + 0.12 * tier
    frame = pd.DataFrame({"t": t, "y": tier + 0.5 * t + random.normal(size=4000), "tier": tier.astype(str)})
    whole, dummies = (
        flame_db.match(rows, treatment="t", outcome="y").sensitivity()
        for rows in (frame, pd.get_dummies(frame, columns=["tier"], drop_first=True))
    )
    assert dummies.covariate.tolist() == ["tier_1 + tier_2 + tier_3 + tier_4"]
    assert dummies.times_to_erase[0] == pytest.approx(whole.times_to_erase[0], rel=0.02)
