"""Warnings about covariates that all but determine the treatment or the outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from flame_db.common.notes import Notes
from flame_db.errors import listing
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample
from flame_db.planner.columns import Floats, Ints

_DETERMINES_TREATMENT = 0.9
_DETERMINES_OUTCOME = 0.95
_SUMS_TO_OUTCOME = 0.999
_LEAST_ROWS_TO_JUDGE = 30
_MOST_ROWS_TO_JUDGE = 10_000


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
