"""Small inputs that break other matching tools."""

import json

import numpy as np
import pandas as pd
import pytest

import flame_db
from flame_db import InputError
from tests.helpers import answer, check_of, random_table, table_of, withheld


def groups_of(result):
    return result.units().flame_group.tolist()


def partition(result):
    return {frozenset(rows) for rows in result.units().groupby("flame_group").groups.values()}


def test_groups_of_unequal_make_up_do_not_bias(db):
    frame = table_of([("a", 1, 0)] * 3 + [("a", 0, 0), ("b", 1, 10)] + [("b", 0, 10)] * 3)
    for effect in db.match(frame, max_rounds=0).summary()["effects"].values():
        assert (effect["estimate"], effect["unadjusted"]) == pytest.approx((0, 0), abs=1e-12)


@pytest.mark.parametrize(
    "rows",
    [
        [(0.2, 0, 1, 1), (0.9, 0, 0, 0)],
        [(0.1 + 0.2, 0, 1, 1), (0.3, 0, 0, 0)],
        [(2**62, 0, 1, 1), (2**62 + 1, 0, 0, 0)],
        [(-1, 1, 1, 1), (1, 0, 0, 0)],
        [("a,b", "c", 1, 1), ("a", "b,c", 0, 0)],
        [("", "c", 1, 1), (None, "c", 0, 0)],
    ],
)
def test_different_values_do_not_match(db, rows):
    with withheld("overlap", "Nothing matched"):
        db.match(table_of(rows, "ab"), max_rounds=0, missing="category")


@pytest.mark.parametrize(("count", "levels"), [(65, 2), (17, 16)])
def test_rows_that_differ_only_in_the_last_of_many_covariates(db, count, levels):
    names = [f"x{at:02}" for at in range(count)]
    fillers = [(*[level] * count, 0, 0) for level in range(levels)]
    pair = [(0, *[1] * (count - 2), last, t, t) for last, t in ((0, 1), (1, 0))]
    table = db.load(table_of(pair + fillers, names))
    with withheld("overlap", "Nothing matched"):
        db.match(table, max_rounds=0)
    units = db.match(table, covariate_weights=dict.fromkeys(names, 2) | {names[-1]: 1}).units()
    assert units.flame_round[:2].tolist() == [1, 1]


def test_a_refused_round_leaves_no_matches(db):
    holdout = table_of(
        [(a, b, t, 10 * a + 10 * b + noise) for a in (0, 1) for b in (0, 1) for t in (0, 1) for noise in (-1, 1) * 9],
        "ab",
    )
    frame = table_of([(0, 0, 1, 0), (0, 1, 0, 10), (1, 1, 1, 20), (1, 1, 0, 20)], "ab")
    result = db.match(frame, holdout_from=db.load(holdout))
    assert result.units().flame_status.tolist() == ["unmatched", "unmatched", "matched", "matched"]
    assert len(result.rounds()) == 1
    assert "predictive error" in result.summary()["stop_reason"]


@pytest.mark.parametrize(
    "options", [{"exact": "x"}, {"max_rounds": 0}, {"method": "dame", "by": "x", "outcome_model": "none"}]
)
def test_nothing_matches(db, options):
    with withheld("overlap", "Nothing matched.*fewer covariates") as caught:
        db.match(table_of([(f"v{at}", at % 2, at) for at in range(30)]), **options)
    result = caught.value.result
    summary = json.loads(json.dumps(result.summary(), allow_nan=False))
    assert summary["groups"] == summary["units"]["matched_treated"] == 0
    assert {effect[key] for effect in summary["effects"].values() for key in ("estimate", "ci_low", "unadjusted")} == {
        None
    }
    assert result.groups().empty
    assert len(result.units()) == 30
    assert "Nothing matched" in repr(result)


@pytest.mark.parametrize("key", [None, "id"])
def test_relabelled_categories(db, key):
    frame = random_table(1, 500, (3, 3, 2, 4))
    options = {"id": key, "covariates": "a,b,c,d"}
    first = db.match(frame.assign(b=frame.b + 1), **options)
    second = db.match(frame.assign(b=frame.b.map({0: 3, 1: 1, 2: 2})), **options)
    assert partition(first) == partition(second)
    assert answer(first) == answer(second)


@pytest.mark.parametrize("key", [None, "id"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-3, 0), (1, 1e9)])
@pytest.mark.slow
def test_the_outcomes_units_do_not_matter(db, key, scale, shift):
    frame = random_table(2, 700, (2, 3, 2, 4, 5, 3))
    options = {"id": key, "covariates": "a,b,c,d,e,f"}
    first, second = db.match(frame, **options), db.match(frame.assign(y=frame.y * scale + shift), **options)
    assert len(first.rounds()) > 1
    assert groups_of(first) == groups_of(second)
    columns = ["estimate", "std_error", "unadjusted"]
    np.testing.assert_allclose(second.effects()[columns], first.effects()[columns] * scale, rtol=1e-5)
    np.testing.assert_allclose(second.groups().flame_cate_se, first.groups().flame_cate_se * scale, rtol=1e-3)


@pytest.mark.parametrize(
    "labels", [("no", "yes"), ("FALSE", "TRUE"), (0.0, 1.0), (False, True), (" N", "y "), ("0.0", "1.0")], ids=str
)
@pytest.mark.slow
def test_spellings_of_the_treatment(db, labels):
    frame = random_table(3).drop(columns="id")
    assert answer(db.match(frame.assign(t=[labels[t] for t in frame.t]))) == answer(db.match(frame))


@pytest.mark.parametrize("labels", [(1, 2), ("nonsmoker", "smoker"), (2, 1)], ids=str)
def test_other_labels_need_the_treated_value(db, labels):
    frame = random_table(3).drop(columns="id")
    table = db.load(frame.assign(t=[labels[t] for t in frame.t]))
    with pytest.raises(InputError, match="--treated-value") as refusal:
        db.match(table)
    assert all(str(label) in str(refusal.value) for label in labels)
    assert answer(db.match(table, treated_value=str(labels[1]))) == answer(db.match(frame))


@pytest.mark.parametrize(("values", "shown"), [((0, 1, 2), "0, 1, 2"), ((1, 1, 1), "only one value, 1")])
def test_a_treatment_needs_two_values(db, values, shown):
    with pytest.raises(InputError, match=f"'t'.*{shown}"):
        db.match(table_of([("a", t, 1) for t in values]), treated_value=1)


def test_nulls_in_an_unused_column(db):
    frame, options = random_table(4), {"covariates": "a,b,c", "missing": "drop"}
    assert answer(db.match(frame.assign(d=np.nan), **options)) == answer(db.match(frame, **options))


def test_null_in_an_exact_column(db):
    frame = table_of([(None, 1, 1, 1), (None, 1, 0, 0), ("a", 1, 1, 1), ("a", 2, 0, 0)], "ab")
    units = db.match(frame, exact="a", covariate_weights={"b": 1}).units()
    assert units.flame_status.tolist() == ["unmatched", "unmatched", "matched", "matched"]


AWKWARD = [
    "weights",
    "group",
    "select",
    "Age (years)",
    'a"b',
    "x:y",
    "50%",
    "größe",
    "a,b",
    "{{ 7 }}",
    "${env:HOME}`.x",
    "unit",
    "c0",
    "'; --\n\n",
]


@pytest.mark.spark_core
def test_awkward_names_and_values(db, tmp_path):
    frame = random_table(5, 300, (2,) * len(AWKWARD))
    frame.columns = ["the id", "is treated?", "y%s", *AWKWARD]
    frame["group"] = frame["group"].map({0: "'); DROP TABLE x; --", 1: '\\\n\n"%s{{ d }}${env:HOME}\\u0027'})
    options = {"treatment": "is treated?", "outcome": "y%s", "id": "the id", "by": "group"}
    options["name"] = "select" if db.engine == "spark" else 'na"me %'
    result = db.match(frame, covariates=AWKWARD, exact="a,b", output=tmp_path / "units.parquet", **options)
    for units in (result.units(), pd.read_parquet(tmp_path / "units.parquet")):
        pd.testing.assert_frame_equal(units[list(frame)], frame, check_dtype=False)
    assert set(AWKWARD) < set(result.groups())
    assert set(result.balance().covariate) == set(AWKWARD)
    assert set(result.effects(by="group").subgroup) == set(frame["group"])
    column, view = db.quote('a"b'), db.quote(f"{options['name']}_units")
    assert db.sql(f"SELECT count(DISTINCT {column}) FROM {db.schema}.{view}") == [(2,)]


@pytest.mark.parametrize("index", [[7] * 200, [f"r{at}" for at in range(200, 0, -1)]], ids=["repeated", "text"])
def test_a_frames_index_is_ignored(db, index):
    frame, options = random_table(6).drop(columns="id"), {"treatment": "t", "outcome": "y"}
    result = flame_db.match(frame.set_axis(index), store=db.url, schema=db.schema, **options)
    assert answer(result) == answer(flame_db.match(frame, **options))
    assert result.units().y.tolist() == frame.y.tolist()


def test_a_repeated_id_is_shown(db):
    frame = random_table(7)
    with pytest.raises(InputError, match="not unique: 17 occurs 2 times"):
        db.match(frame.assign(id=frame.id.replace(18, 17)), id="id")


@pytest.mark.parametrize("key", [None, "id"])
@pytest.mark.slow
def test_row_order_column_order_and_threads_do_not_matter(db, key):
    frame = random_table(8, 900, missing=0.02).assign(y=lambda f: f.y.round(), z=lambda f: f.id * 7 % 101 / 3)
    options = {"id": "id"} if key else {"exclude": "id"}
    first = db.match(frame, **options)
    threads = None if db.engine == "spark" else 1
    shuffled = db.match(frame.sample(frac=1, random_state=1).iloc[:, ::-1], threads=threads, **options)
    assert answer(first) == answer(shuffled) == answer(db.match(frame, **options))
    assert answer(first) != answer(db.match(frame, seed=1, **options))


@pytest.mark.slow
def test_one_huge_group(db):
    frame = pd.DataFrame({"x": 1, "t": np.arange(140_000) % 2}).assign(
        y=lambda f: 3.0 * f.t + np.arange(140_000) // 2 % 2
    )
    result = db.match(frame, max_rounds=0, replace=True)
    effect = result.summary()["effects"]["ate"]
    assert (effect["estimate"], effect["effective_control"]) == pytest.approx((3, 70_000))
    assert effect["std_error"] == pytest.approx((0.5 / 70_000) ** 0.5, rel=1e-3)
    assert result.groups().flame_treated.tolist() == [70_000]


@pytest.mark.parametrize(
    ("options", "advised", "not_advised"),
    [
        ({}, ["No unit has comparable units"], ["--replace", "--max-pe-increase"]),
        ({"max_rounds": 0}, ["loosen --max-rounds"], ["--replace", "--max-pe-increase", "--exact"]),
        ({"preset": "paper", "exact": "state"}, ["--exact", "--max-pe-increase"], ["--replace"]),
        ({"method": "nearest", "exact": "state"}, ["--exact"], ["--replace"]),
    ],
)
def test_with_no_match_only_what_could_help_is_advised(duck, options, advised, not_advised):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"id": range(600), "t": np.arange(600) % 2, "x": random.normal(size=600)})
    frame = frame.assign(y=frame.x + random.normal(size=600), state=np.where(frame.t == 1, "NJ", "PA"))
    with withheld("overlap", "Nothing matched") as caught:
        duck.match(frame, **options)
    warning = check_of(caught.value.result, "overlap")["message"]
    assert [words for words in advised if words not in warning] == []
    assert [words for words in not_advised if words in warning] == []


@pytest.mark.parametrize(("options", "is_advised"), [({}, True), ({"replace": True}, False)])
def test_reuse_is_advised_only_where_units_are_not_reused(duck, options, is_advised):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"id": range(400), "t": np.arange(400) % 2, "y": random.normal(size=400)})
    frame = frame.assign(x=frame.t + random.random(400) * 1.5)
    result = duck.match(frame, method="nearest", caliper="x=0.05", **options)
    (warning,) = (text for text in result.summary()["warnings"] if "To match more" in text)
    assert ("--replace" in warning) == is_advised
