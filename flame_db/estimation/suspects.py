"""Warnings about covariates that all but determine the treatment or the outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from flame_db.common.notes import Notes
from flame_db.errors import listing
from flame_db.matching.keys import Field
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample
from flame_db.planner.columns import Floats, Ints

_DETERMINES_TREATMENT = 0.9
_DETERMINES_OUTCOME = 0.95
_SUMS_TO_OUTCOME = 0.999
_LEAST_ROWS_TO_JUDGE = 30
_MOST_ROWS_TO_JUDGE = 10_000


def warn_of_covariates(layout: Layout, samples: Sequence[Sample], notes: Notes) -> None:
    sample, arm = _some_rows(samples)
    for field in layout.covariates if len(arm) >= _LEAST_ROWS_TO_JUDGE else ():
        parted = max(_explained(arm, sample.codes(field)), _separated(arm, sample.numbers.get(field.name)))
        if _is_date_of_treatment(field, sample, arm):
            notes.warn(
                f"The date {field.name!r} is present only for the treated. If it is when they were treated, give "
                f"--method nearest --index-date {field.name}: comparing them with the never treated credits the "
                "treatment with the time that they had to last to get it. Otherwise leave it out with --exclude."
            )
        elif parted > _DETERMINES_TREATMENT:
            notes.warn(
                f"{field.name!r} all but determines the treatment, so units that share it are rarely in both "
                "arms. If it records or follows from the treatment, leave it out with --exclude; if it is a "
                "true confounder, the arms cannot be compared."
            )
    if layout.outcome:
        _warn_of_outcome("the outcome", "leave it out with --exclude", layout, sample, notes)


def _is_date_of_treatment(field: Field, sample: Sample, arm: Floats) -> bool:
    if not (field.slot.is_date and field.has_missing):
        return False
    is_present = sample.codes(field) < len(field.labels)
    return bool(is_present[arm == 0].mean() < 0.01 and is_present[arm == 1].mean() > 0.5)


def warn_of_later_outcome(name: str, layout: Layout, samples: Sequence[Sample], notes: Notes) -> None:
    if all(map(len, samples)):
        _warn_of_outcome(
            f"the outcome {name!r}", "match again with it in --exclude", layout, _some_rows(samples)[0], notes
        )


def _some_rows(samples: Sequence[Sample]) -> tuple[Sample, Floats]:
    """With their arms. Both shrink alike, so that the treatment keeps its odds."""
    share = min(1.0, _MOST_ROWS_TO_JUDGE / sum(map(len, samples)))
    samples = [sample.first(max(round(share * len(sample)), _LEAST_ROWS_TO_JUDGE)) for sample in samples]
    return Sample.joined(samples), np.repeat([0.0, 1.0], [len(sample) for sample in samples])


def _warn_of_outcome(outcome: str, remedy: str, layout: Layout, sample: Sample, notes: Notes) -> None:
    y = sample.y
    for field in layout.covariates if len(y) >= _LEAST_ROWS_TO_JUDGE else ():
        explained = max(_explained(y, sample.codes(field)), _explained_by_line(y, sample.numbers.get(field.name)))
        if explained > _DETERMINES_OUTCOME:
            notes.warn(
                f"{field.name!r} all but determines {outcome}. If it was measured after the treatment, "
                f"matching on it hides the effect: {remedy}."
            )
    if len(names := _summing_to(y, sample.numbers)) > 1:
        notes.warn(
            f"{listing(names, 5)} together all but determine {outcome}. If one was measured after the treatment, "
            f"the estimates are near 0 whatever the effect is: {remedy}."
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
