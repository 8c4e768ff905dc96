"""`--method flame`, `dame` and `hybrid`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from flame_db.common.text import spelled
from flame_db.methods.contract import Finished, Method
from flame_db.methods.rounds.options import RoundOptions
from flame_db.methods.rounds.words import blocks_sentence, dropped_words, rounds_text
from flame_db.report.presenter import Check, Plots
from flame_db.report.terminal import paragraph

if TYPE_CHECKING:
    import pandas as pd

    from flame_db.matching.layout import Layout
    from flame_db.methods.problem import Decision, Problem
    from flame_db.report.facts import Facts


class Rounds(Method[RoundOptions]):
    runs_distributed = True
    matches_on_bins = True
    needs_outcome = False
    missing_rules = ("skip", "category", "drop", "impute")
    to_match_more = (
        "match on fewer covariates or --bins, let more be dropped (--max-pe-increase), or reuse units (--replace)"
    )
    section = "methods/rounds/section.html"

    def match(self, problem: Problem[RoundOptions]) -> Decision:
        from flame_db.methods.rounds.matching import match_rounds

        return match_rounds(problem)

    def effects_for(self, rows: pd.DataFrame, result: Finished, layout: Layout) -> pd.Series:
        from flame_db.methods.rounds.stored import first_groups_effects

        return first_groups_effects(rows, result, layout)

    def text(self, summary: Mapping[str, Any]) -> list[str]:
        stopped = f"{blocks_sentence(summary['rounds'])} Stopped: {summary['stop_reason']}"
        return [rounds_text(summary["rounds"]), paragraph(stopped.strip())]

    def explanation(self, explained: Mapping[str, Any]) -> list[str]:
        others = "Only through the scores" if explained["on_scores"] else "Not matched on"
        return [
            f"Unit {spelled(explained['id'])} is in group {explained['group']}, formed in round {explained['round']}.",
            f"Matched on: {explained['description']}",
            f"{others}: {', '.join(explained['dropped']) or 'nothing'}",
        ]

    def members(self, facts: Facts, group: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
        is_main, shared = super().members(facts, group)
        mask = facts.manifest.score_masks.get(group["flame_round"])
        if not facts.manifest.replace and mask is None:
            return is_main, shared
        # Members may have other main groups, so they are found by what the group matched on.
        tests = facts.alike(group)
        if mask is not None:
            engine = facts.engine
            query = engine.sql("store/score_key", units=facts.stored.table(engine, "units"), mask=mask, where=is_main)
            tests.append(f"(score_key & {mask}) = {engine.row(query)[0]}")
        return " AND ".join(tests), shared

    def plots(self, facts: Facts) -> Plots:
        from flame_db.methods.rounds import plots

        return super().plots(facts) | {"rounds": plots.rounds, "covariates": plots.covariates}

    def section_names(self, facts: Facts) -> dict[str, Any]:
        return {"dropped_words": dropped_words, "blocks_sentence": blocks_sentence}

    def checks(self, facts: Facts, published: Callable[[str], object]) -> list[Check]:
        from flame_db.methods.rounds.stored import repeating_sql

        shared = super().checks(facts, published)
        text = repeating_sql(facts, published("units")) if shared else None
        return [Check("rounds", "repeats the matching", text), *shared] if text else shared
