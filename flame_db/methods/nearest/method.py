"""`--method nearest`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from flame_db.methods.contract import Method
from flame_db.methods.nearest.options import NearestOptions

if TYPE_CHECKING:
    from flame_db.methods.problem import Decision, Problem
    from flame_db.sources.roles import Roles


class Nearest(Method[NearestOptions]):
    tables = ("sets", "attrition")
    runs_distributed = True
    needs_outcome = False
    missing_rules = ("skip", "category", "drop")
    to_match_more = (
        "widen a --caliper, name fewer columns in --exact, or give --replace; the attrition table says which"
    )

    def match(self, problem: Problem[NearestOptions]) -> Decision:
        from flame_db.methods.nearest.matching import match_nearest

        return match_nearest(problem)

    def uses_scores(self, options: NearestOptions, roles: Roles) -> bool:
        from flame_db.methods.nearest.space import learns_scores

        return learns_scores(options, roles)
