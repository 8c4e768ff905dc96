"""Weights for attrition, so that the rows which have the outcome stand for those which lack it too.

    attrition weight = 1 ÷ the chance of having the outcome, given the arm and the covariates

That is valid if the outcome is missing at random given those. It then serves as a sampling weight, or multiplies the
user's. The limits are our own heuristics.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from flame_db.common.arrays import Bools
from flame_db.common.notes import Notes, progress
from flame_db.engines.base import DerivedTable, Engine
from flame_db.matching.encode import encode
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample, Stratum, fitting_rows, read_strata, sample_from
from flame_db.record.matching import ATTRITION_WEIGHT
from flame_db.scores.sampling import MOST_STOOD_FOR, Response, response_of
from flame_db.scores.variables import ARM, values_of, variables_of
from flame_db.scores.writer import ScoreWriter
from flame_db.sources.copying import SourceCopy
from flame_db.sources.study import Study, read_study, with_no
from flame_db.sources.values import Slot

_WEIGHT = Slot(ATTRITION_WEIGHT, "attrition_weight", "float")
# So small a share of an arm cannot move an effect by much, whoever they are.
_FEW_LOST = 0.01
# Between the arms' shares with no outcome, among units with the same covariates.
_MOST_GAP = 0.1
# In standard errors.
_CLEAR = 4.0
# Past this share, the treated that no weight can stand for are worth a caution.
_MOST_UNREPRESENTED = 0.05


def with_attrition_weights(
    engine: Engine, copied: SourceCopy, study: Study, seed: int, may_weigh: bool, notes: Notes
) -> Study:
    """The study stays as it is unless the covariates tell who lacks the outcome."""
    roles, source = study.roles, study.source
    lost = {name: source.lacking.get(with_no(name), 0) for name in (roles.outcome, roles.event) if name}
    if max(lost.values(), default=0) <= _FEW_LOST * min(source.arm_sizes):
        return study
    progress("Learning who has the outcome")
    name, everyone = max(lost, key=lost.__getitem__), _whether_or_not_seen(engine, copied)
    layout = Layout.of(everyone, "category")
    with engine.scratch() as scratch:
        units = scratch.add(encode(engine, everyone, layout, seed)[0])
        sizes = everyone.source.arm_sizes
        has_outcome_sql = f"CASE WHEN {source.arm} IS NULL THEN 0 ELSE 1 END AS has_outcome"
        (arms,) = read_strata(
            engine, units, layout, [Stratum("TRUE", sizes, fitting_rows(layout, sizes))], [has_outcome_sql]
        )
        sample = Sample.joined([sample_from(arm, layout) for arm in arms])
        arm, has_outcome = (np.concatenate([each[name] for each in arms]) == 1 for name in ("arm", "has_outcome"))
        variables = variables_of(engine, layout, sample)
        response = response_of(variables, values_of(variables, sample) | {ARM: arm.astype(float)}, has_outcome)
        if not (copied.dating and copied.dating.observed):
            _check_gap(name, response, arm, has_outcome, notes)
        if not response.follows_covariates:
            return study
        _tell(name, response, arm, may_weigh, notes)
        if not may_weigh:
            return study
        writer = ScoreWriter(engine, scratch, layout.has_excluded)
        weight = f"{layout.weight_sql(engine)} * {response.weight_sql(writer)}"
        columns = ["unit", *(slot.sql for slot in layout.slots)]
        table = engine.materialise(writer.statement(units, columns, {_WEIGHT.sql: weight}))
    engine.drop(source.table)
    return replace(
        study,
        roles=replace(roles, sample_weight=_WEIGHT.name),
        source=replace(source, table=table, weight_unit=1.0),
        slots={**study.slots, _WEIGHT.name: _WEIGHT},
    )


def _whether_or_not_seen(engine: Engine, copied: SourceCopy) -> Study:
    """The same study with no outcome, so that the rows which lack it take part. It does not own the rows."""
    rows = copied.tables[0]
    roles = replace(copied.roles, outcome=None, event=None, further=(), ratios={})
    borrowed = replace(copied, tables=[DerivedTable(rows.sql, rows.rows, ())], roles=roles, possible_keys=())
    return read_study(engine, borrowed, Notes(quiet=True))


def _check_gap(name: str, response: Response, is_treated: Bools, has_outcome: Bools, notes: Notes) -> None:
    """What the covariates do not explain of the difference between the arms."""
    lacking = [1 - float(chances[is_treated].mean()) for chances in response.chances]
    gap = abs(lacking[1] - lacking[0])
    std_error = math.sqrt(has_outcome.var() * (1 / is_treated.sum() + 1 / (~is_treated).sum()))
    if gap > _MOST_GAP and gap > _CLEAR * std_error:
        notes.fail(
            "data",
            f"{name!r} is missing for {lacking[1]:.1%} of the treated but {lacking[0]:.1%} of the controls who are "
            "like them, and those rows are left out. If the treatment or the outcome decides who has a value, the rest "
            "are not comparable and the estimates are biased. Check that all of its data has arrived; if an empty "
            "value means 0, fill it in with --query.",
            gap,
            _MOST_GAP,
        )


def _tell(name: str, response: Response, is_treated: Bools, may_weigh: bool, notes: Notes) -> None:
    found = f"The covariates tell which rows lack {name!r}"
    if not may_weigh:
        notes.warn(
            f"{found}, so the estimates describe the other units only. Without --outcome-model none, those are "
            "weighted to stand for all."
        )
        return
    notes.notice(f"{found}, so the others are weighted to stand for them too, by {_WEIGHT.name}.")
    chances = response.chances.treated[is_treated]
    if (unrepresented := np.mean(chances < chances.mean() / MOST_STOOD_FOR)) > _MOST_UNREPRESENTED:
        notes.warn(
            f"About {unrepresented:.0%} of the treated are of a kind that hardly ever has {name!r}, so no weights can "
            "make up for them. The estimates and totals do not speak for those."
        )
