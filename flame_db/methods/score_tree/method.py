"""`--method score-tree`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from flame_db.common.text import number
from flame_db.methods.contract import Finished, Method
from flame_db.methods.score_tree.options import TreeOptions
from flame_db.report.presenter import Plots
from flame_db.report.terminal import interval, table

if TYPE_CHECKING:
    import pandas as pd

    from flame_db.matching.layout import Layout
    from flame_db.methods.problem import Decision, Problem
    from flame_db.report.facts import Facts


class ScoreTree(Method[TreeOptions]):
    section = "methods/score_tree/section.html"
    rescales_outcome = False

    def match(self, problem: Problem[TreeOptions]) -> Decision:
        from flame_db.methods.score_tree.matching import match_tree

        return match_tree(problem)

    def effects_for(self, rows: pd.DataFrame, result: Finished, layout: Layout) -> pd.Series:
        return result.predict(rows)["flame_cate"]

    def text(self, summary: Mapping[str, Any]) -> list[str]:
        leaves = summary["details"]["leaves"]
        rows = [[leaf["group"], leaf["description"], number(leaf["effect"]), interval(leaf)] for leaf in leaves]
        return [table(["leaf", "scores", "effect", "95% interval"], rows, left=[1])]

    def plots(self, facts: Facts) -> Plots:
        from flame_db.methods.score_tree import plots

        return super().plots(facts) | {"tree": plots.tree, "map": plots.score_map}
