"""flame_db: matching for causal inference, run inside the database."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from flame_db._version import VERSION as __version__
from flame_db.errors import BusyError, CancelledError, EngineError, FlameError, InputError, QualityGateError, StoreError

if TYPE_CHECKING:
    from flame_db.api import check, estimate, match, predict, run_job
    from flame_db.assessment.api import assess
    from flame_db.assessment.validation import EffectEstimator, MatchedCV, MatchingEstimator
    from flame_db.results.assessment import Assessment
    from flame_db.results.comparing import compare_runs
    from flame_db.results.estimates import Estimates
    from flame_db.results.result import Result
    from flame_db.results.runs import clean, list_runs, migrate, open_run
    from flame_db.results.summary import AssessmentSummary, EstimateSummary, Summary
    from flame_db.sources.inspection import inspect

__all__ = [
    "Assessment",
    "AssessmentSummary",
    "BusyError",
    "CancelledError",
    "EffectEstimator",
    "EngineError",
    "EstimateSummary",
    "Estimates",
    "FlameError",
    "InputError",
    "MatchedCV",
    "MatchingEstimator",
    "QualityGateError",
    "Result",
    "StoreError",
    "Summary",
    "__version__",
    "assess",
    "check",
    "clean",
    "compare_runs",
    "estimate",
    "inspect",
    "list_runs",
    "match",
    "migrate",
    "open_run",
    "predict",
    "run_job",
]

# Loaded on first use, so that `flame-db --help` imports no engine.
_HOMES = {
    **dict.fromkeys(("check", "estimate", "match", "predict", "run_job"), "api"),
    **dict.fromkeys(("clean", "list_runs", "migrate", "open_run"), "results.runs"),
    "compare_runs": "results.comparing",
    **dict.fromkeys(("EffectEstimator", "MatchedCV", "MatchingEstimator"), "assessment.validation"),
    "assess": "assessment.api",
    "Assessment": "results.assessment",
    "Estimates": "results.estimates",
    "inspect": "sources.inspection",
    "Result": "results.result",
    **dict.fromkeys(("AssessmentSummary", "EstimateSummary", "Summary"), "results.summary"),
}


# Hidden from type checkers, which would otherwise accept any name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'flame_db' has no attribute {name!r}")
        return getattr(import_module(f"flame_db.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
