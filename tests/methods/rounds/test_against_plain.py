"""Seeded property tests: in SQL and in memory, the rounds give the groups and weights of the plain version."""

from functools import cache

import numpy as np
import pytest

from flame_db.methods.rounds import pool
from flame_db.planner import search
from tests.helpers import answer, covariates_of, random_table
from tests.plain import PlainMatcher, paper_pe


def assert_same(result, plain):
    summary, units, expected = result.summary(), result.units().set_index("id"), plain.unit_table()
    assert [(r["dropped"], r["matched"]) for r in summary["rounds"]] == [
        (r["dropped"], r["matched"]) for r in plain.rounds
    ]
    assert [r["bf"] for r in summary["rounds"]] == pytest.approx([r["bf"] for r in plain.rounds])
    mains = units.dropna(subset="flame_group").groupby("flame_group").groups
    groups = result.groups().set_index("flame_group")
    found = {
        frozenset(ids): tuple(groups.loc[group, ["flame_treated", "flame_control"]]) for group, ids in mains.items()
    }
    assert found == {frozenset(g.main): (plain.count(g.members, 1), plain.count(g.members, 0)) for g in plain.groups}
    assert summary["groups"] == len(plain.groups)
    taking_part = units.loc[expected.index]
    np.testing.assert_allclose(taking_part.flame_round.astype(float), expected["round"])
    np.testing.assert_allclose(taking_part.flame_cate, expected.cate, atol=1e-9)
    for estimand in ("att", "ate", "atc"):
        weight = units[f"flame_weight_{estimand}"]
        np.testing.assert_allclose(weight, expected[estimand].reindex(units.index, fill_value=0))
        control, treated = (np.average(units.y, weights=weight * (units.t == arm)) for arm in (0, 1))
        assert summary["effects"][estimand]["unadjusted"] == pytest.approx(treated - control)


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("method", ["flame", "dame", "hybrid"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.cases_on_spark(4)
@pytest.mark.cases_on_postgres(6)
@pytest.mark.slow
def test_learned_pe(db, seed, method, replace, monkeypatch):
    monkeypatch.setattr(search, "DIRECT_WORK", [0, 10**9][seed % 2])
    # In the engine throughout, until the pool has shrunk, or in memory.
    monkeypatch.setattr(pool, "MOST_HELD", [0, 150, 10**9, 0][(seed + replace) % 4])
    frame = random_table(seed, 260, (2, 3, 2, 4, 2, 3), missing=[0, 0.08, 0.05, 0][seed])
    names, missing, exact = covariates_of(frame), "category" if seed == 2 else "skip", ("b",) * (seed == 3)
    options = {"flame_rounds": 2} if method == "hybrid" else {}
    result = db.match(
        frame, id="id", method=method, replace=replace, missing=missing, exact=exact, holdout=0.4,
        preset="paper", max_pe_increase=0.6, seed=seed, **options,
    )  # fmt: skip
    held = (result.units().flame_status == "holdout").to_numpy()
    pe = cache(lambda dropped: paper_pe(frame[held], [name for name in names if name not in dropped]))
    plain = PlainMatcher(frame[~held], names, replace, missing, exact)
    plain.run(method, lambda dropped: pe(frozenset(dropped)), 1.6 * pe(frozenset()), 0.1, flame_rounds=2)
    assert len(plain.rounds) > 2
    assert_same(result, plain)
    rounds = result.summary()["rounds"]
    assert [r["pe"] for r in rounds] == pytest.approx([pe(frozenset(r["dropped"])) for r in rounds], rel=1e-8)


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("method", ["flame", "dame", "hybrid"])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.cases_on_postgres(4)
def test_fixed_weights_with_ties(db, seed, method, replace, monkeypatch):
    monkeypatch.setattr(pool, "MOST_HELD", [0, 10**9][(seed + replace) % 2])
    frame = random_table(100 + seed, 90, (3, 4, 3, 5, 2), missing=0.1 * seed)
    weights = dict(zip("edcba", np.random.default_rng(seed).integers(1, 4, 5).tolist(), strict=True))
    result = db.match(frame, id="id", method=method, replace=replace, covariate_weights=weights)
    plain = PlainMatcher(frame, sorted(weights), replace)
    plain.run(method, lambda dropped: sum(weights[name] for name in dropped), np.inf, 0, flame_rounds=2)
    assert_same(result, plain)


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("held", [10**9, 0])
@pytest.mark.slow
@pytest.mark.cases_on_postgres(2)
def test_keys_of_several_words(db, replace, held, monkeypatch):
    """Near copies of a few rows, so that matches happen with many covariates still in play."""
    monkeypatch.setattr(pool, "MOST_HELD", held)
    random = np.random.default_rng(7)
    names = [f"x{at:02}" for at in range(30)]
    values = random.integers(0, 15, (25, 30))[random.integers(0, 25, 120)]
    values = np.where(random.random(values.shape) < 0.04, random.integers(0, 15, values.shape), values)
    frame = random_table(7, 120, (2,)).drop(columns="a").assign(**dict(zip(names, values.T, strict=True)))
    frame["x29"] = frame.x29.astype("Int64").mask(random.random(120) < 0.1)
    weights = dict(zip(names, random.permutation(30).tolist(), strict=True))
    result = db.match(frame, id="id", replace=replace, covariate_weights=weights)
    plain = PlainMatcher(frame, names, replace)
    assert_same(result, plain.run("flame", lambda dropped: sum(weights[name] for name in dropped), np.inf, 0, 0))


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
@pytest.mark.cases_on_postgres(2)
def test_no_shortcut_changes_the_result(db, seed, replace, monkeypatch, tmp_path):
    """Enough covariates that cells are set aside and taken back, with keys of one word and of two."""
    levels = [(3,) * 22, (2, 3, 4) * 7, (9,) * 20][seed]
    table = db.load(random_table(seed, 1500, levels, missing=0.01 * (seed == 1)))
    options = {"id": "id", "replace": replace, "max_pe_increase": 9, "tradeoff": [0.1, 5, 1][seed]}
    options |= {"method": "hybrid", "flame_rounds": 9, "max_rounds": 30, "holdout": 0.2} if seed == 1 else {}
    monkeypatch.setattr(search, "DIRECT_WORK", 10**9)
    exhaustive = db.match(table, **options)
    monkeypatch.setattr(search, "DIRECT_WORK", 0)
    monkeypatch.setattr(search, "FOCUS_CELLS", 0)
    monkeypatch.setattr("flame_db.methods.rounds.in_blocks.FOCUS_CELLS", 0)
    for held in (0, 10**9):
        monkeypatch.setattr(pool, "MOST_HELD", held)
        pruned = db.match(table, sql_log=tmp_path / "log.sql", **options)
        assert ("The cells that were set aside" in (tmp_path / "log.sql").read_text()) == (not held)
        assert pruned.summary()["groups"] > 0
        assert answer(pruned) == answer(exhaustive)
        assert pruned.units().flame_group.equals(exhaustive.units().flame_group)


@pytest.mark.parametrize("seed", range(3))
def test_dame_finds_every_units_optimum(db, seed):
    """The DAME paper's Theorem 4.2, against a comparison of all pairs."""
    frame = random_table(200 + seed, 70, (3, 3, 4, 2, 3))
    weights = dict(zip("abcde", np.random.default_rng(seed).uniform(1, 9, 5).round(2), strict=True))
    result = db.match(frame, id="id", method="dame", covariate_weights=weights)
    x, t = frame[list(weights)].to_numpy(), frame.t.to_numpy()
    best = (((x[:, None] == x[None]) @ list(weights.values())) * (t[:, None] != t[None])).max(axis=1)
    kept = result.rounds().matched_on.map(lambda names: sum(weights[name] for name in names))
    np.testing.assert_allclose(result.units().flame_round.map(kept).fillna(0).astype(float), best)


@pytest.mark.parametrize("options", [{}, {"method": "hybrid", "by": "c"}, {"missing": "category", "replace": True}])
@pytest.mark.parametrize("key", [lambda n: n, lambda n: f"ü{n}", lambda n: n / 4], ids=["integer", "text", "float"])
@pytest.mark.cases_on_spark(3)
@pytest.mark.slow
def test_engines_agree(duck, other_db, options, key):
    frame = random_table(5, 600, missing=0.03).assign(z=np.random.default_rng(1).lognormal(size=600))
    frame["id"] = frame.id.map(key)
    results = [db.match(frame, id="id", seed=3, **options) for db in (duck, other_db)]
    assert answer(results[0]) == answer(results[1])
    first, second = (result.units().set_index("id").sort_index() for result in results)
    assert first.flame_group.equals(second.flame_group)
    assert first.flame_status.equals(second.flame_status)
