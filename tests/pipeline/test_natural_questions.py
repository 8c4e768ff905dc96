"""Each study of the benchmark of natural questions is published, and right, on every engine."""

from dataclasses import replace

import numpy as np
import pytest

import flame_db
from benchmarks.natural import events, panels, samples

QUESTIONS = [*events.QUESTIONS, *samples.QUESTIONS, *panels.QUESTIONS]


@pytest.mark.slow
@pytest.mark.cases_on_postgres(8)
@pytest.mark.cases_on_spark(8)
@pytest.mark.parametrize("draw", QUESTIONS, ids=lambda draw: draw.__name__)
def test_the_natural_way_to_ask_gives_the_right_answer(db, draw):
    question = draw(np.random.default_rng(1))
    options = {"treatment": None, "outcome": None} | question.options
    if "activity" in options:
        options["activity"] = db.load(options["activity"])
    result = db.match(question.source, **options)
    if question.later:
        result = result.estimate(**question.later | {"activity": options["activity"]})
    answer = question.answer_in(result.summary())
    assert abs(answer.estimate - answer.truth) < 3 * answer.std_error


@pytest.mark.parametrize("limit", [{"max_rounds": 1000}, {"stop_unmatched_treated": 0}, {"stop_unmatched_control": 0}])
def test_a_limit_that_is_never_reached_changes_nothing(limit):
    question = samples.the_young_do_not_answer(np.random.default_rng(0), 1500)
    plain, limited = (flame_db.match(question.source, **question.options, **more).summary() for more in ({}, limit))
    assert limited["units"] == plain["units"]
    assert limited["effects"]["att"]["estimate"] == pytest.approx(plain["effects"]["att"]["estimate"], abs=0.003)


def test_a_limit_that_is_reached_ends_the_drops_and_leaves_the_blocks():
    question = samples.survey_of_high_earners(np.random.default_rng(0), 10_000)
    summary = flame_db.match(question.source, **question.options, max_rounds=1).summary()
    assert [len(row["dropped"]) for row in summary["rounds"]][:3] == [0, 1, 3]
    assert summary["units"]["matched_treated"] > 0.95 * summary["units"]["treated"]


@pytest.mark.parametrize(
    ("name", "shift", "has_lift"),
    [("sales", 0, True), ("log_sales", 0, False), ("change", 0, False), ("y", -10.5, False)],
)
def test_there_is_no_lift_where_zero_is_no_origin(name, shift, has_lift):
    question = samples.survey_of_high_earners(np.random.default_rng(0), 6000)
    source = question.source.assign(y=question.source.y + shift).rename(columns={"y": name})
    question = replace(question, source=source.assign(again=source[name] + source.score * 1e-3))
    result = flame_db.match(question.source, **question.options | {"outcome": name, "outcomes": "again"})
    assert (result.summary()["effects"]["att"]["relative"] is not None) == has_lift
    assert (result.summary()["outcomes"]["again"]["att"]["relative"] is not None) == (shift == 0)
