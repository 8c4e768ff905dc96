"""The short cuts that large and wide tables take change no result beyond rounding."""

import re

import numpy as np
import pandas as pd
import pytest

from benchmarks.warehouse_designs import drawn
from flame_db.engines import duckdb as duckdb_engine
from flame_db.estimation import weighing
from flame_db.matching import cells, sample
from flame_db.planner import rounds
from flame_db.scores import fitted
from tests.helpers import answer, random_table

ROLES = {"id": "id", "exclude": "effect"}


def wide_table(rows, width):
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, width))
    t = (random.random(rows) < 1 / (1 + np.exp(-x[:, :3].sum(axis=1) / 2))).astype(int)
    roles = {"id": range(rows), "t": t, "y": 2 * x[:, :3].sum(axis=1) + t + random.normal(size=rows)}
    return pd.DataFrame(x).add_prefix("x").assign(**roles)


@pytest.mark.spark_core
def test_a_large_table_is_written_with_its_scores_in_single_precision(db, monkeypatch, tmp_path):
    monkeypatch.setattr(sample, "FITTING_ROWS", (1000, 1000))
    frame = drawn("gaps", 5000, 0)
    frame = frame.assign(y=frame.y.mask(frame.id % 97 == 0), w=1 + frame.id % 3)
    table, options = db.load(frame), ROLES | {"sample_weight": "w"}
    exact = db.match(table, **options)
    monkeypatch.setattr(fitted, "_ROWS_FOR_SINGLE_PRECISION", 0)
    result = db.match(table, **options, name="large", sql_log=tmp_path / "log.sql")
    assert "-- matching/units" not in (tmp_path / "log.sql").read_text()
    units, groups, att = result.units(), result.groups(), result.summary()["effects"]["att"]
    assert units.dtypes.equals(exact.units().dtypes)
    assert units.flame_group.equals(exact.units().flame_group)
    assert 0 < (units.flame_balanced_att - exact.units().flame_balanced_att).abs().max() < 1e-3
    assert att["estimate"] == pytest.approx(exact.summary()["effects"]["att"]["estimate"], abs=1e-4 * att["std_error"])
    arms = [rows for _, rows in units[units.flame_status == "matched"].groupby("t")]
    control, treated = (np.average(rows.y, weights=rows.flame_balanced_att) for rows in arms)
    summed = (groups.flame_effect * groups.flame_main_treated_weight).sum() / groups.flame_main_treated_weight.sum()
    assert [treated - control, summed] == pytest.approx([att["estimate"]] * 2, rel=1e-7)


@pytest.fixture
def copies_that_would_spill(monkeypatch):
    monkeypatch.setattr(duckdb_engine, "_LEAST_ROWS_TO_COMPRESS", 0)
    monkeypatch.setattr(duckdb_engine, "_COPIES_HELD", 10**12)
    monkeypatch.setattr(cells, "MOST_HANDED_OVER", 0)


def scratch_in(duck):
    return [name for name in duck.objects() if name.startswith("tmp_")]


@pytest.mark.parametrize("options", [{"id": "id"}, {"exclude": "id", "preset": "paper"}], ids=str)
def test_copies_that_would_spill_lie_in_the_store_until_the_run_ends(duck, request, tmp_path, options):
    table = duck.load(random_table(0, 500))
    expected = duck.match(table, **options)
    request.getfixturevalue("copies_that_would_spill")
    with duck.connect() as other:
        # A transaction that has written prevents a checkpoint, which must not stop the run.
        other.execute("BEGIN; CREATE TABLE unrelated AS SELECT 1")
        result = duck.match(table, **options, name="spilled", sql_log=tmp_path / "log.sql")
    assert re.search(r"/(matching_weights|units): .*\nCREATE TABLE \S+\.\"tmp_", (tmp_path / "log.sql").read_text())
    assert answer(result) == answer(expected)
    assert not scratch_in(duck)


@pytest.mark.usefixtures("copies_that_would_spill")
def test_a_failed_run_leaves_none_of_those_copies(duck, monkeypatch):
    def fail(*_):
        assert scratch_in(duck)
        raise MemoryError

    monkeypatch.setattr(weighing, "with_balanced_weights", fail)
    with pytest.raises(MemoryError):
        duck.match(random_table(0, 500), id="id")
    assert not scratch_in(duck)


def test_a_noiseless_outcome_keeps_double_precision(duck, monkeypatch):
    monkeypatch.setattr(fitted, "_ROWS_FOR_SINGLE_PRECISION", 0)
    frame = random_table(0, 3000).assign(y=lambda f: f.a / 3 + f.b / 7 + 2 * f.t)
    assert duck.match(frame, id="id").units().flame_cate_smooth.to_numpy() == pytest.approx(2, abs=1e-8)


@pytest.mark.spark_core
@pytest.mark.parametrize("options", [{}, {"preset": "paper", "outcome_model": "none"}, {"method": "dame"}], ids=str)
@pytest.mark.cases_on_spark(1)
def test_cells_that_are_too_many_to_hand_over_give_the_same_result_where_they_lie(db, monkeypatch, options):
    table = db.load(drawn("gaps", 1200, 0))
    options = options | {"id": "id", "covariates": "x_age,x_lab,x_pressure,x_smoker", "accept": "balance,overlap"}
    handed_over = db.match(table, **options)
    monkeypatch.setattr(cells, "MOST_HANDED_OVER", 0)
    in_place = db.match(table, **options, name="in_place")
    assert answer(in_place) == answer(handed_over)
    for part in ("units", "groups", "balance"):
        pd.testing.assert_frame_equal(getattr(in_place, part)(), getattr(handed_over, part)(), atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{"outcome_model": "none"}, {"outcome_model": "none", "method": "dame"}], ids=str)
def test_summed_cells_give_what_their_units_do(duck, monkeypatch, options, seed):
    table = duck.load(random_table(seed, 900, (2, 3, 4, 3), missing=0.03).assign(z=lambda f: np.sin(f.id)))
    options = options | {"id": "id", "max_pe_increase": 1, "accept": "balance,overlap"}
    summed = duck.match(table, **options)
    monkeypatch.setattr(cells, "_MOST_SUMMED_NUMBERS", -1)
    single = duck.match(table, **options, name="single")
    assert (summed._stored.manifest.storage.cell_key, single._stored.manifest.storage.cell_key) == (
        ("k0", "arm"),
        ("unit",),
    )
    for part in ("effects", "units", "groups", "balance"):
        pd.testing.assert_frame_equal(getattr(summed, part)(), getattr(single, part)(), atol=1e-9)


def test_a_unit_has_the_influence_of_a_cluster_of_one(db):
    frame = random_table(0, 600).assign(w=lambda f: 1 + f.id % 4, alone=lambda f: f.id, y=lambda f: 1 * (f.y > 1))
    table, options = db.load(frame), {"id": "id", "preset": "paper", "sample_weight": "w", "by": "a"}
    by_unit, by_cluster = (
        db.match(table, outcome_model="none", covariates=list("abcde"), cluster=cluster, **options).effects(by="a")
        for cluster in (None, "alone")
    )
    assert by_unit.std_error.notna().all()
    pd.testing.assert_frame_equal(by_unit, by_cluster)


def test_threads_change_nothing(duck):
    table = duck.load(drawn("rules", 3000, 0))
    assert answer(duck.match(table, **ROLES, threads=1)) == answer(duck.match(table, **ROLES, threads=3))


def test_very_many_covariates_go_several_at_a_time_while_nobody_matches(duck, monkeypatch):
    monkeypatch.setattr(rounds, "_MOST_ONE_BY_ONE", 10)
    result = duck.match(wide_table(500, 70), id="id")
    done, att = result.rounds(), result.summary()["effects"]["att"]
    leaps = done[done.dropped.map(len).diff() > 1]
    assert leaps.matched_on.map(len).tolist() == [35, 18, 10]
    assert leaps.matched.sum() == 0
    assert {"x0", "x1", "x2"} <= set(leaps.matched_on.iloc[-1])
    assert abs(att["estimate"] - 1) < 3 * att["std_error"] < 0.6
    # The weights cannot balance 350 means, but do balance those that matter.
    means = result.balance().query("level.isna()").set_index("covariate").smd_balanced
    assert means[["x0", "x1", "x2"]].abs().max() < 0.02


def test_many_covariates_that_units_agree_on_go_one_by_one(duck, monkeypatch):
    monkeypatch.setattr(rounds, "_MOST_ONE_BY_ONE", 4)
    frame = wide_table(3000, 12)
    frame.iloc[:, :12] = (frame.iloc[:, :12] > 1).astype(float)
    assert duck.match(frame, id="id").rounds().dropped.map(len).diff().max() == 1
