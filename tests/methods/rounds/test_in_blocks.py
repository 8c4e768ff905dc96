"""The default rounds, within blocks of the two scores, against a plain version."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.warehouse_designs import drawn
from flame_db.methods.rounds import in_blocks, pool
from flame_db.planner import rounds as planner
from flame_db.scores.blocks import QUORUM
from tests.helpers import answer, cli, covariates_of, random_table, withheld

ROLES = {"id": "id", "exclude": "effect"}


def plain_groups(units, result, exact=(), skips=False):
    """Each group as its round, its members and those whose main group it is. Only the drops come from the run."""
    pool = units[units.flame_overlap].assign(stratum=0)
    strata = pool.groupby(["stratum", *exact], dropna=False).t
    other_arm = np.where(pool.t == 1, strata.transform("size") - strata.transform("sum"), strata.transform("sum"))
    needed = pd.Series(other_arm.clip(1, QUORUM), pool.index)
    waiting, groups = set(pool.index), []
    for row in result.rounds().itertuples():
        block = pool.flame_block & result._stored.manifest.score_masks[row.round]
        for _, members in pool.groupby([block, *row.matched_on], dropna=skips):
            others = {0: members.t.sum(), 1: (1 - members.t).sum()}
            main = [unit for unit, arm in members.t.items() if unit in waiting and others[arm] >= needed[unit]]
            if main:
                groups.append((row.round, members, members.loc[main]))
                waiting -= set(main)
    return groups


def assert_same_groups(result, groups):
    units, table = result.units(), result.groups().set_index("flame_group")
    weights = pd.Series(0.0, units.index)
    assert len(table) == len(groups)
    assert units.flame_group.notna().sum() == sum(len(main) for _, _, main in groups)
    for number, members, main in groups:
        (group,) = main.flame_group.unique()
        row, controls, main_treated = table.loc[group], members[members.t == 0], main[main.t == 1]
        assert (row.flame_round, row.flame_treated, row.flame_control) == (number, members.t.sum(), len(controls))
        assert row.flame_main_treated == len(main_treated)
        assert row.flame_cate == pytest.approx(members.y[members.t == 1].mean() - controls.y.mean())
        weights[controls.index] += len(main_treated) / len(controls)
        if len(main_treated):
            tilt = controls.flame_balanced_att / controls.flame_weight_att
            residuals = [rows.y - rows.flame_predicted_untreated for rows in (main_treated, controls)]
            assert row.flame_effect == pytest.approx(residuals[0].mean() - (tilt * residuals[1]).mean(), abs=1e-9)
        else:
            assert pd.isna(row.flame_effect)
    np.testing.assert_allclose(units.flame_weight_att[units.t == 0], weights[units.t == 0])


@pytest.mark.parametrize("method", ["flame", "dame", "hybrid"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.spark_core
@pytest.mark.cases_on_postgres(5)
@pytest.mark.slow
def test_against_a_plain_loop(db, seed, method, monkeypatch):
    # In the engine throughout, until the pool has shrunk, or in memory; and planned on all the rows or on some.
    monkeypatch.setattr(pool, "MOST_HELD", [0, 700, 10**9, 10**9][seed])
    monkeypatch.setattr(in_blocks, "_FEWEST_REHEARSED", [10**9, 200][seed % 2])
    monkeypatch.setattr(planner, "DAME_ROUNDS", 6 if seed < 2 else 1024)
    frame = random_table(seed, 700, (2, 3, 4, 5, 3), missing=[0, 0.08, 0.05, 0][seed])
    frame["site"] = frame.id % [1, 1, 3, 90][seed]
    exact, options = ["site"] * (seed >= 2), {"missing": "skip"} if seed == 1 else {}
    result = db.match(frame, id="id", method=method, exact=exact, categorical="site", **options)
    units, rounds = result.units(), result.rounds()
    assert_same_groups(result, plain_groups(units, result, exact, skips=seed == 1))
    assert (rounds.matched > 0).sum() >= 3
    matched = units[units.flame_status == "matched"]
    assert matched.flame_agrees_on.tolist() == matched.flame_round.map(rounds.matched_on.map(len)).tolist()
    by_agreement = matched.groupby("flame_agrees_on").t.sum()
    assert {row["agrees_on"]: row["treated"] for row in result.summary()["agreement"]} == by_agreement.to_dict()
    has_both_arms = units[units.flame_overlap].groupby("site").t.transform("nunique") == 2
    assert set(matched.index) == set(has_both_arms.index[has_both_arms])


@pytest.mark.parametrize("held", [0, 10**9])
@pytest.mark.slow
def test_setting_cells_aside_changes_no_group(db, held, monkeypatch, tmp_path):
    monkeypatch.setattr(pool, "MOST_HELD", held)
    monkeypatch.setattr(in_blocks, "FOCUS_CELLS", 0)
    table = db.load(random_table(3, 1200, (3,) * 14))
    monkeypatch.setattr(in_blocks, "_FEWEST_QUIET_ROUNDS", 1)
    aside = db.match(table, id="id", sql_log=tmp_path / "log.sql")
    log = (tmp_path / "log.sql").read_text()
    assert log.count("WHERE waits_for") == 2 if held else "The cells that were set aside" in log
    monkeypatch.setattr(in_blocks, "_QUIET_SHARES", ())
    assert answer(db.match(table, id="id")) == answer(aside)


def test_the_method_decides_the_estimate(duck):
    table = duck.load(drawn("rules", 1500, 0))
    estimates = [duck.match(table, **ROLES, method=method).effects().estimate[0] for method in ("flame", "dame")]
    assert 1e-6 < abs(estimates[0] - estimates[1]) < 0.1


def ends_in(description, score):
    words = description.partition(score)[2].partition(", ")[0].replace(",", "").split()
    ends = ("-inf" if words[0] == "up" else words[0], "inf" if words[-1] == "more" else words[-1])
    return [float(end) for end in ends]


def test_explain_says_what_a_group_agrees_on_how_closely_and_its_correction(db, capsys):
    result = db.match(drawn("gaps", 2500, 0), **ROLES, name="gaps")
    units, groups = result.units(), result.groups().set_index("flame_group")
    lacking = units[(units.t == 1) & units.x_lab.isna()].sort_values("flame_agrees_on")
    for unit in (lacking.iloc[0], lacking.iloc[-1]):
        explained = result.explain(unit.id)
        members, group = pd.DataFrame(explained["members"]), groups.loc[unit.flame_group]
        assert len(members) == group.flame_treated + group.flame_control
        assert len(explained["matched_on"]) == unit.flame_agrees_on
        for score in ("propensity", "prognosis"):
            low, high = ends_in(explained["description"], score)
            assert members[f"flame_{score}"].between(low - 1e-3 * abs(low), high + 1e-3 * abs(high)).all()
        missing = members.x_lab.isna().groupby(members.t).sum()
        assert explained["gaps"]["x_lab"] == {"treated": missing[1], "control": missing[0]}
        assert (explained["effect"], explained["effect_se"]) == (group.flame_effect, group.flame_effect_se)
        assert explained["correction"] == pytest.approx(group.flame_effect - group.flame_cate)
    text = " ".join(
        cli(capsys, "explain", db.url, "--schema", db.schema, "--name", "gaps", "--unit", unit.id).out.split()
    )
    assert (
        f"x_lab is missing for {missing[1]} of {missing[1]} treated and {missing[0]} of {missing[0]} controls" in text
    )
    assert "The correction" in text
    control = units[(units.t == 0) & units.flame_group.notna()].iloc[0]
    assert result.explain(control.id)["effect"] == groups.flame_effect_atc[control.flame_group]


def test_units_that_lack_a_value_are_compared_with_others_that_lack_it(duck):
    """Customers who have never ordered have no recency, and spend far less than any who have."""
    random, rows = np.random.default_rng(0), 12_000
    is_new, recency = random.random(rows) < 0.2, random.exponential(40, rows)
    frame = pd.DataFrame(
        {"id": range(rows), "recency": np.where(is_new, np.nan, recency), "plan": random.integers(0, 3, rows)}
    )
    frame["t"] = (random.random(rows) < np.where(is_new, 0.05, 0.3)).astype(int)
    frame["y"] = np.where(is_new, 5, 60 - recency / 4) + 2 * frame.t + random.normal(0, 8, rows)
    result = duck.match(frame, id="id")
    groups, units = result.groups().query("flame_main_treated >= 10"), result.units()
    assert len(groups) > 20
    assert ((groups.flame_effect - 2).abs() < 4 * groups.flame_effect_se).all()
    assert (units.flame_agrees_on[is_new & (units.t == 1)] == 2).mean() > 0.95


def test_a_covariate_of_too_many_levels_to_match_on_goes_first(duck):
    frame = drawn("stores", 4000, 0)
    frame["y"] += 3 * np.sin(frame.x_store.str[6:].astype(int))
    result = duck.match(frame, **ROLES)
    units = result.units()
    assert result.rounds().dropped[1] == ["x_store"]
    assert (units.flame_agrees_on[units.t == 1] > 0).mean() > 0.75


def test_arms_that_do_not_overlap_give_no_groups(db):
    frame = random_table(0, 200, (2,)).assign(z=lambda f: 10.0 * f.t + f.id / 100)
    with withheld("overlap", "Nothing matched") as caught:
        db.match(frame, id="id")
    result = caught.value.result
    assert result.groups().empty
    assert result.summary()["stop_reason"] == "The arms do not overlap."
    assert result.summary()["agreement"] == []


def test_a_limit_on_pe_leaves_the_rest_to_the_blocks(duck):
    frame = random_table(0, 500, (4, 4, 4, 2), noise=0.3)
    result = duck.match(frame, id="id", max_pe_increase=0.05)
    kept = result.rounds().matched_on.map(len).tolist()
    assert "--max-pe-increase" in result.summary()["stop_reason"]
    assert 0 in kept
    assert 1 not in kept
    assert len(covariates_of(frame)) == kept[0]
