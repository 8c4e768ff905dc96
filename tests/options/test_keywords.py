"""What an editor, `help` and a type checker know of the options and the summaries."""

import pydoc
import re
from pathlib import Path
from types import UnionType
from typing import Any, Literal, get_args, get_origin, get_type_hints, is_typeddict

import pytest
from mypy import api as mypy

import flame_db
from flame_db.record import answers
from tests.helpers import cli, random_table

OPTIONS = {"treatment": "t", "outcome": "y", "id": "id"}
PROGRAM = """\
import flame_db

result = flame_db.match("a.csv", treatment="t", outcome="y", covariates=["a"], bins={"a": 3}, method="dame")
estimate: float | None = result.summary()["effects"]["att"]["estimate"]
flame_db.match("a.csv", treatment="t", outcome="y", covariate="a")  # wrong
flame_db.match("a.csv", treatment="t", outcome="y", method="flames")  # wrong
flame_db.check("a.csv", treatment="t", outcome="y", seed="one")  # wrong
flame_db.assess("a.csv", treatment="t", outcome="y")  # wrong
result.summary()["effect"]  # wrong
flame_db.matches  # wrong
"""


@pytest.mark.slow
def test_a_type_checker_finds_mistakes(monkeypatch, tmp_path):
    monkeypatch.chdir(Path(flame_db.__file__).parent.parent)
    (tmp_path / "program.py").write_text(PROGRAM)
    report, *_ = mypy.run([str(tmp_path / "program.py"), "flame_db"])
    wrong = {at for at, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"program.py:(\d+): error", report))) == wrong, report


def test_help_lists_each_keyword_with_its_type_and_meaning():
    text = pydoc.render_doc(flame_db.match, renderer=pydoc.plaintext)
    assert "treatment: str | None = None," in text
    assert "neighbours: int | None = None" in text
    assert "neighbours: Neighbours in the other arm." in text


def test_the_commands_help_has_sections_with_the_most_used_first(capsys):
    first, *others = re.split(r"(?m)^(?=\w.*:$)", cli(capsys, "match", "--help-all").out)[1:]
    assert first.startswith("Most used:\n  --treatment")
    assert 6 <= len(re.findall(r"(?m)^  --", first)) <= 10
    (boxes,) = (" ".join(section.split()) for section in others if section.startswith("Hyper-boxes:"))
    assert "The reward for each member. Default: 2.0. Only for ahb-mip." in boxes


def test_the_short_help_counts_what_it_leaves_out(capsys):
    short, whole = (cli(capsys, "match", flag).out for flag in ("--help", "--help-all"))
    shown, every = (len(re.findall(r"(?m)^  -", text)) for text in (short, whole))
    assert "--treatment" in short
    assert shown < 15
    assert f"There are {every - shown} more options, which --help-all lists" in short


def has_type(value, kind):
    if is_typeddict(kind):
        kinds = get_type_hints(kind)
        return (
            type(value) is dict
            and kind.__required_keys__ <= value.keys() <= kinds.keys()
            and all(has_type(item, kinds[key]) for key, item in value.items())
        )
    if isinstance(kind, UnionType) or type(None) in get_args(kind):
        return any(has_type(value, choice) for choice in get_args(kind))
    if get_origin(kind) is Literal:
        return value in get_args(kind)
    if container := get_origin(kind):
        items = value.values() if isinstance(value, dict) else value
        return type(value) is container and all(has_type(item, get_args(kind)[-1]) for item in items)
    return kind in (Any, object) or type(value) is kind or (kind is float and type(value) is int)


def test_the_summaries_are_plain_dicts_of_their_types():
    frame = random_table(0, 300, missing=0.05)
    binary = frame.assign(y=frame.y > frame.y.median())
    for rows, more in ((binary, {"by": "a", "missing": "impute", "imputations": 2}), (frame, {"max_rounds": 0})):
        summary = flame_db.match(rows, **OPTIONS, **more).summary()
        assert has_type(summary, flame_db.Summary)
    assert not has_type(summary | {"groups": "many"}, flame_db.Summary)
    assessed = flame_db.assess(frame.assign(guess=1.0), predictions="guess", distance="mahalanobis", **OPTIONS)
    assert has_type(assessed.summary(), flame_db.AssessmentSummary)


def test_the_other_answers_are_plain_dicts_of_their_types(tmp_path):
    frame, store = random_table(0, 300), str(tmp_path / "store.duckdb")
    assert has_type(flame_db.check(frame, **OPTIONS), answers.ReadyJob)
    assert has_type(flame_db.inspect(frame), answers.Inspection)
    for _ in range(2):
        result = flame_db.match(frame, **OPTIONS, store=store, name="n")
    assert has_type(result.explain(int(frame.id[0])), answers.Explanation)
    assert has_type(flame_db.compare_runs(store), answers.RunChanges)
    assert has_type(flame_db.predict(store, frame), answers.StoredPredictions)
    assert has_type(flame_db.clean(store, keep=1), answers.Cleanup)
    (listed,) = flame_db.list_runs(store)
    assert has_type({key: listed[key] for key in answers.ListedRun.__annotations__}, answers.ListedRun)
