"""How an assessment is shown."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from flame_db.common.text import counted, number
from flame_db.report.citations import Citing
from flame_db.report.methods_paragraph import MethodsParagraph, software
from flame_db.report.presenter import GROUPS_WITH_ROWS, ROWS_OF_AN_ARM, Check, Plots, Presenter
from flame_db.report.terminal import interval, paragraph, table
from flame_db.report.wording import Answer, clipped, in_prose

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from flame_db.engines.base import TableOrQuery
    from flame_db.report.facts import Facts
    from flame_db.store.manifest import Manifest


class Ranking(Presenter):
    title = "assessment by matching"
    command = "assess"
    page = "report/templates/assessment.html"
    notebook = "report/templates/ranking.html"

    def answer(self, summary: Mapping[str, Any]) -> Answer:
        return _ranking(summary)

    def methods(self, summary: Mapping[str, Any], manifest: Manifest) -> MethodsParagraph:
        cite = Citing()
        loss = "squared error" if summary["family"] == "gaussian" else "conditional log likelihood"
        text = (
            f"We compared {counted(len(summary['ranking']), 'model')} of the effect of {summary['treatment']} on "
            f"{summary['outcome']} with {software(summary)}. Treated units and controls were joined in "
            f"{counted(summary['pairs'], 'pair')} by minimum-cost matching on {in_prose(summary['covariates'])}, and "
            f"each model was scored by its {loss} on those pairs {cite('assessment')}. The 95% intervals for the "
            "differences between models are clustered by both units of a pair."
        )
        return MethodsParagraph(text, cite.references)

    def plots(self, facts: Facts) -> Plots:
        from flame_db.report.decision_plots import uplift

        plots: Plots = {"ranking": _ranking_plot}
        if "uplift" in facts.summary:
            plots["uplift"] = lambda facts: uplift(facts.summary["uplift"])
        return plots

    def rows(self, facts: Facts) -> list[dict[str, Any]]:
        return facts.stored.first_rows(facts.engine, "pairs", 2 * GROUPS_WITH_ROWS * ROWS_OF_AN_ARM)

    def checks(self, facts: Facts, published: Callable[[str], TableOrQuery]) -> list[Check]:
        names = {"pairs": published("pairs"), "models": facts.summary["ranking"], "family": facts.summary["family"]}
        return [Check("errors", "gives the errors", facts.engine.sql("report/check_errors", **names).text)]


def _ranking(summary: Mapping[str, Any]) -> Answer:
    best, *others = (f"“{clipped(name, 80)}”" for name in summary["ranking"])
    effect = f"the effect of “{clipped(summary['treatment'], 80)}” on “{clipped(summary['outcome'], 80)}”"
    units = summary["units"]
    about = (
        f"It rests on {summary['pairs']:,} pairs of {units['matched_treated']:,} treated units and "
        f"{units['matched_control']:,} controls{', from a sample of the rows' if summary['sampled'] else ''}. "
        "Every error includes the same outcome noise, so only the differences between models count."
    )
    if not others:
        return Answer(f"{best} is the only model of {effect} that was assessed, so there is no ranking.", "", about)
    gap = summary["differences"][summary["ranking"][1]]
    interval = f"The next, {others[0]}, has an error greater by {number(gap['estimate'], 3)}"
    if gap["ci_low"] is not None:
        interval += f", with a 95% interval of {number(gap['ci_low'], 3)} to {number(gap['ci_high'], 3)}"
    is_clear = all((summary["differences"][name]["ci_low"] or 0) > 0 for name in summary["ranking"][1:])
    doubt = "" if is_clear else ", but its lead may be chance"
    return Answer(f"Of {len(others) + 1} models, {best} predicts {effect} best{doubt}.", f"{interval}.", about)


def _ranking_plot(facts: Facts) -> Figure:
    from flame_db.report.effect_plots import forest
    from flame_db.report.figures import MOST_ROWS

    summary = facts.summary
    names = summary["ranking"][:MOST_ROWS]
    return forest(names, [summary["differences"][name] for name in names], "error beyond the best model's")[0]


def assessment_text(summary: Mapping[str, Any]) -> str:
    units, rows = summary["units"], []
    for name, gap in summary["differences"].items():
        behind = ["best", ""] if name == summary["best"] else [number(gap["estimate"]), interval(gap)]
        uplift = summary.get("uplift", {}).get(name, {"area": None, "ci_low": None, "ci_high": None})
        rows.append([name, number(summary["errors"][name]), *behind, number(uplift["area"]), interval(uplift)])
    how = (
        f"{summary['pairs']:,} pairs of {units['matched_treated']:,} treated and {units['matched_control']:,} "
        f"controls, by {summary['distance']} distance, "
        f"with at most {':'.join(map(str, summary['max_matches']))} pairs a unit"
        f"{', from a sample' if summary['sampled'] else ''}"
        f"{', among near candidates' if summary['sparse'] else ''}. "
        "Every error includes the same outcome noise, so only the differences count."
    )
    title = f"Models of the effect of {summary['treatment']} on {summary['outcome']} (run {summary['run']})"
    return "\n\n".join(
        [
            paragraph(title),
            table(["model", "error", "behind the best", "95% interval", "uplift area", "95% interval"], rows),
            paragraph(how),
        ]
    )
