"""Each run is held against the published one, and the name keeps a history."""

import numpy as np
import pandas as pd
import pytest

import flame_db
from benchmarks.withheld import even_if_withheld
from tests.decisions.tables import ROLES, customers
from tests.helpers import check_of, cli, withheld

NIGHT = customers(0, 2000, varies=False)


def drift_warnings(result):
    return [text for text in result.summary()["warnings"] if "changed much" in text]


@pytest.mark.spark_core
def test_a_doubled_outcome_is_named_and_gated_and_the_history_keeps_it(db, capsys):
    def night(frame, **options):
        return db.match(db.load(frame, "customers"), **ROLES, name="n", max_drift=3, **options)

    first = night(NIGHT)
    assert first.summary()["drift"] is None
    with pytest.raises(
        flame_db.QualityGateError, match="What moved most: the mean of 'y' without treatment.*--max-drift is 3"
    ) as refused:
        night(NIGHT.assign(y=2 * NIGHT.y))
    assert any("changed much" in text for text in refused.value.summary["warnings"])
    third = night(pd.concat([NIGHT[20:], customers(1, 20, varies=False, first_id=2000)]))
    assert drift_warnings(third) == []
    assert third.summary()["drift"]["shared_rows"] == pytest.approx(0.99)

    query = (
        f"SELECT run, status, published, estimate FROM {db.schema}.n_history WHERE estimand = 'att' ORDER BY started_at"
    )
    runs = [first.summary(), refused.value.summary, third.summary()]
    states = [("done", False), ("rejected", False), ("done", True)]
    assert db.sql(query) == [
        (run["run"], *state, run["effects"]["att"]["estimate"]) for run, state in zip(runs, states, strict=True)
    ]
    assert len(third.history()) == 9
    shown = cli(capsys, "show", db.url, "--schema", db.schema, "--against", "previous")
    assert shown.out.startswith(f"The result has changed much since run {runs[1]['run']}")
    flame_db.clean(db.url, keep=1, schema=db.schema)
    assert [row[0] for row in db.sql(query)] == [third.run]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda rows: rows[:900], "the usable rows went from 2,000 to 900"),
        (
            lambda rows: rows.assign(t=rows.t * (rows.id % 2), y=rows.y - rows.t * (1 - rows.id % 2)),
            "the treated share went from 4",
        ),
        (
            lambda rows: rows.assign(age=rows.age.mask(rows.id % 3 == 0)),
            "'age' is empty in 33% of the rows, and was in 0%",
        ),
        (lambda rows: rows.assign(channel=rows.channel.replace("app", "App")), "'channel' is 'App' in 3"),
        (lambda rows: rows.assign(past=100 * rows.past), "the distribution of 'past'"),
    ],
)
@pytest.mark.slow
def test_a_change_in_the_data_is_named(duck, change, words):
    duck.match(duck.load(NIGHT, "customers"), **ROLES)
    with withheld("drift", words):
        duck.match(duck.load(change(NIGHT), "customers"), **ROLES)


@pytest.mark.slow
def test_the_same_change_counts_for_more_where_the_rows_are_the_same(duck):
    first = duck.match(duck.load(NIGHT, "customers"), **ROLES).summary()["effects"]["att"]
    # A few treated units' outcomes move the estimate by 2.5 of its standard errors.
    few = (NIGHT.t == 1) & (NIGHT.id % 25 == 0)
    moved = NIGHT.assign(y=NIGHT.y + few * 2.5 * first["std_error"] * NIGHT.t.sum() / few.sum())
    sizes = []
    for frame in (moved, moved.assign(id=moved.id + 10_000)):
        with pytest.raises(flame_db.QualityGateError) as refused:
            duck.match(duck.load(frame, "customers"), **ROLES, max_drift=0)
        sizes.append(refused.value.summary["drift"]["std_errors"])
    assert sizes[0] > 3 > sizes[1]


def test_new_options_are_not_checked_and_another_treatment_is_not_compared(duck):
    table = duck.load(NIGHT.assign(other=NIGHT.id % 2))
    duck.match(table, **ROLES | {"exclude": "effect,other"})
    changed = duck.match(table, **ROLES | {"exclude": "effect,other,past"})
    assert drift_warnings(changed) == []
    drift = check_of(changed, "drift")
    assert (drift["status"], "The options changed too: '--exclude'" in drift["message"]) == ("not checked", True)
    assert duck.match(table, **ROLES | {"treatment": "other"}).summary()["drift"] is None


def test_spelling_out_the_default_name_leaves_drift_checked(duck):
    name = duck.match(NIGHT, **ROLES).summary()["name"]
    with withheld("drift", "has changed much"):
        duck.match(NIGHT.assign(y=2 * NIGHT.y), **ROLES, name=name)


@pytest.mark.slow
def test_each_arm_and_a_panel_have_their_drift(duck):
    arms = NIGHT.assign(t=NIGHT.t * (1 + NIGHT.id % 2))
    for frame in (arms, arms.assign(y=arms.y + 3 * (arms.t == 2))):
        result = even_if_withheld(duck.match, duck.load(frame, "arms"), **ROLES, control_value=0)
    assert [text[:8] for text in drift_warnings(result)] == ["Arm '2':"]
    assert (len(result.history()), check_of(result, "drift")["status"]) == (12, "failed")
    panel = pd.DataFrame(
        {"id": np.repeat(range(60), 3), "time": [1, 2, 3] * 60, "y": np.random.default_rng(0).normal(size=180)}
    )
    panel["start"] = (panel.id < 20) * 3
    for jump in (0, 5):
        table = duck.load(panel.assign(y=panel.y + jump * (panel.time == panel.start)), "panel")
        result = even_if_withheld(duck.match, table, treatment=None, id="id", time="time", treated_from="start")
    assert check_of(result, "drift")["status"] == "failed"


def test_a_users_own_table_keeps_its_name(db, tmp_path):
    db.match(NIGHT[:300], **ROLES, name="other")
    db.sql(f"CREATE TABLE {db.schema}.n_history AS SELECT 1 AS mine")
    result = db.match(NIGHT[:300], **ROLES, name="n")
    assert db.sql(f"SELECT * FROM {db.schema}.n_history") == [(1,)]
    assert "history" not in result.summary()["views"]
    longest = db.match(NIGHT[:300], **ROLES, name="n" * 55).summary()
    assert (longest["views"][-2:], longest["sensitivity"] is not None) == (["history", "checks"], True)


def test_the_gate_needs_a_store():
    with pytest.raises(flame_db.InputError, match="--max-drift does not apply to a temporary store"):
        flame_db.match(NIGHT, **ROLES, max_drift=3)
