"""`--method flame`, `dame` and `hybrid`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from flame_db.methods.contract import Method
from flame_db.methods.rounds.options import RoundOptions

if TYPE_CHECKING:
    from flame_db.methods.problem import Decision, Problem


class Rounds(Method[RoundOptions]):
    runs_distributed = True
    matches_on_bins = True
    needs_outcome = False
    missing_rules = ("skip", "category", "drop", "impute")
    to_match_more = (
        "match on fewer covariates or --bins, let more be dropped (--max-pe-increase), or reuse units (--replace)"
    )

    def match(self, problem: Problem[RoundOptions]) -> Decision:
        from flame_db.methods.rounds.matching import match_rounds

        return match_rounds(problem)
