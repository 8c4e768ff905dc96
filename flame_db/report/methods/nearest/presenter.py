"""Matched sets in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

from flame_db.common.text import counted, number, spelled
from flame_db.record.answers import Explanation, NamedRow
from flame_db.record.run import Record
from flame_db.record.wording import in_prose
from flame_db.report.citations import Citations
from flame_db.report.presenter import MethodPresenter
from flame_db.report.terminal import paragraph, table

if TYPE_CHECKING:
    from flame_db.report.facts import Facts


class NearestPresenter(MethodPresenter):
    section = "report/methods/nearest/section.html"

    def how_matched(self, record: Record, cite: Citations) -> str:
        details, options = record.details, record.options
        sentence = (
            f"Each treated unit was matched to up to {counted(details['ratio'], 'control')}, chosen by "
            f"{'chance' if details['nearness'] == 'chance' else 'nearness in ' + details['nearness']}, "
            f"{'with' if options.get('replace') else 'without'} replacement"
        )
        if details["conditions"]:
            sentence += f", within calipers of {in_prose(details['conditions'])}"
        if "index_date" in options:
            sentence += ", from among the units that were eligible and still untreated on its date of treatment"
        return f"{sentence}."

    def findings(self, record: Record) -> list[str]:
        details = record.details
        rows = [
            [row["reason"], number(row["treated"])]
            for row in details["attrition"]
            if row["treated"] or not row["controls"]
        ]
        within = f" Within: {', '.join(details['conditions'])}." if details["conditions"] else ""
        return [paragraph(f"Nearest by {details['nearness']}.{within}"), table(["attrition", "treated"], rows)]

    def explanation(self, explained: Explanation) -> list[str]:
        date = explained["unit"].get("flame_index_date")
        dated = "" if date is None else f", of {spelled(date)}"
        return [
            f"Unit {spelled(explained['id'])} is in set {explained['group']}{dated}.",
            f"Exactly the same: {explained['description'] or 'nothing'}",
        ]

    def members(self, facts: Facts, group: NamedRow) -> tuple[str, NamedRow]:
        is_main, shared = super().members(facts, group)
        if facts.manifest.replace and not facts.manifest.layout.risk_sets:
            sets = facts.stored.table(facts.engine, "sets")
            return f"unit IN {facts.engine.sql('methods/nearest/members_of_set', sets=sets, is_set=is_main)}", shared
        return is_main, shared
