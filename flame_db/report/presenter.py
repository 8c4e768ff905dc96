"""How runs of one kind are shown: in the terminal, in `explain` and in the report. The defaults suit any matching."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from flame_db.common.text import spelled
from flame_db.methods.contract import Method
from flame_db.options.request import RunRequest
from flame_db.record.answers import Explanation, NamedRow
from flame_db.record.run import Record
from flame_db.report.citations import Citations
from flame_db.report.methods_paragraph import MethodsParagraph, methods_paragraph
from flame_db.report.wording import Answer, answer_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from flame_db.engines.base import TableOrQuery
    from flame_db.report.facts import Facts
    from flame_db.store.manifest import Manifest

Plots = dict[str, Callable[["Facts"], "Figure"]]
GROUPS_WITH_ROWS = 10
ROWS_OF_AN_ARM = 15
_HABIT_COLUMN = "flame_habit"


class Audit(NamedTuple):
    """A statement that gives one of the run's figures again, from its published tables."""

    name: str
    # Follows "SQL that".
    does: str
    sql: str


class Presenter:
    # Its name in a sentence.
    title: str
    command: ClassVar[str] = "match"
    # Templates, by their path in the package: the whole page, a section of its own in that, and a notebook's table.
    page: ClassVar[str] = "report/templates/match.html"
    section: ClassVar[str | None] = None
    notebook: ClassVar[str] = "report/templates/effects.html"
    # What comes before the source in its command, and in its Python call.
    source_words: ClassVar[tuple[tuple[str, ...], str]] = ((), "")
    # Whether it matches on the bins of numbers, and not on the numbers themselves.
    matches_on_bins: bool = False

    def answer(self, record: Record) -> Answer:
        return answer_of(record)

    def findings(self, record: Record) -> list[str]:
        """Its own paragraphs of the terminal's first screen."""
        return []

    def details(self, record: Record) -> list[str]:
        """Those that wait for --verbose."""
        return []

    def methods(self, record: Record, manifest: Manifest) -> MethodsParagraph:
        """What was done, fit for a paper."""
        return methods_paragraph(record, manifest, self.how_matched)

    def how_matched(self, record: Record, cite: Citations) -> str:
        """Its sentences of that paragraph."""
        return f"Units were matched by {self.title}."

    def explanation(self, explained: Explanation) -> list[str]:
        """The first lines of `explain` for a unit that has a group."""
        return [
            f"Unit {spelled(explained['id'])} is in group {explained['group']}.",
            f"Matched on: {explained['description']}",
        ]

    def members(self, facts: Facts, group: NamedRow) -> tuple[str, NamedRow]:
        """SQL for the stored units in a row of the group table, and what they share."""
        return f"grp = {group['flame_group']}", facts.shared_values(group)

    def plots(self, facts: Facts) -> Plots:
        from flame_db.report.plots import match_plots

        return match_plots(facts)

    def section_names(self, facts: Facts) -> dict[str, Any]:
        """What its section's template needs, besides `facts`, `record` and `images`."""
        return {}

    def rows(self, facts: Facts) -> list[NamedRow]:
        """Some individuals' rows, which the report shows on request."""
        rows = []
        for group in facts.largest_groups[:GROUPS_WITH_ROWS]:
            inside, _ = self.members(facts, group)
            for arm in (1, 0):
                members = facts.stored.first_rows(facts.engine, "units", ROWS_OF_AN_ARM, f"{inside} AND arm = {arm}")
                rows += [{"flame_member_of": group["flame_group"]} | member for member in members]
        return rows

    def audits(self, facts: Facts, published: Callable[[str], TableOrQuery]) -> list[Audit]:
        """`published` says where a reader finds one of its tables."""
        from flame_db.estimation.later_treatment import treated_share_sql

        engine, layout = facts.engine, facts.manifest.layout
        # Imputed runs are pooled, and their keys say more than their columns. Curves and panels are no one mean.
        if (
            not (facts.record.groups and layout.outcome)
            or layout.imputed
            or layout.follow_up
            or facts.manifest.is_panel
            or facts.manifest.is_of_dose
        ):
            return []
        outcome = replace(layout.outcome, slot=facts.published(layout.outcome.slot), unit=1.0).number(engine)
        names = {
            "units": published("units"),
            "treated": facts.is_treated_sql,
            "estimand": facts.estimand,
        }
        corrected = f"{outcome} - {_HABIT_COLUMN}" if facts.manifest.storage.habit else outcome
        treated_share = None
        if layout.dating and layout.dating.treated_later and facts.manifest.effect_factor != 1:
            dates = facts.published(layout.dating.index), facts.published(layout.dating.treated_later)
            treated_share = treated_share_sql(engine, *dates, layout.dating.outcome_windows[layout.outcome.slot.name])
        balanced = engine.sql(
            "report/check_estimate",
            weights="balanced",
            outcome=corrected,
            figure="estimate",
            treated_share=treated_share,
            **names,
        )
        plain = engine.sql(
            "report/check_estimate", weights="weight", outcome=outcome, figure="unadjusted", treated_share=None, **names
        )
        audits, what = [], "instrument's effect" if layout.take_up else "estimate"
        if facts.manifest.has_group_effects and "att" in facts.manifest.estimands:
            summed = engine.sql("report/check_groups", groups=published("groups"), estimands=facts.manifest.estimands)
            audits.append(Audit("groups", f"adds the groups up to the {what}s", summed.text))
        if facts.is_balanced:
            audits.append(Audit("balanced", f"gives the {what}", balanced.text))
        return [*audits, Audit("estimate", f"gives the unadjusted {what}", plain.text)]

    def incidental_options(self) -> frozenset[str]:
        """Those that do not change a run's result."""
        return RunRequest.incidental()


class MethodPresenter(Presenter):
    """For the runs of one matching method."""

    def __init__(self, method: Method[Any]) -> None:
        self.title, self.matches_on_bins = method.title, method.matches_on_bins
        self._options = method.options

    def incidental_options(self) -> frozenset[str]:
        declared = self._options.declared().items()
        return super().incidental_options() | {name for name, option in declared if option.has("incidental")}
