"""Says in plain words who was left unmatched, by the few conditions that best tell them from the matched."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flame_db.common.arms import Counts
from flame_db.common.arrays import Floats, Ints
from flame_db.common.text import number, share
from flame_db.engines.base import Engine, Table
from flame_db.errors import listing
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample, read_columns, sample_from
from flame_db.scores.contract import Models
from flame_db.scores.variables import Values, Variable, values_of
from flame_db.sources.coding import label

_ROWS, _MOST_COVARIATES = 3000, 60
# Fewer would be all but identified by a description.
_FEWEST_DESCRIBED = 5
_MOST_CONDITIONS, _MOST_KINDS, _MOST_LEVELS = 3, 3, 30
_LEAST_GAIN = 0.1
Rows = NDArray[np.bool_]


@dataclass(frozen=True)
class _Condition:
    words: str
    # Whom it holds for, among the unmatched and then the matched.
    holds: Rows


def describe_unmatched(engine: Engine, layout: Layout, units: Table, models: Models, left: Counts) -> dict[str, str]:
    """A sentence for each arm that has unmatched units. The matched side comes from the models' own sample."""
    if not any(left):
        return {}
    unmatched = read_columns(engine, units, layout, left, [_ROWS] * 2, "status = 'unmatched'")
    training, importance, found = models.training, models.findings.importance, {}
    telling = set(
        sorted(training.covariates, key=lambda variable: -importance.get(variable.name, 0.0))[:_MOST_COVARIATES]
    )
    variables = [variable for variable in training.covariates if variable in telling]
    for arm, name, count in ((1, "treated", left.treated), (0, "control", left.control)):
        if count >= _FEWEST_DESCRIBED:
            left_out = sample_from(unmatched[arm], layout, slice(None))
            # Up to the last draw read, whoever is not among the unmatched is matched.
            known = (training.arm == arm) & ((training.sample.draw < left_out.bound) | (len(left_out) == count))
            rest = training.sample.take(
                np.flatnonzero(known & ~np.isin(training.sample.unit, left_out.unit))[: 3 * _ROWS]
            )
            values = values_of(variables, Sample.joined([left_out, rest]))
            found[name] = _sentence(variables, values, np.arange(len(left_out) + len(rest)) < len(left_out))
        elif count:
            found[name] = "They are too few to describe."
    return found


def _sentence(variables: Sequence[Variable], values: Values, unmatched: Rows) -> str:
    kinds, covered = list[str](), np.zeros(len(unmatched), bool)
    if unmatched.all():
        return "They are all, or nearly all, of their arm."
    while len(kinds) < _MOST_KINDS:
        weight = np.where(unmatched, 1 / unmatched.sum(), -2 / (~unmatched).sum()) * ~covered
        inside, conditions = ~covered, list[str]()
        while len(conditions) < _MOST_CONDITIONS:
            tried = [
                found for variable in variables for found in _conditions(variable, values[variable], weight * inside)
            ]
            best = max(tried, key=lambda found: round(float(weight @ (inside & found.holds)), 9), default=None)
            before = weight @ inside if conditions else -np.inf
            if best is None or weight @ (inside & best.holds) < before + _LEAST_GAIN / 5:
                break
            inside = inside & best.holds
            conditions.append(best.words)
        if not conditions or weight @ inside < _LEAST_GAIN or (inside & unmatched).sum() < _FEWEST_DESCRIBED:
            break
        kinds.append(" and ".join(conditions))
        covered |= inside
    if not kinds:
        return "No few conditions set them apart from the matched."
    among = [share(int((covered & rows).sum()), int(rows.sum())) for rows in (unmatched, ~unmatched)]
    return f"For {among[0]} of them, against {among[1]} of the matched, {'; or '.join(kinds)}."


def _conditions(variable: Variable, values: Floats, weight: Floats) -> Iterator[_Condition]:
    """Of each form, the condition on one variable that holds the greatest sum of `weight`."""
    field = variable.covariate
    assert field
    if not variable.ordered:
        codes = values.astype(int)
        sums = np.bincount(codes, weight)
        chosen: Ints = np.argsort(-sums.round(12), kind="stable")[: min(np.sum(sums > 1e-12), _MOST_LEVELS)]
        if len(chosen):
            names = listing((field.all_labels[code] for code in chosen), 4)
            yield _Condition(f"{field.name} is {'one of ' if len(chosen) > 1 else ''}{names}", np.isin(codes, chosen))
        return
    gap = np.isnan(values)
    if gap.any():
        yield _Condition(f"{field.name} is missing", gap)
    distinct, places = np.unique(values[~gap], return_inverse=True)
    sums = np.bincount(places, weight[~gap], len(distinct))
    if len(distinct) > 1:
        # Of equally good thresholds, the tightest.
        top, bottom = int(np.argmax(np.cumsum(sums[::-1]).round(12))), int(np.argmax(np.cumsum(sums).round(12)))
        low, high = distinct[::-1][top], distinct[bottom]
        yield _Condition(f"{field.name} is {_spelled(variable, low)} or more", values >= low)
        yield _Condition(f"{field.name} is {_spelled(variable, high)} or less", values <= high)


def _spelled(variable: Variable, value: float) -> str:
    field = variable.covariate
    assert field
    if field.slot.kind in ("date", "timestamp"):
        return label(field.slot, float(value))
    return f"{value:.0f}" if value == round(value) and abs(value) < 1e15 else number(float(value))
