"""The quality gates that a run must pass to be published."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from flame_db.estimation.diagnostics import bias_in_errors, imbalance_left
from flame_db.estimation.outcomes.summary import main_effect, placebos_of
from flame_db.options.estimating import EffectGates, GateOptions


def failed_gates(summary: Mapping[str, Any], gates: EffectGates) -> str | None:
    failures = []
    for arm, arm_summary in summary["arms"].items() if len(summary["arms"]) > 1 else [(None, summary)]:
        found = [
            *(_of_matching(arm_summary, gates) if isinstance(gates, GateOptions) else ()),
            *_of_effects(arm_summary, gates),
        ]
        if found and arm is not None:
            failures.append(f"Arm {arm!r}:")
        failures += found
    return " ".join(failures) or None


def _of_matching(summary: Mapping[str, Any], gates: GateOptions) -> Iterator[str]:
    share = summary["units"]["matched_treated"] / summary["units"]["treated"]
    if gates.min_treated_matched is not None and share < gates.min_treated_matched:
        yield f"{share:.2%} of the treated are matched; --min-treated-matched is {gates.min_treated_matched:g}."
    if gates.max_imbalance is not None:
        worst, size = max(imbalance_left(summary).items(), key=lambda pair: pair[1])
        if not summary["groups"]:
            yield "Nothing matched, so --max-imbalance cannot be met."
        elif size > gates.max_imbalance + 1e-12:
            yield f"The imbalance on {worst!r} is {size:.3g}; --max-imbalance is {gates.max_imbalance:g}."
    drift = summary["drift"]
    if gates.max_drift is not None and drift and drift["std_errors"] > gates.max_drift:
        words = next(change["words"] for change in drift["changes"] if change["std_errors"] == drift["std_errors"])
        verdict = drift["verdict"] if drift["is_large"] else f"Since run {drift['against']}, {words}."
        yield f"{verdict} --max-drift is {gates.max_drift:g}; if the change is real, run once without it."


def _of_effects(summary: Mapping[str, Any], gates: EffectGates) -> Iterator[str]:
    placebos = placebos_of(summary)
    outcomes = {
        f" on {name!r}": outcome_effects
        for name, outcome_effects in summary["outcomes"].items()
        if name not in placebos
    }
    if (most := gates.max_bias) is not None:
        for on, effects in {"": summary["effects"] or {}, **outcomes}.items():
            for name, size in bias_in_errors(effects).items():
                if size > most:
                    yield f"The {name.upper()}{on} may be off by {size:.3g} standard errors; --max-bias is {most:g}."
    if (most := gates.max_placebo) is not None:
        for name, effects in placebos.items():
            _, effect = main_effect(effects)
            if not effect["std_error"]:
                yield f"The placebo {name!r} has no interval, so --max-placebo cannot be met."
            elif (size := abs(effect["estimate"]) / effect["std_error"]) > most:
                yield f"The effect on the placebo {name!r} is {size:.3g} standard errors; --max-placebo is {most:g}."
