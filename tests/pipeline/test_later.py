"""`estimate`: outcomes that come after the match."""

import json

import numpy as np
import pandas as pd
import pytest

import flame_db
from benchmarks import study_designs as designs
from tests.helpers import cli, random_table, withheld

FRAME = random_table(0, 400, (2, 3))
LATER = FRAME[["id", "y"]]


def cohort_in(db, frame=FRAME, **options):
    return db.match(frame, **{"outcome": None, "id": "id", "covariates": "a,b", "name": "cohort"} | options)


def att(found):
    return found.summary()["effects"]["att"]


def plain_att(frame):
    cells = frame.dropna().groupby(["a", "b", "t"]).y.agg(["mean", "size"]).unstack()
    return np.average(cells["mean"][1] - cells["mean"][0], weights=cells["size"][1])


@pytest.mark.spark_core
def test_estimates_build_a_history_beside_the_frozen_match(db):
    cohort = cohort_in(db)
    table, before = db.load(LATER), cohort.units()
    first = flame_db.estimate(db.url, table=table, outcome="y", schema=db.schema)
    second = cohort.estimate(LATER.assign(y=2 * LATER.y).sample(frac=1, random_state=0), outcome="y", keep=1)
    assert att(first)["estimate"] == pytest.approx(plain_att(FRAME)) == att(second)["estimate"] / 2
    view = f"{db.schema}.cohort_later_effects"
    rows = db.sql(f"SELECT run, match_run, estimate FROM {view} WHERE estimand = 'att' ORDER BY estimated_at")
    assert rows == [(later.run, cohort.run, pytest.approx(att(later)["estimate"])) for later in (first, second)]
    assert flame_db.open_run(db.url, "cohort_later", schema=db.schema).history().run.unique().tolist() == [
        first.run,
        second.run,
    ]
    pd.testing.assert_frame_equal(flame_db.open_run(db.url, schema=db.schema).units(), before)


@pytest.mark.slow
def test_a_later_outcome_is_corrected_as_if_it_had_been_there():
    frame = designs.outcomes(np.random.default_rng(1), 1500)
    roles = {"treatment": "t", "id": "id", "covariates": designs.COVARIATES, "by": "member"}
    later = flame_db.match(frame, **roles).estimate(frame, outcome="y", outcomes="second", placebo="before")
    at_once = flame_db.match(frame, outcomes="y,second", placebo="before", **roles)
    pd.testing.assert_frame_equal(later.outcomes(), at_once.outcomes(), rtol=1e-6)
    assert abs(att(later)["estimate"] - frame.effect_y[frame.t == 1].mean()) < 3 * att(later)["std_error"] < 0.5
    assert len(later.effects(by="member")) == 6


def test_units_with_no_row_are_counted_or_are_zero(db):
    cohort = cohort_in(db)
    has_row = (FRAME.t == 1) | (FRAME.id % 3 > 0)
    with withheld("data", "The arms differ.*--absent zero") as caught:
        cohort.estimate(LATER[has_row], outcome="y", absent="missing")
    missing, zero = caught.value.result, cohort.estimate(LATER[has_row], outcome="y", absent="zero")
    assert [missing.summary()["units"][f"absent_{arm}"] for arm in ("treated", "control")] == [0, (~has_row).sum()]
    assert abs(att(missing)["estimate"] - plain_att(FRAME[has_row])) < att(missing)["std_error"] / 2
    assert att(zero)["estimate"] == pytest.approx(plain_att(FRAME.assign(y=FRAME.y * has_row)))
    assert not zero.summary()["warnings"]


@pytest.mark.parametrize(
    ("ids", "words"),
    [
        (LATER.id.astype(str), "compared as text"),
        (LATER.id.astype(float), None),
        (LATER.id.astype("Int64").mask(LATER.id == 5), "have no 'id'"),
    ],
    ids=["text", "float", "gap"],
)
def test_ids_of_another_type_are_joined_with_a_warning(db, ids, words):
    found = cohort_in(db).estimate(LATER.assign(id=ids), outcome="y")
    assert att(found)["estimate"] == pytest.approx(plain_att(FRAME), abs=0.02)
    assert [words in text for text in found.summary()["warnings"]] == [True] * bool(words)


def test_bad_outcomes_are_refused_and_nothing_is_lost(db):
    cohort = cohort_in(db)
    good = cohort.estimate(LATER, outcome="y")
    objects = db.objects()
    for rows, words in [
        (pd.concat([LATER, LATER[7:8]]), "'id' is repeated .*7 occurs 2 times"),
        (LATER.assign(id=LATER.id + 1000), "No row .* belongs to a unit"),
        (LATER.assign(id=pd.to_datetime(LATER.id, unit="D")), "integer in the match but timestamp"),
        (LATER.rename(columns={"id": "customer"}), "--id: there is no column 'id'"),
        (LATER[FRAME.t == 1], "No effect can be estimated"),
        (LATER.assign(y=LATER.y.mask(LATER.id == 1, np.inf)), "infinite"),
    ]:
        with pytest.raises(flame_db.InputError, match=words):
            cohort.estimate(rows, outcome="y")
    assert db.objects() == objects
    assert flame_db.open_run(db.url, "cohort_later", schema=db.schema).run == good.run


def test_an_id_may_have_several_columns_other_names_or_be_the_row_number(duck):
    parts = FRAME.assign(shop="s" + (FRAME.id // 20).astype(str), till=FRAME.id % 20)
    renamed = parts.rename(columns={"shop": "store"})
    assert att(cohort_in(duck, parts, id="shop,till").estimate(renamed, outcome="y", id="store,till"))[
        "estimate"
    ] == pytest.approx(plain_att(FRAME))
    unnamed = cohort_in(duck, id=None)
    with pytest.raises(flame_db.InputError, match="matched without --id"):
        unnamed.estimate(LATER, outcome="y")
    assert att(unnamed.estimate(LATER.assign(flame_row=LATER.id + 1), outcome="y"))["estimate"] == pytest.approx(
        plain_att(FRAME)
    )


def test_a_rejected_estimate_stays_out_of_the_history(duck):
    cohort = cohort_in(duck)
    with pytest.raises(flame_db.QualityGateError):
        cohort.estimate(LATER, placebo="y", max_placebo=2)
    duck.load(LATER, "june")
    assert cohort.estimate("june", outcome="y").history().placebo.tolist() == [False] * 3


def test_a_match_and_a_history_never_share_a_name(duck):
    cohort_in(duck).estimate(LATER, outcome="y")
    with pytest.raises(flame_db.InputError, match="holds the later estimates"):
        cohort_in(duck, name="cohort_later")
    cohort_in(duck, name="other_later")
    with pytest.raises(flame_db.InputError, match="a run has that name"):
        cohort_in(duck, name="other").estimate(LATER, outcome="y")


def test_the_command_the_job_and_the_report(duck, capsys, tmp_path):
    cohort = cohort_in(duck)
    LATER.assign(z=FRAME.a).to_csv(tmp_path / "june.csv", index=False)
    done = cli(
        capsys,
        "estimate",
        duck.url,
        "--name",
        "cohort",
        "--from",
        tmp_path / "june.csv",
        "--outcome",
        "y",
        "--report",
        tmp_path / "r.html",
    )
    assert "Published as flame.cohort_later_effects, _curves and _checks." in done.out
    assert "flame-db estimate --from june.csv" in (tmp_path / "r.html").read_text(encoding="utf-8")
    job = tmp_path / "job.toml"
    job.write_text('command = "Estimate"\nstore = "warehouse.duckdb"\nfrom = "june.csv"\noutcome = "y"\njson = true\n')
    assert json.loads(cli(capsys, "run", job, "--check").out)["name"] == "cohort_later"
    summary = json.loads(cli(capsys, "run", job).out)
    assert (summary["match"]["run"], summary["effects"]["att"]["estimate"]) == (
        cohort.run,
        pytest.approx(plain_att(FRAME)),
    )
    assert flame_db.run_job(job).history().run.nunique() == 3
    assert "The match is run" in cli(capsys, "show", duck.url, "--name", "cohort_later").out


def test_a_match_that_imputed_is_refused_since_one_imputation_gives_too_narrow_an_interval():
    rows = random_table(0, 200, missing=0.05)
    cohort = flame_db.match(rows, treatment="t", outcome="y", id="id", missing="impute", imputations=2)
    with pytest.raises(flame_db.InputError, match="only its first imputation"):
        cohort.estimate(rows, outcome="y")
