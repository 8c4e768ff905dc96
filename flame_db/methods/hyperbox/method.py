"""`--method ahb` and `ahb-mip`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from flame_db.methods.contract import Method
from flame_db.methods.hyperbox.options import BoxOptions

if TYPE_CHECKING:
    from flame_db.methods.problem import Decision, Problem


class Boxes(Method[BoxOptions]):
    tables = ("boxes",)

    def match(self, problem: Problem[BoxOptions]) -> Decision:
        from flame_db.methods.hyperbox.matching import match_boxes

        return match_boxes(problem)
