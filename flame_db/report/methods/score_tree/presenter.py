"""The two-score tree in words and plots."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from flame_db.common.text import counted, number
from flame_db.report.citations import Citing
from flame_db.report.presenter import MethodPresenter, Plots
from flame_db.report.terminal import interval, table

if TYPE_CHECKING:
    from flame_db.report.facts import Facts


class ScoreTreePresenter(MethodPresenter):
    section = "report/methods/score_tree/section.html"

    def how_matched(self, summary: Mapping[str, Any], cite: Citing) -> str:
        return (
            f"Each unit was matched to its {counted(summary['details']['neighbours'], 'nearest neighbour')} in the "
            f"other arm on the propensity score and the prognostic score {cite('prognostic score')}, and a regression "
            f"tree on the two scores grouped the matched differences {cite('score tree')}."
        )

    def text(self, summary: Mapping[str, Any]) -> list[str]:
        leaves = summary["details"]["leaves"]
        rows = [[leaf["group"], leaf["description"], number(leaf["effect"]), interval(leaf)] for leaf in leaves]
        return [table(["leaf", "scores", "effect", "95% interval"], rows, left=[1])]

    def plots(self, facts: Facts) -> Plots:
        from flame_db.report.methods.score_tree import plots

        return super().plots(facts) | {"tree": plots.tree, "map": plots.score_map}
