"""`--method nearest`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from flame_db.common.text import number, spelled
from flame_db.methods.contract import Method
from flame_db.methods.nearest.options import NearestOptions
from flame_db.report.terminal import paragraph, table

if TYPE_CHECKING:
    from flame_db.methods.problem import Decision, Problem
    from flame_db.report.facts import Facts
    from flame_db.sources.roles import Roles


class Nearest(Method[NearestOptions]):
    tables = ("sets", "attrition")
    runs_distributed = True
    needs_outcome = False
    missing_rules = ("skip", "category", "drop")
    to_match_more = (
        "widen a --caliper, name fewer columns in --exact, or give --replace; the attrition table says which"
    )
    section = "methods/nearest/section.html"

    def match(self, problem: Problem[NearestOptions]) -> Decision:
        from flame_db.methods.nearest.matching import match_nearest

        return match_nearest(problem)

    def uses_scores(self, options: NearestOptions, roles: Roles) -> bool:
        from flame_db.methods.nearest.space import learns_scores

        return learns_scores(options, roles)

    def text(self, summary: Mapping[str, Any]) -> list[str]:
        details = summary["details"]
        rows = [
            [row["reason"], number(row["treated"])]
            for row in details["attrition"]
            if row["treated"] or not row["controls"]
        ]
        within = f" Within: {', '.join(details['conditions'])}." if details["conditions"] else ""
        return [paragraph(f"Nearest by {details['nearness']}.{within}"), table(["attrition", "treated"], rows)]

    def explanation(self, explained: Mapping[str, Any]) -> list[str]:
        date = explained["unit"].get("flame_index_date")
        dated = "" if date is None else f", of {spelled(date)}"
        return [
            f"Unit {spelled(explained['id'])} is in set {explained['group']}{dated}.",
            f"Exactly the same: {explained['description'] or 'nothing'}",
        ]

    def members(self, facts: Facts, group: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
        is_main, shared = super().members(facts, group)
        if facts.manifest.replace and not facts.manifest.layout.risk_sets:
            return f"unit IN (SELECT unit FROM {facts.stored.table(facts.engine, 'sets')} WHERE {is_main})", shared
        return is_main, shared
