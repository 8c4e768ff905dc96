"""`--method score-tree`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from flame_db.methods.contract import Finished, Method
from flame_db.methods.score_tree.options import TreeOptions

if TYPE_CHECKING:
    import pandas as pd

    from flame_db.matching.layout import Layout
    from flame_db.methods.problem import Decision, Problem


class ScoreTree(Method[TreeOptions]):
    rescales_outcome = False

    def match(self, problem: Problem[TreeOptions]) -> Decision:
        from flame_db.methods.score_tree.matching import match_tree

        return match_tree(problem)

    def effects_for(self, rows: pd.DataFrame, result: Finished, layout: Layout) -> pd.Series:
        return result.predict(rows)["flame_cate"]
