"""Warnings about a run's answer, each with its cause and remedy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from flame_db.errors import listing
from flame_db.estimation.effects import Effect
from flame_db.estimation.models.learning import Models
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample
from flame_db.notes import Notes
from flame_db.planner.columns import Floats, Ints
from flame_db.spec import ROUND_METHODS
from flame_db.text import number

MOST_UNMATCHED = 0.2
MOST_IMBALANCE = 0.1
_DETERMINES_TREATMENT = 0.9
_DETERMINES_OUTCOME = 0.95
_SUMS_TO_OUTCOME = 0.999
_LEAST_ROWS_TO_JUDGE = 30
_MOST_ROWS_TO_JUDGE = 10_000
_FEW_DEGREES = 10
_LOOSEN = "match on fewer covariates or --bins, let more be dropped (--max-pe-increase), or reuse units (--replace)"


def warn_of_covariates(layout: Layout, samples: Sequence[Sample], notes: Notes) -> None:
    # Both arms shrink alike, so that the treatment keeps its odds.
    share = min(1.0, _MOST_ROWS_TO_JUDGE / sum(map(len, samples)))
    samples = [sample.first(max(round(share * len(sample)), _LEAST_ROWS_TO_JUDGE)) for sample in samples]
    arm = np.repeat([0.0, 1.0], [len(sample) for sample in samples])
    if len(arm) < _LEAST_ROWS_TO_JUDGE:
        return
    y = np.concatenate([sample.y for sample in samples])
    for field in layout.covariates:
        codes = np.concatenate([sample.codes(field) for sample in samples])
        values = np.concatenate([sample.numbers[field.name] for sample in samples]) if field.binned else None
        if max(_explained(arm, codes), _separated(arm, values)) > _DETERMINES_TREATMENT:
            notes.warn(
                f"{field.name!r} all but determines the treatment, so units that share it are rarely in both "
                "arms. If it records or follows from the treatment, leave it out with --exclude; if it is a "
                "true confounder, the arms cannot be compared."
            )
        if max(_explained(y, codes), _explained_by_line(y, values)) > _DETERMINES_OUTCOME:
            notes.warn(
                f"{field.name!r} all but determines the outcome. If it was measured after the treatment, "
                "matching on it hides the effect: leave it out with --exclude."
            )
    numbers = {f.name: np.concatenate([sample.numbers[f.name] for sample in samples]) for f in layout.binned}
    if len(names := _summing_to(y, numbers)) > 1:
        notes.warn(
            f"{listing(names, 5)} together all but determine the outcome. If one was measured after the treatment, "
            "the estimates are near 0 whatever the effect is: leave it out with --exclude."
        )


def _summing_to(target: Floats, numbers: Mapping[str, Floats]) -> list[str]:
    """The numbers of which the target is all but a weighted sum, as a change is of before and after; else none."""
    varying = {name: values for name, values in numbers.items() if len(np.unique(values[~np.isnan(values)])) > 1}
    spare = len(target) - len(varying) - 1
    if len(varying) < 2 or spare < _LEAST_ROWS_TO_JUDGE or not target.std():
        return []
    x = np.column_stack([np.nan_to_num((v - np.nanmean(v)) / np.nanstd(v)) for v in varying.values()])
    y = (target - target.mean()) / target.std()
    # The slight penalty keeps columns that sum to each other from taking large weights that cancel.
    weights = np.linalg.solve(x.T @ x + 1e-6 * len(y) * np.eye(len(varying)), x.T @ y)
    if 1 - np.sum((y - x @ weights) ** 2) / spare < _SUMS_TO_OUTCOME:
        return []
    return [name for name, weight in zip(varying, weights, strict=True) if abs(weight) > 0.1]


def _explained(target: Floats, codes: Ints) -> float:
    """The adjusted R² of the levels' means."""
    counts, centred = np.bincount(codes), target - target.mean()
    total, spare = float(centred @ centred), len(target) - np.count_nonzero(counts)
    if not total or spare < _LEAST_ROWS_TO_JUDGE / 2:
        return 0.0
    between = float(np.sum(np.bincount(codes, centred) ** 2 / np.maximum(counts, 1)))
    return float(1 - (1 - between / total) * (len(target) - 1) / spare)


def _explained_by_line(target: Floats, values: Floats | None) -> float:
    if values is None or (known := ~np.isnan(values)).sum() < _LEAST_ROWS_TO_JUDGE:
        return 0.0
    if not (values[known].std() and target[known].std()):
        return 0.0
    return float(np.corrcoef(target[known], values[known])[0, 1] ** 2)


def _separated(arm: Floats, values: Floats | None) -> float:
    """1 if a threshold all but splits the arms, which bins can hide."""
    if values is None:
        return 0.0
    arms = [values[(arm == which) & ~np.isnan(values)] for which in (0, 1)]
    if min(map(len, arms)) < _LEAST_ROWS_TO_JUDGE / 2:
        return 0.0
    (low0, high0), (low1, high1) = (np.quantile(part, [0.02, 0.98]) for part in arms)
    return float(high0 < low1 or high1 < low0)


def tell_of_models(models: Models, notes: Notes) -> None:
    if names := models.unbalanced:
        notes.warn(
            f"Together, {listing(names, 5)} leave the arms almost no overlap, and show no tie to the outcome. So the "
            "weights do not balance them, and only the outcome model adjusts for them. If they are not confounders, "
            "leave them out with --exclude."
        )


def warn_of_extrapolation(effects: Mapping[str, Effect], notes: Notes) -> None:
    gaps = {
        name.upper(): abs(effect.figures["weighted"] - effect.difference.value)
        for name, effect in effects.items()
        if "weighted" in effect.figures
    }
    margins = {
        name.upper(): (effect.difference.std_error or 0) / 10 + 1e-7 * effect.outcome_sd
        for name, effect in effects.items()
    }
    if names := [name for name, gap in gaps.items() if gap > margins[name]]:
        notes.warn(
            f"No weighting of the matched units balances their predicted outcomes, so the {', '.join(names)} rely on the "
            f"model beyond the data, which may leave a bias of up to about {number(max(gaps.values()), 2)}. The balanced "
            "weights do not reproduce them. Match more units, or restrict the rows with --query."
        )


def warn_of_answer(summary: Mapping[str, Any], method: str, notes: Notes) -> None:
    units, effects = summary["units"], summary["effects"]
    has_rounds = method in ROUND_METHODS
    remedy = _LOOSEN if has_rounds else "name fewer columns in --exact, or loosen the method's limits"
    if not summary["groups"]:
        notes.warn(f"Nothing matched, so there is no estimate. To get matches, {remedy}.")
        return
    for arm, about in (("treated", "ATT and ATE"), ("control", "ATC and ATE")):
        left = units[arm] - units[f"matched_{arm}"]
        if left > MOST_UNMATCHED * units[arm] and effects[about[:3].lower()]["estimate"] is not None:
            notes.warn(
                f"{left:,} of {units[arm]:,} {arm} units ({left / units[arm]:.0%}) are unmatched. The {about} "
                f"describe the matched units only. To match more, {remedy}."
            )
    uneven = [row for row in summary["balance"] if (row["smd_after"] or 0) > MOST_IMBALANCE]
    if uneven:
        uneven.sort(key=lambda row: -round(row["smd_after"], 9))
        notes.warn(
            f"Imbalance is left on {listing((row['covariate'] for row in uneven), 5)} (standardised difference "
            f"up to {uneven[0]['smd_after']:.2f}). The estimates correct for it by a model; to rely on the "
            f"model less, name confounders in --exact{' or use more --bins' * has_rounds}."
        )
    known = {name.upper(): effect for name, effect in effects.items() if effect["estimate"] is not None}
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
    bare = [row for row in summary["subgroups"] if any(row["effects"][name]["std_error"] is None for name in wanted)]
    if bare:
        names = listing((f"{row['by']} = {row['subgroup']}" for row in bare), 5)
        notes.warn(
            f"The subgroups {names} have too few matched "
            "units in an arm for an estimate or an interval. Merge them with --bins or --query."
        )
    ratios = [effect["risk_ratio"]["estimate"] for effect in known.values() if "risk_ratio" in effect]
    if None in ratios:
        notes.warn(
            "A corrected risk is 0 or lies outside 0 to 1, so some ratios are missing and the risk "
            "difference is rough. The outcome is too rare or too common for this many matched units."
        )
