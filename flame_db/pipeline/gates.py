"""The quality gates that a run must pass to be published."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from flame_db.estimation.diagnostics import bias_in_errors
from flame_db.options.estimating import GateOptions


def failed_gates(summary: Mapping[str, Any], gates: GateOptions) -> str | None:
    failures = []
    share = summary["units"]["matched_treated"] / summary["units"]["treated"]
    if gates.min_treated_matched is not None and share < gates.min_treated_matched:
        failures.append(
            f"{share:.2%} of the treated are matched; --min-treated-matched is {gates.min_treated_matched:g}."
        )
    if gates.max_imbalance is not None:
        worst = max(summary["balance"], key=lambda row: row["smd_after"] or 0)
        if not summary["groups"]:
            failures.append("Nothing matched, so --max-imbalance cannot be met.")
        elif (worst["smd_after"] or 0) > gates.max_imbalance + 1e-12:
            failures.append(
                f"The imbalance on {worst['covariate']!r} is {worst['smd_after']:.3g}; "
                f"--max-imbalance is {gates.max_imbalance:g}."
            )
    if gates.max_bias is not None:
        for name, size in bias_in_errors(summary["effects"]).items():
            if size > gates.max_bias:
                failures.append(
                    f"The {name.upper()} may be off by {size:.3g} standard errors; --max-bias is {gates.max_bias:g}."
                )
    return " ".join(failures) or None
