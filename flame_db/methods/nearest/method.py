"""`--method nearest`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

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

    def match(self, problem: Problem[NearestOptions]) -> Decision:
        from flame_db.methods.nearest.matching import match_nearest

        return match_nearest(problem)

    def to_match_more(self, given: Mapping[str, Any]) -> str:
        return "widen a --caliper, or name fewer columns in --exact; the attrition table says which"

    def could_reuse_units(self, given: Mapping[str, Any]) -> bool:
        return not given.get("replace")

    def uses_scores(self, options: NearestOptions, roles: Roles) -> bool:
        from flame_db.methods.nearest.space import learns_scores

        return learns_scores(options, roles)
