"""How an assessment is shown."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from flame_db.common.text import counted, number
from flame_db.record.answers import NamedRow
from flame_db.record.decisions import ModelRanking
from flame_db.record.run import Record
from flame_db.record.wording import clipped, in_prose
from flame_db.report.citations import Citations
from flame_db.report.methods_paragraph import MethodsParagraph, software
from flame_db.report.presenter import GROUPS_WITH_ROWS, ROWS_OF_AN_ARM, Audit, Plots, Presenter
from flame_db.report.verdict import verdict_sentence
from flame_db.report.wording import Answer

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

    def answer(self, record: Record) -> Answer:
        return _ranking(record)

    def methods(self, record: Record, manifest: Manifest) -> MethodsParagraph:
        found, cite = _found(record), Citations()
        loss = "squared error" if found.family == "gaussian" else "conditional log likelihood"
        text = (
            f"We compared {counted(len(found.ranking), 'model')} of the effect of {record.treatment} on "
            f"{record.outcome} with {software(record)}. Treated units and controls were joined in "
            f"{counted(found.pairs, 'pair')} by minimum-cost matching on {in_prose(record.covariates)}, and "
            f"each model was scored by its {loss} on those pairs {cite('assessment')}. The 95% intervals for the "
            "differences between models are clustered by both units of a pair."
        )
        return MethodsParagraph(f"{text} {verdict_sentence(record)}".strip(), cite.references)

    def plots(self, facts: Facts) -> Plots:
        from flame_db.report.decision_plots import uplift

        plots: Plots = {"ranking": _ranking_plot}
        if _found(facts.record).uplift:
            plots["uplift"] = lambda facts: uplift(_found(facts.record).uplift)
        return plots

    def rows(self, facts: Facts) -> list[NamedRow]:
        return facts.stored.first_rows(facts.engine, "pairs", 2 * GROUPS_WITH_ROWS * ROWS_OF_AN_ARM)

    def audits(self, facts: Facts, published: Callable[[str], TableOrQuery]) -> list[Audit]:
        names = {
            "pairs": published("pairs"),
            "models": _found(facts.record).ranking,
            "family": _found(facts.record).family,
        }
        return [Audit("errors", "gives the errors", facts.engine.sql("report/check_errors", **names).text)]


def _found(record: Record) -> ModelRanking:
    assert record.assessment
    return record.assessment


def _ranking(record: Record) -> Answer:
    found = _found(record)
    best, *others = (f"“{clipped(name, 80)}”" for name in found.ranking)
    effect = f"the effect of “{clipped(record.treatment, 80)}” on “{clipped(record.outcome, 80)}”"
    units = record.units
    about = (
        f"It rests on {found.pairs:,} pairs of {units.matched_treated:,} treated units and "
        f"{units.matched_control:,} controls{', from a sample of the rows' if found.sampled else ''}. "
        "Every error includes the same outcome noise, so only the differences between models count."
    )
    if not others:
        return Answer(f"{best} is the only model of {effect} that was assessed, so there is no ranking.", "", about)
    gap = found.differences[found.ranking[1]]
    interval = f"The next, {others[0]}, has an error greater by {number(gap.estimate, 3)}"
    if gap.ci_low is not None:
        interval += f", with a 95% interval of {number(gap.ci_low, 3)} to {number(gap.ci_high, 3)}"
    is_clear = all((found.differences[name].ci_low or 0) > 0 for name in found.ranking[1:])
    doubt = "" if is_clear else ", but its lead may be chance"
    return Answer(f"Of {len(others) + 1} models, {best} predicts {effect} best{doubt}.", f"{interval}.", about)


def _ranking_plot(facts: Facts) -> Figure:
    from flame_db.report.effect_plots import forest
    from flame_db.report.figures import MOST_ROWS

    found = _found(facts.record)
    names = found.ranking[:MOST_ROWS]
    return forest(names, [found.differences[name] for name in names], "error beyond the best model's")[0]
