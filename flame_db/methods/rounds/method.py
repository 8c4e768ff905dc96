"""`--method flame`, `dame` and `hybrid`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from flame_db.methods.contract import Method
from flame_db.methods.rounds.options import RoundOptions
from flame_db.options.topic import flag

if TYPE_CHECKING:
    from flame_db.methods.problem import Decision, Problem

_LIMITS = (
    "max_rounds",
    "max_pe_increase",
    "max_explained_loss",
    "min_weight_retained",
    "stop_unmatched_treated",
    "stop_unmatched_control",
)


class Rounds(Method[RoundOptions]):
    runs_distributed = True
    matches_on_bins = True
    needs_outcome = False
    missing_rules = ("skip", "category", "drop", "impute")

    def match(self, problem: Problem[RoundOptions]) -> Decision:
        from flame_db.methods.rounds.matching import match_rounds

        return match_rounds(problem)

    def to_match_more(self, given: Mapping[str, Any]) -> str:
        steps = ["match on fewer covariates or --bins"]
        if given.get("exact"):
            steps.append("name fewer columns in --exact")
        if limits := [flag(name) for name in _LIMITS if name in given]:
            steps.append(f"loosen {' or '.join(limits)}")
        elif "covariate_weights" not in given:
            steps.append("let more be dropped (--max-pe-increase)")
        return ", or ".join(steps)

    def could_reuse_units(self, given: Mapping[str, Any]) -> bool:
        reuses_units = given.get("replace", self.options.search != "flame")
        return not reuses_units and given.get("max_rounds") != 0
