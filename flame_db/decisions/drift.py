"""How a run differs from an earlier one: in its estimates, its outcomes' levels, its counts and its columns.

Two runs that share most of their rows should agree far better than their intervals suggest. With s the share of rows
that they have in common, with the same id, arm and outcome,

    variance of the change = V₁ + V₂ − 2 × 0.85 × s × √(V₁ V₂)

The factor 0.85 allows for the groups and models, which a few new rows can change throughout. On a large table any
change is clear, so one is `large` only if it is both clear and of some size. The factor and the limits are our own
heuristics.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

from flame_db.common.text import number
from flame_db.decisions.row_changes import RecordedRun, column_movements, shared_rows
from flame_db.engines.base import Engine
from flame_db.options.estimating import GateOptions, LabelOptions
from flame_db.options.topic import flag
from flame_db.record.decisions import CLEAR_CHANGE, Drift, Movement
from flame_db.record.effects import EffectFigures, Interval, estimand_between_arms, estimand_words, main_estimand
from flame_db.record.run import Record

_SAME_ROWS_CORRELATION = 0.85
# As a share of the earlier estimate.
_LARGE_CHANGE_OF_ESTIMATE = 0.2
# The factor by which a mean outcome, or the rows, may grow. A mean may fall by as much.
_LARGE_FACTOR = 1.5
# In standard deviations. A mean that is near 0 changes by any factor.
_LEAST_CHANGE_OF_LEVEL = 0.02
_FEWER_ROWS = 0.8
# As a share of the lesser of the treated's and the controls' shares.
_LARGE_CHANGE_OF_TREATED_SHARE = 0.25
_LARGE_FALL_OF_MATCHED_SHARE = 0.1
_MOST_NAMED = 3
_ROUNDING = 1e-9
_WIDTH_OF_AN_INTERVAL = 3.92  # In standard errors.
# They leave the rows and the estimates as they were.
_OF_PRESENTATION = frozenset({*GateOptions.declared(), *LabelOptions.declared()})
# They say where the rows lie, which a scheduled job may name by the day, or where the result goes.
_OF_LOCATION = frozenset({"table", "activity", "holdout_from", "run", "name", "schema"})


def changed_options(earlier: Record, later: Record, incidental: Collection[str]) -> list[str]:
    """The flags that differ, of those that can change the answer."""
    names = {*earlier.options, *later.options} - {*incidental, *_OF_PRESENTATION, *_OF_LOCATION}
    changed = [flag(name) for name in sorted(names) if earlier.options.get(name) != later.options.get(name)]
    # A later estimate's outcomes are those of its source, as of one month and then of the next.
    if later.match and (earlier.source, earlier.options.get("table")) != (later.source, later.options.get("table")):
        changed.append("--from")
    return changed


def drift_between(
    engine: Engine, earlier: RecordedRun, later: RecordedRun, incidental: Collection[str]
) -> Drift | None:
    """None if the two are of different treatments or kinds. `incidental` options do not change a result."""
    before, after = earlier.record, later.record
    if before.treatment != after.treatment or bool(before.assessment) != bool(after.assessment):
        return None
    have_units = earlier.has_units and later.has_units
    shared = shared_rows(engine, earlier, later) if have_units else 0.0
    of_estimates = list(_estimates(before, after, shared))
    changes = [*of_estimates, *_counts(before, after), *_levels(before, after)]
    if have_units:
        changes += column_movements(engine, earlier, later)
    large = [change for change in changes if change.is_large]
    return Drift(
        against=before.run,
        shared_rows=shared,
        std_errors=max((change.std_errors for change in (*of_estimates, *large)), default=0.0),
        is_large=bool(large),
        verdict=_verdict(before.run, of_estimates, large),
        changes=changes,
        changed_options=changed_options(before, after, incidental),
    )


def _effects_of_both(earlier: Record, later: Record) -> Iterator[tuple[str, str, EffectFigures, EffectFigures]]:
    """Each outcome that both have, its estimand, and its earlier and later effect."""
    for outcome, effects in later.real_outcomes.items():
        for estimand in dict.fromkeys([main_estimand(effects), estimand_between_arms(effects)]):
            if estimand in earlier.real_outcomes.get(outcome, {}):
                yield outcome, estimand, earlier.real_outcomes[outcome][estimand], effects[estimand]


def _estimates(earlier: Record, later: Record, shared: float) -> Iterator[Movement]:
    for outcome, estimand, before, after in _effects_of_both(earlier, later):
        if before.estimate is None or after.estimate is None or not before.std_error:
            continue
        ratio = (after.std_error or 0.0) / before.std_error
        std_error = before.std_error * math.sqrt(1 + ratio**2 - 2 * _SAME_ROWS_CORRELATION * shared * ratio)
        change = abs(after.estimate - before.estimate)
        size = change / std_error if change > _ROUNDING * std_error else 0.0
        is_large = size > CLEAR_CHANGE and change > _LARGE_CHANGE_OF_ESTIMATE * abs(before.estimate)
        words = (
            f"the {estimand_words(estimand)} on {outcome!r} went from {number(before.estimate, 3)} to "
            f"{number(after.estimate, 3)}, which is {size:.1f} standard errors of such a change"
        )
        yield Movement("estimate", outcome, before.estimate, after.estimate, size, bool(is_large), words)


def _levels(earlier: Record, later: Record) -> Iterator[Movement]:
    """A change of units shows in the mean even where most outcomes are 0, and so no distribution moves far."""
    for outcome, _, before, after in _effects_of_both(earlier, later):
        old, new = before.without_treatment.estimate, after.without_treatment.estimate
        std_error = math.hypot(_std_error(before.without_treatment), _std_error(after.without_treatment))
        if old is None or new is None or not std_error:
            continue
        change = abs(new - old)
        is_large = (
            change > CLEAR_CHANGE * std_error
            and change > (_LARGE_FACTOR - 1) * min(abs(old), abs(new))
            and change > _LEAST_CHANGE_OF_LEVEL * (before.outcome_sd or 0.0)
        )
        words = f"the mean of {outcome!r} without treatment went from {number(old, 3)} to {number(new, 3)}"
        yield Movement("level", outcome, old, new, change / std_error, bool(is_large), words)
    if earlier.assessment and later.assessment:
        yield from _least_error(earlier, later)


def _least_error(earlier: Record, later: Record) -> Iterator[Movement]:
    """An assessment has no mean outcome, but its errors are mostly the outcome's variance."""
    before, after = earlier.assessment, later.assessment
    if not (before and after and before.family == after.family):
        return
    old, new = before.errors[before.best], after.errors[after.best]
    if min(old, new) <= 0:
        return
    # A normal variance's logarithm has a variance of 2/n. Pairs share units and outcomes are skewed, so allow more.
    size = abs(math.log(new / old)) / math.sqrt(10 / before.pairs + 10 / after.pairs)
    is_large = size > CLEAR_CHANGE and max(old, new) > _LARGE_FACTOR**2 * min(old, new)
    words = f"the best model's error went from {number(old, 3)} to {number(new, 3)}"
    yield Movement("level", "least error", old, new, size, is_large, words)


def _std_error(interval: Interval) -> float:
    if interval.ci_low is None or interval.ci_high is None:
        return 0.0
    return (interval.ci_high - interval.ci_low) / _WIDTH_OF_AN_INTERVAL


def _usable_rows(record: Record) -> int:
    units = record.units
    if record.match:
        absent = (units.absent_treated or 0) + (units.absent_control or 0)
        missing = (units.missing_treated or 0) + (units.missing_control or 0)
        return units.matched_treated + units.matched_control - max(absent, missing)
    return units.rows - units.excluded


def _counts(earlier: Record, later: Record) -> Iterator[Movement]:
    before, after = _usable_rows(earlier), _usable_rows(later)
    size = abs(after - before) / math.sqrt(max(before + after, 1))
    is_large = size > CLEAR_CHANGE and not _FEWER_ROWS * before <= after <= _LARGE_FACTOR * before
    yield Movement("rows", "rows", before, after, size, is_large, f"the usable rows went from {before:,} to {after:,}")

    first, second = earlier.units, later.units
    old, new, size = _shares(
        first.treated, first.treated + first.control, second.treated, second.treated + second.control
    )
    is_large = size > CLEAR_CHANGE and abs(new - old) > _LARGE_CHANGE_OF_TREATED_SHARE * min(old, 1 - old)
    words = f"the treated share went from {old:.1%} to {new:.1%}"
    yield Movement("treated share", "treated share", old, new, size, is_large, words)

    old, new, size = _shares(first.matched_treated, first.treated, second.matched_treated, second.treated)
    is_large = size > CLEAR_CHANGE and old - new > _LARGE_FALL_OF_MATCHED_SHARE
    words = f"the share of the treated that are matched went from {old:.1%} to {new:.1%}"
    yield Movement("matched share", "matched share", old, new, size, is_large, words)


def _shares(old_part: int, old_whole: int, new_part: int, new_whole: int) -> tuple[float, float, float]:
    """Two shares, and their difference in standard errors."""
    if not (old_whole and new_whole):
        return 0.0, 0.0, 0.0
    old, new, pooled = old_part / old_whole, new_part / new_whole, (old_part + new_part) / (old_whole + new_whole)
    std_error = math.sqrt(pooled * (1 - pooled) * (1 / old_whole + 1 / new_whole))
    return old, new, abs(new - old) / std_error if std_error else 0.0


def _verdict(against: str, of_estimates: list[Movement], large: list[Movement]) -> str:
    if not large:
        detail = f": {of_estimates[0].words}" if of_estimates else ""
        return f"Nothing has moved much since run {against}{detail}."
    moved = [change for change in large if change.kind == "estimate"]
    in_the_data = "; ".join([change.words for change in large if change.kind != "estimate"][:_MOST_NAMED])
    if not moved:
        return f"The data have changed much since run {against}: {in_the_data}."
    cause = f"What moved most: {in_the_data}." if in_the_data else "The rows and columns look much as they did."
    return f"The result has changed much since run {against}: {moved[0].words}. {cause}"
