"""How runs are shown that compare more than they match: those of several arms, and later estimates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from flame_db.options.later import EstimateRequest
from flame_db.record.answers import NamedRow
from flame_db.record.matching import EarlierMatch
from flame_db.record.run import Record
from flame_db.report.citations import Citations
from flame_db.report.methods.table import presenter_of
from flame_db.report.presenter import Audit, Plots, Presenter
from flame_db.report.terminal import paragraph

if TYPE_CHECKING:
    from flame_db.engines.base import TableOrQuery
    from flame_db.report.facts import Facts


class _Comparisons(Presenter):
    page = "report/templates/comparisons.html"

    def plots(self, facts: Facts) -> Plots:
        from flame_db.report.effect_plots import effect_plots

        return effect_plots(facts)

    def rows(self, facts: Facts) -> list[NamedRow]:
        return []

    def audits(self, facts: Facts, published: Callable[[str], TableOrQuery]) -> list[Audit]:
        return []


class Arms(_Comparisons):
    def __init__(self, method: Presenter) -> None:
        self.title, self._method = method.title, method

    def plots(self, facts: Facts) -> Plots:
        from flame_db.report.effect_plots import of_each_arm
        from flame_db.report.plots import balance

        return super().plots(facts) | of_each_arm(facts, "balance", balance)

    def how_matched(self, record: Record, cite: Citations) -> str:
        return self._method.how_matched(record, cite)

    def incidental_options(self) -> frozenset[str]:
        return self._method.incidental_options()


class Doses(Arms):
    page = "report/templates/dose.html"

    def audits(self, facts: Facts, published: Callable[[str], TableOrQuery]) -> list[Audit]:
        layout, curve = facts.manifest.layout, facts.record.dose
        assert curve
        assert layout.outcome
        # Only the published view has every level's units together.
        if facts.record.is_withheld:
            return []
        outcome = replace(layout.outcome, slot=facts.published(layout.outcome.slot), unit=1.0)
        weight = facts.published(layout.weight).number(facts.engine) if layout.weight else "1"
        query = facts.engine.sql(
            "report/check_dose_curve",
            units=published("units"),
            outcome=outcome.number(facts.engine),
            weight=weight if layout.weight_unit == 1 else f"{weight} / {facts.engine.literal(layout.weight_unit)}",
            curve=curve,
        )
        return [Audit("curve", "gives the mean outcome at each level", query.text)] if curve.estimated else []


class Later(_Comparisons):
    title = "later outcomes"
    command = "estimate"
    source_words = (("--from",), "source=")

    def findings(self, record: Record) -> list[str]:
        units, match = record.units, _match_of(record)
        return [
            paragraph(
                f"The match is run {match.run} of {match.name}. {units.absent_treated:,} of its matched "
                f"treated and {units.absent_control:,} of its matched controls have no row of outcomes."
            )
        ]

    def how_matched(self, record: Record, cite: Citations) -> str:
        match = _match_of(record)
        return (
            f"The units had been matched by {presenter_of(match.method).title} in run {match.run}, whose own "
            "paragraph gives the details, and these outcomes were joined to them afterwards."
        )

    def incidental_options(self) -> frozenset[str]:
        return EstimateRequest.incidental()


def _match_of(record: Record) -> EarlierMatch:
    assert record.match
    return record.match
