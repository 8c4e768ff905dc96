"""Adaptive hyper-boxes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

import flame_db
from flame_db.matching.dimensions import Dimension
from flame_db.methods.hyperbox import blocks, fast, models, subsampling
from flame_db.methods.hyperbox.blocks import Block
from flame_db.methods.hyperbox.fast import FastGrower
from flame_db.methods.hyperbox.mip import MipSolver
from flame_db.methods.hyperbox.words import BoxWords
from flame_db.sources.values import Slot
from tests.helpers import answer


def bent(x):
    return np.array([np.sin(2 * x[:, 0]) + x[:, 1] * (x[:, 0] > 0.4), x[:, 0] ** 2]) / 3


def random_block(seed, points, width, decimals):
    random = np.random.default_rng(seed)
    x = np.unique(random.random((points, width)).round(decimals), axis=0)
    arm = np.arange(len(x)) % 2
    return Block(x, np.array([1 - arm, arm]) * random.integers(1, 3, len(x)), bent(x))


def inside(codes, first, last):
    return ((first <= codes) & (codes <= last)).all(axis=1)


@pytest.mark.parametrize("seed", range(12))
def test_the_mip_equals_exhaustive_search(seed):
    block, least = random_block(seed, 11, 2 + seed % 2, 1), 1 + seed % 3
    solver = MipSolver(np.array([9.0, 6.0]), [0.3, 1, 2][seed % 3], 99, np.inf, np.inf, 60)
    levels, owners = block.levels(), np.flatnonzero(block.counts[1])[:3]
    controls = np.broadcast_to(block.counts[0], (len(owners), len(block.x)))
    for owner, first, last, timed_out in zip(
        owners, *solver.boxes(block, levels, owners, controls, least), strict=True
    ):
        loss = (solver.gamma @ np.abs(block.predicted - block.predicted[:, [owner]]) - solver.beta) * block.counts.sum(
            axis=0
        )
        sides = [
            itertools.product(range(centre + 1), range(centre, len(lows)))
            for centre, lows in zip(levels.codes[owner], levels.lows, strict=True)
        ]
        boxes = (inside(levels.codes, *np.transpose(box)) for box in itertools.product(*sides))
        members = inside(levels.codes, first, last)
        assert (members[owner], timed_out) == (True, False)
        assert block.counts[0, members].sum() >= least
        assert loss[members].sum() == pytest.approx(
            min(loss[box].sum() for box in boxes if block.counts[0, box].sum() >= least)
        )


def plain_growth(block, levels, owner, least, growth):
    """One unit, one slab at a time."""

    def slab_cost(at, level):
        moved = block.x[[owner]].copy()
        moved[0, at] = levels.lows[at][level]
        return round(float(((bent(moved) - block.predicted[:, [owner]]) ** 2).sum()), 12)

    change, sizes = ((block.predicted - block.predicted[:, [owner]]) ** 2).sum(axis=0), block.counts.sum(axis=0)
    centre = levels.codes[owner]
    sides, worst = [centre.copy(), centre.copy()], {}
    while True:
        steps = [(at, side, sides[side][at] + 2 * side - 1) for at in range(len(centre)) for side in (0, 1)]
        steps = [
            (
                max(slab_cost(at, level), worst.get((at, side), 0)),
                abs(level - centre[at]) / len(levels.lows[at]),
                at,
                side,
                level,
            )
            for at, side, level in steps
            if 0 <= level < len(levels.lows[at])
        ]
        if not steps:
            return sides
        cost, _, at, side, level = min(steps)
        grown = [sides[0].copy(), sides[1].copy()]
        grown[side][at], worst[at, side] = level, cost
        before = inside(levels.codes, *sides)
        added = inside(levels.codes, *grown) & ~before
        enough = block.counts[0, before].sum() >= least
        if enough and added.any():
            slab, box = (np.average(change[rows], weights=sizes[rows]) for rows in (added, before))
            if slab >= growth * (box + 0.01):
                return sides
        sides = grown


@pytest.mark.parametrize("seed", range(6))
def test_the_vectorised_growth_equals_the_plain_one(seed, monkeypatch):
    monkeypatch.setattr(fast, "PROBES", 99)
    block, least, growth = random_block(seed, 120, 3, 1), 1 + seed % 3, [1.1, 0.4][seed % 2]
    levels, owners = block.levels(48), np.flatnonzero(block.counts[1])[:15]
    controls = np.broadcast_to(block.counts[0], (len(owners), len(block.x)))
    first, last, _ = FastGrower(bent, np.ones(2), growth).boxes(block, levels, owners, controls, least)
    np.testing.assert_array_equal(
        np.stack([first, last], axis=1), [plain_growth(block, levels, owner, least, growth) for owner in owners]
    )


@pytest.mark.not_on_spark("the method is refused there")
@pytest.mark.parametrize("method", ["ahb", "ahb-mip"])
@pytest.mark.parametrize("holdout", [0.6, None])
@pytest.mark.slow
def test_on_binary_data_boxes_match_on_the_relevant_covariate_alone(db, method, holdout):
    """The paper's Table 5."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.integers(0, 2, (900, 6)), columns=["t", *"abcde"])
    frame["y"] = 3 * frame.t + 3 * frame.c + random.normal(0, 0.1**0.5, 900)
    result = db.match(frame, method=method, holdout=holdout)
    assert result.groups().flame_description.tolist() == [
        f"c {side}, any a, any b, any d, any e" for side in ("up to 0", "1 or more")
    ]
    units = result.units().query("flame_status == 'matched'")
    exact = units.groupby(["c", "t"]).y.mean().unstack().diff(axis=1)[1]
    np.testing.assert_allclose(units.flame_cate, units.c.map(exact))


def study(seed, rows=500):
    random = np.random.default_rng(seed)
    age, income = random.integers(18, 70, rows), random.lognormal(7, 0.5, rows)
    region, t = random.choice(["north", "south", "west"], rows), (random.random(rows) < age / 90).astype(int)
    y = age / 5 + 3 * (region == "south") + 2 * t + random.normal(size=rows)
    frame = pd.DataFrame(
        {
            "id": range(rows),
            "t": t,
            "y": y,
            "age": age,
            "income": income,
            "region": region,
            "sex": random.integers(0, 2, rows),
        }
    )
    return frame.assign(
        income=frame.income.mask(random.random(rows) < 0.1), region=frame.region.mask(random.random(rows) < 0.05)
    )


def members_by_bounds(result):
    """As a user would check them: from the stored bounds and the unit table."""
    units, boxes = result.units().query("flame_status != 'holdout'"), dict(list(result.boxes().groupby("flame_group")))
    stand_in = float(result.summary()["bins"]["income"][3].strip("[").split(",")[0])
    for group in result.groups().itertuples():
        within = units.sex == group.sex if "sex" in group._fields else units.id >= 0
        for side in boxes[group.flame_group].itertuples() if group.flame_group in boxes else ():
            values = units[side.covariate]
            values = (
                values.fillna(stand_in)
                if pd.isna(side.level)
                else values.isna()
                if side.level == "(missing)"
                else values == side.level
            )
            within &= ~(values < side.low) & ~(values > side.high)
        yield group, units[within]


@pytest.mark.not_on_spark("the method is refused there")
@pytest.mark.parametrize(
    "options", [{}, {"box_estimator": "b", "boxes": "treated", "min_matches": 3}, {"exact": "sex"}], ids=str
)
@pytest.mark.parametrize("holdout", [0.4, None])
@pytest.mark.slow
@pytest.mark.cases_on_postgres(3)
def test_members_means_and_weights_follow_from_the_bounds(db, options, holdout, monkeypatch):
    monkeypatch.setattr(blocks, "ONE_BLOCK", 100)
    monkeypatch.setattr(blocks, "BLOCK_POINTS", 100)
    result = db.match(study(1, 300), id="id", method="ahb", holdout=holdout, **options)
    units, summary = result.units(), result.summary()
    weights = pd.Series(0.0, units.index)
    assert summary["details"]["blocks"] > 1
    assert (summary["units"]["holdout"] == 0) == (holdout is None)
    for group, members in members_by_bounds(result):
        owners, (control, treated) = (
            units[units.flame_group == group.flame_group],
            (members[members.t == arm].y for arm in (0, 1)),
        )
        assert (len(treated), len(control)) == (group.flame_treated, group.flame_control)
        assert set(owners.id) <= set(members.id)
        assert len(control) >= options.get("min_matches", 1)
        np.testing.assert_allclose(
            owners.flame_cate, (owners.y if "box_estimator" in options else treated.mean()) - control.mean()
        )
        margin = 1.959964 * np.sqrt(2 * np.fmax(treated.var(), control.var()))
        np.testing.assert_allclose(owners.flame_cate_high - owners.flame_cate, margin, rtol=1e-6)
        weights[control.index] += owners.t.sum() / len(control)
    np.testing.assert_allclose(units.flame_weight_att[units.t == 0], weights[units.t == 0])
    assert sorted(member["id"] for member in result.explain(owners.id.iloc[0])["members"]) == members.id.tolist()
    assert abs(summary["effects"]["att"]["estimate"] - 2) < 3 * summary["effects"]["att"]["std_error"] < 1
    assert (summary["effects"]["ate"]["estimate"] is None) == ("boxes" in options)


@pytest.mark.parametrize("method", ["ahb", "ahb-mip"])
@pytest.mark.slow
def test_no_matched_units_outcome_shapes_a_box(duck, method):
    frame, options = study(2, 70), {"id": "id", "method": method, "holdout_from": study(3), "covariates": "age,region"}
    scrambled = frame.assign(y=np.random.default_rng(0).normal(0, 9, 70).round(1) + frame.y.mean())
    pd.testing.assert_frame_equal(duck.match(frame, **options).boxes(), duck.match(scrambled, **options).boxes())


def own_boxes(result):
    """Each unit's box in words, by id."""
    words = result.groups().set_index("flame_group").flame_description
    return result.units().set_index("id").flame_group.map(words)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ahb"},
        {"method": "ahb", "box_model": DecisionTreeRegressor()},
        {"method": "ahb", "box_model": DecisionTreeRegressor(), "cluster": "site"},
        {"method": "ahb-mip", "box_model": LinearRegression(), "boxes": "treated", "candidates": 8},
    ],
    ids=str,
)
@pytest.mark.slow
def test_without_a_holdout_no_units_outcome_shapes_its_own_box(duck, options, monkeypatch):
    monkeypatch.setattr(blocks, "ONE_BLOCK", 60)
    monkeypatch.setattr(blocks, "BLOCK_POINTS", 60)
    # The depth is one choice for all the folds.
    monkeypatch.setattr(models, "_DEPTHS", (2,))
    frame = study(2, 160).assign(site=lambda rows: rows.id % 20)
    options = {"id": "id", "covariates": "age,income,sex", **options}
    before = own_boxes(duck.match(frame, **options))
    for unit in frame.id[frame.t == 1][:3]:
        moved = frame.site == frame.site[unit] if "cluster" in options else frame.id == unit
        after = own_boxes(duck.match(frame.assign(y=frame.y + 200 * moved), **options))
        assert pd.notna(before[unit])
        pd.testing.assert_series_equal(after[moved], before[moved])
        assert not after.equals(before)


def test_equal_points_get_their_own_folds_boxes(duck):
    """One wild outcome makes `b` matter to the other folds' models, and not to its own."""
    frame = pd.DataFrame(itertools.product(range(12), (0, 1), (0, 1), (0, 1)), columns=["copy", "t", "a", "b"])
    frame = frame.assign(id=frame.index, y=5.0 * frame.a + 500 * (frame.index == 0))
    boxes = own_boxes(duck.match(frame, id="id", covariates="a,b", method="ahb", box_model=DecisionTreeRegressor()))
    assert boxes[0] == "a up to 0, any b"
    assert set(boxes[::8]) == {"a up to 0, any b", "a up to 0, b up to 0"}


@pytest.mark.parametrize(
    "options", [{"method": "ahb"}, {"method": "ahb-mip"}, {"method": "ahb", "tune": True}], ids=str
)
def test_a_small_table_is_matched_whole_with_a_warning(duck, options):
    summary = duck.match(study(1, 16).assign(t=[0, 1] * 8), id="id", **options).summary()
    assert (summary["units"]["matched_treated"], summary["units"]["matched_control"]) == (8, 8)
    assert any("each learn from about 5 treated units" in warning for warning in summary["warnings"])
    assert not any("The holdout" in warning for warning in summary["warnings"])


def test_too_few_units_or_clusters_to_cross_fit_are_refused(duck):
    with pytest.raises(flame_db.InputError, match="An arm has only 7 units"):
        duck.match(study(1, 14).assign(t=[0, 1] * 7), id="id", method="ahb")
    frame = study(1, 100).assign(site=lambda rows: rows.id.where(rows.t == 0, -1))
    with pytest.raises(flame_db.InputError, match="treated clusters are so few"):
        duck.match(frame, id="id", method="ahb", cluster="site")


@pytest.mark.parametrize("more", [{}, {"cluster": "site"}, {"holdout": 0.2}], ids=str)
@pytest.mark.slow
def test_engines_and_row_orders_agree(duck, postgres, more, monkeypatch):
    if "cluster" in more:
        monkeypatch.setattr(blocks, "ONE_BLOCK", 60)
        monkeypatch.setattr(blocks, "BLOCK_POINTS", 60)
    options = {"id": "id", "method": "ahb", "unit_interval": "subsampling", "by": "sex", **more}
    frame = study(4, 250).assign(site=lambda rows: rows.id % 30) if "cluster" in more else study(4, 250)
    first, second = duck.match(frame, **options), postgres.match(frame[::-1], **options)
    assert answer(first) == answer(second)
    pd.testing.assert_frame_equal(first.boxes(), second.boxes())
    np.testing.assert_allclose(first.units().flame_cate_low, second.units().flame_cate_low)
    assert first.units().flame_cate_low.notna().any()


@pytest.mark.not_on_spark("the method is refused there")
@pytest.mark.slow
def test_a_name_can_change_its_method(db):
    table = db.load(study(4, 200))
    db.match(table, id="id", name="n", method="ahb")
    assert db.sql(f"SELECT count(*) > 0 FROM {db.schema}.n_boxes") == [(True,)]
    db.match(table, id="id", name="n")
    assert "n_boxes" not in db.objects()


def test_a_box_in_words():
    regions = [Dimension("region", "level", name, name) for name in ("north", "south", "west")]
    dimensions = [
        Dimension("age", "number", 40.0),
        Dimension("income", "number", 900.0),
        Dimension("income", "missing"),
        *regions,
    ]
    words, free = (
        BoxWords(dimensions, [Slot("age", "", "integer"), Slot("income", "", "float"), Slot("region", "", "text")]),
        np.inf,
    )
    assert (
        words.sentence([24.0, -free, -free, *[-free] * 3], [31.0, 2100.0, 0.0, *[free] * 3])
        == "age 24 to 31, income up to 2,100, any region"
    )
    assert (
        words.sentence([-free, 500.0, -free, *[-free] * 3], [free, free, free, free, 0.0, free])
        == "income 500 or more or missing, region north or west, any age"
    )
    assert (
        words.sentence([30.0, -free, 1.0, -free, 1.0, -free], [30.0, *[free] * 5])
        == "age 30, income missing, region south"
    )


@pytest.mark.parametrize("own_outcome", [False, True])
def test_subsampling_intervals_cover(own_outcome):
    random, covered = np.random.default_rng(0), []
    for _ in range(300):
        control, treated = random.normal(0, 1, 30), random.normal(0, 2, 40)
        *_, below, above = subsampling.offsets([control, treated], [30, 40], own_outcome, random)
        covered.append(below < control.mean() - (treated[0] if own_outcome else treated.mean()) < above)
    assert 0.9 < np.mean(covered) < 0.99


@pytest.mark.parametrize("holdout", [0.5, None])
def test_screening_tuning_and_another_model(duck, holdout):
    result = duck.match(
        study(5, 900), id="id", method="ahb", holdout=holdout, screen=True, tune=True, box_model=LinearRegression()
    )
    summary = result.summary()
    assert summary["rounds"][0]["dropped"] == ["income", "sex"]
    assert set(result.boxes().covariate) == {"age", "region"}
    assert summary["details"]["growth"] == min(summary["details"]["tuning"], key=lambda row: row["loss"])["growth"]


@pytest.mark.slow
def test_the_time_limit_is_reported(duck):
    summary = duck.match(
        study(6, 120), id="id", method="ahb-mip", holdout_from=study(7), boxes="treated", time_limit=1e-6
    ).summary()
    assert summary["details"]["timed_out"] > 0
    assert any("time limit" in warning for warning in summary["warnings"])
    assert summary["units"]["matched_treated"] == summary["units"]["treated"]


def test_a_unit_with_every_candidate_pruned_is_unmatched(duck):
    options = {
        "id": "id",
        "method": "ahb-mip",
        "holdout_from": study(7),
        "covariates": "age",
        "boxes": "treated",
        "max_covariate_gap": 0.01,
    }
    units = duck.match(study(6, 80), **options).units()
    treated = units[units.t == 1]
    assert treated.flame_group.notna().equals(treated.age.isin(units.age[units.t == 0]))


def test_options_of_other_methods_are_refused():
    for options in (
        {"method": "ahb", "max_rounds": 1},
        {"method": "ahb", "beta": 1},
        {"method": "score-tree", "holdout": 0.2},
    ):
        with pytest.raises(flame_db.InputError, match="does not apply"):
            flame_db.match(study(1), treatment="t", outcome="y", **options)
