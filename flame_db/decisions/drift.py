"""How a run differs from an earlier one: in its estimate, its rows, its treated share and each column's distribution.

Two runs that share most of their rows should agree far better than their intervals suggest. With s the share of rows
that they have in common, with the same id, arm and outcome,

    variance of the change = V₁ + V₂ − 2 × 0.85 × s × √(V₁ V₂)

The factor 0.85 allows for the groups and models, which a few new rows can change throughout. A column is compared by
the greatest gap between its two distribution functions, or between its levels' shares, in a sample of each run. On a
large table any change is clear, so one in the data counts only if it is also large. The factor and the limits are our
own heuristics.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flame_db.common.arrays import Floats
from flame_db.common.text import number
from flame_db.engines.base import Engine
from flame_db.estimation.outcomes.summary import main_effect
from flame_db.sources.coding import label
from flame_db.sources.roles import NUMERIC_KINDS, RESERVED_PREFIX
from flame_db.sources.values import DAY, Slot
from flame_db.store.stored_run import StoredRun

# In standard errors of the change: for an estimate; and for the data, of which many things are looked at.
LARGE_CHANGE, _CLEAR_CHANGE = 3.0, 4.5
_SAME_ROWS_CORRELATION = 0.85
# The rows may fall by a fifth or grow by a half, and the treated share may move by a quarter of itself.
_FEWER_ROWS, _MORE_ROWS, _TREATED_SHARE_CHANGE = 0.8, 1.5, 0.25
_LARGE_GAP = 0.1
_SAMPLED_ROWS, _MOST_COLUMNS, _MOST_NAMED = 20_000, 200, 3
# Rows in common are counted among one in so many. Without an id they must be this distinct to be told apart.
_ROWS_TO_JOIN, _LEAST_DISTINCT = 200_000, 0.9
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Compared:
    """One run, or one arm of it."""

    stored: StoredRun
    summary: Mapping[str, Any]

    @property
    def effects(self) -> dict[str, Any]:
        """By outcome, without the placebos."""
        summary = self.summary
        further = {
            name: each
            for name, each in summary.get("outcomes", {}).items()
            if not summary["outcome_details"][name]["placebo"]
        }
        return ({summary["outcome"]: summary["effects"]} if summary["effects"] else {}) | further

    def of_arm(self, arm: str | None) -> Compared | None:
        """With None, the run itself if it has one arm."""
        for stored in self.stored.arms:
            if stored.arm == arm:
                return self if arm is None else Compared(stored, self.summary["arms"][arm])
        return None

    def slots(self, engine: Engine) -> dict[str, Slot]:
        layout = self.stored.manifest.layout
        return {slot.name: layout.read(engine, slot) for slot in layout.slots}


def drift_between(engine: Engine, earlier: Compared, later: Compared) -> dict[str, Any] | None:
    """The summary's `drift`. None if the two are of different treatments."""
    if earlier.summary["treatment"] != later.summary["treatment"]:
        return None
    shared = _shared_rows(engine, earlier, later)
    changes = [*_estimates(earlier, later, shared), *_counts(earlier, later), *_columns(engine, earlier, later)]
    large = [change for change in changes if change["is_large"]]
    of_estimates = [change for change in changes if change["kind"] == "estimate"]
    return {
        "against": earlier.stored.run,
        "shared_rows": shared,
        "std_errors": max((change["std_errors"] for change in (*of_estimates, *large)), default=0.0),
        "is_large": bool(large),
        "verdict": _verdict(earlier.stored.run, of_estimates, large),
        "changes": changes,
    }


def _change(
    kind: str, what: str, before: float | None, after: float | None, std_errors: float, is_large: bool, words: str
) -> dict[str, Any]:
    return {
        "kind": kind,
        "what": what,
        "before": before,
        "after": after,
        "std_errors": std_errors,
        "is_large": bool(is_large),
        "words": words,
    }


def _estimates(earlier: Compared, later: Compared, shared: float) -> Iterator[dict[str, Any]]:
    for outcome, effects in later.effects.items():
        estimand, after = main_effect(effects)
        before = earlier.effects.get(outcome, {}).get(estimand)
        if not (before and before["std_error"] and after["std_error"]):
            continue
        ratio = after["std_error"] / before["std_error"]
        std_error = before["std_error"] * math.sqrt(1 + ratio**2 - 2 * _SAME_ROWS_CORRELATION * shared * ratio)
        size = abs(after["estimate"] - before["estimate"]) / std_error
        size = size if size > _ROUNDING else 0.0
        words = (
            f"the {estimand.upper()} on {outcome!r} went from {number(before['estimate'], 3)} to "
            f"{number(after['estimate'], 3)}, which is {size:.1f} standard errors of such a change"
        )
        yield _change("estimate", outcome, before["estimate"], after["estimate"], size, size > LARGE_CHANGE, words)


def _counts(earlier: Compared, later: Compared) -> Iterator[dict[str, Any]]:
    sizes = [run.stored.manifest.arm_sizes for run in (earlier, later)]
    before, after = map(sum, sizes)
    size = abs(after - before) / math.sqrt(before + after)
    is_large = size > _CLEAR_CHANGE and not _FEWER_ROWS <= after / before <= _MORE_ROWS
    yield _change("rows", "rows", before, after, size, is_large, f"the usable rows went from {before:,} to {after:,}")
    old, new = (of_run.treated / sum(of_run) for of_run in sizes)
    size = abs(new - old) / math.sqrt(old * (1 - old) / before + new * (1 - new) / after)
    is_large = size > _CLEAR_CHANGE and abs(new - old) > _TREATED_SHARE_CHANGE * min(old, 1 - old)
    yield _change(
        "treated share",
        "treated share",
        old,
        new,
        size,
        is_large,
        f"the treated share went from {old:.1%} to {new:.1%}",
    )


def _shared_rows(engine: Engine, earlier: Compared, later: Compared) -> float:
    """The rows in common, over the geometric mean of the runs' rows. It is 0 where that cannot be told."""
    runs, slots = (earlier, later), [earlier.slots(engine), later.slots(engine)]
    ids = [[slot.name for slot in run.stored.manifest.layout.ids] for run in runs]
    has_ids = bool(ids[0]) and ids[0] == ids[1]
    names = [*(ids[0] if has_ids else later.summary["covariates"][:_MOST_COLUMNS]), *list(later.effects)[:1]]
    names = [name for name in names if _is_comparable(slots, name)]
    if not names:
        return 0.0

    def hashed(of_run: Mapping[str, Slot]) -> str:
        values = (
            of_run[name].value(engine) if of_run[name].kind == "text" else of_run[name].number(engine) for name in names
        )
        return engine.row_hash(["CAST(arm AS INTEGER)", *values])

    query = engine.sql(
        "decisions/shared_rows",
        runs=[(run.stored.table(engine, "units"), hashed(of_run)) for run, of_run in zip(runs, slots, strict=True)],
        one_in=math.ceil(sum(later.stored.manifest.arm_sizes) / _ROWS_TO_JOIN),
    )
    before, after, common, distinct = (float(count or 0) for count in engine.row(query))
    if not (before and after) or (not has_ids and distinct < _LEAST_DISTINCT * after):
        return 0.0
    return common / math.sqrt(before * after)


def _is_comparable(slots: list[dict[str, Slot]], name: str) -> bool:
    kinds = {of_run[name].kind if name in of_run else None for of_run in slots}
    return None not in kinds and (
        len(kinds) == 1 or kinds <= {*NUMERIC_KINDS, "boolean"} or kinds == {"date", "timestamp"}
    )


def _columns(engine: Engine, earlier: Compared, later: Compared) -> list[dict[str, Any]]:
    """The outcomes and covariates of both runs; the one that moved most comes first."""
    slots = [earlier.slots(engine), later.slots(engine)]
    names = [name for name in (*later.effects, *later.summary["covariates"]) if not name.startswith(RESERVED_PREFIX)]
    names = [name for name in names if _is_comparable(slots, name)][:_MOST_COLUMNS]
    if not names:
        return []
    samples = [
        _sample(engine, run, [of_run[name] for name in names])
        for run, of_run in zip((earlier, later), slots, strict=True)
    ]
    if not all(map(len, samples)):
        return []
    # The standard error of a difference between two shares, at its greatest.
    std_error, found = math.sqrt(sum(1 / len(sample) for sample in samples) / 4), []
    for at, name in enumerate(names):
        gap, before, after, words = _gap(slots[1][name], *(sample.column(at) for sample in samples))
        is_large = gap > _LARGE_GAP and gap > _CLEAR_CHANGE * std_error
        found.append(_change("column", name, before, after, gap / std_error, is_large, words))
    return sorted(found, key=lambda change: -change["std_errors"])


def _sample(engine: Engine, run: Compared, slots: list[Slot]) -> pa.Table:
    manifest = run.stored.manifest
    bound = math.ceil(manifest.layout.draws * min(_SAMPLED_ROWS / sum(manifest.arm_sizes), 1))
    values = [slot.value(engine) if slot.kind == "text" else slot.number(engine) for slot in slots]
    return engine.arrow(
        engine.sql("decisions/columns", units=run.stored.table(engine, "units"), values=values, bound=bound)
    )


def _gap(slot: Slot, before: pa.ChunkedArray, after: pa.ChunkedArray) -> tuple[float, float | None, float | None, str]:
    """The greatest gap in a share of the rows, two figures that show the change, and words for it."""
    empty = [column.null_count / len(column) for column in (before, after)]
    gaps = [
        (
            abs(empty[1] - empty[0]),
            empty[0],
            empty[1],
            f"{slot.name!r} is empty in {empty[1]:.0%} of the rows, and was in {empty[0]:.0%}",
        )
    ]
    if max(empty) < 1 and slot.kind == "text":
        old, new = (
            {row["values"]: row["counts"] / len(column) for row in pc.value_counts(column.drop_null()).to_pylist()}
            for column in (before, after)
        )
        level = max(sorted({*old, *new}), key=lambda level: abs(new.get(level, 0) - old.get(level, 0)))
        was, now = old.get(level, 0.0), new.get(level, 0.0)
        gaps.append(
            (abs(now - was), was, now, f"{slot.name!r} is {level!r} in {now:.0%} of the rows, and was in {was:.0%}")
        )
    elif max(empty) < 1:
        numbers = [np.sort(column.drop_null().to_numpy()) for column in (before, after)]
        was, now = (_finite_mean(values) for values in numbers)
        shown = [
            label(replace(slot, kind="date"), round(mean / DAY) * DAY) if slot.is_date else number(mean, 3)
            for mean in (was, now)
        ]
        words = f"the distribution of {slot.name!r} has a mean of {shown[1]}, and had one of {shown[0]}"
        gaps.append((_greatest_gap(*numbers) * (1 - max(empty)), was, now, words))
    # On a tie, the values say more than the gaps among them do.
    gap, was, now, words = max(reversed(gaps), key=lambda found: found[0])
    return float(gap), float(was), float(now), words


def _finite_mean(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if len(finite) else 0.0


def _greatest_gap(first: Floats, second: Floats) -> float:
    """Between the distribution functions of two sorted samples: the Kolmogorov-Smirnov distance."""
    points = np.concatenate([first, second])
    below = [np.searchsorted(values, points, side="right") / len(values) for values in (first, second)]
    return float(np.abs(below[0] - below[1]).max())


def _verdict(against: str, of_estimates: list[dict[str, Any]], large: list[dict[str, Any]]) -> str:
    if not large:
        return f"Nothing has moved much since run {against}" + (
            f": {of_estimates[0]['words']}." if of_estimates else "."
        )
    moved = [change for change in large if change["kind"] == "estimate"][:1]
    in_the_data = [change["words"] for change in large if change["kind"] != "estimate"][:_MOST_NAMED]
    if not moved:
        return f"The data have changed much since run {against}: {'; '.join(in_the_data)}."
    cause = (
        f"What moved most: {'; '.join(in_the_data)}." if in_the_data else "The rows and columns look much as they did."
    )
    return f"The result has changed much since run {against}: {moved[0]['words']}. {cause}"
