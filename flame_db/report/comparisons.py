"""How runs are shown that compare more than they match: those of several arms, and later estimates."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from flame_db.options.later import EstimateRequest
from flame_db.report.citations import Citing
from flame_db.report.methods.table import presenter_of
from flame_db.report.presenter import Check, Plots, Presenter
from flame_db.report.terminal import paragraph

if TYPE_CHECKING:
    from flame_db.engines.base import TableOrQuery
    from flame_db.report.facts import Facts


class _Comparisons(Presenter):
    page = "report/templates/comparisons.html"

    def plots(self, facts: Facts) -> Plots:
        from flame_db.report.effect_plots import effect_plots

        return effect_plots(facts)

    def rows(self, facts: Facts) -> list[dict[str, Any]]:
        return []

    def checks(self, facts: Facts, published: Callable[[str], TableOrQuery]) -> list[Check]:
        return []


class Arms(_Comparisons):
    def __init__(self, method: Presenter) -> None:
        self.title, self.tables, self._method = method.title, method.tables, method

    def plots(self, facts: Facts) -> Plots:
        from flame_db.report.effect_plots import of_each_arm
        from flame_db.report.plots import balance

        return super().plots(facts) | of_each_arm(facts, "balance", balance)

    def how_matched(self, summary: Mapping[str, Any], cite: Citing) -> str:
        return self._method.how_matched(summary, cite)

    def incidental_options(self) -> frozenset[str]:
        return self._method.incidental_options()


class Later(_Comparisons):
    title = "later outcomes"
    command = "estimate"
    source_words = (("--from",), "source=")

    def text(self, summary: Mapping[str, Any]) -> list[str]:
        units, match = summary["units"], summary["match"]
        return [
            paragraph(
                f"The match is run {match['run']} of {match['name']}. {units['absent_treated']:,} of its matched "
                f"treated and {units['absent_control']:,} of its matched controls have no row of outcomes."
            )
        ]

    def how_matched(self, summary: Mapping[str, Any], cite: Citing) -> str:
        match = summary["match"]
        return (
            f"The units had been matched by {presenter_of(match['method']).title} in run {match['run']}, whose own "
            "paragraph gives the details, and these outcomes were joined to them afterwards."
        )

    def views(self, summary: Mapping[str, Any]) -> list[str]:
        return ["effects", "curves"]

    def incidental_options(self) -> frozenset[str]:
        return EstimateRequest.incidental()
