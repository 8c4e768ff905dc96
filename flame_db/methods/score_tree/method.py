"""`--method score-tree`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from flame_db.methods.contract import Method
from flame_db.methods.score_tree.options import TreeOptions

if TYPE_CHECKING:
    from flame_db.methods.problem import Decision, Problem


class ScoreTree(Method[TreeOptions]):
    rescales_outcome = False
    has_rule = True

    def match(self, problem: Problem[TreeOptions]) -> Decision:
        from flame_db.methods.score_tree.matching import match_tree

        return match_tree(problem)
