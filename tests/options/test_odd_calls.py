"""An option or argument in an unexpected form gets its natural meaning, or an InputError."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import flame_db
from flame_db import InputError
from flame_db.assessment.options import AssessRequest
from flame_db.options.later import EstimateRequest
from flame_db.pipeline.request import MatchRequest
from tests.helpers import random_table

FRAME = random_table(0, 80, (2, 3))
ROLES = {"treatment": "t", "outcome": "y", "id": "id"}
ODD_VALUES = [
    *(0.2, 2, -1, True, float("nan"), np.int64(2), "", "a", b"a", object(), len),
    *([], ["a", "b"], [1, 2], [["a"]], [None], {"a"}, np.arange(2), pd.Series({"a": 2})),
    *({"a": 2}, {"a": None}, {"a": [None]}, {"a": {"b": 1}}, {1: 2}),
]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("odd") / "store.duckdb"
    flame_db.match(FRAME, store=path, max_rounds=0, **ROLES)
    return path


@pytest.mark.parametrize(
    ("request_type", "needed"),
    [(MatchRequest, ROLES), (EstimateRequest, {"outcome": "y"}), (AssessRequest, ROLES | {"predictions": "a"})],
)
@pytest.mark.slow
def test_every_option_takes_or_refuses_any_value(request_type, needed):
    refused = 0
    for name, option in request_type.declared().items():
        method = {"method": option.methods[0]} if option.methods else {}
        for value in ODD_VALUES:
            try:
                request_type.parse(needed | method | {name: value}).given()
            except InputError:
                refused += 1
    assert refused > len(request_type.declared())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["treated_value", "control_value", "store", "holdout_from", "pe_model", "publish_to", "source", "bins"]
)
def test_an_option_of_no_fixed_type_takes_or_refuses_any_value(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    refused = 0
    for value in ODD_VALUES:
        try:
            flame_db.match(**{"source": FRAME, name: value}, **ROLES)
        except InputError:
            refused += 1
    assert refused > len(ODD_VALUES) / 2


@pytest.mark.slow
def test_every_argument_of_a_result_and_a_store_takes_or_refuses_any_value(store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = flame_db.open_run(store)
    of_one = ("effects", "balance", "explain", "plot", "report", "write_units", "arm", "status_changes", "publish_to")
    calls = [
        *(getattr(result, name) for name in of_one),
        *(flame_db.open_run, flame_db.list_runs, flame_db.run_job, flame_db.inspect, flame_db.estimate),
        lambda value: result.explain(1, value),
        lambda value: result.estimate(value, outcome="y"),
        lambda value: flame_db.open_run(store, value),
        lambda value: flame_db.open_run(store, run=value),
        lambda value: flame_db.list_runs(store, schema=value),
        lambda value: flame_db.compare_runs(store, against=value),
        lambda value: flame_db.clean(store, keep=value),
    ]
    for call in calls:
        for value in ODD_VALUES:
            with suppress(InputError):
                call(value)
    assert flame_db.open_run(store).run == result.run


def test_effects_by_several_columns_come_one_after_another(store):
    result = flame_db.open_run(store)
    each = pd.concat([result.effects(by=name) for name in "ab"], ignore_index=True)
    pd.testing.assert_frame_equal(result.effects(by=["a", "b"]), each)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "nearest", "caliper": 0.2}, "write score=0.2sd"),
        ({"bins": 2}, "--bins cannot be 2: name the column"),
    ],
)
def test_a_setting_with_no_column_says_how_to_name_one(options, words):
    with pytest.raises(InputError, match=words):
        flame_db.match(FRAME, **ROLES, **options)


def test_codes_for_missing_may_come_by_column():
    units = flame_db.match(FRAME, na={"b": [1, 2]}, max_rounds=0, **ROLES).units()
    assert units.b.isna().tolist() == (FRAME.b > 0).tolist()
