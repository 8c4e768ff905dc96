"""Warnings about covariates that all but determine the treatment or the outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from flame_db.common.notes import Notes
from flame_db.common.text import number
from flame_db.errors import listing
from flame_db.matching.keys import Field
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample
from flame_db.planner.columns import Floats, Ints
from flame_db.sources.mistakes import is_date_of_treatment, suggest_risk_sets

_DETERMINES_TREATMENT = 0.9
_DETERMINES_OUTCOME = 0.95
_SUMS_TO_OUTCOME = 0.999
_LEAST_ROWS_TO_JUDGE = 30
_MOST_ROWS_TO_JUDGE = 10_000
_TRACKS_OUTCOME = 0.3
_LEAST_ROWS_TO_TRACK, _MOST_LEVELS, _MOST_COLUMNS = 100, 60, 500


def warn_of_covariates(layout: Layout, samples: Sequence[Sample], notes: Notes) -> None:
    sample, arm = _some_rows(samples)
    for field in layout.covariates if len(arm) >= _LEAST_ROWS_TO_JUDGE else ():
        parted = max(_explained(arm, sample.codes(field)), _separated(arm, sample.numbers.get(field.name)))
        if _is_date_of_treatment(field, sample, arm):
            suggest_risk_sets(field.name, notes)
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
    return is_date_of_treatment(float(is_present[arm == 0].mean()), float(is_present[arm == 1].mean()))


def warn_of_second_outcomes(layout: Layout, samples: Sequence[Sample], notes: Notes) -> None:
    """A confounder differs between the arms for reasons of its own. A second outcome differs only as the first does."""
    sample, arm = _some_rows(samples)
    if not layout.binned or len(arm) < _LEAST_ROWS_TO_TRACK or not sample.y.std():
        return
    numbers = {name: own for name, own in sample.numbers.items() if len(np.unique(own[~np.isnan(own)])) > 1}
    columns = [arm, sample.y, *(np.nan_to_num(own - np.nanmean(own)) for own in numbers.values())]
    for field in (field for field in layout.covariates if not field.binned and field.size <= _MOST_LEVELS):
        codes = sample.codes(field)
        columns += [(codes == code) * 1.0 for code in np.unique(codes)[1:]]
    if len(columns) > min(_MOST_COLUMNS, len(arm) / 5):
        return
    correlation = np.corrcoef(columns) + 1e-8 * np.eye(len(columns))
    precision, spare = np.linalg.inv(correlation), len(arm) - len(columns)
    for at, name in enumerate(numbers, 2):
        # Of the treatment, the outcome and this number, given the other covariates.
        own = np.linalg.inv(precision[np.ix_([0, 1, at], [0, 1, at])])
        tracks, given_outcome = (
            -precision[at, other] / np.sqrt(precision[at, at] * precision[other, other]) for other in (1, 0)
        )
        moves = own[0, 2] / np.sqrt(own[0, 0] * own[2, 2])
        is_explained = abs(given_outcome) < min(abs(moves) / 4, 3 / np.sqrt(spare))
        if abs(tracks) > _TRACKS_OUTCOME and abs(moves) > 6 / np.sqrt(spare) and is_explained:
            scale = float(sample.y.std() / arm.std())
            without, with_it = float(own[0, 1] / own[0, 0]) * scale, float(-precision[0, 1] / precision[1, 1]) * scale
            notes.warn(
                f"{name!r} tracks the outcome, and moves with the treatment just as far as the outcome does. If it was "
                "measured after the treatment, matching on it hides the effect: a linear estimate is "
                f"{number(without, 3)} without it and {number(with_it, 3)} with it. Name it in --outcomes or "
                "--exclude, or give --covariates."
            )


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
