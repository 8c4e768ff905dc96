"""A run that fails a check is stored and withheld, and every surface says so."""

import json
import pickle

import numpy as np
import pytest

import flame_db
from benchmarks.accidents import people
from flame_db.record.run import Record
from tests.helpers import check_of, cli, withheld

GOOD = people(np.random.default_rng(0), 1200)
NOBODY_ALIKE = GOOD.assign(region=GOOD.region.where(GOOD.t == 0, "new"))
DOUBLED = GOOD.assign(y=2 * GOOD.y)
ROLES = {"id": "id", "treatment": "t", "outcome": "y"}
NIGHTLY = {"id": "id", "exact": "region", "name": "n"}
# Last year's outcome differs between the arms, which no covariate explains.
CONFOUNDED = GOOD.assign(last_year=GOOD.t + np.random.default_rng(1).normal(size=len(GOOD)))


def shown(db):
    return {run for (run,) in db.sql(f"SELECT run FROM {db.schema}.n_effects")}


def checks_shown(db):
    """For each run in the view: whether it is published, its verdict, and the checks that it failed."""
    found = {}
    query = f"SELECT run, published, verdict, {db.quote('check')}, status FROM {db.schema}.n_checks"
    for run, published, verdict, check, status in db.sql(query):
        found.setdefault(run, (published, verdict, []))[2].extend([check] * (status in ("failed", "accepted")))
    return {run: (published, verdict, sorted(checks)) for run, (published, verdict, checks) in found.items()}


def test_the_error_passes_to_another_process():
    with pytest.raises(flame_db.QualityGateError) as raised:
        flame_db.match(NOBODY_ALIKE, **ROLES, exact="region")
    copy = pickle.loads(pickle.dumps(raised.value))
    assert (str(copy), copy.summary, copy.result) == (str(raised.value), raised.value.summary, None)
    assert copy.summary["verdict"] == "withheld"


def test_a_sound_run_has_a_row_for_each_check():
    result = flame_db.match(GOOD, **ROLES)
    assert result.summary()["verdict"] == "sound"
    assert list(result.checks()) == ["check", "status", "figure", "limit", "message"]
    assert dict(result.checks()[["check", "status"]].to_numpy()) == {
        **dict.fromkeys(("data", "overlap", "balance", "bias"), "passed"),
        **dict.fromkeys(("placebo", "drift", "hidden confounding"), "not checked"),
    }
    assert check_of(result, "hidden confounding")["figure"] > 0
    assert check_of(result, "balance")["figure"] == pytest.approx(result.balance().smd_balanced.abs().max())


@pytest.mark.spark_core
def test_a_night_on_which_nobody_matches_leaves_the_good_result(db):
    good = db.match(GOOD, **NIGHTLY)
    with withheld("overlap", "Nothing matched.*'region' is 'new' for 100% of the treated") as caught:
        db.match(NOBODY_ALIKE, **NIGHTLY)
    bad = caught.value.result
    assert shown(db) == {good.run}
    assert checks_shown(db) == {good.run: (True, "sound", []), bad.run: (False, "withheld", ["drift", "overlap"])}

    mended = db.match(GOOD, **NIGHTLY)
    assert (mended.summary()["drift"]["against"], check_of(mended, "drift")["status"]) == (good.run, "passed")
    assert checks_shown(db) == {mended.run: (True, "sound", [])}
    assert dict(mended.history()[["run", "withheld"]].to_numpy()) == {good.run: False, bad.run: True, mended.run: False}


@pytest.mark.slow
def test_a_lasting_change_is_withheld_until_it_is_accepted(db, capsys):
    first = db.match(GOOD, **NIGHTLY, keep=2)
    for _ in range(3):
        with withheld("drift", f"since run {first.run}") as caught:
            db.match(DOUBLED, **NIGHTLY, keep=2)
        assert "run once with --accept drift" in str(caught.value)
    statuses = [run["status"] for run in flame_db.list_runs(db.url, schema=db.schema)]
    assert statuses == ["rejected", "rejected", "done"]
    assert len([name for name in db.objects() if name.startswith("run_") and name.endswith("_units")]) == 3

    accepted = db.match(DOUBLED, **NIGHTLY, accept="drift")
    assert checks_shown(db) == {accepted.run: (True, "caution", ["drift"])}
    assert "published, accepting drift" in cli(capsys, "runs", db.url, "--schema", db.schema).out
    after = db.match(DOUBLED, **NIGHTLY)
    assert (after.summary()["verdict"], shown(db)) == ("sound", {after.run})


def test_a_first_run_that_is_withheld_shows_only_its_checks(db):
    with withheld("placebo", "'last_year'") as caught:
        db.match(CONFOUNDED, **NIGHTLY, placebo="last_year")
    assert [name for name in db.objects() if name.startswith("n_")] == ["n_checks"]
    assert checks_shown(db) == {caught.value.result.run: (False, "withheld", ["placebo"])}
    reopened = flame_db.open_run(db.url, run=caught.value.result.run, schema=db.schema)
    assert reopened.summary() == caught.value.result.summary()


def test_a_users_table_keeps_the_name_of_the_checks(db):
    flame_db.migrate(db.url, schema=db.schema)
    db.sql(f"CREATE TABLE {db.schema}.n_checks AS SELECT 7 AS mine")
    summary = db.match(GOOD, **NIGHTLY).summary()
    assert db.sql(f"SELECT * FROM {db.schema}.n_checks") == [(7,)]
    assert "checks" not in summary["views"]
    assert any("no view n_checks" in notice for notice in summary["notices"])


def test_with_no_store_the_error_has_the_whole_run(tmp_path):
    with withheld("placebo", "hidden confounding") as caught:
        flame_db.match(CONFOUNDED, **ROLES, placebo="last_year", report=tmp_path / "never.html")
    result, opening = caught.value.result, "This run was withheld, because it failed the placebo check."
    assert not (tmp_path / "never.html").exists()
    assert (len(result.units()), len(result.effects(by="region")), len(result.predict(GOOD[:5]))) == (len(GOOD), 12, 5)
    assert result.plot("balance").axes
    assert str(result).startswith(opening)
    assert result.explain(0)["caveat"].startswith(opening)
    assert opening in result.methods()
    result.report(tmp_path / "report.html")
    for page in ((tmp_path / "report.html").read_text("utf-8"), result._repr_html_()):
        assert page.index(opening) < page.index("The placebo &#39;last_year&#39; shows") < page.index("We estimate")
    with pytest.raises(flame_db.InputError, match="was withheld"):
        result.publish_to(tmp_path / "dashboards.sqlite")
    with pytest.raises(flame_db.InputError, match="was withheld"):
        flame_db.predict(result, GOOD, output=tmp_path / "ranked.csv")
    with withheld("placebo", "In the match"):
        result.estimate(GOOD, outcome="y")


def test_what_was_accepted_shows_wherever_the_result_does(tmp_path):
    result = flame_db.match(CONFOUNDED, **ROLES, placebo="last_year", accept="placebo,bias", report=tmp_path / "r.html")
    assert [check_of(result, name)["status"] for name in ("placebo", "bias")] == ["accepted", "passed"]
    assert result.summary()["verdict"] == "caution"
    later, scored = result.estimate(GOOD, outcome="y"), flame_db.predict(result, GOOD, output=tmp_path / "ranked.csv")
    surfaces = [str(result), result._repr_html_(), (tmp_path / "r.html").read_text("utf-8"), result.methods()]
    for text in [*surfaces, result.explain(0)["caveat"], str(later), *scored["warnings"][:1]]:
        assert "This run failed the placebo check, which was accepted with --accept." in text


def test_accepting_one_check_accepts_no_other():
    with withheld("placebo", "'last_year'"):
        flame_db.match(CONFOUNDED, **ROLES, placebo="last_year", accept="overlap")
    with pytest.raises(flame_db.InputError, match="placebo"):
        flame_db.match(GOOD, **ROLES, accept="placebos")


def test_a_limit_that_is_given_replaces_the_default():
    assert check_of(flame_db.match(CONFOUNDED, **ROLES, placebo="last_year", max_placebo=99), "placebo")["limit"] == 99
    with withheld("overlap", "--min-treated-matched is 1"):
        flame_db.match(GOOD, **ROLES, max_rounds=0, min_treated_matched=1, bins={"age": 20})


def test_one_arm_withholds_them_all():
    arm = np.where(GOOD.t == 0, "none", np.where(GOOD.id % 2, "gold", "silver"))
    rows = CONFOUNDED.assign(t=arm, last_year=CONFOUNDED.last_year - (arm == "silver"))
    with withheld("placebo", "^Arm 'gold'") as caught:
        flame_db.match(rows, **ROLES, control_value="none", placebo="last_year")
    assert str(caught.value.result.arm("silver")).startswith("This run was withheld, because another of its arms")


def test_the_command_and_the_job(tmp_path, capsys):
    CONFOUNDED.to_csv(tmp_path / "people.csv", index=False)
    job = tmp_path / "job.toml"
    job.write_text('source = "people.csv"\ntreatment = "t"\noutcome = "y"\nid = "id"\nplacebo = "last_year"\n')
    done = cli(capsys, "run", job)
    assert (done.code, done.out.startswith("This run was withheld"), "--accept placebo" in done.err) == (3, True, True)
    done = cli(capsys, "run", job, "--accept", "placebo", "--json")
    assert (done.code, json.loads(done.out)["verdict"]) == (0, "caution")


@pytest.mark.slow
def test_another_database_learns_of_a_withheld_night(outside, tmp_path):
    options = ROLES | NIGHTLY | {"publish_to": outside.url}

    def verdicts():
        checks = outside.read("n_checks")
        assert checks.started_at.notna().all()
        return {(row.run, bool(row.published), row.verdict) for row in checks.itertuples()}

    def withheld_night():
        with withheld("overlap", "Nothing matched") as caught:
            flame_db.match(NOBODY_ALIKE, **options)
        return caught.value.result.run, False, "withheld"

    assert {withheld_night()} == verdicts()
    good = flame_db.match(GOOD, **options)
    tables = outside.tables()
    assert {(good.run, True, "sound"), withheld_night(), withheld_night()} == verdicts()
    assert (set(outside.read("n_effects").run), outside.tables()) == ({good.run}, tables)
    assert {(flame_db.match(GOOD, **options).run, True, "sound")} == verdicts()


def test_bad_outcomes_do_not_join_a_history_of_estimates(db):
    cohort = db.match(GOOD.drop(columns="y"), outcome=None, **NIGHTLY)
    good = cohort.estimate(GOOD, outcome="y")
    with withheld("drift", "'y'"):
        cohort.estimate(GOOD.assign(y=100 * GOOD.y), outcome="y")
    with withheld("data", "have no row.*--absent zero.*--absent missing"):
        cohort.estimate(GOOD[::2], outcome="y")
    assert db.sql(f"SELECT DISTINCT run FROM {db.schema}.n_later_effects") == [(good.run,)]
    assert db.sql(f"SELECT count(DISTINCT run) FROM {db.schema}.n_later_checks") == [(3,)]
    assert cohort.estimate(GOOD[::2], outcome="y", absent="missing").summary()["published"]


def test_an_assessment_is_checked_too(tmp_path):
    options = ROLES | {"predictions": "age,income", "covariates": "region", "distance": "mahalanobis", "max_matches": 2}
    options |= {"store": tmp_path / "store.duckdb", "name": "n"}
    good = flame_db.assess(GOOD[:400], **options)
    with withheld("drift", "best model's error") as caught:
        flame_db.assess(GOOD[:400].assign(y=100 * GOOD.y), **options)
    assert str(caught.value.result).startswith("This run was withheld")
    assert flame_db.open_run(options["store"], "n").run == good.run


def test_the_summary_is_the_record_whole():
    result = flame_db.match(CONFOUNDED, **ROLES, outcomes="last_year", by="region")
    for run in (result, result.estimate(GOOD, outcome="y")):
        assert Record.from_summary(json.loads(json.dumps(run.summary(), allow_nan=False))) == run._record
