"""The two-score tree in words and plots."""

from __future__ import annotations

from typing import TYPE_CHECKING

from flame_db.common.text import counted, number
from flame_db.record.run import Record
from flame_db.report.citations import Citations
from flame_db.report.presenter import MethodPresenter, Plots
from flame_db.report.terminal import between, table

if TYPE_CHECKING:
    from flame_db.report.facts import Facts


class ScoreTreePresenter(MethodPresenter):
    section = "report/methods/score_tree/section.html"

    def how_matched(self, record: Record, cite: Citations) -> str:
        return (
            f"Each unit was matched to its {counted(record.details['neighbours'], 'nearest neighbour')} in the "
            f"other arm on the propensity score and the prognostic score {cite('prognostic score')}, and a regression "
            f"tree on the two scores grouped the matched differences {cite('score tree')}."
        )

    def findings(self, record: Record) -> list[str]:
        leaves = record.details["leaves"]
        rows = [
            [leaf["group"], leaf["description"], number(leaf["effect"]), between(leaf["ci_low"], leaf["ci_high"])]
            for leaf in leaves
        ]
        return [table(["leaf", "scores", "effect", "95% interval"], rows, left=[1])]

    def plots(self, facts: Facts) -> Plots:
        from flame_db.report.methods.score_tree import plots

        return super().plots(facts) | {"tree": plots.tree, "map": plots.score_map}
