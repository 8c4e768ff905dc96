"""The first screen gives the figures and checks that a decision needs, before any term of art."""

import re

import pytest

import flame_db
from benchmarks.withheld import even_if_withheld
from tests.decisions.tables import ROLES, customers
from tests.pages import Page

LABELS = {"treatment_label": "joining <b>", "outcome_label": "spend", "outcome_unit": "$"}


def test_the_figures_and_checks_come_before_the_statistics(tmp_path):
    frame = customers(0).assign(earlier=lambda rows: rows.past + rows.id % 7)
    result = flame_db.match(frame, **ROLES, **LABELS, placebo="earlier")
    att = result.summary()["effects"]["att"]
    result.report(tmp_path / "report.html")
    page = Page.at(tmp_path / "report.html")
    expected = [
        f"joining <b> raised spend by ${att['estimate']:.2f}",
        f"without joining <b> ${att['control_mean']:.2f}",
        f"with joining <b> ${att['treated_mean']:.2f}",
        f"lift +{100 * att['relative']:.2f}%",
        f"+${float('%.3g' % att['total']):,.0f}",  # noqa: UP031
        f"raw gap, before matching +${att['before_matching']:.2f}",
        f"({1 - att['estimate'] / att['before_matching']:.0%})",
        "where age < 40 and channel is app",
    ]
    for first_screen in (" ".join(str(result).split()), page.text[: re.search(r"\bATT\b", page.text).start()]):
        assert [words for words in expected if words not in first_screen] == []
        verdicts = re.findall(r"(?i)\b\w+:? (passed|caution|failed|not checked)", first_screen)
        assert verdicts == ["passed"] * 5 + ["not checked"] * 2
    assert {"sensitivity", "sensitivity contours", "uplift"} <= set(result.plots())


@pytest.mark.parametrize(
    ("change", "options", "failed"),
    [
        (lambda rows: rows.assign(t=rows.t | (rows.age > 60)), {}, "overlap"),
        (
            lambda rows: rows,
            {"covariates": "past", "bins": "past=2", "max_rounds": 0, "outcome_model": "none"},
            "balance",
        ),
        (lambda rows: rows, {"placebo": "past"}, "placebo"),
    ],
)
def test_each_check_can_fail(change, options, failed):
    text = str(even_if_withheld(flame_db.match, change(customers(1, 1500, varies=False)), **ROLES, **options))
    assert re.search(rf"{failed} +FAILED", text)


def test_a_chance_is_in_per_cent_and_an_outcome_about_0_has_no_lift():
    frame = customers(2, 1500, varies=False)
    assert re.search(
        r"with “t” +\d+\.\d%.*\n +effect +\+[\d.]+ points", str(flame_db.match(frame.assign(y=frame.y > 21), **ROLES))
    )
    text = str(flame_db.match(frame.assign(y=frame.y - 25), **ROLES, outcome_unit="kg"))
    assert "lift" not in text
    assert re.search(r"effect +\+[\d.]+ kg", text)


def test_estimands_that_were_not_estimated_have_no_rows(tmp_path):
    result = flame_db.match(customers(0).head(600), **ROLES, method="nearest", report=tmp_path / "report.html")
    for text in (result.describe(), Page.at(tmp_path / "report.html").text):
        assert ("matched treated" in text, "(ATE)" in text or "ATE (" in text) == (True, False)
