"""How many of the treated each condition lost, and how many controls the rest got."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from flame_db.common.text import counted, number
from flame_db.engines.base import Table
from flame_db.methods.nearest.options import NearestOptions
from flame_db.methods.nearest.search import ControlPairs
from flame_db.methods.nearest.space import Axis, Space
from flame_db.methods.problem import Problem

ATTRITION = pa.schema(
    [("step", pa.int64()), ("reason", pa.string()), ("controls", pa.int64()), ("treated", pa.int64())]
)


def caliper_words(axis: Axis) -> str:
    if axis.share is not None:
        return f"{axis.name} ± {100 * axis.share:.6g}%"
    width = (axis.width or 0.0) / axis.unit
    return f"{axis.name} ± {int(width) if width.is_integer() else number(width)}{'' if axis.unit == 1 else ' days'}"


def attrition(problem: Problem[NearestOptions], space: Space, found: ControlPairs, sets: Table) -> list[dict[str, Any]]:
    """Each treated unit is counted once: under the first condition that it fails, or by its set's size."""
    sizes: dict[int, int] = dict(problem.engine.rows(problem.engine.sql("methods/nearest/set_sizes", sets=sets)))
    rows = [
        (reason, 0, lost)
        for reason, lost in _losses(problem, space, found, problem.study.source.arm_sizes.treated - sets.rows)
    ]
    rows += [
        (f"got {counted(size, 'control')}", size, sizes.get(size, 0)) for size in range(1, problem.options.ratio + 1)
    ]
    return [dict(zip(ATTRITION.names, (step, *row), strict=True)) for step, row in enumerate(rows, 1)]


def _losses(
    problem: Problem[NearestOptions], space: Space, found: ControlPairs, lost: int
) -> Iterator[tuple[str, int]]:
    engine, exact = problem.engine, sorted(problem.study.roles.exact)
    controls = engine.sql("sources/some_rows", rows=space.points, where=space.can_serve)
    left = (
        engine.materialise(engine.sql("methods/nearest/lost", points=space.points, pairs=found.pairs)) if lost else None
    )
    yield "lacks a value that is matched on", lost - (left.rows if left else 0)

    # For each condition, the range that a control covers and the treated unit's own value.
    conditions = {f"no control with the same {', '.join(exact)}": ("0 * x", "0 * x + 1", "0")} if exact else {}
    for axis in space.calipers:
        low, high = axis.allowed_treated(engine, axis.column)
        conditions[f"no control within {caliper_words(axis)}"] = (low, high, axis.column)
    if space.is_dated:
        conditions["no control eligible and untreated on its date"] = ("opens", "closes", "moment")
    for reason, ends in conditions.items():
        before = left
        if before and before.rows:
            names = dict(zip(("low", "high", "value"), ends, strict=True))
            covered = engine.sql("methods/nearest/covered", keys=space.keys, controls=controls, treated=before, **names)
            left = engine.replaced(before, covered)
        yield reason, before.rows - left.rows if before and left else 0

    taken = left.rows if left else 0
    if len(space.calipers) + space.is_dated > 1:
        seen = engine.row(engine.sql("methods/nearest/among", rows=left, others=found.seen))[0] if taken else 0
        yield "no control meets all the conditions at once", taken - seen
        taken = seen
    if taken or not problem.options.replace:
        yield "its possible controls went to others", taken
