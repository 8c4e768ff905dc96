"""FLAME, DAME and the hybrid in words, plots and SQL."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from flame_db.common.text import spelled
from flame_db.record.answers import Explanation, NamedRow
from flame_db.record.run import Record
from flame_db.record.wording import in_prose
from flame_db.report.citations import Citations
from flame_db.report.methods.rounds.words import blocks_sentence, dropped_words, rounds_text
from flame_db.report.presenter import Audit, MethodPresenter, Plots
from flame_db.report.terminal import paragraph

if TYPE_CHECKING:
    from flame_db.engines.base import TableOrQuery
    from flame_db.report.facts import Facts

_PAPERS = {"flame": ("FLAME",), "dame": ("DAME",), "hybrid": ("FLAME", "DAME")}


class RoundsPresenter(MethodPresenter):
    section = "report/methods/rounds/section.html"

    def how_matched(self, record: Record, cite: Citations) -> str:
        first = record.rounds[0]
        sentence = (
            f"Units were matched by {self.title} {cite(*_PAPERS[record.method])}, which matches exactly on all the "
            "covariates and then on ever fewer of them"
        )
        if first.propensity_bins:
            scores = "the propensity score"
            if (first.prognosis_bins or 1) > 1:
                scores += f" and of the prognostic score {cite('prognostic score')}"
            sentence += f", within subclasses of {scores}"
        binned = f" For matching, {in_prose(list(record.bins))} had been cut into bins." if record.bins else ""
        return f"{sentence}.{binned}"

    def details(self, record: Record) -> list[str]:
        stopped = f"{blocks_sentence(record.rounds)} Stopped: {record.stop_reason}"
        return [rounds_text(record.rounds), paragraph(stopped.strip())]

    def explanation(self, explained: Explanation) -> list[str]:
        others = "Only through the scores" if explained["on_scores"] else "Not matched on"
        return [
            f"Unit {spelled(explained['id'])} is in group {explained['group']}, formed in round {explained['round']}.",
            f"Matched on: {explained['description']}",
            f"{others}: {', '.join(explained['dropped']) or 'nothing'}",
        ]

    def members(self, facts: Facts, group: NamedRow) -> tuple[str, NamedRow]:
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
        from flame_db.report.methods.rounds import plots

        return super().plots(facts) | {"rounds": plots.rounds, "covariates": plots.covariates}

    def section_names(self, facts: Facts) -> dict[str, Any]:
        return {"dropped_words": dropped_words, "blocks_sentence": blocks_sentence}

    def audits(self, facts: Facts, published: Callable[[str], TableOrQuery]) -> list[Audit]:
        from flame_db.report.methods.rounds.stored import repeating_sql

        shared = super().audits(facts, published)
        text = repeating_sql(facts, published("units")) if shared else None
        return [Audit("rounds", "repeats the matching", text), *shared] if text else shared
