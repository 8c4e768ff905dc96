"""Matching with no outcome, further outcomes and placebos."""

import numpy as np
import pandas as pd
import pytest

import flame_db
from benchmarks import study_designs as designs
from tests.helpers import answer, cli, random_table, withheld

ROLES = {"treatment": "t", "id": "id", "covariates": designs.COVARIATES}


def study(seed=0, rows=1500):
    return designs.outcomes(np.random.default_rng(seed), rows)


def warned(result, words):
    return [text for text in result.summary()["warnings"] if words in text]


@pytest.mark.spark_core
def test_with_no_outcome_there_are_groups_weights_and_balance(db):
    result = db.match(study(rows=600), outcome=None, name="cohort", min_treated_matched=0.9, **ROLES)
    summary, units = result.summary(), result.units()
    assert (summary["effects"], summary["outcome"]) == (None, None)
    assert units[["flame_cate", "flame_cate_smooth", "flame_prognosis"]].isna().all().all()
    assert result.groups().flame_cate.isna().all()
    for weight in ("flame_weight_att", "flame_balanced_att"):
        assert units.groupby("t")[weight].sum().tolist() == pytest.approx([summary["units"]["matched_treated"]] * 2)
    assert (
        max(row["smd_balanced"] for row in summary["balance"])
        < 0.15
        < max(row["smd_before"] for row in summary["balance"])
    )
    assert db.sql(f"SELECT count(*) FROM {db.schema}.cohort_effects") == [(0,)]
    with pytest.raises(flame_db.InputError, match="no outcome"):
        result.effects()


def test_what_is_dropped_with_no_outcome_follows_the_treatment_the_proxy_or_the_weights():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.integers(0, 6, (1500, 4)), columns=["sways", "predicts", "idle", "idle2"])
    frame["t"] = random.random(1500) < 0.1 + 0.13 * frame.sways
    frame["last_year"] = frame.predicts + random.normal(0, 0.5, 1500)

    def dropped_in(number, **options):
        rounds = flame_db.match(frame, treatment="t", covariates="sways,predicts,idle,idle2", **options).rounds()
        return set(rounds.dropped[number])

    assert dropped_in(3) == {"predicts", "idle", "idle2"}
    assert dropped_in(3, proxy="last_year") == {"idle", "idle2", "sways"}
    assert dropped_in(1, covariate_weights={"sways": 1, "predicts": 2, "idle": 9, "idle2": 8}) == {"sways"}


def test_with_no_outcome_the_text_report_and_explanation_hold_no_effect(duck, capsys, tmp_path):
    table = duck.load(random_table(0).drop(columns="y"))
    done = cli(
        capsys, "match", duck.url, "--table", table, "--treatment", "t", "--id", "id", "--report", tmp_path / "r.html"
    )
    assert done.code == 0
    assert "are matched to controls" in done.out
    assert "every other column is matched on" in done.err
    assert 'id="effects"' not in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "The group has" in cli(capsys, "explain", duck.url, "--unit", 3).out


@pytest.mark.spark_core
def test_each_further_outcome_has_its_own_correction_and_gaps(db):
    frame = study()
    frame.loc[::10, "second"] = np.nan
    frame["high"] = np.where(frame.y > frame.y.median(), "yes", "no")
    table = db.load(frame)
    result = db.match(table, outcomes="second,high", placebo="before", by="member", name="many", **ROLES)
    summary = result.summary()
    second, treated = summary["outcomes"]["second"]["att"], frame[frame.t == 1]
    assert abs(second["estimate"] - treated.effect_second.mean()) < 3 * second["std_error"] < 0.6
    assert second["joint_ci_low"] < second["ci_low"] < second["ci_high"] < second["joint_ci_high"]
    assert (
        second["treated"]
        == summary["units"]["matched_treated"] - summary["outcome_details"]["second"]["missing_treated"]
    )
    assert summary["outcomes"]["high"]["att"]["risk_ratio"]["estimate"] > 1
    assert not warned(result, "placebo")
    published = db.sql(
        f"SELECT outcome, estimate FROM {db.schema}.many_outcomes WHERE estimand = 'att' AND by_column IS NULL"
    )
    assert dict(published)["second"] == pytest.approx(second["estimate"])
    assert len(published) == 4 == len(result.outcomes()) / 9


@pytest.mark.slow
def test_further_outcomes_change_neither_the_match_nor_each_other():
    frame = study(rows=800).drop(columns=["effect_y", "effect_second", "effect_before"])
    together = flame_db.match(frame, treatment="t", id="id", outcome="y", outcomes="second,before")
    alone = flame_db.match(frame, outcome="y", outcomes="second", **ROLES)
    assert together.summary()["covariates"] == designs.COVARIATES
    pd.testing.assert_frame_equal(together.effects(), flame_db.match(frame, outcome="y", **ROLES).effects())
    for figure in ("estimate", "std_error"):
        assert together.summary()["outcomes"]["second"]["att"][figure] == pytest.approx(
            alone.summary()["outcomes"]["second"]["att"][figure]
        )


@pytest.mark.parametrize("seed", range(3))
def test_under_exact_matching_a_further_outcome_is_the_plain_weighted_difference(seed):
    frame = random_table(seed, 600, (2, 3)).assign(z=lambda f: f.y**2 + f.b)
    result = flame_db.match(frame, treatment="t", id="id", outcome="y", outcomes="z", max_rounds=0)
    cells = frame.groupby(["a", "b", "t"]).z.agg(["mean", "size"]).unstack()
    plain = np.average(cells["mean"][1] - cells["mean"][0], weights=cells["size"][1])
    assert result.summary()["outcomes"]["z"]["att"]["estimate"] == pytest.approx(plain)


def test_a_hidden_confounder_shows_in_the_placebo_and_fails_its_gate(duck):
    table, hiding = duck.load(study()), {"id": "id", "covariates": "age,member", "placebo": "before"}
    with withheld("placebo", "hidden confounding"):
        duck.match(table, **hiding)
    result = duck.match(table, **hiding, accept="placebo")
    assert "outcomes" in result.plots()
    with pytest.raises(
        flame_db.QualityGateError, match="placebo 'before' shows .* standard errors; --max-placebo is 3"
    ):
        duck.match(table, max_placebo=3, **hiding)
    assert flame_db.open_run(duck.url).run == result.run


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "dame", "missing": "impute", "imputations": 2},
        {"preset": "paper"},
        {"method": "score-tree"},
        {"max_rounds": 0},
    ],
    ids=str,
)
def test_every_way_of_matching_takes_further_outcomes(options):
    frame = random_table(1, 900, missing=0.02).assign(z=lambda f: 3 * f.t + f.b.fillna(0).astype(float) + np.sin(f.id))
    found = flame_db.match(frame, treatment="t", id="id", outcome="y", outcomes="z", **options).summary()["outcomes"][
        "z"
    ]
    assert abs(found["att"]["estimate"] - 3) < 4 * found["att"]["std_error"] < 0.5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"outcomes": "a", "covariates": "a,b"}, "an outcome, so it cannot be a covariate"),
        ({"outcomes": "b", "placebo": "b"}, "both an outcome and a --placebo"),
        ({"max_placebo": 2}, "needs --placebo"),
        ({"proxy": "a"}, "stands in for --outcome"),
        ({"outcome": None, "method": "ahb"}, "--outcome is required"),
    ],
)
def test_roles_that_clash_are_refused(options, words):
    with pytest.raises(flame_db.InputError, match=words):
        flame_db.match(random_table(0), **{"treatment": "t", "outcome": "y"} | options)


@pytest.mark.slow
def test_the_engines_agree(duck, other_db):
    frame = study(rows=500)
    found = [db.match(frame, outcome=None, outcomes="y,second", **ROLES).summary() for db in (duck, other_db)]
    assert answer(found[0]) == answer(found[1])
    ours, theirs = (pd.json_normalize(each["outcomes"]["second"]["att"]).iloc[0].dropna().to_dict() for each in found)
    assert theirs == pytest.approx(ours, rel=1e-5)
