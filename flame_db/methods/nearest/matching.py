"""Finds the pairs, and makes sets of them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pyarrow as pa

from flame_db.common.arms import ByArm
from flame_db.common.progress import progress
from flame_db.common.text import counted
from flame_db.engines.base import Table
from flame_db.matching.layout import RISK_SET_COLUMNS
from flame_db.matching.matches import Matches, Matching
from flame_db.methods.nearest.attrition import ATTRITION, attrition, caliper_words
from flame_db.methods.nearest.line import pair_on_line
from flame_db.methods.nearest.options import NearestOptions
from flame_db.methods.nearest.search import ControlPairs, ControlSearch
from flame_db.methods.nearest.space import Space, space_of
from flame_db.methods.problem import Decision, Problem, count_arms
from flame_db.planner.interface import Plan, Round, balancing_factor

_MOST_REASSIGNED = 0.01


def match_nearest(problem: Problem[NearestOptions]) -> Decision:
    engine, options, study, units = problem.engine, problem.options, problem.study, problem.units
    roles, reuses, taking_part = study.roles, bool(options.replace), study.source.arm_sizes
    space = space_of(problem)
    if len(space.axes) == 1 and not (reuses or space.is_dated):
        found = ControlPairs(pair_on_line(engine, space, space.axes[0], options.ratio))
    else:
        found = ControlSearch(engine, space, reuses, taking_part.treated).run(options.ratio)

    progress("Listing the sets")
    index = study.slots[roles.risk_sets] if roles.risk_sets else None
    query = engine.sql("methods/nearest/sets", pairs=found.pairs, units=units, index=index and index.sql)
    sets = engine.materialise_numbered(query, "grp", ["draw", "treated"])
    names = {"sets": sets, "pairs": found.pairs, "is_dated": space.is_dated, "repeats": reuses or space.is_dated}
    members = engine.materialise(engine.sql("methods/nearest/members", **names))
    listed = engine.sql(
        "methods/nearest/listed", members=members, units=units, layout=problem.layout, index=index and index.sql
    )
    steps = attrition(problem, space, found, sets)
    tables = {
        "sets": engine.materialise(listed),
        "attrition": engine.upload_table("methods/nearest/attrition", pa.Table.from_pylist(steps, ATTRITION)),
    }
    matched = ByArm(_controls_used(problem, members) if names["repeats"] else found.pairs.rows, sets.rows)
    _tell(problem, space, found, sets.rows)
    details = _details(options, space, found, steps)
    engine.drop(*filter(None, [found.pairs, found.seen]))

    layout = replace(problem.layout, in_sets=not reuses and not (index and not study.follow_up), risk_sets=index)
    if index:
        units, members = _member_rows(problem, members)
    dropped = frozenset(roles.covariates) - roles.exact
    return Decision(
        Matching(units, Matches(sets, members, overlapping=reuses and not index), [dropped]),
        Plan(
            [Round(0, dropped, None, balancing_factor(matched, taking_part), matched)],
            "Every set was filled as far as it could be.",
        ),
        taking_part,
        estimands=("att",),
        reuses_units=reuses,
        details=details,
        tables=tables,
        layout=layout,
        unit_columns=RISK_SET_COLUMNS if index else (),
    )


def _controls_used(problem: Problem[NearestOptions], members: Table) -> int:
    """Those that were never treated."""
    _, matched = count_arms(problem, members, "TRUE")
    return matched.control


def _member_rows(problem: Problem[NearestOptions], members: Table) -> tuple[Table, Table]:
    engine, units = problem.engine, problem.units
    columns = [column.name for column in engine.columns_of(units) if column.name not in ("unit", "arm", "draw")]
    ((_, last),) = engine.ranges(units, "unit")
    names = {"members": members, "units": units, "columns": columns, "rows": last, "ratio": problem.options.ratio}
    rows = engine.materialise(engine.sql("methods/nearest/member_rows", **names))
    engine.drop(units, members)
    return rows, engine.materialise(engine.sql("methods/nearest/members_of_rows", rows=rows))


def _details(options: NearestOptions, space: Space, found: ControlPairs, steps: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        "ratio": options.ratio,
        "nearness": space.nearness,
        "calipers": {axis.name: axis.share or (axis.width or 0.0) / axis.unit for axis in space.calipers},
        "conditions": [caliper_words(axis) for axis in space.calipers],
        "pairs": found.pairs.rows,
        "attrition": steps,
    }


def _tell(problem: Problem[NearestOptions], space: Space, found: ControlPairs, sets: int) -> None:
    notes = problem.notes
    criterion = "chance" if space.nearness == "chance" else f"nearness in {space.nearness}"
    notes.notice(f"Controls are chosen by {criterion}.")
    if found.cut_short:
        notes.notice(
            f"For {counted(found.cut_short, 'treated unit')} with fewer controls than --ratio, only a sample of a "
            "very large pool was searched, so a rare control that fits may have been missed."
        )
    if found.reassigned:
        tell = notes.warn if found.reassigned > _MOST_REASSIGNED * sets else notes.notice
        tell(
            f"Controls are scarce: {counted(found.reassigned, 'treated unit')} got a first one only by taking it "
            "from an earlier set. That set loses a control known to have lasted, which flatters the treatment. "
            "Give --replace or a lower --ratio."
        )
