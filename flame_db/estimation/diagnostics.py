"""Warnings about a run's answer, each with its cause and remedy."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from flame_db.common.notes import Notes
from flame_db.common.text import number, share
from flame_db.errors import listing
from flame_db.estimation.effects import Effect
from flame_db.scores.contract import Models

# Past these shares of an arm, the matched units no longer stand for it. Units without overlap are the unusual ones, so
# fewer of those are enough.
MOST_UNMATCHED, MOST_WITHOUT_OVERLAP = 0.2, 0.03
# The customary limit for a standardised difference.
MOST_IMBALANCE = 0.1
# In standard errors of sampling. Unless it were allowed for, such a bias would take 95% intervals down to 87%.
MOST_BIAS = 0.8
# With fewer degrees of freedom, an interval rests on the outcome being normal.
_FEW_DEGREES = 10
_NO_OVERLAP = (
    "No unit has comparable units in the other arm. If some covariates are not confounders, match on fewer "
    "covariates, in --exact too. If all of them are, these rows cannot give the effect."
)


@dataclass(frozen=True)
class Remedies:
    """What the advice depends on."""

    # How the method can match more.
    to_match_more: str
    could_reuse_units: bool
    matches_on_bins: bool
    # Whether a model corrects the estimates.
    corrects: bool


def tell_of_models(models: Models, notes: Notes) -> None:
    if names := models.findings.instruments:
        notes.warn(
            f"Together, {listing(names, 5)} leave the arms almost no overlap, and show no tie to the outcome. So the "
            "weights do not balance them, and only the outcome model adjusts for them. If they are not confounders, "
            "leave them out with --exclude."
        )


def warn_of_extrapolation(effects: Mapping[str, Effect], notes: Notes) -> None:
    gaps = {
        name.upper(): abs(effect.figures["weighted"] - effect.difference.value) * effect.unit
        for name, effect in effects.items()
        if "weighted" in effect.figures
    }
    margins = {
        name.upper(): ((effect.difference.std_error or 0) / 10 + 1e-7 * effect.outcome_sd) * effect.unit
        for name, effect in effects.items()
    }
    if names := [name for name, gap in gaps.items() if gap > margins[name]]:
        notes.warn(
            f"No weighting of the matched units balances their predicted outcomes, so the {', '.join(names)} rely "
            f"on the model beyond the data, which may leave a bias of up to about {number(max(gaps.values()), 2)}. "
            "The balanced weights do not reproduce them. Match more units, or restrict the rows with --query."
        )


def warn_of_answer(summary: Mapping[str, Any], estimands: Sequence[str], remedies: Remedies, notes: Notes) -> None:
    if not summary["groups"]:
        # Only a run within blocks describes its unmatched, and it has already dropped all that it may.
        advice = _NO_OVERLAP if summary["unmatched"] else f"To get matches, {remedies.to_match_more}."
        notes.warn(f"Nothing matched, so there is no estimate. {advice}")
        return
    _tell_of_unmatched(summary, estimands, remedies, notes)
    _warn_of_imbalance(summary, remedies, notes)
    if summary["effects"]:
        warn_of_effects(summary["effects"], summary["subgroups"], notes)


def warn_of_effects(effects: Mapping[str, Any], subgroups: Sequence[Mapping[str, Any]], notes: Notes) -> None:
    _warn_of_bias(effects, notes)
    if "hazard_ratio" in effects["att"] and all(effect["estimate"] is None for effect in effects.values()):
        notes.warn(
            "In one arm, no matched unit is followed up to --horizon, so there is no estimate. Choose an earlier one."
        )
    known = {name.upper(): effect for name, effect in effects.items() if effect["estimate"] is not None}
    if noiseless := [name for name, effect in known.items() if effect["std_error"] == 0]:
        notes.warn(f"There is no interval for the {', '.join(noiseless)}: {_why_no_noise(known[noiseless[0]])}")
    if lacking := [name for name, effect in known.items() if effect["std_error"] is None]:
        notes.warn(
            f"There is no interval for the {', '.join(lacking)}: an arm has only one matched unit or cluster. "
            "More data is needed."
        )
    elif few := [name for name, effect in known.items() if effect["degrees_of_freedom"] < _FEW_DEGREES]:
        notes.warn(
            f"The {', '.join(few)} rest on very few units or clusters, or on a few that are heavily reused, "
            "so the intervals are rough. Check the weights in the unit table."
        )
    wanted = [name.lower() for name in known]
    bare = [row for row in subgroups if any(row["effects"][name]["std_error"] is None for name in wanted)]
    if bare:
        names = listing((f"{row['by']} = {row['subgroup']}" for row in bare), 5)
        notes.warn(
            f"The subgroups {names} have too few matched "
            "units in an arm for an estimate or an interval. Merge them with --bins or --query."
        )
    if quiet := [row for row in subgroups if any(row["effects"][name]["std_error"] == 0 for name in wanted)]:
        names = listing((f"{row['by']} = {row['subgroup']}" for row in quiet), 5)
        notes.warn(f"The subgroups {names} have no interval, since their outcomes show no noise to measure.")
    ratios = [
        figures["risk_ratio"]["estimate"]
        for figures in known.values()
        if "risk_ratio" in figures and figures["std_error"] != 0
    ]
    if None in ratios:
        notes.warn(
            "A corrected risk is 0 or lies outside 0 to 1, so some ratios are missing and the risk "
            "difference is rough. The outcome is too rare or too common for this many matched units."
        )


def _why_no_noise(effect: Mapping[str, Any]) -> str:
    if "hazard_ratio" in effect:
        return (
            "no matched unit had the event before --horizon, or all of an arm had it at one time. Choose a later "
            "horizon, or check --event."
        )
    return (
        "among the matched units, the covariates and the treatment give the outcome exactly, so there is no noise to "
        "measure. Check that no covariate holds the outcome, and that the outcome was not computed from them."
    )


def _tell_of_unmatched(summary: Mapping[str, Any], estimands: Sequence[str], remedies: Remedies, notes: Notes) -> None:
    units = summary["units"]
    for arm, other, about in (("treated", "controls", "ATT and ATE"), ("control", "treated units", "ATC and ATE")):
        left = units[arm] - units[f"matched_{arm}"]
        if not left or about[:3].lower() not in estimands:
            continue
        count = f"{left:,} of {units[arm]:,} {arm} units ({share(left, units[arm])})"
        count += " are unmatched" if left > 1 else " is unmatched"
        if who := summary["unmatched"].get(arm):
            limit = MOST_WITHOUT_OVERLAP if arm == "treated" else MOST_UNMATCHED
            tell = notes.warn if left > limit * units[arm] else notes.notice
            tell(f"{count}. The {about} describe the matched units only. The others have no comparable {other}. {who}")
        elif left > MOST_UNMATCHED * units[arm]:
            advice = f"To match more, {remedies.to_match_more}."
            if remedies.could_reuse_units:
                advice += " Or reuse units, with --replace."
            notes.warn(f"{count}. The {about} describe the matched units only. {advice}")


def imbalance_left(summary: Mapping[str, Any]) -> dict[str, float]:
    """Each covariate's greatest standardised difference, under the weights that give the ATT."""
    return {
        row["covariate"]: (row["smd_after"] if row["smd_balanced"] is None else row["smd_balanced"]) or 0.0
        for row in summary["balance"]
    }


def _warn_of_imbalance(summary: Mapping[str, Any], remedies: Remedies, notes: Notes) -> None:
    left = imbalance_left(summary)
    uneven = sorted((name for name in left if left[name] > MOST_IMBALANCE), key=lambda name: -round(left[name], 9))
    if not uneven:
        return
    closer = "name confounders in --exact" + (" or use more --bins" if remedies.matches_on_bins else "")
    if remedies.corrects:
        advice = f"The estimates correct for it by a model; to rely on the model less, {closer}."
    else:
        advice = f"Nothing corrects for it, so the estimates may be biased. Remove --outcome-model none, or {closer}."
    size = left[uneven[0]]
    notes.warn(f"Imbalance is left on {listing(uneven, 5)} (standardised difference up to {size:.2f}). {advice}")


def bias_in_errors(effects: Mapping[str, Mapping[str, Any]]) -> dict[str, float]:
    """Each estimand's likely bias, in standard errors of sampling alone."""
    return {
        name: 1 / math.sqrt(max(min(effect["std_error"] / abs(effect["bias"]), 1e100) ** 2 - 1, 1e-18))
        for name, effect in effects.items()
        if effect["bias"] and effect["std_error"]
    }


def _warn_of_bias(effects: Mapping[str, Mapping[str, Any]], notes: Notes) -> None:
    large = [
        f"{number(effects[name]['bias'], 2)} in the {name.upper()} ({number(size, 2)} times its sampling error)"
        for name, size in bias_in_errors(effects).items()
        if size > MOST_BIAS
    ]
    if large:
        notes.warn(
            f"A bias of about {' and '.join(large)} may be left: the outcome and the treatment depend on the "
            "covariates in ways that the models resolve only in part. The standard errors and intervals are widened "
            "by it. If you know of a ratio, product or rule that drives both, add it as a column with --query."
        )
