"""Sets, held against the rules and against plain versions."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

import flame_db
from benchmarks import study_designs as designs
from benchmarks.cohort_designs import survivors
from flame_db.methods.nearest import search
from tests.helpers import EVERY_CHECK, cli


def people(seed, rows=None):
    random = np.random.default_rng(seed)
    rows = rows or int(random.integers(30, 200))
    t = (random.random(rows) < random.uniform(0.15, 0.6)).astype(int)
    age = random.normal(50 + 6 * t, 10).round([0, 1, 6][seed % 3])
    frame = pd.DataFrame({"id": np.arange(rows), "t": t, "sex": random.choice(["f", "m"], rows), "age": age})
    return frame.assign(bmi=random.normal(25, 3, rows).round(1), y=age / 10 + 2 * t + random.normal(size=rows))


def nearest(db, frame, **options):
    options = {"method": "nearest", "treatment": "t", "id": "id", "outcome": None} | options
    return db.match(frame, **options) if db else flame_db.match(frame, **options)


def allowed_pairs(frame, calipers, exact=("sex",)):
    """[treated, control], over all rows."""
    allowed = np.outer(frame.t == 1, frame.t == 0)
    for name in exact:
        allowed &= np.equal.outer(*[frame[name].to_numpy(object)] * 2) & frame[name].notna().to_numpy()
    for name, width in calipers.items():
        allowed &= np.abs(np.subtract.outer(*[frame[name].to_numpy(float)] * 2)) <= width + 1e-12
    return allowed


def pairs_of(result):
    sets = result.sets()
    treated = sets[sets.flame_role == "treated"].set_index("flame_group").id
    controls = sets[sets.flame_role == "control"]
    return treated[controls.flame_group].to_numpy(), controls.id.to_numpy()


def assert_keeps_the_rules(result, allowed, ratio, reuses=False):
    """Returns how many controls each row has."""
    treated, control = pairs_of(result)
    holds, is_free = np.bincount(treated, minlength=len(allowed)), ~np.isin(np.arange(len(allowed)), control)
    assert allowed[treated, control].all()
    assert holds.max() <= ratio
    assert len(set(zip(treated, control, strict=True)) if reuses else set(control)) == len(control)
    if reuses:
        assert (holds == allowed.sum(axis=1).clip(max=ratio)).all()
    else:
        assert not allowed[holds < ratio][:, is_free].any()
        assert not allowed[holds == 0][:, control[holds[treated] > 1]].any()
    counts = result.attrition()
    assert counts.treated.sum() == result.summary()["units"]["treated"]
    assert counts.treated[counts.controls > 0].tolist() == np.bincount(holds, minlength=ratio + 1)[1:].tolist()
    return holds


def largest_matching(allowed):
    return (maximum_bipartite_matching(csr_array(allowed)) >= 0).sum()


@pytest.mark.spark_core
@pytest.mark.cases_on_postgres(3)
@pytest.mark.parametrize("seed", range(15))
def test_one_caliper_gives_a_largest_matching_and_breaks_no_rule(db, seed):
    frame, width, ratio = people(seed), [0.5, 1, 3, 0, 10][seed % 5], 1 + seed % 4
    allowed = allowed_pairs(frame, {"age": width})
    result = nearest(db, frame, exact="sex", caliper={"age": width}, ratio=ratio, accept="overlap")
    assert np.count_nonzero(assert_keeps_the_rules(result, allowed, ratio)) == largest_matching(allowed)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_so_does_one_caliper_when_a_score_finds_the_nearest(seed):
    frame = people(seed)
    allowed = allowed_pairs(frame, {"age": 2})
    result = nearest(
        None, frame, exact="sex", caliper="age=2", ratio=2, **({"score": "bmi"} if seed % 2 else {"covariates": "bmi"})
    )
    assert np.count_nonzero(assert_keeps_the_rules(result, allowed, 2)) == largest_matching(allowed)


@pytest.mark.cases_on_postgres(2)
@pytest.mark.parametrize("seed", range(6))
def test_several_calipers_break_no_rule_and_the_losses_are_counted(db, seed):
    frame, calipers, reuses = people(seed), {"age": 2, "bmi": [1, 0, 0.5][seed % 3]}, seed > 3
    frame.loc[::17, "age"], frame.loc[::19, "sex"] = np.nan, None
    frame.loc[frame.index[frame.t == 1][1], "sex"] = "x"
    result = nearest(db, frame, exact="sex", caliper=calipers, ratio=3, replace=reuses, accept="overlap")
    assert_keeps_the_rules(result, allowed_pairs(frame, calipers), 3, reuses)
    known = frame.assign(t=frame.t.where(frame.age.notna() & frame.sex.notna()))
    lost = result.attrition().set_index("reason").treated
    assert lost["lacks a value that is matched on"] == frame.t.sum() - known.t.sum()
    assert lost["no control with the same sex"] == known.t.sum() - allowed_pairs(known, {}).any(axis=1).sum()
    assert (
        lost[lost.index.str.startswith("no control")].sum()
        == known.t.sum() - allowed_pairs(known, calipers).any(axis=1).sum()
    )


@pytest.mark.parametrize("seed", range(3))
def test_with_replacement_the_controls_are_the_nearest(seed):
    frame = people(seed)
    result = nearest(None, frame, exact="sex", score="age", ratio=3, replace=True)
    gaps = np.where(allowed_pairs(frame, {}), np.abs(np.subtract.outer(*[frame.age.to_numpy()] * 2)), np.inf)
    treated, control = pairs_of(result)
    assert gaps[treated, control].tolist() == pytest.approx(np.sort(gaps)[treated[::3], :3].ravel().tolist())
    weights = result.units().flame_weight_att[frame.t == 0]
    assert weights.tolist() == pytest.approx((np.bincount(control, minlength=len(frame))[frame.t == 0] / 3).tolist())


def test_plentiful_controls_are_the_same_age_and_scarce_ones_choose_the_treated():
    frame = people(0, 4000).assign(t=lambda f: (f.id % 20 == 0) & f.age.between(40, 65))
    treated, control = pairs_of(nearest(None, frame, exact="sex", caliper="age=3", ratio=2))
    assert (frame.age[treated].to_numpy() == frame.age[control].to_numpy()).all()
    frame = people(2, 3000).assign(t=lambda f: f.id % 4 > 0)
    treated, control = pairs_of(nearest(None, frame, caliper="age=3"))
    gaps = frame.age[treated].to_numpy() - frame.age[control].to_numpy()
    assert abs(gaps.mean()) < 0.02 > np.median(abs(gaps))


@pytest.mark.parametrize(
    "options",
    [
        {"caliper": "age=3"},
        {"caliper": "age=3,bmi=2"},
        {"covariates": "age,bmi", "outcome": "y", "caliper": "score=0.2sd"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_seed_breaks_ties_and_neither_row_order_nor_engine_does(other_db, options):
    frame, options = people(3, 300).round({"bmi": 0}), options | {"exact": "sex", "ratio": 2}
    sets = nearest(None, frame, **options).sets().iloc[:, :3]
    pd.testing.assert_frame_equal(nearest(other_db, frame[::-1], **options).sets().iloc[:, :3], sets)
    assert not nearest(None, frame, seed=1, **options).sets().iloc[:, :3].equals(sets)


def test_a_caliper_may_be_in_days_deviations_or_chance():
    frame = people(1, 400).assign(
        born=lambda f: pd.Timestamp("1970-01-01") + pd.to_timedelta(f.age * 365 // 1, "D"),
        practice=lambda f: f.id * 7 % 30,
    )
    result = nearest(None, frame, caliper="born=400,bmi=0.5sd", exact="practice")
    assert result.summary()["details"]["calipers"] == pytest.approx({"born": 400, "bmi": frame.bmi.std() / 2})
    assert result.summary()["covariates"] == ["born", "bmi", "practice"]
    assert_keeps_the_rules(
        result,
        allowed_pairs(frame.assign(born=frame.age * 365 // 1), {"born": 400, "bmi": frame.bmi.std() / 2}, ["practice"]),
        1,
    )
    for width, scale in (("0.01", lambda p: p), ("0.2sd", lambda p: np.log(p / (1 - p)))):
        result = nearest(None, frame, covariates="age,sex", caliper={"score": width})
        score = scale(result.units().flame_propensity)
        limit = 0.01 if width == "0.01" else 0.2 * score.std()
        treated, control = pairs_of(result)
        assert limit / 2 < np.abs(score[treated].to_numpy() - score[control].to_numpy()).max() <= limit + 1e-7


@pytest.mark.parametrize("options", [{}, {"replace": True}], ids=str)
@pytest.mark.slow
def test_effects_are_corrected_now_or_later(options):
    frame = designs.outcomes(np.random.default_rng(2), 1500)
    result = nearest(None, frame, covariates=designs.COVARIATES, outcome="y", ratio=2, by="member", **options)
    units, effect = result.units(), result.summary()["effects"]["att"]
    truth = frame.effect_y[(frame.t == 1) & (units.flame_status == "matched")].mean()
    for found in (effect, result.estimate(frame, outcome="y").summary()["effects"]["att"]):
        assert abs(found["estimate"] - truth) < 3 * found["std_error"] < 0.5
    sets = result.sets().merge(frame)
    means = (sets.y * sets.flame_weight).groupby(sets.flame_role).sum() / sets.flame_group.nunique()
    assert effect["unadjusted"] == pytest.approx(means["treated"] - means["control"])
    members = result.explain(int(sets.id[0]))["members"]
    assert {member["id"] for member in members} == set(sets.id[sets.flame_group == sets.flame_group[0]])


@pytest.mark.slow
def test_a_huge_tie_is_searched_by_samples(monkeypatch):
    monkeypatch.setattr(search, "LEAST_TRIES", 1)
    frame = people(0, 3000).assign(age=50, bmi=25, t=lambda f: f.id % 3 == 0)
    counts = nearest(None, frame, caliper="age=1,bmi=1", ratio=3).attrition()
    assert (counts.controls * counts.treated).sum() == 2000
    assert counts.treated[counts.controls == 0].sum() == 0


@pytest.mark.parametrize("rules", ["calipers", "dates"])
@pytest.mark.slow
def test_putting_uncontested_sets_aside_changes_no_set(db, monkeypatch, tmp_path, rules):
    frame, options = people(4, 400), {"caliper": "age=2,bmi=2", "exact": "sex", "ratio": 2}
    if rules == "dates":
        frame = survivors(np.random.default_rng(0), 400, uptake=0.6)
        dates = {"treatment": None, "index_date": "treated_on", "eligible_from": "joined", "eligible_until": "ended"}
        options |= dates | {"caliper": "age=2"}
    expected = nearest(None, frame, **options).sets()
    monkeypatch.setattr(search, "_LEAST_PAIRS_TO_PUT_ASIDE", 1)
    sets = nearest(db, frame, **options, sql_log=tmp_path / "log.sql").sets()
    assert "-- methods/nearest/rejoined" in (tmp_path / "log.sql").read_text()
    columns = ["id", "flame_group", "flame_order"]
    assert sets[columns].to_numpy().tolist() == expected[columns].to_numpy().tolist()


def test_the_command_views_gates_and_report(db, capsys, tmp_path):
    arguments = [
        "match",
        *db.arguments(db.load(people(0, 150))),
        "--id",
        "id",
        "--name",
        "cohort",
        "--method",
        "nearest",
        "--ratio",
        3,
    ]
    arguments += ["--exact", "sex", "--caliper", "age=3"]
    done = cli(capsys, *arguments, "--report", tmp_path / "r.html")
    for text in (done.out, (tmp_path / "r.html").read_text(encoding="utf-8")):
        assert "no control within age ± 3" in text
    assert "--caliper age=3" in text
    unit, group = db.sql(f"SELECT id, flame_group FROM {db.schema}.cohort_sets WHERE flame_role = 'control'")[0]
    assert db.sql(f"SELECT flame_group FROM {db.schema}.cohort_units WHERE id = {unit}") == [(group,)]
    assert (
        json.loads(cli(capsys, "explain", db.url, "--schema", db.schema, "--unit", unit, "--json").out)["group"]
        == group
    )
    assert cli(capsys, *arguments, "--caliper", "bmi=0", "--min-treated-matched", 0.9).code == 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"caliper": "sex=1"}, "must be a number or a date"),
        ({"caliper": "age=-1"}, "a width of 0 or more"),
        ({"caliper": "agee=1"}, "--caliper: there is no column 'agee'"),
        ({"caliper": "y=1", "outcome": "y"}, "is the outcome"),
        ({"eligible_from": "age"}, "needs --index-date"),
        ({"treatment": None}, "--treatment is required"),
        ({"method": "flame", "ratio": 2}, "only to nearest"),
    ],
)
def test_rules_that_cannot_be_kept_are_refused(options, words):
    with pytest.raises(flame_db.InputError, match=words):
        nearest(None, people(0), **options)


def test_when_nothing_matches_the_attrition_says_why():
    result = nearest(
        None, people(0).assign(age=lambda f: f.age + 500 * f.t), caliper="age=3", outcome="y", accept=EVERY_CHECK
    )
    assert result.sets().empty
    assert (
        result.attrition().set_index("reason").treated["no control within age ± 3"]
        == result.summary()["units"]["treated"]
    )


@pytest.mark.cases_on_postgres(2)
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_a_caliper_in_per_cent_is_of_the_treated_units_value(db, seed):
    frame, ratio, has_two = people(seed), 1 + seed % 3, seed % 4 == 3
    frame["size"] = (np.exp(frame.age / 8) * np.sign(frame.bmi - 22)).round(1)
    calipers = {"size": "10%"} | ({"bmi": 3} if has_two else {})
    size = frame["size"].to_numpy()
    allowed = allowed_pairs(frame, {"bmi": 3} if has_two else {})
    allowed &= np.abs(size[:, None] - size) <= 0.1 * np.abs(size[:, None]) + 1e-12
    result = nearest(db, frame, exact="sex", caliper=calipers, ratio=ratio, replace=seed == 4)
    holds = assert_keeps_the_rules(result, allowed, ratio, seed == 4)
    assert has_two or seed == 4 or (holds > 0).sum() == largest_matching(allowed)
    assert "size ± 10%" in str(result)
    if not has_two:
        lost = result.attrition().set_index("reason").treated["no control within size ± 10%"]
        assert lost == ((frame.t == 1) & ~allowed.any(axis=1)).sum()
