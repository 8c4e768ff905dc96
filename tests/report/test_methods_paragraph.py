"""A run's methods paragraph says what that run did, and cites what it used."""

from pathlib import Path

import pytest

import flame_db
from flame_db.report.citations import WORKS
from tests.helpers import random_table

ROLES = {"treatment": "t", "outcome": "y", "id": "id"}


def cited(result):
    return {topic for topic, work in WORKS.items() if work.reference in result.methods()}


def test_the_defaults(db, tmp_path):
    result = db.match(db.load(random_table(0).rename(columns={"a": "<b>a"})), id="id")
    text = result.methods()
    assert cited(result) == {"FLAME", "prognostic score", "entropy balancing", "bias correction"}
    assert f"This matched {result.summary()['units']['matched_treated']} of" in text
    assert flame_db.open_run(db.url, run=result.run, schema=db.schema).methods() == text
    result.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "entropy balancing (Hainmueller, 2012)" in page
    assert "<b>a" not in page


@pytest.mark.parametrize(
    ("options", "topics", "words"),
    [
        ({"preset": "paper", "outcome_model": "none"}, {"FLAME"}, "with no model"),
        (
            {"method": "dame", "holdout": 0.3},
            {"DAME", "bias correction", "entropy balancing"},
            "a penalised spline regression",
        ),
        ({"outcome": None, "exclude": "y"}, {"FLAME", "entropy balancing"}, "We built a matched cohort"),
    ],
)
def test_it_cites_only_what_was_used(options, topics, words):
    result = flame_db.match(random_table(0), **ROLES | options)
    assert cited(result) == topics
    assert words in result.methods()


def test_the_manual_lists_every_work():
    listed = (Path(__file__).parents[2] / "docs/references.md").read_text(encoding="utf-8")
    assert [topic for topic, work in WORKS.items() if work.reference not in listed] == []
