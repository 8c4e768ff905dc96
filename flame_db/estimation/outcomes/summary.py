"""Measured outcomes as parts of a summary, and the warnings about them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from flame_db.common.notes import Notes
from flame_db.common.text import number, share
from flame_db.estimation.diagnostics import warn_of_effects
from flame_db.estimation.effects import Effects, pool_effects
from flame_db.estimation.figures import Figures, add_joint_intervals, as_json, subgroups_json
from flame_db.estimation.outcomes.measuring import Measured
from flame_db.matching.layout import Layout, Scale
from flame_db.sources.magnitudes import does_not_vary

_MOST_MISSING = 0.5


def pooled(imputed: Sequence[Measured]) -> Measured:
    first = imputed[0]
    return replace(
        first, effects={by: pool_effects([imputation.effects[by] for imputation in imputed]) for by in first.effects}
    )


def first_outcome_json(effects: Mapping[str | None, Effects], layout: Layout, scale: Scale) -> dict[str, Any]:
    """The summary's `effects` and `subgroups`, from effects by --by column. With none, there is no outcome."""
    return {
        "effects": as_json(effects[None].get(0, {}), scale) if effects else None,
        "subgroups": [
            row
            for by, by_subgroup in effects.items()
            if by
            for row in subgroups_json(layout.field(by), by_subgroup, scale)
        ],
    }


def outcomes_json(measured: Sequence[Measured], layout: Layout, placebos: Collection[str]) -> dict[str, dict[str, Any]]:
    """The summary's `outcomes` and `outcome_details`."""
    found = {outcome.name: first_outcome_json(outcome.effects, layout, outcome.scale) for outcome in measured}
    details = {
        outcome.name: {
            "placebo": outcome.name in placebos,
            "binary": outcome.scale == "binary",
            "ratio": outcome.scale == "ratio",
            "missing_treated": outcome.coverage.missing.treated,
            "missing_control": outcome.coverage.missing.control,
            "subgroups": found[outcome.name]["subgroups"],
        }
        for outcome in measured
    }
    return {"outcomes": {name: described["effects"] for name, described in found.items()}, "outcome_details": details}


def allow_for_their_number(summary: Mapping[str, Any]) -> None:
    """The outcomes are one family, and the placebos another."""
    placebos = placebos_of(summary)
    others = [effects for name, effects in summary["outcomes"].items() if name not in placebos]
    if summary["outcomes"]:
        add_joint_intervals([*filter(None, [summary["effects"]]), *others])
        add_joint_intervals(placebos.values())


def placebos_of(summary: Mapping[str, Any]) -> dict[str, Figures]:
    return {
        name: effects for name, effects in summary["outcomes"].items() if summary["outcome_details"][name]["placebo"]
    }


def main_effect(effects: Figures) -> tuple[str, Mapping[str, Any]]:
    """The ATT, unless the run could give only another."""
    return next(
        ((name, effect) for name, effect in effects.items() if effect["estimate"] is not None), ("att", effects["att"])
    )


def tell_of_gaps(outcome: Measured, remedy: str, notes: Notes) -> None:
    matched, missing = outcome.coverage.matched, outcome.coverage.missing
    if outcome.is_constant:
        constant = does_not_vary(outcome.name, outcome.coverage.ends[0], "the matched units")
        notes.warn(f"{constant}, so it has no estimate. Check that its data has arrived.")
    if not any(missing):
        return
    counts = (
        f"{outcome.name!r} is missing for {missing.treated:,} of {matched.treated:,} matched treated "
        f"({share(missing.treated, matched.treated)}) and {missing.control:,} of {matched.control:,} matched "
        f"controls ({share(missing.control, matched.control)})"
    )
    if not outcome.coverage.is_in_both_arms:
        notes.warn(f"{counts}, so it has no estimate.{remedy}")
    elif outcome.coverage.is_uneven:
        notes.warn(
            f"{counts}. The arms differ in this, so if the treatment or the outcome decides who has a value, "
            f"the estimates are biased.{remedy}"
        )
    else:
        tell = notes.warn if sum(missing) > _MOST_MISSING * sum(matched) else notes.notice
        tell(f"{counts}. Its estimates describe the others.{remedy}")


def warn_of_outcomes(summary: Mapping[str, Any], notes: Notes) -> None:
    for name, effects in summary["outcomes"].items():
        collected = Notes(quiet=True)
        warn_of_effects(effects, summary["outcome_details"][name]["subgroups"], collected)
        for warning in collected.warnings:
            if warning not in notes.warnings:
                notes.warn(f"For {name!r}: {warning}")
    for name, effects in placebos_of(summary).items():
        estimand, effect = main_effect(effects)
        if effect["joint_ci_low"] is not None and not effect["joint_ci_low"] <= 0 <= effect["joint_ci_high"]:
            notes.warn(
                f"The placebo {name!r} shows an {estimand.upper()} of {number(effect['estimate'], 3)} (95% interval "
                f"{number(effect['ci_low'], 3)} to {number(effect['ci_high'], 3)}), though the treatment cannot have "
                "moved it. That points to hidden confounding, which biases the other estimates too. Match on more "
                "of what sways the treatment, the placebo included if it came before."
            )
